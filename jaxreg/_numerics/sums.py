"""Reductions over a leading axis, for problems that lie side by side on the trailing ones.

XLA does not vectorise these on a CPU. Written out slice by slice, they become vector loops.
"""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxreg._base.types import Array
from jaxreg._runtime.platform import materialize, on_cpu

_SHORT = 13
"""The most terms that are worth writing out."""
_FOLDS = 8
_FEWEST_LANES = 8
_FEW_ROWS, _SMALL = 8, 2048


@jax.jit
def total(x: Array) -> Array:
    """Sum over the first axis."""
    lanes = x.shape[-1] if x.ndim > 1 else 1
    if not (on_cpu() and lanes >= _FEWEST_LANES and 0 < len(x) <= _FOLDS * _SHORT):
        return jnp.sum(x, axis=0, dtype=x.dtype)
    if len(x) > _SHORT:
        x = materialize(fold(jnp.add, padded(x, 0)))
    return materialize(add(x)) if len(x) > 2 else add(x)


def dot(a: Array, b: Array) -> Array:
    """Sum products over the first axis."""
    return total(a * b)


def add(terms: Iterable[Array]) -> Array:
    """Add arrays of one shape."""
    return functools.reduce(jnp.add, terms)


def padded(x: Array, fill: ArrayLike) -> Array:
    """Lengthen the first axis to a multiple of what ``fold`` needs."""
    widths = [(0, -len(x) % _FOLDS, 0)] + [(0, 0, 0)] * (x.ndim - 1)
    return lax.pad(x, jnp.asarray(fill, x.dtype), widths)


def fold(pair: Callable[[Array, Array], Array], x: Array) -> Array:
    """Shorten a ``padded`` first axis eightfold, in a way that fuses with the work before it."""
    size = len(x) // _FOLDS
    slices = (lax.slice_in_dim(x, i * size, (i + 1) * size) for i in range(_FOLDS))
    return functools.reduce(pair, slices)


def argmax(x: Array) -> Array:
    """Return the place of the first largest entry along the first axis; it must not be NaN."""
    x = padded(x, -jnp.inf)
    index = jnp.expand_dims(jnp.arange(len(x), dtype=jnp.int32), range(1, x.ndim))
    places = jnp.where(x == jnp.max(fold(jnp.maximum, x), axis=0)[None], index, len(x))
    return jnp.min(fold(jnp.minimum, places), axis=0)


def inner_products(a: Array, b: Array) -> Array:
    """Return ``a @ b.T`` for (p, n) and (q, n) rows.

    On a CPU, the library's fixed cost for a tiny product is several times that of its rows'.
    """
    if not (on_cpu() and 0 < len(b) <= _FEW_ROWS and a.size <= _SMALL):
        return jnp.matmul(a, b.T, precision="highest")
    return jnp.stack([jnp.matmul(a, row, precision="highest") for row in b], axis=1)
