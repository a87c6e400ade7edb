"""The choice of a mean-shift model's penalty, for any loss and either norm."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Mask, Matrix, Scalar, Status, Vector, epsilon, flag
from jaxreg._inputs import with_intercept
from jaxreg._numerics import divide, first_least, safe_sqrt
from jaxreg.robust.m._estimate import MFit, estimate
from jaxreg.robust.m._problem import Settings
from jaxreg.solvers import implicit
from jaxreg.solvers.internal import bisect

_POINTS = 61


def choose_penalty(
    X: Matrix,
    y: Vector,
    w: Vector,
    suspect: Mask,
    settings: Settings,
    norm: str,
    rule: str,
    bound: Scalar,
) -> tuple[Scalar, Scalar]:
    """Return the penalty on ``norm`` that a rule picks, and a status; ``X`` holds the indicators.

    The residual norm is ``sqrt(2 * scale**2 * sum(rho))``, which for the squared loss is the usual.
    """
    data, eps = (X, y, w, suspect, settings), epsilon(y)
    measures = functools.partial(_measures, norm)
    centered = settings.intercept and not settings.penalize_intercept
    table = jnp.column_stack([with_intercept(X, settings.penalize_intercept), y])
    table -= centered * divide(w @ table, jnp.sum(w))[None]
    # Near this penalty the coefficients reach 0, or are halved.
    sizes = jnp.abs((w * table[:, -1]) @ table[:, :-1]) if norm == "l1" else w @ table[:, :-1] ** 2
    top = jnp.log(jnp.where(jnp.max(sizes) > 0, jnp.max(sizes), 1))

    if rule == "max_residual_norm":
        frozen: Any = lax.stop_gradient((data, bound))

        def excess(x: Scalar, known: tuple) -> Scalar:
            return measures(jnp.exp(x), known[0])[0] - known[1]

        span = -0.75 * jnp.log(eps)
        ends = lax.stop_gradient(top) + jnp.stack([-span, span if norm == "l2" else 0 * span])
        x = bisect(lambda x: excess(x, frozen), *ends)
        low, high = (jnp.abs(x - end) < 1e-3 for end in ends)

        def condition(x: Scalar, params: tuple) -> Scalar:
            return jnp.where(params[1], x, excess(x, params[0]))

        penalty = jnp.exp(implicit(condition, x, ((data, bound), low | high)))
        return penalty * (1 + high), flag(
            low & (excess(x, frozen) > eps**0.5 * bound), Status.INFEASIBLE
        )

    decades = (-5, 0) if norm == "l1" else (-8, 1)
    grid = jnp.exp(top) * jnp.logspace(*decades, _POINTS, dtype=y.dtype)
    frozen, fixed = lax.stop_gradient((data, grid))
    if rule == "lcurve":
        curve = jnp.log(lax.map(lambda penalty: measures(penalty, frozen), fixed))
        a, b = jnp.diff(curve, axis=0)[:-1], jnp.diff(curve, axis=0)[1:]
        lengths = [jnp.linalg.norm(side, axis=1) for side in (a, b, a + b)]
        # This is the curvature of the circle through three neighbours that can be told apart.
        bend = 2 * (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / math.prod(lengths)
        bend = jnp.where((jnp.minimum(*lengths[:2]) > eps**0.25) & jnp.isfinite(bend), bend, 0)
        return grid[1 + first_least(-bend)], flag(jnp.max(bend) <= 0, Status.DEGENERATE)

    rows = jnp.arange(len(y))
    unit = _fit(norm, fixed[0], frozen)._cutoff

    def held_out(penalty: Scalar, row: Scalar) -> Scalar:
        X, y, w, suspect, settings = frozen
        refit = _fit(norm, penalty, (X, y, w * (rows != row), suspect, settings))
        return settings.loss.rho(jnp.sqrt(w[row]) * refit.residuals[row] / unit)

    errors = lax.map(
        lambda at: lax.map(functools.partial(held_out, at), rows, batch_size=64), fixed
    )
    total = jnp.sum(errors, axis=1)
    return grid[first_least(total)], flag(jnp.all(jnp.isnan(total)), Status.DEGENERATE)


def _fit(norm: str, penalty: Scalar, data: Any) -> MFit:
    X, y, w, suspect, settings = data
    return estimate(X, y, w, settings._replace(**{norm: penalty}), suspect)


def _measures(norm: str, penalty: Scalar, data: Any) -> Vector:
    """Return the residual norm, and the norm of the coefficients."""
    fit, settings = _fit(norm, penalty, data), data[-1]
    coef = fit.coef[int(settings.intercept and not settings.penalize_intercept) :]
    losses = settings.loss.rho(safe_sqrt(fit.weights) * fit.residuals / fit._cutoff)
    size = jnp.sign(coef) @ coef if norm == "l1" else safe_sqrt(coef @ coef)
    return jnp.stack([fit._cutoff * safe_sqrt(2 * jnp.sum(losses)), size])
