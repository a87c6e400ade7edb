"""The entry point to summaries, which each family extends, and the parts they share."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxreg._base import Result, Status, marked_fields, reasons
from jaxreg._model import Fit
from jaxreg.report._covariance import covariance_facts, doubtful_tests
from jaxreg.report._names import (
    check_single,
    coef_names,
    list_rows,
    public_fields,
    row_count,
    row_fields,
    row_labels,
)
from jaxreg.report._shorten import shortened
from jaxreg.report._table import Block, Facts, Summary, Table, decimals, number, pvalue

_PREVIEW_ROWS = 10
_PREVIEW_COLUMNS = 8


def summary_of(result: Any) -> Summary:
    """Return a table of a result, which prints as text and shows as HTML in a notebook.

    A table of more than 50 rows is shortened, and says so.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> "R-squared" in jaxreg.report.summary_of(fit)
    True
    """
    check_single("summary", result, many_responses=True)
    summary = tabulate(result)
    # A program's own summary may be plain text.
    return summary._abridged(shortened) if isinstance(summary, Summary) else summary


@functools.singledispatch
def tabulate(result: Any) -> Summary:
    """Set out one kind of result; extend with ``@tabulate.register``."""
    values = scalars(result)
    facts = Facts(values) if values else repr(result)
    return Summary._of(type(result).__name__, facts, preview(result), *notes(result))


# Programs may add summaries through the public name.
summary_of.register = tabulate.register  # type: ignore[attr-defined]


@tabulate.register
def _(fit: Fit) -> Summary:
    return fit_summary(fit, type(fit).__name__, scalars(fit))


def fit_summary(fit: Any, method: str, facts: dict[str, Any], *blocks: Block | None) -> Summary:
    """Set out a fit in the usual order: facts, coefficients, its own blocks, outliers, flags."""
    return Summary._of(
        heading(method, fit),
        Facts(row_facts(fit) | facts | covariance_facts(fit)),
        coefficients(fit),
        *blocks,
        outliers(fit),
        doubtful_tests(fit),
        *notes(fit),
    )


def heading(method: str, result: Result) -> str:
    """Name the method, and the response if it has a name."""
    response = result.labels.response
    response = ", ".join(response) if isinstance(response, tuple) else response
    return f"{method}: {response}" if response else method


def row_facts(result: Any) -> dict[str, Any]:
    """Count the rows that were used, and those that were not."""
    used = np.asarray(result.weights) > 0
    missing = result.labels.dropped
    left_out = {"Left out as missing": missing, "Of zero weight": int(np.sum(~used)) - missing}
    return {"Rows": int(np.sum(used))} | {name: n for name, n in left_out.items() if n > 0}


def scalars(result: Result) -> dict[str, Any]:
    """Return a result's single values by field name."""
    return {
        name: value
        for name, value in public_fields(result).items()
        if name not in ("status", "intercept", "cov_type")
        and isinstance(value, str | int | float | jax.Array | np.ndarray)
        and np.ndim(value) == 0
    }


def coefficient_table(
    names: Sequence[str],
    coef: Any,
    stderr: Any = None,
    pvalues: Any = None,
    limits: Any = None,
    *,
    statistic: str = "t",
    title: str = "",
) -> Table:
    """Tabulate ``(p,)`` estimates with whatever inference is given; ``limits`` are 95 %."""
    columns: dict[str, Any] = {"coef": coef}
    if stderr is not None:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(np.asarray(stderr) > 0, np.divide(coef, np.asarray(stderr)), np.nan)
        columns |= {"stderr": stderr, statistic: list(map(decimals, ratios))}
    if pvalues is not None:
        columns["p-value"] = [pvalue(p) for p in np.asarray(pvalues)]
    if limits is not None:
        columns |= dict(zip(("2.5 %", "97.5 %"), np.asarray(limits).T, strict=True))
    return Table(names, columns, title)


def coefficients(fit: Any) -> Table | None:
    """Tabulate a fit's coefficients with the inference that it has."""
    if not isinstance(fit.coef, jax.Array | np.ndarray) or fit.coef.ndim != 1 or not fit.coef.size:
        return None
    table = coefficient_table(
        coef_names(fit, len(fit.coef)),
        np.asarray(fit.coef),
        getattr(fit, "stderr", None),
        getattr(fit, "pvalues", None),
        fit.conf_int() if hasattr(fit, "conf_int") else None,
    )
    more = {name: getattr(fit, name) for name in marked_fields(fit, "per_coef") if name[0] != "_"}
    if getattr(fit, "cov_type", None) == "CR2":
        more["df"] = fit.coef_df()
    return Table(table.index, {**table.columns, **more})


def square(
    names: Sequence[str], matrix: Any, title: str, cell: Callable[[Any], str] = number
) -> Table:
    """Tabulate a matrix by name; numbers head the columns, since names can be long."""
    columns = {f"[{j}]": list(map(cell, column)) for j, column in enumerate(np.asarray(matrix).T)}
    return Table([f"[{i}] {name}" for i, name in enumerate(names)], columns, title)


def outliers(result: Result) -> str | None:
    """List the rows that a result marks as outliers, if it marks any."""
    mask = getattr(result, "outliers", None)
    return None if mask is None else f"Outliers: {list_rows(result, mask)}."


def preview(result: Result, names: Sequence[str] = (), by: str | None = None) -> Table | None:
    """Tabulate the first rows of the per-row fields, or of those in ``names``.

    Of a longer result, ``by`` names the field whose largest values choose the rows instead.
    """
    n, columns = row_count(result), row_fields(result)
    if n is None or not columns:
        return None
    shown = [name for name in names or list(columns)[:_PREVIEW_COLUMNS] if name in columns]
    rows, part = np.arange(min(n, _PREVIEW_ROWS)), "Part"
    if by in columns and n > _PREVIEW_ROWS:
        sizes = np.nan_to_num(np.abs(columns[by]), nan=-1)
        rows, part = np.argsort(-sizes, kind="stable")[rows], f"The largest by {by}"
    partial, labels = n > _PREVIEW_ROWS or len(shown) < len(columns), row_labels(result, n)
    return Table(
        [labels[i] for i in rows.tolist()],
        {name: columns[name][rows] for name in shown},
        f"{part} of {n} rows and {len(columns)} columns; to_frame() has all" if partial else "",
        "row",
    )


def notes(result: Result) -> list[str]:
    """Explain each status flag that is set."""
    return reasons(result, Status(int(getattr(result, "status", 0))))
