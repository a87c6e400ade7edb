"""Tests of normal errors."""

import jax.numpy as jnp
import numpy as np

from jaxreg._base import Data, Scalar, Status, Vector, epsilon, flag
from jaxreg._inputs import method
from jaxreg._model import Fit
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._numerics.distributions import normal_cdf, normal_ppf
from jaxreg._runtime import kernel
from jaxreg.checks._check import (
    Check,
    Residuals,
    as_residuals,
    centered,
    conclude,
    scaled_residuals,
)

# Royston's polynomials (Applied Statistics algorithm AS R94), lowest power first.
_LARGEST = (0, 0.221157, -0.147981, -2.07119, 4.434685, -2.706056)
_SECOND = (0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633)
_SMALL_SHIFT = (-2.273, 0.459)
_SMALL_MEAN = (0.544, -0.39978, 0.025054, -0.0006714)
_SMALL_LOG_SD = (1.3822, -0.77857, 0.062767, -0.0020322)
_LARGE_MEAN = (-1.5861, -0.31082, -0.083751, 0.0038915)
_LARGE_LOG_SD = (-0.4803, -0.082676, 0.0030302)
_SMALL_ROWS = 11
"""The SMALL polynomials serve up to this many rows."""
_MAX_ROWS = 5000


class JarqueBeraCheck(Check):
    """The result of ``jarque_bera``.

    Attributes:
        skewness: the third standardised moment, 0 for normal errors.
        kurtosis: the fourth, 3 for normal errors.
    """

    skewness: Scalar
    kurtosis: Scalar


@method
def shapiro_wilk(fit: Fit | Data) -> Check:
    """Test a fit's residuals, or an ``(n,)`` sample, for normality by Shapiro and Wilk's W.

    W is the squared correlation of the sorted values with Royston's weights. His p-value holds
    for 3 to 5,000 rows; beyond that it is NaN and the result is ``DEGENERATE``. See Royston (1992).

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.checks.shapiro_wilk(fit).statistic.round(3))
    0.974
    """
    return _shapiro_wilk(as_residuals("shapiro_wilk", fit))


@method
def jarque_bera(fit: Fit | Data) -> JarqueBeraCheck:
    """Test a fit's residuals, or an ``(n,)`` sample, for normal skewness and kurtosis.

    The statistic is ``n (skewness**2 / 6 + (kurtosis - 3)**2 / 24)``, against chi-square on 2
    degrees of freedom. It rejects too rarely in small samples. See Jarque and Bera (1987).

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.checks.jarque_bera(fit).statistic.round(2))
    0.14
    """
    return _jarque_bera(as_residuals("jarque_bera", fit))


def _polynomial(coefficients: tuple[float, ...], x: Scalar) -> Scalar:
    total = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def _royston_weights(n: Scalar, capacity: int) -> Vector:
    """Return the weights of the n sorted values, of norm 1, and then zeros."""
    rank = jnp.arange(1, capacity + 1, dtype=n.dtype)
    depth = jnp.minimum(rank, n + 1 - rank)
    # He starts from Blom's scores, and adjusts the two at each end.
    scores = jnp.where(depth > 0, -normal_ppf(jnp.maximum(depth - 0.375, 0.5) / (n + 0.25)), 0)
    scores = scores / jnp.linalg.norm(scores)
    shift = jnp.where(depth == 1, _polynomial(_LARGEST, n**-0.5), _polynomial(_SECOND, n**-0.5))
    outer = ((depth == 1) & (n > 3)) | ((depth == 2) & (n > 5))
    fixed, rest = jnp.where(outer, scores + shift, 0), jnp.where(outer, 0, scores)
    sizes = fixed + rest * safe_sqrt(divide(1 - fixed @ fixed, rest @ rest))
    return sizes * jnp.sign(2 * rank - n - 1)


def _royston_pvalue(gap: Scalar, n: Scalar) -> Scalar:
    """Return the chance that 1 - W exceeds ``gap``."""
    y = jnp.log(jnp.maximum(gap, epsilon(gap) ** 2))
    difference = _polynomial(_SMALL_SHIFT, n) - y
    few = jnp.minimum(n, _SMALL_ROWS)
    small = -jnp.log(jnp.maximum(difference, epsilon(gap))) - _polynomial(_SMALL_MEAN, few)
    small = small * jnp.exp(-_polynomial(_SMALL_LOG_SD, few))
    large = y - _polynomial(_LARGE_MEAN, jnp.log(n))
    large = large * jnp.exp(-_polynomial(_LARGE_LOG_SD, jnp.log(n)))
    three = jnp.maximum(1 - 6 / np.pi * jnp.arcsin(safe_sqrt(jnp.minimum(gap, 0.5))), 0)
    return jnp.where(n == 3, three, normal_cdf(-jnp.where(n <= _SMALL_ROWS, small, large)))


@kernel(rows="source")
def _shapiro_wilk(source: Residuals) -> Check:
    e, used, n, status = scaled_residuals(source)
    ordered = jnp.sort(jnp.where(used, centered(e, used), jnp.inf))
    ordered = jnp.where(ordered < jnp.inf, ordered, 0)
    a, total = _royston_weights(jnp.maximum(n, 3), len(e)), ordered @ ordered
    # 1 - W from the residuals of the probability plot, since W is too close to 1 to subtract.
    gap = divide(jnp.sum((ordered - a * (a @ ordered)) ** 2), total)
    check = Check(
        statistic=1 - gap,
        pvalue=nan_unless(n <= _MAX_ROWS, _royston_pvalue(gap, n)),
        df=jnp.full_like(n, jnp.nan),
        status=status | flag(n > _MAX_ROWS, Status.DEGENERATE),
        name="Shapiro-Wilk test",
        alternative="the errors are not normal",
        _needs="3 to 5,000 values that are not all equal; for more, use jarque_bera",
    )
    return conclude(check, (n >= 3) & (total > n * (4 * epsilon(e)) ** 2))


@kernel(rows="source")
def _jarque_bera(source: Residuals) -> JarqueBeraCheck:
    e, used, n, status = scaled_residuals(source)
    e = centered(e, used)
    variance = divide(e @ e, n)
    z = divide(e, safe_sqrt(variance))
    defined = variance > (4 * epsilon(e)) ** 2
    skewness, kurtosis = divide(jnp.sum(z**3), n), divide(jnp.sum(z**4), n)
    statistic = n * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    check = JarqueBeraCheck(
        statistic=statistic,
        pvalue=jnp.exp(-statistic / 2),
        df=jnp.full_like(n, 2),
        status=status,
        skewness=nan_unless(defined, skewness),
        kurtosis=nan_unless(defined, kurtosis),
        name="Jarque-Bera test",
        alternative="the errors are skewed, or their tails are not normal",
        _needs="values that are not all equal",
    )
    return conclude(check, defined)
