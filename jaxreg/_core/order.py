"""The one order statistic, and the median and MAD built on it."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxreg._core.types import Array

MAD_TO_SD = 1.482602218505602
"""1 / Phi^-1(0.75), which makes the MAD consistent at the normal."""

_PLAIN_PASSES = 14
_FOLDS = 8


def order_statistic(x: Array, k: ArrayLike, mask: Array | None = None) -> Array:
    """Return the exact ``k``-th smallest (from 1) along axis 0, among rows in ``mask``.

    ``x`` is ``(n, ...)``, ``mask`` is ``(n,)`` or like ``x``, and ``k`` may be traced. Many
    problems side by side on the trailing axes vectorise best. NaN counts as infinity.
    """
    x = _masked(x, mask)
    return _attach(x, _select(lax.stop_gradient(x), jnp.asarray(k)))


def median(x: Array, mask: Array | None = None) -> Array:
    """Return the exact median along axis 0 of the rows in ``mask``; NaN if there are none."""
    n = jnp.asarray(len(x)) if mask is None else jnp.sum(mask, axis=0)
    x = _masked(x, mask)
    frozen = lax.stop_gradient(x)
    low = _select(frozen, (n + 1) // 2)
    # The upper middle value is the lower one again, or the next larger: no second search.
    above = frozen > low
    repeated = len(x) - jnp.sum(above, axis=0) > n // 2
    high = jnp.where(repeated, low, jnp.min(jnp.where(above, frozen, jnp.inf), axis=0))
    return jnp.where(n > 0, (_attach(x, low) + _attach(x, high)) / 2, jnp.nan)


def mad(x: Array, mask: Array | None = None) -> Array:
    """Return the unscaled median absolute deviation from the median along axis 0."""
    return median(jnp.abs(x - median(x, mask)[None]), mask)


def _masked(x: Array, mask: Array | None) -> Array:
    present = ~jnp.isnan(x)
    if mask is not None:
        present &= mask.reshape(mask.shape + (1,) * (x.ndim - mask.ndim))
    return jnp.where(present, x, jnp.inf)


@jax.custom_jvp
def _attach(x: Array, value: Array) -> Array:
    """Give ``value``, an entry of ``x``, that entry's derivative (the mean over ties)."""
    return value


@_attach.defjvp
def _attach_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, value = primals
    hit = x == value[None]
    share = jnp.maximum(jnp.sum(hit, axis=0), 1).astype(x.dtype)
    return _attach(x, value), jnp.sum(jnp.where(hit, tangents[0], 0), axis=0) / share


def _select(x: Array, k: Array) -> Array:
    """Bisect on counts, because XLA's CPU sort is many times slower.

    The bracket keeps count(x <= low) < k <= count(x <= high). The search ends once the answer
    is the next value on either side of the last cut, or the bracket cannot be split.
    """
    integer = jnp.iinfo(jnp.int64 if x.dtype.itemsize == 8 else jnp.int32)

    def flip(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ integer.max, bits)

    def key_of(value: Array) -> Array:
        return flip(lax.bitcast_convert_type(value, integer.dtype))

    def value_of(key: Array) -> Array:
        return lax.bitcast_convert_type(flip(key), x.dtype)

    keys = padded(key_of(x), integer.max)
    infinity = key_of(jnp.array(jnp.inf, x.dtype))

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passes, low, high = state
        # Halving the values suits ordinary data; halving the bit patterns bounds the worst case.
        plain = key_of(value_of(low) / 2 + value_of(high) / 2)
        usable = (passes < _PLAIN_PASSES) & (low < plain) & (plain < high)
        cut = jnp.where(usable, plain, (low >> 1) + (high >> 1) + (low & high & 1))
        count = fold(jnp.add, jnp.sum, (keys <= cut[None]).astype(jnp.int32))
        # A cut just below the answer is kept as (cut, cut + 1), one just above as (cut, cut).
        searching = low + 1 < high
        new_low = jnp.where(count <= k, cut, low)
        new_high = jnp.where(count >= k, cut, jnp.where(count == k - 1, cut + 1, high))
        return passes + 1, jnp.where(searching, new_low, low), jnp.where(searching, new_high, high)

    # Masked rows are infinite, and would stretch the bracket.
    top = fold(jnp.maximum, jnp.max, jnp.where(keys < infinity, keys, ~infinity))
    start = jnp.int32(0), fold(jnp.minimum, jnp.min, keys) - 1, top + 1
    _, low, high = lax.while_loop(lambda s: jnp.any(s[1] + 1 < s[2]), halve, start)
    # Complementing the keys reverses their order, so one pass finds the neighbour on either side.
    below = low == high
    wanted = (keys <= low[None]) == below[None]
    side = jnp.where(below, -1, 0).astype(integer.dtype)
    found = fold(jnp.minimum, jnp.min, jnp.where(wanted, keys ^ side[None], integer.max)) ^ side
    return value_of(jnp.minimum(found, infinity))


def padded(x: Array, fill: ArrayLike) -> Array:
    """Lengthen axis 0 to a multiple of what ``fold`` needs."""
    widths = [(0, -len(x) % _FOLDS, 0)] + [(0, 0, 0)] * (x.ndim - 1)
    return lax.pad(x, jnp.asarray(fill, x.dtype), widths)


def fold(pair: Callable[[Array, Array], Array], finish: Callable[..., Array], x: Array) -> Array:
    """Reduce a ``padded`` axis 0 slice by slice first, which XLA fuses with the work before it."""
    size = len(x) // _FOLDS
    slices = [lax.slice_in_dim(x, i * size, (i + 1) * size) for i in range(_FOLDS)]
    return finish(functools.reduce(pair, slices), axis=0).astype(x.dtype)
