"""The names of a result's rows and coefficients, and which of its fields go by row."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxreg._core import Result

# Fields whose length can equal the number of rows only by chance, and inputs.
_NOT_BY_ROW = frozenset(
    "X Z Y Xs coef raw_coef stderr cov aliased location covariance raw_location raw_covariance "
    "hyperplane sigma cutoffs knots penalties criterion order shift".split()
)
_ROW_WITNESSES = ("weights", "leverage", "distances", "outliers", "residuals", "pvalues", "flags")


def is_single(result: Result) -> bool:
    """Tell whether a result holds the values of one data set, not a batch or tracers."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result))
    return not traced and np.ndim(getattr(result, "status", 0)) == 0


def check_single(name: str, result: Any) -> None:
    """Refuse what cannot be shown: a batch, tracers, or no result at all."""
    if not isinstance(result, Result):
        raise TypeError(f"{name} takes a jaxreg result; got a {type(result).__name__}.")
    if not is_single(result):
        raise ValueError(
            f"{name} takes the result of one data set, outside jit and vmap. "
            "Take one of a batch with jax.tree.map(lambda a: a[i], result)."
        )


def public_fields(result: Result) -> dict[str, Any]:
    """Return a result's public fields by name."""
    return {name: getattr(result, name) for name in result._fields() if name[0] != "_"}


def row_count(result: Result) -> int | None:
    """Return the number of data rows that a result describes, if it has per-row fields."""
    fields = public_fields(result)
    for name in _ROW_WITNESSES:
        for leaf in jax.tree.leaves(fields.get(name)):
            if np.ndim(leaf):
                return len(leaf)
    return None


def row_labels(result: Result, n: int) -> Sequence[Any]:
    """Return the frame's row labels, or else the row numbers from 0."""
    rows = result.labels.rows
    return rows if rows is not None and len(rows) == n else range(n)


def coef_names(result: Result, p: int) -> list[str]:
    """Name ``p`` coefficients, the intercept among them."""
    columns = result.labels.columns
    intercept = getattr(result, "intercept", columns is not None and len(columns) == p - 1)
    k = p - bool(intercept)
    names = list(columns[:k]) if columns and len(columns) >= k else [f"x{j}" for j in range(k)]
    return ["intercept", *names] if intercept else names


def row_fields(result: Result) -> dict[str, np.ndarray]:
    """Return every per-row field as named vectors; a matrix gives one for each column."""
    n, columns = row_count(result), {}
    for field, value in public_fields(result).items():
        if field in _NOT_BY_ROW:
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
                for j, label in enumerate(coef_names(result, array.shape[1])):
                    columns[f"{name}[{label}]"] = array[:, j]
    return columns


def list_rows(result: Result, mask: Any, limit: int = 12) -> str:
    """List the labels of the marked rows."""
    rows = np.flatnonzero(mask)
    labels = row_labels(result, len(mask))
    listed = ", ".join(str(labels[int(i)]) for i in rows[:limit])
    return (listed or "none") + (f" and {len(rows) - limit} more" if len(rows) > limit else "")
