"""Summaries of simulations and of the bootstrap."""

import jax
import numpy as np

from jaxreg.montecarlo import BootstrapInterval, MonteCarloSummary, Performance
from jaxreg.montecarlo.internal import is_status, leaf_names
from jaxreg.report._study_table import table
from jaxreg.report._summary import heading, notes, tabulate
from jaxreg.report._table import Facts, Summary, Table


@tabulate.register
def _(result: Performance) -> Summary:
    title = "Performance, with Monte Carlo errors"
    return table(
        result, columns="method" if isinstance(result.count, dict) else "quantity", title=title
    )


@tabulate.register
def _(result: MonteCarloSummary) -> Summary:
    records, fields = list(result.records()), ("mean", "stderr", "variance", "count", "failed")
    columns = {name: [record[name] for record in records] for name in fields}
    body = Table([record["quantity"] for record in records], columns)
    facts = {"Replicates": result.replicates}
    facts |= {name: count for name, count in result.flag_counts.items() if count}
    return Summary._of("Monte Carlo summary", Facts(facts), body)


@tabulate.register
def _(result: BootstrapInterval) -> Summary:
    fields = "estimate", "stderr", "bias", "low", "high", "failed"
    leaves = zip(
        leaf_names(result.estimate),
        *(jax.tree.leaves(getattr(result, f)) for f in fields),
        strict=True,
    )
    names, rows = [], []
    for name, *arrays in leaves:
        for index in () if is_status(name) else np.ndindex(np.shape(arrays[0])):
            names.append(name + (str(list(index)) if index else ""))
            rows.append([np.asarray(array)[index] for array in arrays])
    columns = dict(zip(fields, zip(*rows, strict=True), strict=False))
    facts = {"Method": result.method, "Level": result.level, "Replicates": result.replicates}
    body = Table(result.labels.coefficients or names, columns)
    return Summary._of(heading("Bootstrap", result), Facts(facts), body, *notes(result))
