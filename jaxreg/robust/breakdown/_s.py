"""The S-estimator."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxreg._core import (
    Array,
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    as_count,
    as_key,
    as_limits,
    as_regression,
    as_setting,
    clean,
    divide,
    epsilon,
    flag,
    kernel,
    loops,
    method,
    per_row,
)
from jaxreg.linalg._small import solve_positive
from jaxreg.losses import Bisquare
from jaxreg.robust.breakdown import _search
from jaxreg.robust.breakdown._candidates import Products, residuals_of, weighted_fits
from jaxreg.robust.breakdown._cuts import rough_cut
from jaxreg.robust.breakdown._fit import BreakdownFit, beyond_cutoff, frame_status, settled
from jaxreg.robust.breakdown._frame import Frame, regression_frame
from jaxreg.robust.breakdown._subsets import elemental_fits
from jaxreg.solvers import implicit

_FINALISTS = 5

# Residuals are divided by the reach, c times the scale, so c enters only the reported scale.
UNIT_BISQUARE = Bisquare(1.0)


class SFit(BreakdownFit):
    """The result of ``s_estimate``; ``scale`` is the least M-scale found.

    Attributes:
        robust_weights: ``(n,)`` bisquare weights, from 1 down to 0.
    """

    robust_weights: Vector = per_row()


class SSolution(NamedTuple):
    """An S-estimate in a frame's coordinates, for the fits that build on it.

    Attributes:
        reach: the residual at which the loss levels off; 1 in an exact fit.
        scale: the M-scale; 0 in an exact fit.
        on_fit: ``(n,)`` rows of residual 0.
    """

    theta: Vector
    reach: Scalar
    scale: Scalar
    exact: Scalar
    on_fit: Mask
    iterations: Scalar
    status: Scalar


@method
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
    the normal, and is 1.5476 for the default breakdown point.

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
    frame = regression_frame(finite[0], finite[1], w, intercept)
    found = solve_s(frame, key, settings, starts)
    smooth = UNIT_BISQUARE.weight(frame.residuals(found.theta) / found.reach)
    fit = SFit(
        **frame.fields(found.theta, X, y, weights),
        scale=found.scale * frame.scale_unit,
        status=status | found.status,
        outliers=beyond_cutoff(frame, found.theta, found.scale),
        iterations=found.iterations,
        robust_weights=jnp.where(found.exact | ~frame.present, found.on_fit, smooth),
    )
    return settled(fit)


def solve_s(frame: Frame, key: Array, settings: tuple, starts: int) -> SSolution:
    """Find the S-estimate, with its derivative."""
    breakdown, max_iter, tol = settings
    target = breakdown * (frame.n - frame.basis.rank).astype(breakdown.dtype)
    table = jnp.column_stack([frame.u, frame.y])
    theta, reach, steps, converged = _search.run_search(
        _minimize, key, table, frame.present, target, max_iter, tol, starts=starts
    )
    on_fit = frame.on_fit(theta)
    exact = jnp.sum(frame.present & ~on_fit, dtype=target.dtype) <= target
    params = frame.u, frame.y, target, exact, on_fit, frame.basis.aliased
    theta, reach = implicit(_condition, (theta, jnp.where(exact, 1, reach)), params)
    weighty = jnp.where(exact, on_fit, jnp.abs(frame.residuals(theta)) < reach)
    status = frame_status(frame) | frame.refit(theta, weighty)[1] | flag(exact, Status.EXACT_FIT)
    status |= flag(~converged & ~exact, Status.NOT_CONVERGED)
    scale = jnp.where(exact, 0, reach / _consistent_constant(breakdown))
    return SSolution(theta, reach, scale, exact, on_fit, steps, status)


def _condition(solution: tuple[Vector, Scalar], params: tuple) -> tuple[Vector, Scalar]:
    (theta, reach), (u, y, target, exact, on_fit, aliased) = solution, params
    z = (y - u @ theta) / reach
    score = jnp.where(exact, on_fit * z, UNIT_BISQUARE.psi(z)) @ u
    balance = jnp.where(exact, reach, 6 * jnp.sum(UNIT_BISQUARE.rho(z)) - target)
    return jnp.where(aliased, theta, score), balance


def _minimize(
    key: Array,
    table: Matrix,
    present: Mask,
    target: Scalar,
    max_iter: Scalar,
    tol: Scalar,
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
        reach = _reach(r, share, 2.4 * guess, 0.05, 3)
        weights = sampled[:, None] * UNIT_BISQUARE.weight(r / reach[None])
        theta = weighted_fits(products.moments(weights), theta)[0]
        return reach, jnp.concatenate([theta, reach[None]])

    _, theta, valid = elemental_fits(key, table[:, :-1], table[:, -1], present, starts)
    first = jnp.concatenate([theta, theta[:1]])
    # Rows that are absent are zero, but padding in a sample repeats a real row.
    sample = jnp.where(sampled[:, None], sample, 0)
    finalists = _search.screen(lambda both: rough_step(both[:-1]), first, valid, 2, _FINALISTS)
    return _descend(table, finalists[:-1], finalists[-1], target, max_iter, tol)


def _descend(
    table: Matrix, theta: Matrix, reach: Vector, target: Scalar, max_iter: Scalar, tol: Scalar
) -> tuple[Vector, Scalar, Scalar, Scalar]:
    """Take Newton steps where they lower the scale, and reweighting steps otherwise.

    Reweighting alone always descends, but can need hundreds of steps.
    """
    u, count, eps = table[:, :-1], len(reach), epsilon(table)
    products, unused = Products(u, 2 * count), jnp.all(u == 0, axis=0)

    def advance(state: tuple) -> tuple:
        trial, safe, last, bold, steps, done = state
        r = residuals_of(table, trial)
        reach = _reach(r, target, last, eps**0.5, 200)
        z = r / reach[None]
        weights = UNIT_BISQUARE.weight(z)
        score = u.T @ (weights * r)
        curvatures = products.moments(jnp.concatenate([weights, UNIT_BISQUARE.dpsi(z)], axis=1))
        both, pivots = solve_positive(curvatures, jnp.tile(score, (1, 2)))
        cautious, newton = both[:, :count], both[:, count:]
        convex = jnp.all((pivots[:, count:] > 0) | unused[:, None], axis=0)
        noise = 8 * eps * (1 + jnp.sum(jnp.abs(trial), axis=0))
        accepted = ~done & ~(bold & (reach > last + noise))
        moved = jnp.sqrt(jnp.abs(jnp.sum(score * cautious, axis=0)) / jnp.maximum(target, 1))
        safe = jnp.where(accepted[None], trial + cautious, safe)
        bold = accepted & convex
        done |= accepted & ~(moved > tol * reach + noise)
        trial = jnp.where(bold[None], trial + newton, safe)
        return trial, safe, jnp.where(accepted, reach, last), bold, steps + 1, done

    no = jnp.zeros(count, bool)
    _, theta, reach, _, steps, done = loops.while_loop(
        lambda state: ~jnp.all(state[5]) & (state[4] < max_iter),
        advance,
        (theta, theta, reach, no, jnp.int32(0), no),
    )
    winner = jnp.argmin(jnp.where(jnp.isnan(reach), jnp.inf, reach))
    return theta[:, winner], reach[winner], steps, done[winner]


def _reach(r: Matrix, target: Scalar, guess: Vector, tol: float, max_iter: int) -> Vector:
    """Solve ``sum(rho(r / reach)) = target`` by Newton's method on the log, within a bracket."""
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

    start = jnp.fmax(jnp.log(guess), floor), floor, floor + jnp.inf, jnp.int32(0), jnp.bool_(True)
    return jnp.exp(loops.while_loop(lambda s: s[4] & (s[3] < max_iter), advance, start)[0])


def _consistent_constant(breakdown: Scalar) -> Scalar:
    """Return the c at which the bisquare loss of a standard normal variable has this mean."""

    def improve(_: int, c: Scalar) -> Scalar:
        edge, m0 = 2 * jnp.exp(-c * c / 2) / (math.sqrt(2 * math.pi) * c), lax.erf(c / math.sqrt(2))
        # These are the moments of (z / c) ** 2 over |z| < c.
        m1 = m0 / c**2 - edge
        m2 = 3 * m1 / c**2 - edge
        m3 = 5 * m2 / c**2 - edge
        mean, slope = 1 - m0 + 3 * m1 - 3 * m2 + m3, 6 * (m1 - 2 * m2 + m3)
        return c * (mean / breakdown) ** (mean / slope)

    return loops.fori_loop(0, 6, improve, jnp.sqrt(3 / breakdown))
