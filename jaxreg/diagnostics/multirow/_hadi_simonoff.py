"""The sequential outlier test of Hadi and Simonoff."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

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
from jaxreg._inputs import (
    FIVE_PERCENT,
    as_alpha,
    as_regression,
    clean,
    estimator,
    with_intercept,
)
from jaxreg._model import (
    AdditiveErrors,
    Derivatives,
    InferenceFit,
    Recipe,
    covariance_fields,
    row_fields,
)
from jaxreg._numerics import distributions, divide, loops, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.diagnostics.multirow._subset import SubsetFit, add_best, exchange, fit_subset


class HadiSimonoffFit(InferenceFit, AdditiveErrors):
    """The result of ``hadi_simonoff``: least squares on the rows that are not outliers.

    ``cov`` is that of this fit, as if the outliers had been known.

    Attributes:
        outliers: ``(n,)`` mask of the rows whose distance reaches the cut-off.
        distances: ``(n,)`` values of abs(e) / (s sqrt(1 -+ h)) from the last subset's fit, with
            minus inside the subset and plus outside.
        cutoff: the t quantile of the last test.
        subset: ``(n,)`` mask of the last subset.
        aliased: ``(p,)`` marks columns that depend on earlier ones.
        iterations: the number of subsets fitted.
    """

    shown_fields = ("coef", "scale", "outliers")
    paddable = robust_scale = True

    outliers: Bool[Array, " n"] = per_row()
    distances: Float[Array, " n"] = per_row()
    cutoff: Scalar
    subset: Bool[Array, " n"] = per_row()
    aliased: Bool[Array, " p"]
    iterations: Scalar

    def loss_derivatives(self) -> Derivatives:
        """Return those of least squares, with the outliers held as they are."""
        w = self.weights * ~self.outliers
        return Derivatives(w * self.residuals, w, w)


@estimator
def hadi_simonoff(
    X: Data,
    y: Data,
    *,
    weights: Data | None = None,
    intercept: bool = True,
    alpha: Data | None = None,
    level: Data = FIVE_PERCENT,
    count_intercept: bool = True,
) -> HadiSimonoffFit:
    """Find outliers by growing a clean subset until the next row fails a t test.

    The subset starts as the p rows with the smallest least-squares residuals, with more added
    until it has full rank. Each step ranks all rows by their distance from its fit and takes
    one row more. From ``(n + p - 1) // 2`` rows on, a subset of s rows is final once the
    (s + 1)-th distance reaches the upper ``alpha / (2 (s + 1))`` point of t(s - p).
    The cost is O(n^2 p^2). See Hadi and Simonoff (1993).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        alpha: the nominal chance of finding an outlier in clean data.
        level: another name for ``alpha``.
        count_intercept: if False, p - 1 stands for p in that size and those degrees of freedom.

    >>> print(np.flatnonzero(jaxreg.hadi_simonoff(*jaxreg.datasets.stackloss()).outliers))
    [ 0  2  3 20]
    """
    X, y, w = as_regression(X, y, weights, intercept)
    alpha = as_alpha(alpha, level, y.dtype)
    return _hadi_simonoff(X, y, w, alpha, bool(intercept), int(intercept and not count_intercept))


class _State(NamedTuple):
    inside: Mask
    score: Vector
    outliers: Mask
    done: Scalar
    iterations: Scalar


@kernel("intercept", "uncounted", rows="raw_X raw_y weights")
def _hadi_simonoff(
    raw_X: Matrix, raw_y: Vector, weights: Vector, alpha: Scalar, intercept: bool, uncounted: int
) -> HadiSimonoffFit:
    (X, y), w, status = clean(weights, raw_X, raw_y, settings=alpha)
    used = w > 0
    whole = fit_subset(*lax.stop_gradient((X, y, w)), used, intercept)
    status |= flag(whole.df < 2, Status.TOO_FEW_ROWS)
    sizes = jnp.arange(len(y) + 1, dtype=y.dtype)
    cutoffs = distributions.t_isf(
        alpha / (2 * sizes + 2), jnp.maximum(sizes - whole.basis.rank + uncounted, 1)
    )
    end = _grow(*lax.stop_gradient((X, y, w, cutoffs)), whole, status != 0, uncounted)

    subsets = jnp.stack([end.inside, used & ~end.outliers])
    both = lax.map(lambda inside: fit_subset(X, y, w, inside, intercept), subsets)
    last, fit = (jax.tree.map(lambda a, i=i: a[i], both) for i in range(2))
    # The rows that fit exactly are at distance 0 from a scale of 0, and the others infinitely far.
    limit = jnp.where(end.outliers, jnp.inf, 0)
    distances = divide(_adjusted_residuals(last, w, end.inside), safe_sqrt(last.variance))
    transform = fit.basis.transform
    result = HadiSimonoffFit(
        coef=fit.coef,
        **row_fields(raw_X, raw_y, weights, fit.residuals),
        scale=safe_sqrt(fit.variance),
        status=status | fit.basis.status | flag(fit.exact & (status == 0), Status.EXACT_FIT),
        intercept=intercept,
        outliers=end.outliers,
        distances=nan_unless(used, jnp.where(last.exact, limit, distances)),
        cutoff=cutoffs[jnp.sum(end.inside)],
        subset=end.inside,
        aliased=fit.basis.aliased,
        iterations=end.iterations,
        **covariance_fields(fit.variance * (transform @ transform.T), ~fit.basis.aliased),
        df_resid=fit.df.astype(jnp.int32),
        _recipe=Recipe.of(_hadi_simonoff, (alpha,), (intercept, uncounted)),
    )
    return nan_if_failed(result)


def _grow(
    X: Matrix,
    y: Vector,
    w: Vector,
    cutoffs: Vector,
    whole: SubsetFit,
    failed: Scalar,
    uncounted: int,
) -> _State:
    used, rank, intercept = w > 0, whole.basis.rank, whole.basis.intercept
    n = jnp.sum(used)
    magnitude = jnp.abs(with_intercept(X, intercept))

    def step(state: _State) -> _State:
        size = jnp.sum(state.inside)
        fit = fit_subset(X, y, w, state.inside, intercept)
        regular = fit.basis.rank >= rank
        # A subset short of full rank cannot judge the rows, so the last ranking stands.
        score = jnp.where(used, _adjusted_residuals(fit, w, state.inside), jnp.inf)
        score = jnp.where(regular, score, state.score)
        grown = exchange(add_best(state.inside, score, fit.spread), score, fit.spread)
        # Rounding error is the least scale there is; below it, noise would pass for outliers.
        noise = epsilon(y) * jnp.sqrt(w) * (jnp.abs(y) + magnitude @ jnp.abs(fit.coef))
        scale = jnp.maximum(jnp.sqrt(fit.variance), jnp.max(jnp.where(state.inside, noise, 0)))
        far = used & (score >= cutoffs[size] * scale) & (score > 0)
        tested = regular & (size >= (n + rank - uncounted - 1) // 2) & (size > rank)
        stop = tested & jnp.any(far & grown)
        inside = jnp.where(stop, state.inside, grown)
        return _State(inside, score, far & stop, stop | (size + 1 >= n), state.iterations + 1)

    score = jnp.where(used, jnp.sqrt(w) * jnp.abs(whole.residuals), jnp.inf)
    nobody = jnp.zeros_like(used)
    first = loops.fori_loop(
        0, rank, lambda _, inside: add_best(inside, score, whole.spread), nobody
    )
    return loops.while_loop(
        lambda state: ~state.done & (state.iterations < n),
        step,
        _State(first, score, nobody, failed, jnp.int32(0)),
    )


def _adjusted_residuals(fit: SubsetFit, w: Vector, inside: Mask) -> Vector:
    """Return abs(e) / sqrt(1 -+ h), and 0 for a row that the subset cannot do without."""
    variance_factor = jnp.where(inside, 1 - fit.leverage, 1 + fit.leverage)
    variance_factor = jnp.where(variance_factor > 32 * epsilon(variance_factor), variance_factor, 0)
    return divide(safe_sqrt(w) * jnp.abs(fit.residuals), safe_sqrt(variance_factor))
