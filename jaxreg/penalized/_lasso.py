"""The LASSO and the elastic net."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxreg._base import (
    FATAL,
    Array,
    Data,
    Matrix,
    Scalar,
    Status,
    Vector,
    flag,
    is_eager,
    nan_if_failed,
    static,
    union,
)
from jaxreg._inputs import as_choice, as_count, as_key, as_limits, as_setting, estimator
from jaxreg._model import AdditiveErrors, LinearFit, OneStep, Recipe, row_fields
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import eager, kernel
from jaxreg._runtime.transfer import to_device
from jaxreg.montecarlo import kfold, loo
from jaxreg.penalized._lasso_bounds import solve_bounded
from jaxreg.penalized._lasso_path import as_ratio, default_penalties, follow
from jaxreg.penalized._lasso_problem import Problem, differentiable, penalty_term, set_up
from jaxreg.penalized._lasso_solver import (
    Limits,
    Solved,
    State,
    conclude,
    descend,
    finish,
    in_sets,
    solve,
)
from jaxreg.penalized._shared import (
    Centered,
    Form,
    as_data,
    as_penalties,
    center,
    one_of,
    penalty_units,
)
from jaxreg.solvers import one_step

Rows = tuple[Matrix, Vector, Vector]
"""``X``, ``y`` and the weights."""
Settings = tuple[Scalar, Scalar, Limits]
"""The penalty, ``l1_ratio`` and the limits."""


class LassoFit(LinearFit, AdditiveErrors):
    """The result of ``lasso``.

    ``scale`` is ``sqrt(rss / df)``, with df the rows less the coefficients that are not 0; it is
    NaN if none are left.

    Attributes:
        penalty, l1_ratio: the values used.
        rss: weighted residual sum of squares.
        objective: the minimum.
        nonzero: the number of slopes that are not 0.
        gap: a bound on the duality gap over the objective, apart from rounding error.
        iterations: the solver's steps.
        penalties, cv_error: ``(L,)`` the grid of a cross-validation, and the weighted mean
            squared error of its held-out rows; otherwise None.
        standardize: as passed; ``coef`` is in the units of ``X`` either way.
    """

    shown_fields = ("coef", "penalty", "nonzero")
    paddable = True
    refit_rows = 2000

    penalty: Scalar
    l1_ratio: Scalar
    rss: Scalar
    objective: Scalar
    nonzero: Scalar
    gap: Scalar
    iterations: Scalar
    penalties: Float[Array, " penalties"] | None = None
    cv_error: Float[Array, " penalties"] | None = None
    standardize: bool = static()
    _moments: Matrix

    @property
    def _limits(self) -> Limits:
        assert self._recipe is not None
        return self._recipe.argument("limits")

    def one_step(self) -> OneStep:
        """Delete each row with the zeros and the signs of the slopes held as they are."""
        return _one_step(self)._replace(exact=False)

    def dimension(self) -> Scalar:
        return self.nonzero + self.intercept

    def explain(self, flag: Status) -> str | None:
        return {
            Status.INFEASIBLE: "least squares leaves larger residuals; raise max_residual_norm",
            Status.ILL_CONDITIONED: "the columns in the fit are dependent to this precision, so "
            "their slopes are not well determined; drop some, or lower l1_ratio",
        }.get(flag)


@estimator
def lasso(
    X: Data,
    y: Data,
    penalty: Data | Literal["cv", "loo"] | None = None,
    *,
    l1_ratio: Data = 1.0,
    weights: Data | None = None,
    intercept: bool = True,
    standardize: bool = False,
    max_l1_norm: Data | None = None,
    max_residual_norm: Data | None = None,
    key: Any = None,
    folds: int = 10,
    penalties: Data = 100,
    max_iter: Data = 10_000,
    tol: Data | None = None,
) -> LassoFit:
    """Fit the LASSO or the elastic net, with exact zeros.

    It minimises ``sum(w * r**2) / (2 * sum(w)) + penalty * P(b)``, where
    ``P(b) = l1_ratio * sum(abs(b)) + (1 - l1_ratio) * sum(b**2) / 2``. The intercept is not
    penalised. Give ``penalty`` or one of the two bounds. See Tibshirani (1996).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column; k may exceed n.
        y: ``(n,)`` response.
        penalty: a number, or the entry of ``penalties`` with the least error under k-fold
            (``"cv"``) or leave-one-out (``"loo"``) refits.
        l1_ratio: 1 for the LASSO, less for the elastic net.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        standardize: whether to penalise the slopes of columns scaled to unit variance.
        max_l1_norm: find the least residuals with ``P(b)`` at most this.
        max_residual_norm: find the least ``P(b)`` that keeps ``sqrt(rss)`` within this.
        key, folds: the random key that deals rows into folds for ``"cv"``, and their number.
        penalties: the grid for ``"cv"`` and ``"loo"``, as in ``lasso_path``.
        max_iter: the most steps for one fit.
        tol: the duality gap to reach, relative to the objective; by default ``eps ** 0.75``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.lasso(X, y, 5.0).coef.round(4))
    [-41.8376   0.8749   0.3078   0.    ]
    """
    X, y, w = as_data(X, y, weights)
    rule, value = one_of(
        penalty=penalty, max_l1_norm=max_l1_norm, max_residual_norm=max_residual_norm
    )
    limits = Limits(*as_limits(max_iter, tol, y.dtype))
    form = Form(bool(intercept), bool(standardize))
    if not isinstance(penalty, str):
        value = as_setting(rule, value, y.dtype, at_least=0, finite=rule == "penalty")
        ratio = as_ratio(l1_ratio, y, searched=rule != "penalty")
        if rule == "penalty" and in_sets(*X.shape) and X.size > eager.SMALL and is_eager():
            return _in_stages((to_device(X), y, w), (value, ratio, limits), form)
        return _lasso(X, y, w, value, ratio, limits, rule, form)

    if as_choice("penalty", penalty, ("cv", "loo")) == "loo":
        key, folds = None, 0
    else:
        rows = int(jnp.count_nonzero(w)) if is_eager() else len(y)
        key, folds = as_key(key), as_count("folds", folds, 2, rows)
    grid, count = as_penalties(penalties, y.dtype)
    ratio = as_ratio(l1_ratio, y, searched=grid is None)
    return _validated(X, y, w, grid, ratio, limits, key, count, folds, form)


@kernel()
def _one_step(fit: LassoFit) -> OneStep:
    (n, k), w, first = fit.X.shape, fit.weights, int(fit.intercept)
    free, columns = fit.coef[first:] != 0, jnp.arange(k)
    if k > n:
        # Without a square penalty no more slopes than rows are free, and those suffice.
        columns = lax.top_k(free.astype(w.dtype), n)[1]
    places = jnp.concatenate([jnp.arange(first), first + columns])
    units = penalty_units(fit.X, w, fit.intercept, fit.standardize)
    step = one_step(
        jnp.where(free[None], fit.X, 0)[:, columns],
        w * fit.residuals,
        w,
        intercept=fit.intercept,
        penalty=jnp.sum(w) * fit.penalty * (1 - fit.l1_ratio) * units[places],
        share=divide(w, jnp.sum(w)),
    )
    dfbeta = jnp.zeros((n, first + k), w.dtype).at[:, places].set(step.dfbeta)
    return step._replace(
        dfbeta=nan_unless(fit.nonzero <= n, dfbeta),
        unit_stderr=jnp.zeros_like(fit.coef).at[places].set(step.unit_stderr),
    )


@kernel("rule", "form", rows="X y weights")
def _lasso(
    X: Matrix,
    y: Vector,
    weights: Vector,
    value: Scalar,
    ratio: Scalar,
    limits: Limits,
    rule: str,
    form: Form,
) -> LassoFit:
    data, status = center(X, y, weights, form, (value, ratio, limits))
    problem = set_up(data, form.intercept)
    if rule == "penalty":
        solved = solve(problem, value, ratio, limits)
        slopes, _ = differentiable(data, solved.b * problem.unit, value, ratio)
    else:
        slopes, value, solved = solve_bounded(data, problem, rule, value, ratio, limits)
    raw, settings = (X, y, weights), (value, ratio, limits)
    return assemble(raw, data, problem, slopes, solved, settings, status, form)


def _in_stages(raw: Rows, settings: Settings, form: Form) -> LassoFit:
    """Do as ``_lasso``, but compile ``finish``, which is half of it, only if it is needed."""
    data, problem, status, state = _begin(raw, settings, form)
    if not state.done:
        state = _finish(problem._replace(table=data.X), settings, state)
    return _end(raw, data, problem, state, settings, status, form)


@kernel("form")
def _begin(raw: Rows, settings: Settings, form: Form) -> tuple[Centered, Problem, Scalar, State]:
    data, status = center(*raw, form, settings)
    problem = set_up(data, form.intercept)
    # The table is data.X, which XLA would copy to return it twice.
    return data, problem._replace(table=data.X[:0]), status, descend(problem, *settings, start=None)


@kernel()
def _finish(problem: Problem, settings: Settings, state: State) -> State:
    return finish(problem, *settings, state)


@kernel("form")
def _end(
    raw: Rows,
    data: Centered,
    problem: Problem,
    state: State,
    settings: Settings,
    status: Scalar,
    form: Form,
) -> LassoFit:
    penalty, ratio, _ = settings
    solved = conclude(problem, penalty, ratio, state)
    return assemble(raw, data, problem, solved.b * problem.unit, solved, settings, status, form)


def assemble(
    raw: Rows,
    data: Centered,
    problem: Problem,
    slopes: Vector,
    solved: Solved,
    settings: Settings,
    status: Scalar,
    form: Form,
) -> LassoFit:
    """Build the fit; ``status`` is that of the input."""
    penalty, ratio, limits = settings
    e = data.y - data.X @ slopes
    rss, nonzero = data.w @ (e * e), jnp.sum(slopes != 0, dtype=jnp.int32)
    df = (problem.rank - nonzero).astype(e.dtype)
    fit = LassoFit(
        **row_fields(*raw, e),
        coef=data.complete(slopes, form.intercept),
        scale=nan_unless(df > 0, safe_sqrt(divide(rss, df))),
        status=jnp.where(status == 0, solved.status, status),
        intercept=form.intercept,
        standardize=form.standardize,
        penalty=penalty,
        l1_ratio=ratio,
        rss=rss,
        objective=divide(rss, 2 * jnp.sum(data.w)) + penalty * penalty_term(slopes, ratio),
        nonzero=nonzero,
        gap=solved.gap,
        iterations=solved.iterations,
        _moments=problem.moments,
    )
    fit = nan_if_failed(fit, FATAL | Status.INFEASIBLE)
    # A refit holds the penalty at its value, however that was found.
    return fit._replace(
        _recipe=Recipe.of(_lasso, (fit.penalty, fit.l1_ratio, limits), ("penalty", form))
    )


@kernel("count", "folds", "form")
def _validated(
    X: Matrix,
    y: Vector,
    weights: Vector,
    grid: Vector | None,
    ratio: Scalar,
    limits: Limits,
    key: Array | None,
    count: int,
    folds: int,
    form: Form,
) -> LassoFit:
    data, status = center(X, y, weights, form, (grid, ratio, limits))
    penalties = default_penalties(data, ratio, count) if grid is None else grid

    def held_out(X: Matrix, y: Vector, weights: Vector) -> tuple[Vector, Scalar]:
        part, _ = center(X, y, weights, form)
        slopes, solved = follow(part, penalties, ratio, limits, form.intercept)
        left_out = data.w - part.w
        if key is None:
            # One row is out, so predicting all n would be the larger part of the work.
            row = jnp.argmax(left_out)
            errors = left_out[row] * (part.y[row] - slopes @ part.X[row]) ** 2
        else:
            errors = (part.y[None] - slopes @ part.X.T) ** 2 @ left_out
        return errors, union(solved.status)

    if key is None:
        errors, flags = loo(held_out, data.X, data.y, weights=data.w)
    else:
        errors, flags = kfold(held_out, data.X, data.y, weights=data.w, key=key, folds=folds)
    error = divide(jnp.sum(errors, axis=0), jnp.sum(data.w))
    fit = _lasso(X, y, weights, penalties[jnp.argmin(error)], ratio, limits, "penalty", form)
    status |= flag(jnp.sum(data.w > 0) < 2, Status.TOO_FEW_ROWS)
    # Slopes that a fold leaves open do not matter to the choice, but an unfinished fit does.
    outcome = fit.status | (union(flags) & Status.NOT_CONVERGED.value)
    fit = fit._replace(
        penalties=penalties, cv_error=error, status=status | (fit.status & FATAL.value)
    )
    return nan_if_failed(fit, outcome=outcome)
