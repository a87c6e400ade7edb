"""Data sets whose outliers hide each other."""

from jaxreg.datasets._dataset import Dataset, assemble, read


def hbk() -> Dataset:
    """The 75 artificial rows of Hawkins, Bradu and Kass (1984).

    Rows 0 to 9 are bad leverage points and rows 10 to 13 good ones. Least squares follows the
    first group and blames the second.

    >>> X, y = jaxreg.datasets.hbk()
    >>> y.shape
    (75,)
    """
    table = read("hbk")
    credit = (
        "D. M. Hawkins, D. Bradu and G. V. Kass (1984), Location of several outliers in multiple "
        "regression data using elemental sets, Technometrics 26, 197-208; as distributed with "
        "the R package robustbase."
    )
    return assemble(table, {name: table[name] for name in ("x1", "x2", "x3")}, table["y"], credit)
