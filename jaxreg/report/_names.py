"""The names of a result's rows and coefficients, and which of its fields go by row."""

import inspect
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxreg._base import Result, field_names, marked_fields
from jaxreg._base.result import one_response
from jaxreg._inputs import column_names
from jaxreg._model import Fit
from jaxreg.diagnostics import OutlierMap


def is_single(result: Result) -> bool:
    """Tell whether a result holds the values of one data set, not a batch or tracers."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result))
    return not traced and np.ndim(getattr(result, "status", 0)) == 0


def check_single(name: str, result: Any, *, many_responses: bool = False) -> None:
    """Refuse what cannot be shown: a batch, tracers, or no result at all."""
    if not many_responses:
        one_response(result, name)
    if not isinstance(result, Result):
        raise TypeError(f"{name} takes a jaxreg result; got a {type(result).__name__}.")
    if not is_single(result):
        split = ", or one of several quantiles from by_quantile()" * hasattr(
            type(result), "by_quantile"
        )
        raise ValueError(
            f"{name} takes the result of one data set, outside jit and vmap. "
            f"Take one of a batch with jax.tree.map(lambda a: a[i], result){split}."
        )


def public_fields(result: Result) -> dict[str, Any]:
    """Return a result's public fields by name."""
    return {name: getattr(result, name) for name in field_names(result) if name[0] != "_"}


def row_count(result: Result) -> int | None:
    """Return the number of data rows that a result describes, if it has per-row fields."""
    for name in marked_fields(result, "per_row"):
        if isinstance(value := getattr(result, name), jax.Array | np.ndarray | dict):
            return len(jax.tree.leaves(value)[0])
    return None


def row_labels(result: Result, n: int) -> Sequence[Any]:
    """Return the frame's row labels, or else the row numbers from 0."""
    rows = result.labels.rows
    return rows if rows is not None and len(rows) == n else range(n)


def regressor_names(result: Result, k: int) -> list[str]:
    """Name the ``k`` columns of ``X``."""
    return column_names(result.labels.columns, k)


def coef_names(result: Result, p: int) -> list[str]:
    """Name ``p`` coefficients, the intercept among them."""
    known = result.coef_names() if isinstance(result, Fit) else result.labels.coefficients
    if known is not None and len(known) == p:
        return list(known)
    columns = result.labels.columns
    if columns is None and not hasattr(result, "intercept"):
        # Nothing tells whether the first is an intercept, so they go by their place.
        return [str(j) for j in range(p)]
    intercept = getattr(result, "intercept", len(columns or ()) == p - 1)
    return column_names(columns, p - bool(intercept), bool(intercept))


def response_names(result: Result, count: int) -> list[str]:
    """Name the equations of a system."""
    return list(result.labels.response or (f"y{i}" for i in range(count)))


def _is_undeclared(result: Result, field: str) -> bool:
    """Tell whether a field of a user's own class is unmarked, so that only its length can tell."""
    own = (kind for kind in type(result).__mro__ if not kind.__module__.startswith("jaxreg."))
    return field not in marked_fields(result, "per_coef") and any(
        field in inspect.get_annotations(kind) for kind in own
    )


def row_fields(result: Result) -> dict[str, np.ndarray]:
    """Return every per-row field as named vectors; a matrix gives one for each column."""
    n, columns, marked = row_count(result), {}, marked_fields(result, "per_row")
    for field, value in public_fields(result).items():
        if not marked.get(field, {"shown": _is_undeclared(result, field)})["shown"]:
            continue
        parts = {field: value}
        if isinstance(value, dict):
            parts = {f"{field}[{name}]": part for name, part in value.items()}
        for name, part in parts.items():
            if not isinstance(part, jax.Array | np.ndarray) or part.shape[:1] != (n,):
                continue
            array = np.asarray(part)
            if array.ndim == 1:
                columns[name] = array
            elif array.ndim == 2:
                by_response = marked.get(field, {}).get("by_response")
                labels = (response_names if by_response else coef_names)(result, array.shape[1])
                for j, label in enumerate(labels):
                    # Repeated names must not overwrite each other.
                    unique = label if labels.count(label) == 1 else f"{label}.{j}"
                    columns[f"{name}[{unique}]"] = array[:, j]
    if isinstance(result, OutlierMap):
        columns["classes"] = np.array([*result.CLASSES, None], object)[columns["classes"]]
    return columns


def list_rows(result: Result, mask: Any, limit: int = 12) -> str:
    """List the labels of the marked rows."""
    rows = np.flatnonzero(mask)
    labels = row_labels(result, len(mask))
    listed = ", ".join(str(labels[int(i)]) for i in rows[:limit])
    return (listed or "none") + (f" and {len(rows) - limit} more" if len(rows) > limit else "")


def smooth_name(fit: Any) -> str:
    """Name the variable ``x`` of a smoother or a partially linear fit."""
    if hasattr(fit, "X"):
        return getattr(fit.labels.encode, "smooth_name", None) or "x"
    return fit.labels.columns[0] if fit.labels.columns else "x"
