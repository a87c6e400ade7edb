"""Summaries of what a fit says about its rows."""

import numpy as np

from jaxreg import diagnostics
from jaxreg.diagnostics import OutlierMap
from jaxreg.report._names import coef_names, list_rows, row_labels
from jaxreg.report._summary import (
    fit_summary,
    heading,
    notes,
    outliers,
    preview,
    row_facts,
    tabulate,
)
from jaxreg.report._table import Facts, Summary, Table, number, pvalue

_GROUP_MEASURES = (
    "cook",
    "mdffits",
    "covratio",
    "fvaratio",
    "andrews_pregibon",
    "tatlidil",
    "fvalue",
)
_LAST_STEPS = 10


@tabulate.register
def _(result: diagnostics.Influence) -> Summary:
    cutoffs, flags = result.cutoffs(), result.flags()
    names = sorted(cutoffs)
    low, high = (
        ["" if np.isinf(cutoffs[name][side]) else number(cutoffs[name][side], 4) for name in names]
        for side in (0, 1)
    )

    def beyond(name: str) -> str:
        undefined = np.isnan(cutoffs[name]).any() or np.isnan(getattr(result, name)).all()
        return "undefined" if undefined else list_rows(result, flags[name], limit=8)

    rows = list(map(beyond, names))
    return Summary._of(
        heading("Influence", result),
        Table(
            names,
            {"low": low, "high": high, "rows": rows},
            "Rows beyond the textbook cut-offs",
            prose=["rows"],
        ),
        preview(result, result.shown_fields, by="cook"),
        *notes(result),
    )


@tabulate.register
def _(result: diagnostics.Calibration) -> Summary:
    names = sorted(result.flags)
    columns = {
        "cut-off": [", ".join(number(c, 4) for c in np.ravel(result.cutoffs[n])) for n in names],
        "least p-value": [pvalue(np.fmin.reduce(np.asarray(result.pvalues[n]))) for n in names],
        "rows": [list_rows(result, result.flags[name], limit=8) for name in names],
    }
    facts = {"Level": result.level, "Replicates": result.replicates, "Failed": result.failed}
    title = heading("Calibrated influence", result)
    return Summary._of(title, Facts(facts), Table(names, columns, prose=["rows"]), *notes(result))


@tabulate.register
def _(result: diagnostics.GroupInfluence) -> Summary:
    facts = {"size": result.size} | {name: getattr(result, name) for name in _GROUP_MEASURES}
    return Summary._of(
        heading("Influence of a group", result),
        Facts(facts | {"pvalue": pvalue(result.pvalue)}),
        Table(coef_names(result, len(result.dfbeta)), {"dfbeta": result.dfbeta}),
        *notes(result),
    )


@tabulate.register
def _(result: diagnostics.InfluentialGroups) -> Summary:
    rows, labels = np.asarray(result.rows), result.labels.rows
    found = rows[:, 0] >= 0
    groups = [
        ", ".join(str(i if labels is None else labels[i]) for i in g) for g in rows[found].tolist()
    ]
    columns = {name: np.asarray(getattr(result, name))[found] for name in _GROUP_MEASURES}
    title = heading(f"Most influential groups by {result.by}", result)
    return Summary._of(title, Table(groups, columns, corner="rows"), *notes(result))


@tabulate.register
def _(search: diagnostics.ForwardSearch) -> Summary:
    entry, sizes = np.asarray(search.entry), np.asarray(search.sizes)
    rows = np.asarray(search.order)[: np.sum(entry >= 0)][-_LAST_STEPS:]
    steps, labels = entry[rows] - sizes[0], row_labels(search, len(entry))
    before = np.append(np.nan, search.min_deletion_residual)
    columns = {
        "enters at": entry[rows],
        "least residual outside": before[steps],
        "Atkinson": np.asarray(search.atkinson)[steps],
        "variance": np.asarray(search.variance)[steps],
        "R-squared": np.asarray(search.r2)[steps],
    }
    return Summary._of(
        heading("Forward search", search),
        Facts(row_facts(search) | {"Final scale": search.scale}),
        Table([labels[i] for i in rows.tolist()], columns, "The last rows to enter", "row"),
        f"First subset: {list_rows(search, search.start)}.",
        *notes(search),
    )


@tabulate.register
def _(fit: diagnostics.HadiSimonoffFit) -> Summary:
    facts = {"Residual scale": fit.scale, "Cut-off": fit.cutoff}
    return fit_summary(fit, "Least squares after Hadi and Simonoff's search", facts)


@tabulate.register
def _(result: OutlierMap) -> Summary:
    masks = [np.asarray(result.classes) == i for i in range(len(result.CLASSES))]
    columns = {
        "count": [int(mask.sum()) for mask in masks],
        "rows": ["", *(list_rows(result, mask) for mask in masks[1:])],
    }
    facts = {"Residual cut-off": result.residual_cutoff, "Distance cut-off": result.distance_cutoff}
    return Summary._of(
        heading("Outlier map", result),
        Facts(row_facts(result.fit) | facts),
        Table(result.CLASSES, columns, prose=["rows"]),
        *notes(result),
    )


@tabulate.register
def _(verdict: diagnostics.ForwardVerdict) -> Summary:
    facts = {"p-value": pvalue(verdict.pvalue), "Level": verdict.level, "Subset size": verdict.size}
    title = heading("Verdict of the forward search", verdict)
    return Summary._of(title, Facts(facts), outliers(verdict), *notes(verdict))
