"""Frames and a summary of the fits to a frame's groups or windows."""

from typing import Any

import numpy as np

from jaxreg._base import Data, Status
from jaxreg._inputs import as_choice
from jaxreg.report._frame import _frame
from jaxreg.report._names import response_names, row_labels
from jaxreg.report._shorten import shortened
from jaxreg.report._summary import heading
from jaxreg.report._table import Facts, Summary, Table

_MOST_NAMED = 5


def grouped_coef_frame(fits: Any, backend: str, level: Data) -> Any:
    """Return a frame with a row for each group and coefficient."""
    names, limits = fits.coef_names(), np.asarray(fits.conf_int(level))
    columns = {"coef": fits.coef, "stderr": fits.stderr, "tvalue": fits.tvalues}
    columns |= {"pvalue": fits.pvalues, "low": limits[..., 0], "high": limits[..., 1]}
    index = _levels(fits.groups.repeat(len(names)), {"term", *columns})
    index["term"] = names * len(fits)
    return _built({name: np.ravel(a) for name, a in columns.items()}, index, backend)


def grouped_frame(fits: Any, fields: dict[str, Any], backend: str) -> Any:
    """Return a frame with a row for each fit, and those ``fields`` that are one number in each."""
    fields = {"counts": fits.counts, "status": fits.status, **fields}
    columns = {name: np.asarray(a) for name, a in fields.items() if a.ndim == 1}
    return _built(columns, _levels(fits.groups, columns), backend)


def grouped_rows_frame(fits: Any, fields: dict[str, Any], backend: str) -> Any:
    """Return a frame with a line for each row of the data, and in a system columns by equation."""
    columns = {}
    for name, values in fields.items():
        if values.ndim == 1:
            columns[name] = np.asarray(values)
        elif values.shape == fits.fitted.shape:
            equations = zip(
                response_names(fits, values.shape[1]), np.transpose(values), strict=True
            )
            columns |= {f"{name}[{equation}]": column for equation, column in equations}
    as_choice("backend", backend, ("pandas", "polars"))
    return _frame(columns, {"row": row_labels(fits, len(fits.fitted))}, backend, name_index=False)


def grouped_summary(fits: Any) -> Summary:
    """Set out the coefficients of each fit."""
    facts = {f"{fits.unit.title()}s": len(fits), "Rows": len(fits.fitted)}
    facts |= {"Left out as missing": fits.labels.dropped} if fits.labels.dropped else {}
    columns = {"(rows)": np.asarray(fits.counts)}
    columns |= dict(zip(fits.coef_names(), np.asarray(fits.coef).T, strict=True))
    table = Table(list(map(_text, fits.groups)), columns, corner=", ".join(fits.groups.names))
    flagged = flagged_groups(fits.groups, np.asarray(fits.status), fits.unit)
    title = heading(f"Fits by {fits.unit}", fits)
    return Summary._of(title, Facts(facts), table, flagged)._abridged(shortened)


def flagged_groups(labels: Any, status: np.ndarray, unit: str) -> str | None:
    """Say which fits carry each flag, if any does."""
    parts = []
    for flag in Status:
        if len(places := np.flatnonzero(status & flag.value)):
            more = f" and {len(places) - _MOST_NAMED:,} more" * (len(places) > _MOST_NAMED)
            parts.append(
                f"{flag.name} in {', '.join(map(_text, labels[places[:_MOST_NAMED]]))}{more}"
            )
    count = f"{np.count_nonzero(status):,} of {len(status):,} {unit}s"
    return f"Flagged {count}: {'; '.join(parts)}. What is undetermined is NaN." if parts else None


def _text(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(_text, label))})"
    return str(label).removesuffix(" 00:00:00") if hasattr(label, "year") else str(label)


def _levels(labels: Any, taken: Any) -> dict[str, Any]:
    """Return an index's levels by name; one that is called like a column gets an underscore."""
    names = enumerate(labels.names)
    return {name + "_" * (name in taken): labels.get_level_values(j) for j, name in names}


def _built(columns: dict[str, Any], index: dict[str, Any], backend: str) -> Any:
    if as_choice("backend", backend, ("pandas", "polars")) == "polars":
        # Polars reads pandas' missing values, periods and intervals as opaque objects.
        index = {name: list(map(_plain, labels)) for name, labels in index.items()}
    return _frame(columns, index, backend)


def _plain(label: Any) -> Any:
    if label != label:
        return None
    return str(label) if type(label).__name__ in ("Period", "Interval") else label
