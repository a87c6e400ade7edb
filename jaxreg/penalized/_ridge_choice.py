"""The choice of a ridge penalty, from one singular value decomposition."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Matrix, Scalar, Status, Vector, epsilon, flag
from jaxreg._numerics import divide, safe_sqrt
from jaxreg.linalg.internal import lapack
from jaxreg.penalized._ridge_solve import Measures, summed_measures
from jaxreg.penalized._shared import Centered
from jaxreg.solvers import implicit
from jaxreg.solvers.internal import POINTS, Plan, bisect, locate

CRITERIA = ("gcv", "loo", "lcurve")
_MOST_CELLS = 2**22
_DEPTH = 26 * math.log(2)
"""How far the search goes below the log of the least squared singular value."""


class Spectrum(NamedTuple):
    """The weighted design as ``u diag(s) vt``, from which a fit costs O(k), or O(nk) with PRESS.

    It carries no derivative, because that of an SVD fails at repeated singular values.
    With several responses, ``z`` and ``residuals`` have a row for each, and sums of squares run
    over all. With penalty factors it is that of the penalised columns, given the free ones.

    Attributes:
        s: singular values; those at rounding level are 0, and so are their columns of ``u``.
        z: the response's coordinates in ``u``.
        residuals, one_minus_h: the weighted residuals, and 1 - leverage, of least squares.
        edf, df: its rank and residual degrees of freedom.
    """

    u: Matrix
    s: Vector
    vt: Matrix
    z: Array
    residuals: Array
    one_minus_h: Vector
    edf: Scalar
    df: Scalar
    status: Scalar

    def log_range(self) -> tuple[Scalar, Scalar]:
        """Return the logs of the least and the largest squared singular value above 0."""
        largest = jnp.where(self.s[0] > 0, self.s[0], 1)
        return 2 * jnp.log(jnp.min(jnp.where(self.s > 0, self.s, largest))), 2 * jnp.log(largest)

    def slopes(self, penalty: Scalar) -> Vector:
        """Return the coefficients without the intercept."""
        return divide(self.s * self.z, self.s**2 + penalty) @ self.vt

    def measures(self, penalty: Scalar) -> Measures:
        """Return the fit's measures, each as its least-squares value plus the penalty's part."""
        total = jnp.where(self.s > 0, self.s**2 + penalty, 1)
        lost = jnp.where(self.s > 0, penalty / total, 0)
        coordinates = self.s * self.z / total
        errors = self._deleted(self.residuals + _times(self.u, lost * self.z), self.u**2 @ lost)
        return Measures(
            rss=jnp.vdot(self.residuals, self.residuals) + jnp.sum((lost * self.z) ** 2),
            square=jnp.vdot(coordinates, coordinates),
            decline=jnp.vdot(2 * (coordinates / total), coordinates),
            edf=self.edf - jnp.sum(lost),
            df=self.df + jnp.sum(lost),
            press=jnp.vdot(errors, errors),
        )

    def change(self, rule: str, penalty: Scalar) -> Scalar:
        """Return PRESS, or the log of GCV, less its value at least squares where that is defined.

        With many rows, the criterion itself changes by less than its rounding error.
        """
        lost = jnp.where(self.s > 0, divide(penalty, self.s**2 + penalty), 0)
        if rule == "gcv":

            def log_growth(base: Scalar, more: Scalar) -> Scalar:
                return jnp.where(base > 0, jnp.log1p(divide(more, base)), jnp.log(more))

            rss = log_growth(
                jnp.vdot(self.residuals, self.residuals), jnp.sum((lost * self.z) ** 2)
            )
            return rss - 2 * log_growth(self.df, jnp.sum(lost))
        # A row of high leverage may have a huge error at least squares, which is no baseline.
        plain, gained = self.one_minus_h > 0.5, (self.u * self.u) @ lost
        base = jnp.where(plain, divide(self.residuals, self.one_minus_h), 0)
        moved = jnp.where(plain, -base * gained, self.residuals) + _times(self.u, lost * self.z)
        step = self._deleted(moved, gained)
        return jnp.vdot(step, step + 2 * base)

    def _deleted(self, residuals: Array, gained: Vector) -> Array:
        """Divide by 1 - h, given the penalty's part of it; NaN where rounding would decide."""
        one_minus_h = self.one_minus_h + gained
        # Only in an interpolant is the other part known to be exactly 0.
        known = (self.df == 0) | (one_minus_h >= epsilon(gained) ** 0.75)
        return divide(residuals, jnp.where(known, one_minus_h, 0), jnp.nan)

    def over(self, fn: Callable[[Scalar], Any], values: Vector) -> Any:
        """Map ``fn`` over penalties: side by side, unless that would take much memory."""
        small = len(self.u) * len(values) <= _MOST_CELLS
        return jax.vmap(fn)(values) if small else lax.map(fn, values)


def decompose(data: Centered, intercept: bool) -> Spectrum:
    """Decompose centred data."""
    data = lax.stop_gradient(data)
    w, eps = data.w, epsilon(data.y)
    X, y = jnp.sqrt(w)[:, None] * data.X, jnp.sqrt(w) * data.y
    if data.factors is not None:
        X *= divide(1, safe_sqrt(data.factors))
    # Rounding goes by the sizes before the free columns take their part.
    norms, n = jnp.linalg.norm(X, axis=0), jnp.sum(w > 0)
    size = jnp.linalg.norm(y, axis=-1, keepdims=True)
    # These are the rank and the leverages of what is not penalised.
    free: Any = intercept
    leverage = divide(w, jnp.sum(w)) if intercept else 0
    if data.factors is not None:
        basis = data.free_basis()
        q = jnp.sqrt(w)[:, None] * basis.u
        free, leverage = free + basis.rank, leverage + jnp.sum(q * q, axis=1)
        for _ in range(2):
            X, y = X - q @ (q.T @ X), y - _times(q, y @ q)
    # With the largest columns first, small singular values keep their relative accuracy.
    order = jnp.argsort(-norms)
    u, s, vt = lapack.svd(X[:, order])
    vt = jnp.zeros_like(vt).at[:, order].set(vt)
    misfit = jnp.linalg.norm((u * s[None]) @ vt - X, axis=0)
    ill = jnp.any((misfit > eps ** (1 / 3) * norms) & (norms > 0))

    real = s > eps ** (2 / 3) * jnp.linalg.norm(vt * norms[None], axis=1)
    real &= jnp.arange(len(s)) < jnp.minimum(n - free, jnp.sum(norms > 0))
    u, s = u * real[None], s * real
    z = y @ u
    residuals = y - _times(u, z)
    # A second pass leaves residuals that are orthogonal to their own last digit.
    residuals -= _times(u, residuals @ u)
    one_minus_h = 1 - jnp.sum(u * u, axis=1) - leverage
    rank = jnp.sum(real) + free
    interpolated, near = (rank >= n) & (w > 0), one_minus_h < eps**0.75
    rounding = near & (jnp.abs(residuals) <= 16 * eps * size)
    residuals = jnp.where(interpolated | rounding, 0, residuals)
    one_minus_h = jnp.where(interpolated | near, 0, one_minus_h)
    edf, df = rank.astype(y.dtype), (n - rank).astype(y.dtype)
    return Spectrum(u, s, vt, z, residuals, one_minus_h, edf, df, flag(ill, Status.ILL_CONDITIONED))


def _times(u: Matrix, z: Array) -> Array:
    """Return ``u @ z``, for each row of ``z`` if it has several."""
    return u @ z if z.ndim == 1 else z @ u.T


def choose(data: Centered, rule: str, bound: Scalar, intercept: bool) -> tuple[Scalar, Scalar]:
    """Return the penalty that a criterion or a bound picks, with its derivative, and a status."""
    spectrum, margin = decompose(data, intercept), -jnp.log(epsilon(bound))
    least, largest = spectrum.log_range()
    penalised = data.X.shape[1] if data.factors is None else jnp.sum(data.factors > 0)
    regular = jnp.sum(spectrum.s > 0) == penalised

    def measures(x: Scalar) -> Measures:
        return spectrum.measures(jnp.exp(x))

    excess = functools.partial(_excess, rule, measures, lax.stop_gradient(bound))
    if rule in CRITERIA:
        # The best penalty falls with the noise, whatever the precision, if least squares is sound.
        sound = regular & (spectrum.df > 0) & (rule != "lcurve")
        low = least - jnp.where(sound, _DEPTH, margin / 2)
        span = largest + margin / 2 - low

        def criterion(t: Scalar, _: None) -> Scalar:
            x = low + t * span
            return (
                _score(rule, measures, x) if rule == "lcurve" else spectrum.change(rule, jnp.exp(x))
            )

        plan = Plan(scans=11, lanes=POINTS if data.y.size <= 2**17 else 1)
        t, _, found = locate(criterion, None, plan, bound.dtype)
        x, interior = low + t * span, (t > 0) & (t < 1)
        otherwise = jnp.exp(x)
        undefined = ~found | ((rule == "lcurve") & ~interior)
        status = flag(undefined, Status.DEGENERATE)
    else:
        # With dependent columns the fit of least norm is a limit, which 0 itself would miss.
        low, high = least - jnp.where(regular, margin, margin / 2), largest + margin
        slack, tight = excess(low) >= 0, excess(high) <= 0
        interior = ~slack & ~tight
        x = jnp.where(interior, bisect(excess, low, high), largest)
        otherwise = jnp.where(slack, jnp.where(regular, 0, jnp.exp(low)), jnp.inf)
        if rule == "max_residual_norm":
            otherwise = jnp.where(tight, jnp.inf, otherwise)
        noise = 64 * epsilon(bound) * jnp.linalg.norm(spectrum.z)
        short = jnp.linalg.norm(spectrum.residuals) * (1 - 64 * epsilon(bound)) > bound + noise
        status = flag((rule == "max_residual_norm") & short, Status.INFEASIBLE)

    def condition(x: Scalar, known: tuple[Centered, Scalar, Scalar]) -> Scalar:
        data, bound, interior = known
        value = _excess(rule, lambda x: summed_measures(data, jnp.exp(x), intercept), bound, x)
        return jnp.where(interior, value, x)

    x = implicit(condition, jnp.where(interior, x, largest), (data, bound, interior))
    return jnp.where(interior, jnp.exp(x), otherwise), status | spectrum.status


def _score(rule: str, measures: Callable[[Scalar], Measures], x: Scalar) -> Scalar:
    """Return the criterion to minimise at log penalty ``x``."""
    at = measures(x)
    return -at.curvature(jnp.exp(x)) if rule == "lcurve" else at.gcv if rule == "gcv" else at.press


def _excess(rule: str, measures: Callable[[Scalar], Measures], bound: Scalar, x: Scalar) -> Scalar:
    """Return a value that rises through 0 at the log penalty that is wanted."""
    if rule in CRITERIA:
        return jax.jvp(functools.partial(_score, rule, measures), (x,), (jnp.ones_like(x),))[1]
    at = measures(x)
    return bound**2 - at.square if rule == "max_l2_norm" else at.rss - bound**2
