"""The S-estimator."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Data, Mask, Matrix, Scalar, Status, Vector, epsilon, flag, per_row
from jaxreg._inputs import as_count, as_key, as_limits, as_regression, as_setting, clean, estimator
from jaxreg._model import Recipe
from jaxreg._numerics import divide, first_least, loops, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import solve_positive
from jaxreg.losses import Bisquare
from jaxreg.robust.breakdown import _search
from jaxreg.robust.breakdown._candidates import Products, residuals_of, weighted_fits
from jaxreg.robust.breakdown._cuts import rough_cut
from jaxreg.robust.breakdown._fit import BreakdownFit, beyond_cutoff, design_status, nan_if_fatal
from jaxreg.robust.breakdown._scaled import ScaledRegression, scale_regression
from jaxreg.robust.breakdown._subsets import elemental_fits
from jaxreg.solvers import implicit

_FINALISTS = 5

# Residuals are divided by the rejection point, c times the scale, so c enters only at the end.
UNIT_BISQUARE = Bisquare(1.0)


class SFit(BreakdownFit):
    """The result of ``s_estimate``; ``scale`` is the least M-scale found.

    Attributes:
        robust_weights: ``(n,)`` bisquare weights, from 1 down to 0.
    """

    robust_weights: Vector = per_row()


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


def as_s_settings(
    breakdown: Data, max_iter: Data, tol: Data | None, dtype: jnp.dtype
) -> tuple[Scalar, Scalar, Scalar]:
    """Check the options of the S stage."""
    share = as_setting("breakdown", breakdown, dtype, above=0, at_most=0.5)
    return share, *as_limits(max_iter, tol, dtype)


@kernel("intercept", "starts", rows="X y weights")
def _fit(
    X: Matrix, y: Vector, weights: Vector, key: Array, settings: tuple, intercept: bool, starts: int
) -> SFit:
    finite, w, status = clean(weights, X, y, settings=settings)
    scaled = scale_regression(finite[0], finite[1], w, intercept)
    found = solve_s(scaled, key, settings, starts)
    z = scaled.residuals(found.theta) / found.rejection_point
    both = jnp.stack(slopes(z, None)[:2], axis=1)
    both = jnp.where((found.exact | ~scaled.present)[:, None], found.on_fit[:, None], both)
    fit = SFit(
        **scaled.fields(found.theta, X, y, weights),
        scale=found.scale * scaled.scale_unit,
        status=status | found.status,
        outliers=beyond_cutoff(scaled, found.theta, found.scale),
        iterations=found.iterations,
        robust_weights=both[:, 0],
        _slopes=both,
        _recipe=Recipe.of(_fit, (settings,), (intercept, starts), key),
    )
    return nan_if_fatal(fit)


def slopes(z: Array, ratio: Scalar | None) -> tuple[Array, Array, Any]:
    """Return ``psi(z) / z`` and ``dpsi(z)``, and what turns the M-scale into the objective.

    For a tau-estimate, whose second loss is ``1 / ratio`` times as wide, psi is a blend of both.
    """
    if ratio is None:
        return UNIT_BISQUARE.weight(z), UNIT_BISQUARE.dpsi(z), 1
    loss, wide = UNIT_BISQUARE, z * ratio
    narrow = divide(
        jnp.sum(2 * loss.rho(wide) - loss.psi(wide) * wide, 0), jnp.sum(loss.psi(z) * z, 0)
    )
    share = (narrow / (narrow + ratio**2))[None]
    weight, curvature = (share * fn(z) + (1 - share) * fn(wide) for fn in (loss.weight, loss.dpsi))
    return weight, curvature, safe_sqrt(6 * jnp.sum(loss.rho(wide), axis=0))


def solve_s(
    scaled: ScaledRegression, key: Array, settings: tuple, starts: int, ratio: Scalar | None = None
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
    status = design_status(scaled) | scaled.refit(theta, weighty)[1] | flag(exact, Status.EXACT_FIT)
    status |= flag(~converged & ~exact, Status.NOT_CONVERGED)
    scale = jnp.where(exact, 0, rejection_point / consistent_constant(breakdown))
    return SSolution(theta, rejection_point, scale, exact, on_fit, steps, status)


def _condition(solution: tuple[Vector, Scalar], params: tuple) -> tuple[Vector, Scalar]:
    (theta, rejection_point), (u, y, target, exact, on_fit, aliased, ratio) = solution, params
    z = (y - u @ theta) / rejection_point
    score = jnp.where(exact, on_fit * z, slopes(z, ratio)[0] * z) @ u
    balance = jnp.where(exact, rejection_point, 6 * jnp.sum(UNIT_BISQUARE.rho(z)) - target)
    return jnp.where(aliased, theta, score), balance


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

    def rough_step(theta: Matrix) -> tuple[Vector, Matrix]:
        r = residuals_of(sample, theta)
        guess, _ = rough_cut(r, sampled, size - share.astype(jnp.int32), bits=11)
        rejection_point = _m_scale(r, share, 2.4 * guess, 0.05, 3)
        weights, _, factor = slopes(r / rejection_point[None], ratio)
        theta = weighted_fits(products.moments(sampled[:, None] * weights), theta)[0]
        return rejection_point * factor, jnp.concatenate([theta, rejection_point[None]])

    _, theta, valid = elemental_fits(key, table[:, :-1], table[:, -1], present, starts)
    first = jnp.concatenate([theta, theta[:1]])
    # Rows that are absent are zero, but padding in a sample repeats a real row.
    sample = jnp.where(sampled[:, None], sample, 0)
    finalists = _search.screen(lambda both: rough_step(both[:-1]), first, valid, 2, _FINALISTS)
    return _descend(table, finalists[:-1], finalists[-1], target, max_iter, tol, ratio)


def _descend(
    table: Matrix,
    theta: Matrix,
    rejection_point: Vector,
    target: Scalar,
    max_iter: Scalar,
    tol: Scalar,
    ratio: Scalar | None,
) -> tuple[Vector, Scalar, Scalar, Scalar]:
    """Take Newton steps where they lower the scale, and reweighting steps otherwise.

    Reweighting alone always descends, but can need hundreds of steps.
    """
    u, count, eps = table[:, :-1], len(rejection_point), epsilon(table)
    products, unused = Products(u, 2 * count), jnp.all(u == 0, axis=0)

    def advance(state: tuple) -> tuple:
        trial, safe, last, least, tried_newton, steps, done = state
        r = residuals_of(table, trial)
        rejection_point = _m_scale(r, target, last, eps**0.5, 200)
        z = r / rejection_point[None]
        weights, bends, size = slopes(z, ratio)
        score = u.T @ (weights * r)
        curvatures = products.moments(jnp.concatenate([weights, bends], axis=1))
        both, pivots = solve_positive(curvatures, jnp.tile(score, (1, 2)))
        cautious, newton = both[:, :count], both[:, count:]
        convex = jnp.all((pivots[:, count:] > 0) | unused[:, None], axis=0)
        noise = 8 * eps * (1 + jnp.sum(jnp.abs(trial), axis=0))
        accepted = ~done & ~(tried_newton & ((rejection_point - noise) * size > least))
        moved = jnp.sqrt(jnp.abs(jnp.sum(score * cautious, axis=0)) / jnp.maximum(target, 1))
        safe = jnp.where(accepted[None], trial + cautious, safe)
        tried_newton = accepted & convex
        done |= accepted & ~(moved > tol * rejection_point + noise)
        trial = jnp.where(tried_newton[None], trial + newton, safe)
        return (
            trial,
            safe,
            jnp.where(accepted, rejection_point, last),
            jnp.where(accepted, rejection_point * size, least),
            tried_newton,
            steps + 1,
            done,
        )

    no = jnp.zeros(count, bool)
    _, theta, rejection_point, least, _, steps, done = loops.iterate(
        lambda state: ~jnp.all(state.done) & (state.steps < max_iter),
        advance,
        trial=theta,
        safe=theta,
        last=rejection_point,
        least=rejection_point,
        tried_newton=no,
        steps=jnp.int32(0),
        done=no,
    )
    winner = first_least(least)
    return theta[:, winner], rejection_point[winner], steps, done[winner]


def _m_scale(r: Matrix, target: Scalar, guess: Vector, tol: float, max_iter: int) -> Vector:
    """Solve ``sum(rho(r / point)) = target`` for the rejection point, by Newton on its log."""
    floor = jnp.full_like(guess, 2 * math.log(epsilon(r)))

    def advance(state: tuple) -> tuple:
        at, low, high, steps, _ = state
        share = jnp.minimum((r * jnp.exp(-at)[None]) ** 2, 1)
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

    return loops.fori_loop(0, 6, improve, jnp.sqrt(3 / breakdown))
