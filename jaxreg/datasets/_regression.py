"""Single-equation data sets."""

import numpy as np

from jaxreg.datasets._dataset import Dataset, assemble, read


def rent() -> Dataset:
    """56 flats let in Kadıköy, Istanbul, in 2005 (Aşıkgil, 2006).

    ``y`` is the log of the rent. Heating enters as three dummies against ``stove``.

    >>> X, y = jaxreg.datasets.rent()
    >>> y.shape
    (56,)
    """
    table = read("rent")
    regressors = {name: table[name] for name in ("area", "floor", "deposit")}
    for level in ("gas_stove", "combi", "central"):
        regressors[f"heating_{level}"] = table["heating"] == level
    regressors |= {name: table[name] for name in ("renovated", "seaside")}
    credit = "B. Aşıkgil, MSc thesis, Mimar Sinan University, 2006."
    return assemble(table, regressors, np.log(table["rent"]), credit)


def diabetes() -> Dataset:
    """C-peptide of 41 diabetic patients by age and base deficit (Kim, Park and Kim, 2002).

    >>> X, y = jaxreg.datasets.diabetes()
    >>> y.shape
    (41,)
    """
    table = read("diabetes")
    credit = (
        "As printed in S. Türkan, PhD thesis, Hacettepe University, 2012, "
        "after Kim, Park and Kim (2002)."
    )
    regressors = {name: table[name] for name in ("age", "base_deficit")}
    return assemble(table, regressors, table["c_peptide"], credit)


def stackloss() -> Dataset:
    """21 days of an ammonia oxidation plant (Brownlee).

    >>> X, y = jaxreg.datasets.stackloss()
    >>> y.shape
    (21,)
    """
    table = read("stackloss")
    credit = "K. A. Brownlee, Statistical Theory and Methodology in Science and Engineering."
    regressors = {name: table[name] for name in ("air_flow", "water_temp", "acid_conc")}
    return assemble(table, regressors, table["stack_loss"], credit)
