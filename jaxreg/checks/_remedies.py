"""What to do after a failed check: weights for unequal variances, or a power of the response."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Data,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    is_eager,
    nan_if_failed,
    per_row,
)
from jaxreg._inputs import as_arrays, as_setting, clean, method
from jaxreg._model import Fit
from jaxreg._model.likelihood import normal_loglik
from jaxreg._numerics import divide, nan_unless
from jaxreg._numerics.distributions import chi2_isf
from jaxreg._runtime import kernel
from jaxreg.checks._check import Residuals, as_residuals, scaled_residuals
from jaxreg.checks._rows import as_variables
from jaxreg.linalg.internal import least_squares, orthonormalize
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import as_least_squares
from jaxreg.solvers import implicit
from jaxreg.solvers.internal import Plan, bisect, minimize

_PROFILE_POINTS = 101


class VarianceFunction(Result):
    """The result of ``variance_function``.

    Attributes:
        weights: ``(n,)`` the fit's weights over the fitted variances, whose geometric mean is 1.
        slopes: ``(q,)`` those of the log variance.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> jaxreg.checks.variance_function(fit).slopes.shape
    (3,)
    """

    slopes: Float[Array, " q"]
    weights: Float[Array, " n"] = per_row()
    status: Scalar


class BoxCox(Result):
    """The result of ``box_cox``.

    Attributes:
        power: the one of greatest likelihood.
        low, high: its interval by the likelihood ratio; infinite if that passes the range.
        powers, profile: ``(101,)`` points of the range, and the log likelihood there.
        loglik, level: the greatest log likelihood, and the interval's coverage.

    >>> found = jaxreg.checks.box_cox(jaxreg.ols(*jaxreg.datasets.stackloss()))
    >>> print(found.transform([1.0, 10.0]).round(2))
    [0.   3.31]
    """

    shown_fields = ("power", "low", "high")

    power: Scalar
    low: Scalar
    high: Scalar
    loglik: Scalar
    level: Scalar
    powers: Float[Array, " powers"]
    profile: Float[Array, " powers"]
    status: Scalar

    def transform(self, y: Data) -> Array:
        """Return ``(y**power - 1) / power``, which is ``log(y)`` at a power of 0."""
        return _transformed(jnp.log(as_arrays(y=(y, None))[0]), self.power)

    def explain(self, flag: Status) -> str | None:
        return {
            Status.INVALID_INPUT: "the response must be positive; add a constant to it",
            Status.DEGENERATE: "the likelihood is greatest at an end of the range; widen bounds",
            Status.ILL_CONDITIONED: (
                "at this power, transform(y) rounds the responses together; divide y by a typical "
                "value and fit again, which gives the same power"
            ),
        }.get(flag)


@method
def variance_function(fit: Fit, Z: Data | None = None) -> VarianceFunction:
    """Fit ``log(variance) = g0 + Z g`` to the log squared residuals, for weights to refit with.

    ``Z`` is as in ``breusch_pagan``. See Harvey (1976).

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> fit.refit(weights=jaxreg.checks.variance_function(fit, "fitted").weights).coef.shape
    (4,)
    """
    source = as_residuals("variance_function", fit)
    return _variance_function(source, as_variables("variance_function", fit, Z))


@kernel(rows="source Z")
def _variance_function(source: Residuals, Z: Matrix) -> VarianceFunction:
    e, used, n, status = scaled_residuals(source, Z)
    # Z may have more digits than the fit, and keeps them when measured from one of its rows.
    Z = jnp.where(jnp.isfinite(Z), Z, 0)
    Z = (Z - Z[jnp.argmax(used)][None]).astype(e.dtype)
    # A residual of 0, as in a row of leverage 1, says nothing of the variance.
    telling = (used & (e * e > epsilon(e))).astype(e.dtype)
    logs, basis = (
        jnp.log(jnp.where(telling > 0, e * e, 1)),
        orthonormalize(Z, telling, intercept=True),
    )
    coef, residuals, _ = least_squares(basis, Z, logs, telling)
    fitted = jnp.where(used, logs - residuals, 0)
    weights = jnp.where(used, source.weights * jnp.exp(divide(jnp.sum(fitted), n) - fitted), 0)
    status |= basis.status | flag(jnp.sum(telling) <= basis.rank, Status.TOO_FEW_ROWS)
    failed = has(status, Status.INVALID_INPUT | Status.TOO_FEW_ROWS | Status.EXACT_FIT)
    return VarianceFunction(
        slopes=nan_unless(~failed, coef[1:]), weights=nan_unless(~failed, weights), status=status
    )


@method
def box_cox(fit: OLSFit, *, bounds: Data = (-2.0, 2.0), level: Data = 0.95) -> BoxCox:
    """Find the power of a positive response under which the model's normal likelihood is greatest.

    The profile is ``-n/2 log(RSS / n) + (power - 1) sum(log(y))`` plus a constant, so that at a
    power of 1 it is the fit's ``loglik``. See Box and Cox (1964).

    Args:
        fit: the result of ``ols``, with an intercept.
        bounds: the least and the largest power to try.
        level: the coverage of the interval.

    >>> print(jaxreg.checks.box_cox(jaxreg.ols(*jaxreg.datasets.stackloss())).power.round(2))
    0.3
    """
    if not as_least_squares("box_cox", fit).intercept:
        raise ValueError(
            "box_cox needs a fit with an intercept, which absorbs the transform's shift."
        )
    bounds = as_setting("bounds", bounds, fit.weights.dtype, ndim=1)
    if len(bounds) != 2 or (is_eager() and bounds[0] >= bounds[1]):
        raise ValueError("bounds must be two powers, the smaller first.")
    return _box_cox(fit, bounds, as_setting("level", level, bounds.dtype, above=0, below=1))


@kernel()
def _transformed(logs: Array, power: Scalar) -> Array:
    x = power * logs
    small = jnp.abs(x) < 1e-3
    series = 1 + x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5)))
    return logs * jnp.where(small, series, jnp.expm1(x) / jnp.where(small, 1, x))


def _rss(power: Scalar, data: tuple[Array, ...]) -> Scalar:
    u, logs, w = data
    z = _transformed(logs, power)
    return w @ (z - u @ ((w * z) @ u)) ** 2


def _objective(t: Scalar, params: tuple) -> Scalar:
    data, (low, high) = params
    return jnp.log(_rss(low + t * (high - low), data))


def _at_limit(power: Scalar, params: tuple) -> Scalar:
    data, limit, inside = params
    return jnp.where(inside, _rss(power, data) - limit, power)


@kernel(rows="fit")
def _box_cox(fit: OLSFit, bounds: Vector, level: Scalar) -> BoxCox:
    (y,), w, status = clean(fit.weights, fit.y, settings=(bounds, level))
    used, n = w > 0, jnp.sum(w > 0, dtype=w.dtype)
    status |= fit.status | flag(jnp.any(used & (y <= 0)), Status.INVALID_INPUT)
    logs = jnp.log(jnp.where(used & (y > 0), y, 1))
    # In units of the geometric mean the Jacobian is constant, and no power overflows.
    center = jnp.sum(logs) / n
    data = fit.design_basis().u, jnp.where(used, logs - center, 0), w
    t, _ = minimize(_objective, (data, bounds), Plan(zooms=2), w.dtype)
    power = bounds[0] + t * (bounds[1] - bounds[0])
    limit = _rss(power, data) * jnp.exp(chi2_isf(1 - level, jnp.ones_like(n)) / n)

    def end(bound: Scalar) -> Scalar:
        fixed_data, fixed_limit = lax.stop_gradient((data, limit))
        inside = _rss(bound, fixed_data) > fixed_limit
        ends = lax.stop_gradient((power, bound))
        found = bisect(lambda at: _rss(at, fixed_data) - fixed_limit, *ends)
        found = implicit(_at_limit, found, (data, limit, inside))
        return jnp.where(inside, found, jnp.where(2 * bound > jnp.sum(bounds), jnp.inf, -jnp.inf))

    powers = jnp.linspace(bounds[0], bounds[1], _PROFILE_POINTS)
    rss = lax.map(lambda at: _rss(at, data), jnp.append(powers, power))
    loglik = normal_loglik(rss, w, fit.status) - n * center
    low, high = lax.map(end, bounds)
    status |= flag((status == 0) & ((t == 0) | (t == 1)), Status.DEGENERATE)
    # Where y**power is far below 1, the transform is -1 / power and a few last digits.
    rounding = epsilon(w) * jnp.abs(_transformed(center, -power))
    spread = jnp.sqrt(rss[-1] / jnp.sum(w))
    lost = ~(rounding <= 0.01 * spread) | jnp.isinf(_transformed(center, power))
    status |= flag(
        lost & ~has(status, Status.INVALID_INPUT | Status.EXACT_FIT), Status.ILL_CONDITIONED
    )
    fields = {"power": power, "low": low, "high": high, "powers": powers, "level": level}
    return nan_if_failed(BoxCox(**fields, loglik=loglik[-1], profile=loglik[:-1], status=status))
