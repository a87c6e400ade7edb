"""The one order statistic, and the median and MAD built on it."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxreg._core.types import Array

MAD_TO_SD = 1.482602218505602
"""1 / Phi^-1(0.75), which makes the MAD consistent at the normal."""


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
    """Bisect on the floats' bit patterns, because XLA's CPU sort is many times slower.

    The bracket keeps count(x <= low) < k <= count(x <= high), and the search ends once
    exactly k values lie at or below ``high``, or the bracket cannot be split.
    """
    integer = jnp.int64 if x.dtype.itemsize == 8 else jnp.int32

    def flip(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)

    keys = flip(lax.bitcast_convert_type(x, integer))

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        count = jnp.sum(keys <= middle[None], axis=0, dtype=jnp.int32)
        return jnp.where(count <= k, middle, low), jnp.where(count >= k, middle, high)

    start = jnp.min(keys, axis=0) - 1, jnp.max(keys, axis=0)
    _, high = lax.while_loop(lambda b: jnp.any(b[0] + 1 < b[1]), halve, start)
    found = jnp.max(jnp.where(keys <= high[None], keys, jnp.iinfo(integer).min), axis=0)
    return lax.bitcast_convert_type(flip(found), x.dtype)
