"""The gamma function and its relatives, from arithmetic that every device has in float64."""

import math

import jax.numpy as jnp
import numpy as np

from jaxreg._base.types import Array

SERIES_FROM = 12
"""From here on, Stirling's series is exact to rounding."""


def stirling_series(r: Array) -> Array:
    """Return ``stirling(1 / r)`` for ``r`` from 0 to ``1 / SERIES_FROM``."""
    r2 = r * r
    return r * (1 / 12 - r2 * (1 / 360 - r2 * (1 / 1260 - r2 * (1 / 1680 - r2 / 1188))))


def stirling(x: Array) -> Array:
    """Return ln Gamma(x) less Stirling's approximation, by its series at x + 12."""
    steps = x[None] + np.arange(SERIES_FROM, dtype=x.dtype).reshape((-1,) + (1,) * x.ndim)
    small = x < SERIES_FROM
    series = stirling_series(1 / jnp.where(small, x + SERIES_FROM, x))
    return series + jnp.where(small, jnp.sum((steps + 0.5) * jnp.log1p(1 / steps) - 1, axis=0), 0)


def stirling_factorial(k: Array) -> Array:
    """Return ``ln(k!) - k ln(k) + k`` for ``k >= 0``: what a count's log probability needs."""
    # Through k + 1, which is never 0.
    inverse = 1 / jnp.where(k > 0, k, 1)
    return k * jnp.log1p(inverse) - 1 + jnp.log(2 * math.pi * (k + 1)) / 2 + stirling(k + 1)


def log1p_ratio(x: Array) -> Array:
    """Return ``ln(1 + x) / x``, which is 1 at 0, with derivatives that are accurate near there."""
    near = jnp.abs(x) < 1 / 16
    small, large = jnp.where(near, x, 0), jnp.where(near, 1, x)
    series = jnp.zeros_like(x)
    for j in range(14, 0, -1):
        series = 1 / j - small * series
    return jnp.where(near, series, jnp.log1p(large) / large)
