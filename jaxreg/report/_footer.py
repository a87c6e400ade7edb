"""The rows of ``compare`` that describe whole fits."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxreg import diagnostics
from jaxreg._base import Status
from jaxreg._inputs import as_choice

Row: TypeAlias = tuple[str, list[str]]
Question: TypeAlias = str | Mapping[str, Any]
Rename: TypeAlias = Callable[[str], str]

_MEASURES = {
    "quantile": "Quantile",
    "scale": "Scale",
    "r2": "R-squared",
    "within_r2": "Within R-squared",
    "deviance": "Deviance",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
}
_OTHER_MEASURES = {"adj_r2": "Adjusted R-squared", "df_resid": "Residual df"}
_CHANGES = {
    "sign": "flip the sign of {}",
    "significance": "change the significance of {}",
    "significant_sign": "make {} significant with the other sign",
}


def responses(fits: Sequence[Any], rename: Rename) -> list[Row]:
    """Name the response of each fit, or those of a system."""
    found = [fit.labels.response or () for fit in fits]
    cells = [", ".join(map(rename, [one] if isinstance(one, str) else one)) for one in found]
    return _unless_empty(rename, "Response", cells)


def absorbed(fits: Sequence[Any], rename: Rename) -> list[Row]:
    """Mark the fits that absorb each factor."""
    own = [tuple(getattr(fit, "absorbed", ())) for fit in fits]
    return [
        (rename(f"{rename(factor)} effects"), ["yes" if factor in one else "no" for one in own])
        for factor in dict.fromkeys(factor for one in own for factor in one)
    ]


def measures(
    fits: Sequence[Any], wanted: Sequence[str] | None, rename: Rename, write: Callable[[Any], str]
) -> list[Row]:
    """Count the rows, and give the single numbers in the ``wanted`` fields."""
    rows = [(rename("Rows"), [str(np.count_nonzero(fit.weights)) for fit in fits])]
    for field in _MEASURES if wanted is None else [wanted] if isinstance(wanted, str) else wanted:
        values = [getattr(fit, field, None) for fit in fits]
        cells = ["" if v is None or callable(v) or np.ndim(v) else write(v) for v in values]
        if wanted is not None and not any(cells):
            raise ValueError(f"measures names {field!r}, which is no single value of any fit.")
        rows += _unless_empty(rename, (_MEASURES | _OTHER_MEASURES).get(field, field), cells)
    return rows


def covariances(fits: Sequence[Any], rename: Rename) -> list[Row]:
    """Name each fit's kind of standard error, and count its clusters."""
    kinds, counts = [], []
    for fit in fits:
        dependence = fit.dependence() if hasattr(fit, "dependence") else None
        counts.append(" and ".join(map(str, dependence.counts(fit.weights))) if dependence else "")
        if not np.isfinite(np.hstack(getattr(fit, "stderr", [np.nan]))).any():
            kinds.append("none")
        elif dependence is None:
            kinds.append(getattr(fit, "density", None) or "classical")
        elif dependence.lags is not None:
            kinds.append(f"HAC({int(dependence.lags)})")
        else:
            kinds.append(dependence.cov_type)
    by = [
        " and ".join(map(rename, fit.labels.clustered_by)) if count else ""
        for fit, count in zip(fits, counts, strict=True)
    ]
    return [
        (rename("Standard errors"), kinds),
        *_unless_empty(rename, "Clustered by", by),
        *_unless_empty(rename, "Clusters", counts),
    ]


def overturning(
    fits: Sequence[Any], questions: Question | Sequence[Question], rename: Rename
) -> tuple[list[Row], str | None]:
    """Run ``sensitivity`` on each fit that has the coefficient; return the rows and a note."""
    rows = []
    for question in [questions] if isinstance(questions, str | Mapping) else questions:
        options = dict(question) if isinstance(question, Mapping) else {"column": question}
        column = options.get("column")
        if not any(column in fit.coef_names() for fit in fits):
            raise ValueError(
                f"sensitivity needs a coefficient's name as its column; got {column!r}."
            )
        change = _CHANGES[as_choice("change", options.get("change", "sign"), _CHANGES)]
        unit = "Rows" if options.get("clusters") is None else "Clusters"
        cells = [_count(fit, options) if column in fit.coef_names() else "" for fit in fits]
        rows.append((rename(f"{unit} to {change.format(rename(str(column)))}"), cells))
    note = "Each count is the smallest set found whose removal does so; a smaller may exist."
    if any(cell.startswith("none") for _, cells in rows for cell in cells):
        note += " “None to” gives the size at which the search stopped."
    return rows, note if rows else None


def own_rows(
    rows: Mapping[str, Any], headings: list[Any], write: Callable[[Any], str]
) -> list[Row]:
    """Check the user's rows; None is an empty cell."""
    checked = []
    for name, values in rows.items():
        if isinstance(values, Mapping):
            for heading in values.keys() - set(headings):
                raise ValueError(f"rows[{name!r}] names {heading!r}, which is not in {headings}.")
            values = [values.get(heading) for heading in headings]
        if (
            isinstance(values, str)
            or not isinstance(values, Collection)
            or len(values) != len(headings)
        ):
            raise ValueError(
                f"rows[{name!r}] must be a list of {len(headings)} values, or a dict by heading."
            )
        checked.append((str(name), ["" if value is None else write(value) for value in values]))
    return checked


def _count(fit: Any, options: dict[str, Any]) -> str:
    found = diagnostics.sensitivity(fit, **options)
    if found.found:
        return str(int(found.count))
    undefined = int(found.status) & ~int(fit.status) & (Status.DEGENERATE | Status.INVALID_INPUT)
    return "NaN" if undefined else f"none to {int(found.max_rows)}"


def _unless_empty(rename: Rename, label: str, cells: list[str]) -> list[Row]:
    return [(rename(label), cells)] if any(cells) else []
