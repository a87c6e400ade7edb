"""Least trimmed squares."""

import jax.numpy as jnp

from jaxreg._base import Array, Data, Mask, Matrix, Scalar, Vector
from jaxreg._inputs import estimator
from jaxreg._numerics import divide, safe_sqrt
from jaxreg._numerics.distributions import normal_ppf
from jaxreg.robust.breakdown import _search
from jaxreg.robust.breakdown._candidates import Products, residuals_of, weighted_fits
from jaxreg.robust.breakdown._cuts import exact_cut, rough_cut, smallest
from jaxreg.robust.breakdown._scaled import ScaledRegression
from jaxreg.robust.breakdown._subsets import elemental_fits
from jaxreg.robust.breakdown._trimmed import Raw, TrimmedFit, Trimming, trimmed

_FINALISTS = 10
_LONG_STEPS = 20
_STRETCH = 1.9
"""Many rows make concentration creep, and any step short of double still descends."""


@estimator
def lts(
    X: Data,
    y: Data,
    *,
    key: Array,
    weights: Data | None = None,
    intercept: bool = True,
    h: Data | None = None,
    starts: int = 500,
    max_iter: Data = 500,
    correction: bool = True,
) -> TrimmedFit:
    """Fit least trimmed squares: minimise the sum of the ``h`` smallest ``w * r**2``.

    Each start takes two concentration steps, and the best ten go on to convergence. The raw
    scale is the trimmed root mean square, made consistent at the normal. Rows within 2.5 raw
    scales are then refitted by least squares. See Rousseeuw and Van Driessen (2006).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        key: chooses the starts.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        h: rows to cover; by default ``(n + p + 1) // 2``, which resists the most outliers.
        starts: elemental subsets to try; all of them if there are no more.
        max_iter: the most concentration steps for the best ten.
        correction: apply the small-sample factors, under which both scales are unbiased for
            clean normal data and at most 3.5 % of their rows are flagged.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> fit = jaxreg.lts(X, y, key=jax.random.key(0))
    >>> print(fit.objective.round(6), np.flatnonzero(fit.outliers))
    2.932391 [ 0  2  3 20]
    """
    return trimmed(least_trimmed, X, y, key, weights, intercept, h, starts, max_iter, correction)


def _finish(scaled: ScaledRegression, found: Vector, h: Scalar) -> Raw:
    support = smallest(jnp.abs(scaled.residuals(found)), scaled.present, h)
    theta, _ = scaled.refit(found, support)
    objective = jnp.sum(jnp.where(support, scaled.residuals(theta), 0) ** 2)
    covered = h.astype(theta.dtype)
    variance = _trimmed_variance(divide(covered, scaled.n.astype(theta.dtype)))
    return Raw(theta, support, objective, safe_sqrt(divide(objective, covered * variance)))


def _concentrate(
    key: Array, table: Matrix, present: Mask, h: Scalar, max_iter: Scalar, starts: int
) -> tuple[Vector, Scalar, Scalar]:
    table = _search.bounded(table)
    sample, sampled, share = _search.sample_rows(key, table, present, h)
    many, few = Products(sample, starts), Products(table, _FINALISTS)

    def rough_step(theta: Matrix) -> tuple[Vector, Matrix]:
        _, weights = rough_cut(residuals_of(sample, theta), sampled, share)
        theta, rss = weighted_fits(many.moments(weights), theta)
        return rss, theta

    def long_step(theta: Matrix) -> tuple[Vector, Matrix]:
        _, weights = rough_cut(residuals_of(table, theta), present, h)
        fitted, rss = weighted_fits(few.moments(weights), theta)
        return rss, theta + _STRETCH * (fitted - theta)

    def exact_step(theta: Matrix, h: Array) -> tuple[Vector, Matrix]:
        sizes = jnp.abs(residuals_of(table, theta))
        _, weights = exact_cut(sizes, present, h)
        objective = jnp.sum(weights * sizes * sizes, axis=0)
        return objective, weighted_fits(few.moments(weights), theta)[0]

    _, theta, valid = elemental_fits(key, table[:, :-1], table[:, -1], present, starts)
    finalists = _search.screen(rough_step, theta, valid, count=_FINALISTS)
    count = _search.finalist_count(table, _FINALISTS)
    if count < _FINALISTS:
        valid = jnp.ones(finalists.shape[1], bool)
        finalists = _search.screen(long_step, finalists, valid, count=count, steps=_LONG_STEPS)
    return _search.converge(exact_step, finalists, present, h, max_iter)


def _trimmed_variance(share: Scalar) -> Scalar:
    """Return the variance of the central ``share`` of a standard normal distribution."""
    edge = normal_ppf(jnp.where(share < 1, (1 + share) / 2, 0.5))
    return 1 - divide((2 / jnp.pi) ** 0.5 * edge * jnp.exp(-edge * edge / 2), share)


least_trimmed = Trimming("lts", _concentrate, _finish)
