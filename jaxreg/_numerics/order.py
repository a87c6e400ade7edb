"""The one order statistic, and the median and MAD built on it."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxreg._base.scope import scoped
from jaxreg._base.types import Array
from jaxreg._numerics import loops
from jaxreg._numerics.branching import cpu_or
from jaxreg._numerics.sums import fold, padded

MAD_TO_SD = 1.482602218505602
"""1 / Phi^-1(0.75), which makes the MAD consistent at the normal."""

_PLAIN_PASSES = 14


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
@scoped
def _attach_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, value = primals
    hit = x == value[None]
    share = jnp.maximum(jnp.sum(hit, axis=0), 1).astype(x.dtype)
    return _attach(x, value), jnp.sum(jnp.where(hit, tangents[0], 0), axis=0) / share


def to_keys(x: Array) -> Array:
    """Return integers that are in the same order as the floats ``x``; only for a CPU."""
    return _flip(lax.bitcast_convert_type(x, jnp.int64 if x.dtype.itemsize == 8 else jnp.int32))


def _from_keys(keys: Array) -> Array:
    dtype = jnp.float64 if keys.dtype.itemsize == 8 else jnp.float32
    return lax.bitcast_convert_type(_flip(keys), dtype)


def _flip(bits: Array) -> Array:
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


@jax.jit
def _select(x: Array, k: Array) -> Array:
    return cpu_or(_bisect, _by_sorting, x, k.astype(jnp.int32))


def _by_sorting(x: Array, k: Array) -> Array:
    place = jnp.broadcast_to(jnp.clip(k, 1, len(x)) - 1, x.shape[1:])
    ordered = lax.sort(x, dimension=0, is_stable=False)
    return jnp.where(k > len(x), jnp.inf, jnp.take_along_axis(ordered, place[None], axis=0)[0])


def _bisect(x: Array, k: Array) -> Array:
    """Keep count(x <= low) < k <= count(x <= high), and halve that bracket.

    XLA's CPU sort is many times slower. The search ends once the answer is the next value on
    either side of the last cut, or the bracket cannot be split.
    """
    keys = to_keys(x)
    largest = jnp.iinfo(keys.dtype).max
    keys, infinity = padded(keys, largest), to_keys(jnp.full((), jnp.inf, x.dtype))

    def least(values: Array) -> Array:
        return jnp.min(fold(jnp.minimum, values), axis=0)

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        passes, low, high = state
        # Halving the values suits ordinary data; halving the bit patterns bounds the worst case.
        plain = to_keys(_from_keys(low) / 2 + _from_keys(high) / 2)
        usable = (passes < _PLAIN_PASSES) & (low < plain) & (plain < high)
        cut = jnp.where(usable, plain, (low >> 1) + (high >> 1) + (low & high & 1))
        count = jnp.sum(fold(jnp.add, (keys <= cut[None]).astype(keys.dtype)), 0, keys.dtype)
        # A cut just below the answer is kept as (cut, cut + 1), one just above as (cut, cut).
        searching = low + 1 < high
        new_low = jnp.where(count <= k, cut, low)
        new_high = jnp.where(count >= k, cut, jnp.where(count == k - 1, cut + 1, high))
        return passes + 1, jnp.where(searching, new_low, low), jnp.where(searching, new_high, high)

    # Complementing the keys reverses their order. Masked rows would stretch the bracket.
    top = ~least(jnp.where(keys < infinity, ~keys, infinity))
    _, low, high = loops.iterate(
        lambda state: jnp.any(state.low + 1 < state.high),
        halve,
        passes=jnp.int32(0),
        low=least(keys) - 1,
        high=top + 1,
    )
    # One pass finds the neighbour on either side.
    below = low == high
    wanted = (keys <= low[None]) == below[None]
    side = jnp.where(below, -1, 0).astype(keys.dtype)
    found = least(jnp.where(wanted, keys ^ side[None], largest)) ^ side
    return _from_keys(jnp.minimum(found, infinity))
