"""Tail probabilities and quantiles of the normal, t, F and chi-square distributions.

The last three are cases of z = ln F, whose density is log-concave and can be written about its
mode without cancellation. A tail is a fixed quadrature of that density, so float32 stays
accurate at any degrees of freedom and every argument is differentiable. The t tail, which a batch
needs by the million, has a cheaper series. Arguments broadcast; degrees of freedom may be
fractional or infinite, and give NaN unless positive.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxreg._base.precision import epsilon
from jaxreg._base.types import Array
from jaxreg._numerics import loops
from jaxreg._numerics.special import stirling
from jaxreg._runtime.compilation import kernel

# The double-exponential rule for a decaying integrand on (0, infinity).
_STEP = 1 / 12
_GRID = np.arange(-3.5, 5.5, _STEP)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = _STEP * _NODES * (1 + np.exp(-_GRID))
_INFINITE_DF = 1e24
_RAISE = 12
_SINH = (
    -0.020833333333333332,
    0.000390625,
    -7.879670965608466e-06,
    1.6967665791721782e-07,
    -3.805064191721906e-09,
    8.748377596315407e-11,
    -2.044523359411974e-12,
)
"""The coefficients of z**2, z**4, ... in the series of sqrt((z / 2) / sinh(z / 2))."""


@kernel()
def f_sf(x: ArrayLike, df1: ArrayLike, df2: ArrayLike) -> Array:
    """Return P(F > x)."""
    x, df1, df2 = _floats(x, df1, df2)
    return _tail(x, jnp.ones_like(x), df1, df2, upper=True)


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
def t_sf(x: ArrayLike, df: ArrayLike) -> Array:
    """Return P(T > x), which is half the incomplete beta function I(df / 2, 1 / 2) at exp(-z).

    Here ``z = ln(1 + x**2 / df)``. A recurrence raises the first parameter to where the expansion
    in incomplete gamma functions of DiDonato and Morris (1992) is exact to rounding. All terms
    of the recurrence are positive, and a batch shares those that depend on ``df`` alone.
    """
    dtype = _floats(x, df)[0].dtype
    x, df = jnp.asarray(x).astype(dtype), jnp.asarray(df).astype(dtype)
    a = jnp.where(df > 0, jnp.minimum(df, _INFINITE_DF), 2) / 2
    size = jnp.where(jnp.isinf(x), 1, jnp.where(x < 0, -x, x)) * lax.rsqrt(2 * a)
    # Squaring would lose the derivative at 0, and overflow far out.
    near, far = size < epsilon(x), size > 1 / epsilon(x)
    middle = jnp.where(near, 1, size)
    z = jnp.log1p(jnp.where(far, middle, middle * middle)) * jnp.where(far, 2, 1).astype(dtype)
    root_z, z = jnp.where(near, size, jnp.sqrt(z)), jnp.where(near, jnp.minimum(size, 1) ** 2, z)
    rate, decay = a + (_RAISE - 0.25), jnp.exp(-z)

    # Each gamma function is held over its power of the rate. The series is 1 at z = 0.
    gamma, full = lax.erfc(jnp.sqrt(rate) * root_z), jnp.ones_like(a)
    power = root_z * jnp.exp(-rate * z) * lax.rsqrt(math.pi * rate)
    series, whole, inverse = gamma, full, 1 / rate
    for j in range(2 * len(_SINH)):
        shrink = (j + 0.5) * inverse
        gamma, full, power = shrink * gamma + power, shrink * full, power * z
        if j % 2:
            series, whole = series + _SINH[j // 2] * gamma, whole + _SINH[j // 2] * full

    inverse_beta, steps = jnp.sqrt(rate / math.pi), jnp.zeros_like(z)
    for j in reversed(range(_RAISE)):
        term = inverse_beta / (a + (j + 0.5))
        inverse_beta, steps = term * (a + j), steps * decay + term
    sine = jnp.where(far, 1, size * jnp.exp(-z / 2))
    half = jnp.where(jnp.isinf(x), 0, (series + steps * sine * jnp.exp(-a * z)) / (2 * whole))
    return jnp.where(df > 0, jnp.where(x < 0, 1 - half, half), jnp.nan)


@kernel()
def t_isf(q: ArrayLike, df: ArrayLike) -> Array:
    """Return the x with P(T > x) = q."""
    q, df = _floats(q, df)
    size = jnp.exp(_log_quantile(2 * jnp.minimum(q, 1 - q), jnp.ones_like(df), df) / 2)
    return jnp.where(q > 0.5, -size, size)


def normal_cdf(x: Array) -> Array:
    """Return P(Z <= x). JAX's, like its quantile and ln Gamma, reads bits as no TPU can."""
    return lax.erfc(x * -(0.5**0.5)) / 2


@kernel()
def normal_ppf(p: ArrayLike) -> Array:
    """Return the x with P(Z <= x) = p: Abramowitz and Stegun's 26.2.23, then Halley's steps."""
    (p,) = _floats(p)
    inside = (p > 0) & (p < 1)
    tail = jnp.where(inside, jnp.where(p > 0.5, 1 - p, p), 0.5)
    t = jnp.sqrt(-2 * jnp.log(tail))
    top, bottom = 2.515517 + t * (0.802853 + t * 0.010328), 1.432788 + t * (0.189269 + t * 0.001308)
    x = top / (1 + t * bottom) - t
    for _ in range(2):
        step = (normal_cdf(x) / tail - 1) * jnp.exp((x - t) * (x + t) / 2) * math.sqrt(2 * math.pi)
        x -= step / (1 + x * step / 2)
    edge = jnp.where(p == 0, -jnp.inf, jnp.where(p == 1, jnp.inf, jnp.nan))
    x -= lax.stop_gradient(jnp.where(p == 0.5, x, 0))
    return jnp.where(inside, jnp.where(p > 0.5, -x, x), edge)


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


def _log_peak(a: Array, b: Array) -> Array:
    """Return the log density of ln F at its mode, 0."""
    both, first, second = stirling(jnp.stack([a + b, a, b]))
    return 0.5 * jnp.log(a * (b / (a + b)) / (2 * math.pi)) + both - first - second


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

    z = loops.iterate(
        lambda state: state.moving & (state.count < 200),
        iterate,
        z=jnp.zeros_like(q),
        moving=jnp.array(True),
        count=jnp.int32(0),
    ).z
    # One more step at the root carries the exact first derivative.
    z = z + step(z, a, b, target)
    z = jnp.where(inside, jnp.where(flip, -z, z), jnp.where(q == 0, jnp.inf, -jnp.inf))
    return jnp.where(valid & (q >= 0) & (q <= 1), z, jnp.nan)
