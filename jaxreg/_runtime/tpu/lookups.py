"""Small gathers and scatters, by comparing every index with every place."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base.types import Array
from jaxreg._runtime.platform import platform

_FEW, _PAIRS = 16, 2**14
"""A small lookup has few indices or few places, and at most so many pairs of the two."""


def pick(x: Array, row: Array) -> Array:
    """Return ``x[row]``, in a step that reads all rows anyway; ``row`` must be in range.

    This is a slice in the trace, and becomes a gather only under ``vmap``.
    """
    if platform() != "tpu":
        return x[row]
    return _total(lax.expand_dims(jnp.arange(len(x)) == row, range(1, x.ndim)), x, 0)


def gather(table: Any, indices: Any, values: Any, params: dict) -> Callable[..., Array] | None:
    """Return what does as ``lax.gather`` on these types, if the lookup is small."""
    lookup = _Lookup(table, indices, values, *params["dimension_numbers"])
    fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def read(table: Array, indices: Array) -> Array:
        hits = lookup.hits(indices, clip=not fills)
        found = _total(hits, lookup.by_place(table), -2)
        if fills:
            found = jnp.where(hits.any(-2), found, np.asarray(params["fill_value"], table.dtype))
        return _restored(found, values.shape, lookup.value_axes)

    return read if lookup.small else None


def scatter(
    table: Any, indices: Any, values: Any, _: Any, params: dict, add: bool = False
) -> Callable[..., Array] | None:
    """Do the same for ``lax.scatter`` or ``lax.scatter_add``; of repeated indices the last wins."""
    lookup = _Lookup(table, indices, values, *params["dimension_numbers"])

    def write(table: Array, indices: Array, values: Array) -> Array:
        hits = lookup.hits(indices, clip=params["mode"] == lax.GatherScatterMode.CLIP)
        old = lookup.by_place(table)[..., 0, :, :]
        if not add:
            turn = jnp.where(hits, lax.broadcasted_iota(jnp.int32, hits.shape, hits.ndim - 3), -1)
            hits &= turn == turn.max(-3, keepdims=True)
        new = _total(hits, lookup.by_index(values), -3)
        new = old + new if add else jnp.where(hits.any(-3), new, old)
        return _restored(new, table.shape, lookup.table_axes)

    # A plain scatter that carries a function is that of ``at[].apply``.
    return write if lookup.small and (add or params["update_jaxpr"] is None) else None


class _Lookup:
    """The arrays of a gather or scatter, on the axes (*shared, index, place, entry of a slice)."""

    def __init__(self, table: Any, indices: Any, values: Any, *numbers: tuple[int, ...]) -> None:
        windows, collapsed, indexed, shared, shared_of_indices = map(tuple, numbers)
        whole = _other_axes(table.ndim, shared + indexed)
        own = _other_axes(indices.ndim - 1, shared_of_indices)
        points = _other_axes(values.ndim, windows)
        self.table_axes = shared + indexed + whole
        self.index_axes = (*shared_of_indices, *own, indices.ndim - 1)
        self.value_axes = tuple(points[i] for i in shared_of_indices + own) + windows
        self.shared = tuple(table.shape[i] for i in shared)
        self.places = tuple(table.shape[i] for i in indexed)
        self.count = math.prod(indices.shape[i] for i in own)

        sliced = _other_axes(table.ndim, collapsed + shared)
        widths = {axis: values.shape[i] for axis, i in zip(sliced, windows, strict=True)}
        self.small = (
            all(widths.get(axis, 1) == 1 for axis in indexed)
            and all(widths.get(axis, 1) == table.shape[axis] for axis in whole)
            and min(self.count, math.prod(self.places)) <= _FEW
            and self.count * math.prod(self.places) <= _PAIRS
            and min(table.size, indices.size) > 0
            and indices.dtype.itemsize >= 4
            and (jnp.issubdtype(table.dtype, jnp.number) or table.dtype == bool)
        )

    def by_place(self, table: Array) -> Array:
        return table.transpose(self.table_axes).reshape(*self.shared, 1, math.prod(self.places), -1)

    def by_index(self, values: Array) -> Array:
        return values.transpose(self.value_axes).reshape(*self.shared, self.count, 1, -1)

    def hits(self, indices: Array, clip: bool) -> Array:
        """Tell whether each index names each place."""
        indices = indices.transpose(self.index_axes).reshape(*self.shared, self.count, 1, -1)
        hits: Any = True
        for axis, size in enumerate(self.places):
            index = indices[..., axis : axis + 1]
            place = lax.broadcasted_iota(index.dtype, self.places, axis)
            place = place.reshape(*[1] * len(self.shared), 1, -1, 1)
            hits &= (jnp.clip(index, 0, size - 1) if clip else index) == place
        return hits


def _other_axes(ndim: int, axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(i for i in range(ndim) if i not in axes)


def _restored(x: Array, shape: tuple[int, ...], axes: tuple[int, ...]) -> Array:
    """Undo a transposition by ``axes`` and a reshape."""
    return x.reshape([shape[i] for i in axes]).transpose(np.argsort(axes).tolist())


def _total(hits: Array, x: Array, axis: int) -> Array:
    if x.dtype == bool:
        return jnp.any(hits & x, axis)
    return jnp.sum(jnp.where(hits, x, 0), axis, x.dtype)
