"""Tail probabilities and quantiles of the t, F and chi-square distributions.

All three are cases of z = ln F, whose density is log-concave and can be written about its
mode without cancellation. A tail is a fixed quadrature of that density, so float32 stays
accurate at any degrees of freedom and every argument is differentiable. Arguments broadcast;
degrees of freedom may be fractional or infinite, and give NaN unless positive.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxreg._core import loops
from jaxreg._core.compilation import kernel
from jaxreg._core.precision import epsilon
from jaxreg._core.types import Array

# The double-exponential rule for a decaying integrand on (0, infinity).
_STEP = 1 / 12
_GRID = np.arange(-3.5, 5.5, _STEP)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = _STEP * _NODES * (1 + np.exp(-_GRID))
_INFINITE_DF = 1e24


@kernel()
def f_sf(x: ArrayLike, df1: ArrayLike, df2: ArrayLike) -> Array:
    """Return P(F > x)."""
    x, df1, df2 = _floats(x, df1, df2)
    return _tail(x, jnp.ones_like(x), df1, df2, upper=True)


@kernel()
def f_cdf(x: ArrayLike, df1: ArrayLike, df2: ArrayLike) -> Array:
    """Return P(F <= x)."""
    x, df1, df2 = _floats(x, df1, df2)
    return _tail(x, jnp.ones_like(x), df1, df2, upper=False)


@kernel()
def f_isf(q: ArrayLike, df1: ArrayLike, df2: ArrayLike) -> Array:
    """Return the x with P(F > x) = q."""
    return jnp.exp(_log_quantile(*_floats(q, df1, df2)))


@kernel()
def f_ppf(p: ArrayLike, df1: ArrayLike, df2: ArrayLike) -> Array:
    """Return the x with P(F <= x) = p."""
    return jnp.exp(-_log_quantile(*_floats(p, df2, df1)))


@kernel()
def chi2_sf(x: ArrayLike, df: ArrayLike) -> Array:
    """Return P(chi-square > x)."""
    x, df = _floats(x, df)
    return _tail(x, df, df, jnp.full_like(df, jnp.inf), upper=True)


@kernel()
def chi2_cdf(x: ArrayLike, df: ArrayLike) -> Array:
    """Return P(chi-square <= x)."""
    x, df = _floats(x, df)
    return _tail(x, df, df, jnp.full_like(df, jnp.inf), upper=False)


@kernel()
def chi2_isf(q: ArrayLike, df: ArrayLike) -> Array:
    """Return the x with P(chi-square > x) = q."""
    q, df = _floats(q, df)
    return df * f_isf(q, df, jnp.inf)


@kernel()
def chi2_ppf(p: ArrayLike, df: ArrayLike) -> Array:
    """Return the x with P(chi-square <= x) = p."""
    p, df = _floats(p, df)
    return df * f_ppf(p, df, jnp.inf)


@kernel()
def t_sf(x: ArrayLike, df: ArrayLike) -> Array:
    """Return P(T > x)."""
    x, df = _floats(x, df)
    # Squaring would lose the derivative at 0, where the tail is linear to rounding.
    small = jnp.abs(x) < epsilon(x) ** 0.5
    half = f_sf(jnp.where(small, 1, x) ** 2, 1, df) / 2
    linear = 0.5 - x * _t_density_at_zero(df)
    return jnp.where(small & (df > 0), linear, jnp.where(x > 0, half, 1 - half))


@kernel()
def t_isf(q: ArrayLike, df: ArrayLike) -> Array:
    """Return the x with P(T > x) = q."""
    q, df = _floats(q, df)
    size = jnp.exp(_log_quantile(2 * jnp.minimum(q, 1 - q), jnp.ones_like(df), df) / 2)
    return jnp.where(q > 0.5, -size, size)


def _floats(*values: ArrayLike) -> list[Array]:
    """Broadcast to the dtype of the first value, or of all if that is a Python number."""
    first = jnp.asarray(values[0])
    dtype = jnp.result_type(*(values if first.weak_type else values[:1]), float)
    return list(jnp.broadcast_arrays(*(jnp.asarray(value).astype(dtype) for value in values)))


def _halves(df1: Array, df2: Array) -> tuple[Array, Array, Array]:
    valid = (df1 > 0) & (df2 > 0)
    a, b = (jnp.where(valid, jnp.minimum(df, _INFINITE_DF), 2) / 2 for df in (df1, df2))
    return a, b, valid


def _excess(u: Array) -> Array:
    """Return exp(u) - 1 - u without cancellation."""
    near = jnp.abs(u) < 0.25
    v = jnp.where(near, u, 0)
    series = jnp.zeros_like(u)
    for j in range(12, 1, -1):
        series = series * v + 1 / math.factorial(j)
    return jnp.where(near, v * v * series, jnp.exp(u) - 1 - u)


def _stirling(x: Array) -> Array:
    """Return ln Gamma(x) less Stirling's approximation."""
    large = x > 12
    r, s = 1 / jnp.where(large, x, 12), jnp.where(large, 12, x)
    r2 = r * r
    series = r * (1 / 12 - r2 * (1 / 360 - r2 * (1 / 1260 - r2 * (1 / 1680 - r2 / 1188))))
    direct = lax.lgamma(s) - (s - 0.5) * jnp.log(s) + s - 0.5 * math.log(2 * math.pi)
    return jnp.where(large, series, direct)


def _log_peak(a: Array, b: Array) -> Array:
    """Return the log density of ln F at its mode, 0."""
    both, first, second = _stirling(jnp.stack([a + b, a, b]))
    return 0.5 * jnp.log(a * (b / (a + b)) / (2 * math.pi)) + both - first - second


def _t_density_at_zero(df: Array) -> Array:
    a, b, _ = _halves(jnp.ones_like(df), df)
    return jnp.exp(_log_peak(a, b) + (a + b) * jnp.log1p(a / b))


def _drop(z: Array, a: Array, b: Array) -> Array:
    """Return how far the log density at z >= 0 lies below its peak."""
    p, q = a / (a + b), b / (a + b)
    far = q * z > 70
    near = jnp.where(far, 0, z)
    inner = jnp.log1p(q * _excess(-p * near) + p * _excess(q * near))
    return (a + b) * jnp.where(far, jnp.log(p) + q * z, inner)


def _log_outer(z: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the logs of the tail beyond z, away from the mode, and of the density at z."""
    left = z < 0
    z, a, b = jnp.where(left, -z, z), jnp.where(left, b, a), jnp.where(left, a, b)
    p, q, decay = a / (a + b), b / (a + b), jnp.exp(-z)
    spread = p + q * decay
    slope, bend = a * q * -jnp.expm1(-z) / spread, jnp.sqrt(a * q * decay) / spread
    width = lax.stop_gradient(1 / (slope + bend))
    shape = (-1,) + (1,) * z.ndim
    nodes = np.append(0, _NODES).astype(z.dtype).reshape(shape)
    drops = _drop(z[None] + width[None] * nodes, a[None], b[None])
    drops = jnp.minimum(drops, 1e30)
    heights = jnp.exp(jnp.minimum(drops[:1] - drops[1:], 0))
    area = width * jnp.sum(_WEIGHTS.astype(z.dtype).reshape(shape) * heights, axis=0)
    log_density = _log_peak(a, b) - drops[0]
    return log_density + jnp.log(area), log_density


def _tail(x: Array, unit: Array, df1: Array, df2: Array, upper: bool) -> Array:
    """Return a tail at F = x / unit, a ratio too coarse to round when it is near 1."""
    a, b, valid = _halves(df1, df2)
    inside = (x > 0) & (x < jnp.inf)
    at = jnp.where(inside, x, unit)
    z = jnp.where(
        2 * at > unit, jnp.log1p(jnp.maximum((at - unit) / unit, -0.6)), jnp.log(at / unit)
    )
    outer = jnp.where(inside, jnp.exp(_log_outer(z, a, b)[0]), 0)
    return jnp.where(
        valid & ~jnp.isnan(x), jnp.where((x >= unit) == upper, outer, 1 - outer), jnp.nan
    )


def _log_quantile(q: Array, df1: Array, df2: Array) -> Array:
    """Solve P(ln F > z) = q by Newton's method on the log of the smaller tail."""
    a, b, valid = _halves(df1, df2)
    inside, flip = (q > 0) & (q < 1), q > 0.5
    a, b = jnp.where(flip, b, a), jnp.where(flip, a, b)
    target = jnp.log(jnp.where(inside, jnp.where(flip, 1 - q, q), 0.5))

    def step(z: Array, a: Array, b: Array, target: Array) -> Array:
        outer, log_density = _log_outer(z, a, b)
        tail = jnp.where(z < 0, jnp.log1p(-jnp.exp(jnp.where(z < 0, outer, -1))), outer)
        return (tail - target) * jnp.exp(tail - log_density)

    frozen = lax.stop_gradient((a, b, target))
    sd = jnp.sqrt(1 / frozen[0] + 1 / frozen[1])

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, count = state
        # A chi-square tail falls doubly exponentially, so an overshoot is slow to undo.
        change = jnp.minimum(step(z, *frozen), sd + jnp.abs(z) / 2)
        moving = jnp.any(jnp.abs(change) > epsilon(z) ** 0.5 * (sd + jnp.abs(z)))
        return z + change, moving, count + 1

    start = jnp.zeros_like(q), jnp.array(True), jnp.int32(0)
    z = loops.while_loop(lambda s: s[1] & (s[2] < 200), iterate, start)[0]
    # One more step at the root carries the exact first derivative.
    z = z + step(z, a, b, target)
    z = jnp.where(inside, jnp.where(flip, -z, z), jnp.where(q == 0, jnp.inf, -jnp.inf))
    return jnp.where(valid & (q >= 0) & (q <= 1), z, jnp.nan)
