"""Comparisons that rounding does not decide.

Whole-number data make exact ties between candidates. Computed values differ in their last bits, and
differently on each route, so those that agree to 70 % of their digits tie, and the first one wins.
"""

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxreg._base.precision import epsilon, without_last_bits
from jaxreg._base.types import Array
from jaxreg._numerics.sums import argmax, fold, padded

_DIGITS = 0.7


def tie_margin(value: Array, unit: ArrayLike = 0) -> Array:
    """Return how far from ``value`` another may lie and still tie with it.

    ``unit`` is the size of the terms, for a value that may be near 0 by cancellation.
    """
    eps = epsilon(value)
    return jnp.where(jnp.isfinite(value), eps**_DIGITS * jnp.abs(value) + 32 * eps * unit, 0)


def first_least(x: Array, unit: ArrayLike = 0) -> Array:
    """Return the first place along axis 0 that ties with the least; NaN counts as infinity."""
    x = lax.stop_gradient(jnp.where(jnp.isnan(x), jnp.inf, x))
    least = jnp.min(fold(jnp.minimum, padded(x, jnp.inf)), axis=0)
    return argmax((x <= (least + tie_margin(least, unit))[None]).astype(x.dtype))


def coarse(x: Array) -> Array:
    """Round off the digits that ties ignore, for a key to sort by.

    Margins cannot order a whole array, since neighbours would tie in chains.
    """
    x = lax.stop_gradient(x)
    rounded = without_last_bits(x, round((1 - _DIGITS) * jnp.finfo(x.dtype).nmant))
    return jnp.where(jnp.isfinite(rounded), rounded, x)
