"""Least median of squares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxreg._base import Array, Data, Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._inputs import estimator
from jaxreg._numerics import MAD_TO_SD, divide, first_least, loops, order_statistic, tie_margin
from jaxreg._numerics.sums import dot
from jaxreg.robust.breakdown import _search
from jaxreg.robust.breakdown._candidates import residuals_of
from jaxreg.robust.breakdown._cuts import FINEST_BITS, rough_cut, smallest
from jaxreg.robust.breakdown._scaled import ScaledRegression
from jaxreg.robust.breakdown._subsets import elemental_fits
from jaxreg.robust.breakdown._trimmed import Raw, TrimmedFit, Trimming, trimmed
from jaxreg.solvers import implicit

_FINALISTS = 64
_PIVOTS_PER_UNKNOWN = 50
"""A guard against cycling; the simplex method usually needs a few."""


class _Minimax(NamedTuple):
    """Fits that minimise the largest residual of a subset, side by side on the last axis.

    Attributes:
        solution: ``(p + 1, s)`` coordinates, then that largest residual.
        rows: ``(p + 1, s)`` the rows that attain it; ``n`` where none holds the unknown.
        signs: ``(p + 1, s)`` the signs of their residuals.
        multipliers: ``(p + 1, s)`` their Lagrange multipliers.
    """

    solution: Array
    rows: Array
    signs: Array
    multipliers: Array


@estimator
def lms(
    X: Data,
    y: Data,
    *,
    key: Array,
    weights: Data | None = None,
    intercept: bool = True,
    h: Data | None = None,
    starts: int = 3000,
    max_iter: Data = 500,
    correction: bool = True,
    extra_df: bool = False,
) -> TrimmedFit:
    """Fit least median of squares: minimise the ``h``-th smallest ``w * r**2``.

    The best elemental fits are improved by minimax fits to the rows that they cover. The raw
    scale is ``1.4826 * (1 + 5 / (n - p)) * sqrt(objective)``. Rows within 2.5 raw scales are
    then refitted by least squares. ``extra_df`` puts n - p - 1 in that factor. The other arguments
    are those of ``lts``. See Rousseeuw (1984).

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(np.flatnonzero(jaxreg.lms(X, y, key=jax.random.key(0)).outliers))
    [ 0  2  3 20]
    """
    trimming = _least_median_extra_df if extra_df else least_median
    return trimmed(trimming, X, y, key, weights, intercept, h, starts, max_iter, correction)


def _finish(scaled: ScaledRegression, found: _Minimax, h: Scalar, *, lost: int = 0) -> Raw:
    theta = _attached(scaled, found)
    sizes = jnp.abs(scaled.residuals(theta))
    level = order_statistic(sizes, h, scaled.present)
    df = (scaled.n - scaled.basis.rank - lost).astype(theta.dtype)
    support = smallest(sizes, scaled.present, h)
    # 1 + 5 / (n - p) is the small-sample factor of Rousseeuw and Leroy (1987).
    return Raw(theta, support, level**2, MAD_TO_SD * (1 + divide(5, df)) * level)


def _finish_extra_df(scaled: ScaledRegression, found: _Minimax, h: Scalar) -> Raw:
    return _finish(scaled, found, h, lost=1)


def _attached(scaled: ScaledRegression, found: _Minimax) -> Vector:
    """Return the coordinates, with the derivative that keeps the extreme residuals equal."""

    def condition(solution: Vector, data: tuple[Array, ...]) -> Vector:
        u, y, signs, held = data
        return jnp.where(held, signs * (y - u @ solution[:-1]) - solution[-1], solution)

    u, y = (a.at[found.rows].get(mode="fill", fill_value=0) for a in (scaled.u, scaled.y))
    return implicit(condition, found.solution, (u, y, found.signs, found.rows < len(scaled.y)))[:-1]


def _narrow(
    key: Array, table: Matrix, present: Mask, h: Scalar, max_iter: Scalar, starts: int
) -> tuple[_Minimax, Scalar, Scalar]:
    table = _search.bounded(table)
    sample, sampled, share = _search.sample_rows(key, table, present, h)
    _, theta, valid = elemental_fits(key, table[:, :-1], table[:, -1], present, starts)
    level, _ = rough_cut(residuals_of(sample, theta), sampled, share, bits=FINEST_BITS)
    count = _search.finalist_count(table, _FINALISTS)
    theta = theta[:, _search.best(level, valid, count, distinct=False)]

    def step(fits: _Minimax, h: Array) -> tuple[Vector, _Minimax]:
        theta, level = fits.solution[:-1], fits.solution[-1]
        # The extreme rows tie. That of the largest multiplier leaves first, whatever the rounding.
        ranked = level[None] * (1 + epsilon(theta) ** 0.5 * fits.multipliers)
        sizes = jnp.abs(residuals_of(table, theta))
        sizes = sizes.at[fits.rows, jnp.arange(len(level))[None]].set(ranked, mode="drop")
        fits = _minimax(table, theta, jax.vmap(smallest, (0, None, 0))(sizes.T, present, h).T)
        return fits.solution[-1], fits

    return _search.converge(step, _unheld(theta, len(table)), present, h, max_iter)


def _unheld(theta: Matrix, n: int) -> _Minimax:
    """Return the start of the simplex method: no row holds the fit, and the level is 0."""
    solution = jnp.concatenate([theta, jnp.zeros_like(theta[:1])])
    zero = jnp.zeros_like(solution)
    return _Minimax(solution, jnp.full(solution.shape, n, jnp.int32), zero, zero.at[-1].set(1))


def _minimax(table: Matrix, theta: Matrix, covered: Array) -> _Minimax:
    """Minimise the largest residual among the ``covered`` (n, s) rows, by the simplex method.

    It runs on the dual programme, whose basis has a column ``(sign * u_i, 1)`` for each extreme
    row. The worst row enters at each pivot, and the multipliers are the solution.
    """
    n, size = table.shape
    slot, eps = jnp.arange(size)[:, None], epsilon(table)

    def pivot(state: tuple) -> tuple:
        fits, inverse, pivots, _ = state
        theta, level = fits.solution[:-1], fits.solution[-1]
        worst = first_least(jnp.where(covered, -jnp.abs(residuals_of(table, theta)), 1))
        row = table[worst].T
        terms = row[:-1] * theta
        r = row[-1] - jnp.sum(terms, axis=0)
        sign, excess = jnp.where(r < 0, -1, 1).astype(r.dtype), jnp.abs(r) - level
        column = jnp.concatenate([sign[None] * row[:-1], jnp.ones_like(row[:1])])
        direction = dot(inverse.swapaxes(0, 1), column[:, None])
        least = eps**0.5 * jnp.max(jnp.abs(direction), axis=0, keepdims=True)
        # A coordinate that no row holds yet is taken over first, by the largest pivot.
        free = (fits.rows == n) & (slot < size - 1) & (jnp.abs(direction) > least)
        ratio = jnp.where(direction > least, jnp.maximum(fits.multipliers, 0) / direction, jnp.inf)
        leaving = slot == first_least(jnp.where(free, -jnp.abs(direction), ratio), 1)[None]
        noise = 8 * eps * (jnp.abs(row[-1]) + jnp.sum(jnp.abs(terms), axis=0))
        moving = excess > noise + tie_margin(level)
        leaving &= moving[None]
        weight = divide(leaving.astype(r.dtype), direction)
        change = dot(weight[:, None], inverse)
        inverse = inverse - (direction - leaving)[:, None] * change[None]
        fits = _Minimax(
            fits.solution + excess[None] * change,
            jnp.where(leaving, worst[None], fits.rows),
            jnp.where(leaving, sign[None], fits.signs),
            inverse[:, -1],
        )
        return fits, inverse, pivots + 1, jnp.any(moving)

    identity = jnp.eye(size, dtype=table.dtype)[:, :, None] + jnp.zeros_like(theta[:1, None])
    return loops.iterate(
        lambda state: state.moving & (state.pivots < _PIVOTS_PER_UNKNOWN * size),
        pivot,
        fits=_unheld(theta, n),
        inverse=identity,
        pivots=jnp.int32(0),
        moving=jnp.bool_(True),
    ).fits


least_median = Trimming("lms", _narrow, _finish)
_least_median_extra_df = Trimming("lms", _narrow, _finish_extra_df)
