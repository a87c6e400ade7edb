"""Labels of any kind as numbers: orderings, groups and clusters of rows."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import with_labels
from jaxreg._base.clusters import Clusters
from jaxreg._base.result import Labels, Result
from jaxreg._base.tracing import is_eager
from jaxreg._base.types import Array, Data, Vector
from jaxreg._inputs.conversion import same_rows
from jaxreg._inputs.levels import warn_of_stray_groups


def as_clusters(
    clusters: Data, weights: Vector, of: Any = None, *, name: str = "clusters"
) -> Clusters:
    """Convert ``(n,)`` labels, or a column's name in the frame ``of`` which a fit was made."""
    if not isinstance(clusters, Clusters):
        labels = by_name(name, clusters, of)
        same_rows(**{"the data": of, name: labels})
        if np.shape(labels) != weights.shape:
            raise ValueError(
                f"{name} must have a label for each of the {len(weights)} rows, but has shape "
                f"{np.shape(labels)}."
            )
        traced = isinstance(labels, jax.core.Tracer)
        clusters = _traced(labels) if traced else _concrete(name, labels)
    if is_eager():
        for row in np.flatnonzero((np.asarray(clusters.codes) < 0) & (np.asarray(weights) > 0))[:1]:
            raise ValueError(f"{name} has no label in row {row}; mend it, or give it weight 0.")
    return clusters


def by_name(name: str, value: Any, of: Any) -> Any:
    """Return ``value``, or the column that it names in the frame of a formula's fit."""
    if not isinstance(value, str):
        return value
    labels = getattr(of, "labels", Result.labels)
    regressor = (
        isinstance(labels.columns, Sequence) and value in labels.columns and hasattr(of, "X")
    )
    # A transformed term is no column of the frame.
    if regressor and (labels.column is None or not value.isidentifier()):
        return of.X[:, labels.columns.index(value)]  # type: ignore[union-attr]
    if labels.column is None:
        raise ValueError(
            f"{name} names {value!r}, but only a fit from jaxreg.formula knows its frame; pass a "
            "value for each row."
        )
    return labels.column(value)


def ranks(name: str, values: Data, text: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the ranks of host values, NaN for missing ones, and the distinct values in order."""
    if getattr(getattr(values, "dtype", None), "ordered", False):
        own = values.cat if hasattr(values, "cat") else values
        codes = np.asarray(own.codes)
        return np.where(codes < 0, np.nan, codes), np.asarray(own.categories)
    array = np.asarray(values)
    if np.ma.is_masked(values):
        array = values = np.array(values.tolist(), object)
    if array.dtype.kind in "OUS":
        array = np.asarray(values, dtype=object)
        known = np.array([not _is_missing(cell) for cell in array.flat]).reshape(array.shape)
        if any(isinstance(cell, str | bytes) for cell in array[known]):
            if not text:
                raise ValueError(
                    f"{name} holds text ({array[known][0]!r}), whose order is ambiguous; "
                    "convert it to numbers or dates."
                )
            array = array.astype(str)
    else:
        known = array == array
    found = np.full(array.shape, np.nan)
    distinct, found[known] = np.unique(array[known], return_inverse=True)
    if array.dtype.kind == "U":
        warn_of_stray_groups(name, distinct)
    return found, distinct


def _is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def _concrete(name: str, labels: Data) -> Clusters:
    places, candidates = _without_repeats(labels)
    codes, names = ranks(name, candidates, text=True)
    codes = np.nan_to_num(codes, nan=-1).astype(np.int32)
    found = Clusters(codes=codes[places], count=max(len(names), 1))
    return with_labels(
        found, Labels(rows=list(names) if names.dtype.kind in "mM" else names.tolist())
    )


def _without_repeats(labels: Data) -> tuple[Any, Any]:
    """Return each row's place among fewer labels, where that spares sorting all the rows."""
    dtype = getattr(labels, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "i" and not np.ma.is_masked(labels):
        numbers = np.asarray(labels, np.int64)
        low = int(numbers.min())
        if int(numbers.max()) - low < len(numbers):
            numbers = numbers - low if low else numbers
            present = np.bincount(numbers) > 0
            places = numbers if present.all() else (np.cumsum(present) - 1)[numbers]
            return places, np.flatnonzero(present) + low
    if hasattr(labels, "factorize") and not getattr(dtype, "ordered", False):
        return labels.factorize(use_na_sentinel=False)
    return slice(None), labels


def _traced(labels: Array) -> Clusters:
    labels = jax.lax.stop_gradient(labels)
    codes = jnp.unique(labels, return_inverse=True, size=len(labels))[1].astype(jnp.int32)
    return Clusters(codes=jnp.where(labels == labels, codes, -1), count=len(labels))
