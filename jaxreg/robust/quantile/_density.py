"""The density of each row's error at a fitted quantile, on which standard errors rest.

See Koenker (2005, section 3.4).
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide, order_statistic, safe_sqrt
from jaxreg._numerics.distributions import normal_ppf

_Z = 1.959963984540054
"""The bandwidth is best for intervals of 95 %."""
_NORMAL_IQR = 1.34


def bandwidth(quantile: Scalar, rows: Scalar) -> Scalar:
    """Return Hall and Sheather's (1988) step in the quantile, halved until it stays in (0, 1)."""
    z = normal_ppf(quantile)
    step = (1.5 * _Z**2 * _normal_pdf(z) ** 2 / ((2 * z * z + 1) * rows)) ** (1 / 3)
    halvings = jnp.ceil(jnp.log2(lax.stop_gradient(step / jnp.minimum(quantile, 1 - quantile))))
    return step / 2 ** jnp.maximum(halvings, 0)


def by_neighbours(
    A: Matrix, solve: Callable[[Scalar], tuple[Vector, Scalar]], quantile: Scalar, step: Scalar
) -> tuple[Vector, Scalar]:
    """Divide ``2 * step`` by the gap between the fits on either side; tell if those converged.

    The density is 0 where they meet or cross. See Hendricks and Koenker (1992).
    """
    (low, high), converged = lax.map(solve, jnp.stack([quantile - step, quantile + step]))
    gap, eps = A @ (high - low), epsilon(A)
    # Both fits often pass through one row, whose gap is then rounding error.
    terms = jnp.abs(A) @ (8 * eps * (jnp.abs(high) + jnp.abs(low)) + eps**0.5 * jnp.abs(high - low))
    return divide(2 * step, jnp.where(gap > terms, gap, 0)), jnp.all(converged)


def by_kernel(r: Vector, used: Mask, quantile: Scalar, step: Scalar) -> Vector:
    """Return Powell's (1991) normal kernel at each residual, with the step in their units."""
    n = jnp.sum(used, dtype=r.dtype)
    deviations = jnp.where(used, r - divide(jnp.sum(r, where=used), n), 0)
    sd = safe_sqrt(divide(deviations @ deviations, n - 1))
    iqr = _sample_quantile(r, used, 0.75) - _sample_quantile(r, used, 0.25)
    width = normal_ppf(quantile + step) - normal_ppf(quantile - step)
    width *= jnp.minimum(sd, iqr / _NORMAL_IQR)
    return jnp.where(used, divide(_normal_pdf(divide(r, width)), width), 0)


def _normal_pdf(z: Array) -> Array:
    return jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _sample_quantile(values: Vector, used: Mask, share: float) -> Scalar:
    """Interpolate between order statistics, as R and NumPy do by default."""
    place = 1 + share * (jnp.sum(used, dtype=values.dtype) - 1)
    low, high = (order_statistic(values, k, used) for k in (jnp.floor(place), jnp.ceil(place)))
    return low + (place - jnp.floor(place)) * (high - low)
