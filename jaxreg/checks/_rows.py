"""Orderings and groupings of rows, in fixed shapes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._core import Data, Fit, Indices, Mask, Matrix, Vector, as_rows, loops, same_rows


def as_ordering(fit: Any, weights: Vector, order_by: Data | None) -> Vector | None:
    """Convert what rows are sorted by: numbers, dates, ``"fitted"`` or a regressor's name."""
    if order_by is None:
        return None
    if not isinstance(order_by, str):
        same_rows(fit=fit, order_by=order_by)
        return _as_codes("order_by", order_by, weights, text=False)
    columns = list(fit.labels.columns or ()) if hasattr(fit, "X") else []
    if order_by in columns:
        return fit.X[:, columns.index(order_by)]
    if order_by == "fitted" and isinstance(fit, Fit):
        return fit.fitted
    names = ", ".join(map(repr, ["fitted", *columns] if isinstance(fit, Fit) else []))
    options = f" or one of {names}" if names else ""
    raise ValueError(f"order_by must be a value for each row{options}; got {order_by!r}.")


def as_groups(groups: Data, weights: Vector) -> Vector:
    """Convert group labels of any kind to numbers."""
    return _as_codes("groups", groups, weights, text=True)


def _as_codes(name: str, values: Data, weights: Vector, text: bool) -> Vector:
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)):
        values = _ranks(name, values, text).astype(weights.dtype)
    if np.shape(values)[:1] != weights.shape:
        raise ValueError(
            f"{name} must have a value for each of the {len(weights)} rows, "
            f"but has shape {np.shape(values)}."
        )
    if isinstance(values, jax.Array) and values.dtype.kind in "iu":
        # Large integers, such as timestamps, would run together as floats.
        values = jnp.searchsorted(jnp.sort(values.ravel()), values).astype(weights.dtype)
    return as_rows(weights, binary=False, **{name: (values, 1)})[0][0]


def _ranks(name: str, values: Data, text: bool) -> np.ndarray:
    """Replace host values by their ranks, which any precision holds; missing ones by NaN."""
    if getattr(getattr(values, "dtype", None), "ordered", False):
        codes = np.asarray((values.cat if hasattr(values, "cat") else values).codes)
        return np.where(codes < 0, np.nan, codes)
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
    ranks = np.full(array.shape, np.nan)
    ranks[known] = np.unique(array[known], return_inverse=True)[1]
    return ranks


def _is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def sequence(used: Mask, key: Vector | None) -> Indices:
    """Return the rows in use sorted by ``key``, ties in their own order, and then the rest."""
    if key is not None:
        return jnp.argsort(jnp.where(used, lax.stop_gradient(key), jnp.inf))
    # Closing the gaps needs no sort, which is slow on a CPU.
    index = jnp.arange(len(used), dtype=jnp.int32)
    before = jnp.cumsum(used, dtype=jnp.int32)
    place = jnp.where(used, before - 1, before[-1] + index - before)
    return jnp.zeros_like(index).at[place].set(index, unique_indices=True)


def group_numbers(keys: Matrix, used: Mask) -> Indices:
    """Number the distinct rows of finite ``keys`` from 0; unused rows may get any number."""
    keys = jnp.where(used[:, None], lax.stop_gradient(keys), jnp.inf)

    def refine(order: Indices, column: Vector) -> tuple[Indices, None]:
        return order[jnp.argsort(column[order])], None

    order = loops.scan(refine, jnp.arange(len(keys)), keys.T)[0]
    changes = jnp.any(keys[order[1:]] != keys[order[:-1]], axis=1)
    numbers = jnp.cumulative_sum(changes, dtype=jnp.int32, include_initial=True)
    return jnp.zeros_like(numbers).at[order].set(numbers, unique_indices=True)


def group_sums(values: Vector, numbers: Indices) -> Vector:
    """Sum by group, into as many places as there are rows."""
    return jax.ops.segment_sum(values, numbers, len(values))
