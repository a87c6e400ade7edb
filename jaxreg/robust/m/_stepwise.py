"""The stepwise search for rows with a shifted mean."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxreg._base import (
    Array,
    Data,
    Matrix,
    Scalar,
    Status,
    Vector,
    field_names,
    flag,
    nan_if_failed,
    per_row,
)
from jaxreg._inputs import (
    FIVE_PERCENT,
    as_alpha,
    as_count,
    as_regression,
    clean,
    estimator,
)
from jaxreg._model import Recipe
from jaxreg._numerics import distributions, divide, first_least, loops, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import least_squares, orthonormalize
from jaxreg.linear.internal import leverages
from jaxreg.robust.m._mean_shift import MeanShiftFit, by_deletion

_DEFAULT_STEPS = 25


class StepwiseMeanShiftFit(MeanShiftFit):
    """The result of ``stepwise_mean_shift``: the mean-shift fit on the rows that it selected.

    Shapes are fixed, so ``rows``, ``shift`` and the fields below have one entry per possible step.
    The first ``count`` entries of ``rows`` are the selection; the rest are -1, with NaN shifts.

    Attributes:
        count: the number of rows selected.
        outliers: ``(n,)`` marks them.
        candidates: the row that each step moved, selected or not; -1 for a step not taken.
        step_tvalues: the t value of that row's shift when it was moved.
        step_pvalues: its two-sided p-value times the number of rows it was the worst of.
    """

    shown_fields = ("coef", "count", "scale")
    refit_rows = 200

    count: Scalar
    outliers: Bool[Array, " n"] = per_row()
    candidates: Int[Array, " shifts"]
    step_tvalues: Float[Array, " shifts"]
    step_pvalues: Float[Array, " shifts"]

    def explain(self, flag: Status) -> str | None:
        if flag is Status.NOT_CONVERGED:
            return "the last step still found an outlier, so there may be more; raise max_steps"
        return super().explain(flag)


@estimator
def stepwise_mean_shift(
    X: Data,
    y: Data,
    *,
    alpha: Data | None = None,
    level: Data = FIVE_PERCENT,
    max_steps: int | None = None,
    weights: Data | None = None,
    intercept: bool = True,
) -> StepwiseMeanShiftFit:
    """Search for outliers by giving a shift to the worst row, refitting, and repeating.

    The worst row has the largest studentised residual. The rows up to the last step whose
    Bonferroni p-value is at most ``alpha`` are selected, so an outlier that others mask at first
    is still found. See Cook and Weisberg (1982).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        alpha: the size of each step's test.
        level: another name for ``alpha``.
        max_steps: the most rows to move; by default a quarter of them, and at most 25.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.stepwise_mean_shift(X, y).candidates[:4])
    [20  3  2  0]
    """
    X, y, w = as_regression(X, y, weights, intercept)
    alpha = as_alpha(alpha, level, y.dtype)
    steps = min(max(len(y) // 4, 1), _DEFAULT_STEPS)
    if max_steps is not None:
        steps = as_count("max_steps", max_steps, at_most=len(y))
    return _stepwise(X, y, w, alpha, bool(intercept), steps, quarter=max_steps is None)


@kernel("intercept", "steps", "quarter")
def _stepwise(
    raw_X: Matrix,
    raw_y: Vector,
    weights: Vector,
    alpha: Scalar,
    intercept: bool,
    steps: int,
    quarter: bool,
) -> StepwiseMeanShiftFit:
    (X, y), w, status = clean(weights, raw_X, raw_y, settings=alpha)
    n, index = jnp.sum(w > 0, dtype=jnp.int32), jnp.arange(steps, dtype=jnp.int32)
    limit = jnp.clip(n // 4, 1, steps) if quarter else steps

    # Each step factorises anew: a downdate would lose the digits that a gross outlier took.
    def move(w: Vector, step: Scalar) -> tuple[Vector, Any]:
        basis = orthonormalize(X, w, intercept)
        _, r, exact = least_squares(basis, X, y, w)
        h, unit_leverage = leverages(basis, w)
        movable = (w > 0) & ~unit_leverage
        drop = jnp.where(movable, divide(w * r * r, 1 - h), -1)
        row, rss = first_least(-drop), jnp.sum(w * r * r)
        df = (n - step - basis.rank - 1).astype(y.dtype)
        taken = (df > 0) & ~exact & (step < limit)
        # The t value is this over the root of the next step's residual sum of squares.
        signal = jnp.where(r[row] < 0, -1, 1) * safe_sqrt(drop[row] * df)
        record = jnp.where(taken, row, -1), signal, df, jnp.sum(movable).astype(y.dtype)
        return w.at[row].multiply(~taken), (record, jnp.where(exact, 0, rss))

    record, rss = loops.scan(move, w, jnp.arange(steps + 1, dtype=jnp.int32))[1]
    candidates, signal, df, tests = (values[:-1] for values in record)
    taken, infinite = candidates >= 0, rss[1:] == 0
    # copysign would read the bits of a float64, which a TPU refuses.
    unbounded = jnp.where(signal < 0, -jnp.inf, jnp.inf).astype(signal.dtype)
    t = jnp.where(infinite, unbounded, divide(signal, safe_sqrt(rss[1:])))
    tail = distributions.t_sf(jnp.abs(jnp.where(infinite, 1, t)), jnp.maximum(df, 1))
    pvalues = jnp.where(infinite, 0, jnp.minimum(2 * tests * tail, 1))
    count = jnp.max(jnp.where(taken & (pvalues <= alpha), index + 1, 0))
    selected = index < count
    outliers = jnp.zeros(len(y), bool).at[candidates].max(selected)
    fit = by_deletion(raw_X, raw_y, weights, candidates, outliers, intercept)
    fit = fit._replace(
        rows=jnp.where(selected, candidates, -1),
        shift=nan_unless(selected, fit.shift),
        shift_stderr=nan_unless(selected, fit.shift_stderr),
        iterations=jnp.sum(taken, dtype=jnp.int32),
        _recipe=Recipe.of(_stepwise, (alpha,), (intercept, steps, quarter)),
        status=fit.status | status | flag(quarter & (count == limit), Status.NOT_CONVERGED),
    )
    result = StepwiseMeanShiftFit(
        **{name: getattr(fit, name) for name in field_names(fit)},
        count=count,
        outliers=outliers,
        candidates=candidates,
        step_tvalues=nan_unless(taken, t),
        step_pvalues=nan_unless(taken, pvalues),
    )
    return nan_if_failed(result, Status.INVALID_INPUT)
