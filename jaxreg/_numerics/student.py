"""Student's tests and intervals for ``(..., p)`` estimates, on ``(...)`` or ``(..., p)`` df."""

import jax.numpy as jnp

from jaxreg._base.types import Array, Scalar
from jaxreg._numerics.distributions import t_isf, t_sf
from jaxreg._numerics.masking import divide
from jaxreg._runtime.compilation import kernel


@kernel()
def t_ratios(estimates: Array, stderr: Array) -> Array:
    """Divide by the standard errors, giving NaN where one is 0 or undefined."""
    return divide(estimates, jnp.where(stderr > 0, stderr, 0), jnp.nan)


@kernel()
def t_pvalues(estimates: Array, stderr: Array, df: Array) -> Array:
    """Return the two-sided p-values of ``t_ratios``."""
    return 2 * t_sf(jnp.abs(t_ratios(estimates, stderr)), _by_estimate(df, stderr))


@kernel()
def t_interval(estimates: Array, stderr: Array, df: Array, level: Scalar) -> Array:
    """Return the ``(..., p, 2)`` limits ``estimates -+ t * stderr``."""
    half = t_isf((1 - level) / 2, _by_estimate(df, stderr)) * stderr
    return jnp.stack([estimates - half, estimates + half], axis=-1)


def _by_estimate(df: Array, stderr: Array) -> Array:
    return df if df.ndim == stderr.ndim else df[..., None]
