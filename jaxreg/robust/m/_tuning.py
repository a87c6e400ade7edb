"""The choice of a mean-shift model's penalty, for any loss and either norm."""

import functools
import math
from typing import NamedTuple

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
_DECADES = {"l1": (-5, 0), "l2": (-8, 1)}
"""The span of the grid, about the penalty that takes the coefficients to 0 or halves them."""
_AT_END = 1e-3
"""A log penalty this near an end of its range has run into it."""
_REFITS_AT_ONCE = 64


class _Data(NamedTuple):
    X: Matrix
    y: Vector
    w: Vector
    suspect: Mask
    settings: Settings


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
    data = _Data(X, y, w, suspect, settings)
    centered = settings.intercept and not settings.penalize_intercept
    table = jnp.column_stack([with_intercept(X, settings.penalize_intercept), y])
    table -= centered * divide(w @ table, jnp.sum(w))[None]
    # Near this penalty the coefficients reach 0, or are halved.
    sizes = jnp.abs((w * table[:, -1]) @ table[:, :-1]) if norm == "l1" else w @ table[:, :-1] ** 2
    log_top = jnp.log(jnp.where(jnp.max(sizes) > 0, jnp.max(sizes), 1))
    if rule == "max_residual_norm":
        return _meet_bound(norm, data, bound, log_top)
    grid = jnp.exp(log_top) * jnp.logspace(*_DECADES[norm], _POINTS, dtype=y.dtype)
    choose = _corner if rule == "lcurve" else _least_loo_loss
    place, undefined = choose(norm, *lax.stop_gradient((data, grid)))
    return grid[place], flag(undefined, Status.DEGENERATE)


def _meet_bound(norm: str, data: _Data, bound: Scalar, log_top: Scalar) -> tuple[Scalar, Scalar]:
    """Find, by bisection on its log, the penalty at which the residual norm is ``bound``."""
    eps, frozen = epsilon(data.y), lax.stop_gradient((data, bound))

    def excess(x: Scalar, known: tuple[_Data, Scalar]) -> Scalar:
        data, bound = known
        return _measures(norm, jnp.exp(x), data)[0] - bound

    span = -0.75 * jnp.log(eps)
    ends = lax.stop_gradient(log_top) + jnp.stack([-span, span if norm == "l2" else 0 * span])
    x = bisect(lambda x: excess(x, frozen), *ends)
    at_low, at_high = (jnp.abs(x - end) < _AT_END for end in ends)

    def condition(x: Scalar, params: tuple) -> Scalar:
        known, at_end = params
        return jnp.where(at_end, x, excess(x, known))

    penalty = jnp.exp(implicit(condition, x, ((data, bound), at_low | at_high)))
    infeasible = at_low & (excess(x, frozen) > eps**0.5 * bound)
    # If even the top meets the bound, a penalty beyond it makes sure of the zeros.
    return penalty * (1 + at_high), flag(infeasible, Status.INFEASIBLE)


def _corner(norm: str, data: _Data, grid: Vector) -> tuple[Scalar, Scalar]:
    """Return the place where the L-curve bends most, and whether it has no corner."""
    curve = jnp.log(lax.map(lambda penalty: _measures(norm, penalty, data), grid))
    a, b = jnp.diff(curve, axis=0)[:-1], jnp.diff(curve, axis=0)[1:]
    lengths = [jnp.linalg.norm(side, axis=1) for side in (a, b, a + b)]
    # This is the curvature of the circle through three neighbours that can be told apart.
    bend = 2 * (a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / math.prod(lengths)
    apart = jnp.minimum(*lengths[:2]) > epsilon(grid) ** 0.25
    bend = jnp.where(apart & jnp.isfinite(bend), bend, 0)
    return 1 + first_least(-bend), jnp.max(bend) <= 0


def _least_loo_loss(norm: str, data: _Data, grid: Vector) -> tuple[Scalar, Scalar]:
    """Return the place of the least leave-one-out loss, and whether none is defined."""
    rows = jnp.arange(len(data.y))
    unit = _fit(norm, grid[0], data)._cutoff

    def held_out(penalty: Scalar, row: Scalar) -> Scalar:
        refit = _fit(norm, penalty, data._replace(w=data.w * (rows != row)))
        return data.settings.loss.rho(jnp.sqrt(data.w[row]) * refit.residuals[row] / unit)

    errors = lax.map(
        lambda at: lax.map(functools.partial(held_out, at), rows, batch_size=_REFITS_AT_ONCE), grid
    )
    total = jnp.sum(errors, axis=1)
    return first_least(total), jnp.all(jnp.isnan(total))


def _fit(norm: str, penalty: Scalar, data: _Data) -> MFit:
    X, y, w, suspect, settings = data
    return estimate(X, y, w, settings._replace(**{norm: penalty}), suspect)


def _measures(norm: str, penalty: Scalar, data: _Data) -> Vector:
    """Return the residual norm, and the norm of the coefficients."""
    fit, settings = _fit(norm, penalty, data), data.settings
    coef = fit.coef[int(settings.intercept and not settings.penalize_intercept) :]
    losses = settings.loss.rho(safe_sqrt(fit.weights) * fit.residuals / fit._cutoff)
    size = jnp.sign(coef) @ coef if norm == "l1" else safe_sqrt(coef @ coef)
    return jnp.stack([fit._cutoff * safe_sqrt(2 * jnp.sum(losses)), size])
