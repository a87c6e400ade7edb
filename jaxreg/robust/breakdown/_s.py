"""The S-estimator."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    nan_if_failed,
    per_row,
)
from jaxreg._inputs import as_count, as_key, as_limits, as_regression, as_setting, estimator
from jaxreg._model import Recipe
from jaxreg._numerics import divide, first_least, loops, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import solve_positive
from jaxreg.losses import Bisquare
from jaxreg.robust.breakdown import _search
from jaxreg.robust.breakdown._candidates import Products, residuals_of, weighted_fits
from jaxreg.robust.breakdown._cuts import rough_cut
from jaxreg.robust.breakdown._fit import BreakdownFit, beyond_cutoff
from jaxreg.robust.breakdown._scaled import ScaledRegression, prepare
from jaxreg.robust.breakdown._subsets import elemental_fits
from jaxreg.solvers import implicit

_FINALISTS = 5
_KEY_BITS = 11
"""Three bits of mantissa are enough for a first guess at the scale."""
_POINT_PER_QUANTILE = 2.4
"""About the rejection point over the median size of normal residuals, at a breakdown of 1/2."""
_ROUGH_TOL, _ROUGH_STEPS = 0.05, 3
"""Screening only ranks the starts, so their scales need be right to a few per cent only."""
_EXACT_STEPS = 200

# Residuals are divided by the rejection point, c times the scale, so c enters only at the end.
UNIT_BISQUARE = Bisquare(1.0)
RHO_FACTOR = 6
"""Makes that loss level off at 1, so that its mean is a breakdown point."""


class SFit(BreakdownFit):
    """The result of ``s_estimate``; ``scale`` is the least M-scale found.

    Attributes:
        robust_weights: ``(n,)`` bisquare weights, from 1 down to 0.
    """

    robust_weights: Float[Array, " n"] = per_row()


class SSettings(NamedTuple):
    """The tuning values of the S stage; a later M-step shares its limits."""

    breakdown: Scalar
    max_iter: Scalar
    tol: Scalar


class Slopes(NamedTuple):
    """``psi(z) / z`` and ``dpsi(z)``, and the factor that turns the M-scale into the objective."""

    weight: Array
    curvature: Array
    to_objective: Any


class SSolution(NamedTuple):
    """An S-estimate in scaled coordinates, for the fits that build on it.

    Attributes:
        rejection_point: the residual at which the loss levels off; 1 in an exact fit.
        scale: the M-scale; 0 in an exact fit.
        on_fit: ``(n,)`` rows of residual 0.
    """

    theta: Vector
    rejection_point: Scalar
    scale: Scalar
    exact: Scalar
    on_fit: Mask
    iterations: Scalar
    status: Scalar


@estimator
def s_estimate(
    X: Data,
    y: Data,
    *,
    key: Array,
    weights: Data | None = None,
    intercept: bool = True,
    breakdown: Data = 0.5,
    starts: int = 500,
    max_iter: Data = 500,
    tol: Data | None = None,
) -> SFit:
    """Minimise the scale ``s`` that solves ``sum(rho(sqrt(w) * r / s)) = breakdown * (n - p)``.

    ``rho`` is the bisquare loss with supremum 1. Its constant makes the scale consistent at
    the normal, and is 1.5476 for the default breakdown point. See Rousseeuw and Yohai (1984).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        key: chooses the starts.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        breakdown: the share of outliers to resist, at most 0.5.
        starts: elemental subsets to try; all of them if there are no more.
        max_iter: the most steps for the best starts.
        tol: stop at a step of this relative size; by default set by the dtype.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(f"{jaxreg.s_estimate(X, y, key=jax.random.key(0)).scale:.3f}")
    1.912
    """
    X, y, w = as_regression(X, y, weights, intercept)
    settings = as_s_settings(breakdown, max_iter, tol, y.dtype)
    return _fit(X, y, w, as_key(key), settings, bool(intercept), as_count("starts", starts))


def as_s_settings(breakdown: Data, max_iter: Data, tol: Data | None, dtype: jnp.dtype) -> SSettings:
    """Check the options of the S stage."""
    share = as_setting("breakdown", breakdown, dtype, above=0, at_most=0.5)
    return SSettings(share, *as_limits(max_iter, tol, dtype))


@kernel("intercept", "starts", rows="X y weights")
def _fit(
    X: Matrix,
    y: Vector,
    weights: Vector,
    key: Array,
    settings: SSettings,
    intercept: bool,
    starts: int,
) -> SFit:
    scaled, status = prepare(X, y, weights, intercept, settings)
    found = solve_s(scaled, key, settings, starts)
    z = scaled.residuals(found.theta) / found.rejection_point
    weight, curvature, _ = slopes(z, ratio=None)
    both = jnp.stack([weight, curvature], axis=1)
    both = jnp.where((found.exact | ~scaled.present)[:, None], found.on_fit[:, None], both)
    fit = SFit(
        **scaled.fields(found.theta, X, y, weights),
        scale=found.scale * scaled.scale_unit,
        status=status,
        outliers=beyond_cutoff(scaled, found.theta, found.scale),
        iterations=found.iterations,
        robust_weights=both[:, 0],
        _slopes=both,
        _recipe=Recipe.of(_fit, (settings,), (intercept, starts), key),
    )
    return nan_if_failed(fit, outcome=found.status)


def slopes(z: Array, ratio: Scalar | None) -> Slopes:
    """Return the slopes of the loss at residuals ``z``, in units of the rejection point.

    For a tau-estimate, whose second loss is ``1 / ratio`` times as wide, psi is a blend of both.
    """
    if ratio is None:
        return Slopes(UNIT_BISQUARE.weight(z), UNIT_BISQUARE.dpsi(z), 1)
    loss, wide = UNIT_BISQUARE, z * ratio
    narrow = divide(
        jnp.sum(2 * loss.rho(wide) - loss.psi(wide) * wide, 0), jnp.sum(loss.psi(z) * z, 0)
    )
    share = (narrow / (narrow + ratio**2))[None]
    weight, curvature = (share * fn(z) + (1 - share) * fn(wide) for fn in (loss.weight, loss.dpsi))
    return Slopes(weight, curvature, safe_sqrt(RHO_FACTOR * jnp.sum(loss.rho(wide), axis=0)))


def solve_s(
    scaled: ScaledRegression,
    key: Array,
    settings: SSettings,
    starts: int,
    ratio: Scalar | None = None,
) -> SSolution:
    """Find the S-estimate or, given a ``ratio``, the tau-estimate, with its derivative."""
    breakdown, max_iter, tol = settings
    target = breakdown * (scaled.n - scaled.basis.rank).astype(breakdown.dtype)
    table = jnp.column_stack([scaled.u, scaled.y])
    theta, rejection_point, steps, converged = _search.run_search(
        _minimize, key, table, scaled.present, target, max_iter, tol, ratio, starts=starts
    )
    on_fit = scaled.on_fit(theta)
    exact = jnp.sum(scaled.present & ~on_fit, dtype=target.dtype) <= target
    params = scaled.u, scaled.y, target, exact, on_fit, scaled.basis.aliased, ratio
    theta, rejection_point = implicit(
        _condition, (theta, jnp.where(exact, 1, rejection_point)), params
    )
    weighty = jnp.where(exact, on_fit, jnp.abs(scaled.residuals(theta)) < rejection_point)
    status = scaled.basis.status | scaled.refit(theta, weighty)[1] | flag(exact, Status.EXACT_FIT)
    status |= flag(~converged & ~exact, Status.NOT_CONVERGED)
    scale = jnp.where(exact, 0, rejection_point / consistent_constant(breakdown))
    return SSolution(theta, rejection_point, scale, exact, on_fit, steps, status)


def _condition(solution: tuple[Vector, Scalar], params: tuple) -> tuple[Vector, Scalar]:
    (theta, rejection_point), (u, y, target, exact, on_fit, aliased, ratio) = solution, params
    z = (y - u @ theta) / rejection_point
    score = jnp.where(exact, on_fit * z, slopes(z, ratio).weight * z) @ u
    balance = jnp.where(exact, rejection_point, RHO_FACTOR * jnp.sum(UNIT_BISQUARE.rho(z)) - target)
    return jnp.where(aliased, theta, score), balance


class _Candidates(NamedTuple):
    """Fits side by side on the last axis, and the rejection points of their last residuals."""

    theta: Matrix
    rejection_point: Vector


def _minimize(
    key: Array,
    table: Matrix,
    present: Mask,
    target: Scalar,
    max_iter: Scalar,
    tol: Scalar,
    ratio: Scalar | None,
    starts: int,
) -> tuple[Vector, Scalar, Scalar, Scalar]:
    table = _search.bounded(table)
    count = jnp.sum(present, dtype=jnp.int32)
    sample, sampled, size = _search.sample_rows(key, table, present, count)
    share = target * divide(size.astype(target.dtype), count.astype(target.dtype))
    products = Products(sample, starts)

    def rough_step(candidates: _Candidates) -> tuple[Vector, _Candidates]:
        r = residuals_of(sample, candidates.theta)
        quantile, _ = rough_cut(r, sampled, size - share.astype(jnp.int32), bits=_KEY_BITS)
        point = _rejection_point(
            r, share, guess=_POINT_PER_QUANTILE * quantile, tol=_ROUGH_TOL, max_iter=_ROUGH_STEPS
        )
        weights, _, to_objective = slopes(r / point[None], ratio)
        theta, _ = weighted_fits(products.moments(sampled[:, None] * weights), candidates.theta)
        return point * to_objective, _Candidates(theta, point)

    _, theta, valid = elemental_fits(key, table[:, :-1], table[:, -1], present, starts)
    first = _Candidates(theta, rejection_point=jnp.zeros(starts, theta.dtype))
    # Rows that are absent are zero, but padding in a sample repeats a real row.
    sample = jnp.where(sampled[:, None], sample, 0)
    finalists = _search.screen(rough_step, first, valid, count=_FINALISTS)
    return _descend(table, finalists, target, max_iter, tol, ratio)


class _Descent(NamedTuple):
    """The state of all finalists, which lie on the last axis.

    Attributes:
        trial: the coordinates to be judged next.
        safe: a reweighting step from the last accepted trial, which is sure to descend.
        rejection_point, objective: those of the last accepted trial.
        is_newton: whether ``trial`` is a Newton step, and so may be refused.
    """

    trial: Matrix
    safe: Matrix
    rejection_point: Vector
    objective: Vector
    is_newton: Mask
    steps: Scalar
    done: Mask


def _descend(
    table: Matrix,
    finalists: _Candidates,
    target: Scalar,
    max_iter: Scalar,
    tol: Scalar,
    ratio: Scalar | None,
) -> tuple[Vector, Scalar, Scalar, Scalar]:
    """Take Newton steps where they lower the scale, and reweighting steps otherwise.

    Reweighting alone always descends, but can need hundreds of steps.
    """
    u, count, eps = table[:, :-1], len(finalists.rejection_point), epsilon(table)
    products, unused = Products(u, 2 * count), jnp.all(u == 0, axis=0)

    def advance(state: _Descent) -> _Descent:
        r = residuals_of(table, state.trial)
        point = _rejection_point(
            r, target, guess=state.rejection_point, tol=eps**0.5, max_iter=_EXACT_STEPS
        )
        weights, curvatures, to_objective = slopes(r / point[None], ratio)
        score = u.T @ (weights * r)
        # One solve gives both kinds of step.
        moments = products.moments(jnp.concatenate([weights, curvatures], axis=1))
        both, pivots = solve_positive(moments, jnp.tile(score, (1, 2)))
        reweighting, newton = both[:, :count], both[:, count:]
        convex = jnp.all((pivots[:, count:] > 0) | unused[:, None], axis=0)

        noise = 8 * eps * (1 + jnp.sum(jnp.abs(state.trial), axis=0))
        overshot = state.is_newton & ((point - noise) * to_objective > state.objective)
        accepted = ~state.done & ~overshot
        moved = jnp.sqrt(jnp.abs(jnp.sum(score * reweighting, axis=0)) / jnp.maximum(target, 1))
        safe = jnp.where(accepted[None], state.trial + reweighting, state.safe)
        is_newton = accepted & convex
        return _Descent(
            trial=jnp.where(is_newton[None], state.trial + newton, safe),
            safe=safe,
            rejection_point=jnp.where(accepted, point, state.rejection_point),
            objective=jnp.where(accepted, point * to_objective, state.objective),
            is_newton=is_newton,
            steps=state.steps + 1,
            done=state.done | (accepted & ~(moved > tol * point + noise)),
        )

    no = jnp.zeros(count, bool)
    start = _Descent(
        trial=finalists.theta,
        safe=finalists.theta,
        rejection_point=finalists.rejection_point,
        objective=finalists.rejection_point,
        is_newton=no,
        steps=jnp.int32(0),
        done=no,
    )
    end = loops.while_loop(lambda s: ~jnp.all(s.done) & (s.steps < max_iter), advance, start)
    winner = first_least(end.objective)
    return end.safe[:, winner], end.rejection_point[winner], end.steps, end.done[winner]


def _rejection_point(
    r: Matrix, target: Scalar, *, guess: Vector, tol: float, max_iter: int
) -> Vector:
    """Solve ``sum(rho(r / point)) = target`` for the rejection point, by Newton on its log."""
    floor = jnp.full_like(guess, 2 * math.log(epsilon(r)))

    def advance(state: tuple) -> tuple:
        at, low, high, steps, _ = state
        share = jnp.minimum((r * jnp.exp(-at)[None]) ** 2, 1)
        # The bisquare loss is 1 - (1 - share)**3, and its slope is that in -log(point).
        excess = jnp.sum(share * (3 + share * (share - 3)), axis=0) - target
        slope = 6 * jnp.sum(share * (1 - share) ** 2, axis=0)
        low, high = jnp.where(excess > 0, at, low), jnp.where(excess > 0, high, at)
        newton = at + jnp.clip(divide(excess, jnp.maximum(slope, epsilon(r))), -1, 1)
        inside = (newton == at) | ((newton > low) & (newton < high))
        new = jnp.where(inside, newton, (low + high) / 2)
        return new, low, high, steps + 1, jnp.any(jnp.abs(new - at) > tol)

    end = loops.iterate(
        lambda state: state.moving & (state.steps < max_iter),
        advance,
        at=jnp.fmax(jnp.log(guess), floor),
        low=floor,
        high=floor + jnp.inf,
        steps=jnp.int32(0),
        moving=jnp.bool_(True),
    )
    return jnp.exp(end.at)


def mean_loss(c: Scalar) -> tuple[Scalar, Scalar]:
    """Return the mean bisquare loss of a standard normal variable, and minus its slope in log c."""
    edge, m0 = 2 * jnp.exp(-c * c / 2) / (math.sqrt(2 * math.pi) * c), lax.erf(c / math.sqrt(2))
    # These are the moments of (z / c) ** 2 over |z| < c.
    m1 = m0 / c**2 - edge
    m2 = 3 * m1 / c**2 - edge
    m3 = 5 * m2 / c**2 - edge
    return 1 - m0 + 3 * m1 - 3 * m2 + m3, 6 * (m1 - 2 * m2 + m3)


def consistent_constant(breakdown: Scalar) -> Scalar:
    """Return the c at which that mean is ``breakdown``."""

    def improve(_: int, c: Scalar) -> Scalar:
        mean, slope = mean_loss(c)
        return c * (mean / breakdown) ** (mean / slope)

    # These are Newton steps in log c, from the root for large c; six give all digits.
    return loops.fori_loop(0, 6, improve, jnp.sqrt(3 / breakdown))
