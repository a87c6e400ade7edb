"""The LASSO and the elastic net."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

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
from jaxreg._model.responses import (
    MultiResponseFit,
    by_response,
    map_responses,
    with_response_names,
)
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
    as_factors,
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
        penalty_factors: ``(k,)`` as passed, or None.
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
    penalty_factors: Float[Array, " k"] | None = None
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


class MultiLassoFit(MultiResponseFit):
    """The result of ``lasso`` for several responses, which share the penalty but not their zeros.

    Attributes:
        objective, nonzero, gap, iterations: ``(m,)`` as in ``LassoFit``.
        penalty, l1_ratio, penalty_factors, standardize: as in ``LassoFit``.
        penalties, cv_error: likewise, with the errors summed over the responses.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.lasso(X, np.column_stack([y, np.log(y)]), 1.0).nonzero)
    [3 1]
    """

    shown_fields = ("coef", "penalty", "nonzero")
    shared_fields = ("penalty", "l1_ratio")

    penalty: Scalar
    l1_ratio: Scalar
    objective: Float[Array, " m"]
    nonzero: Int[Array, " m"]
    gap: Float[Array, " m"]
    iterations: Int[Array, " m"]
    penalties: Float[Array, " penalties"] | None = None
    cv_error: Float[Array, " penalties"] | None = None
    penalty_factors: Float[Array, " k"] | None = None
    standardize: bool = static()

    def _fit_one(self, y: Vector) -> LassoFit:
        return super()._fit_one(y)._replace(penalties=self.penalties, cv_error=self.cv_error)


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
    penalty_factors: Data | None = None,
    max_l1_norm: Data | None = None,
    max_residual_norm: Data | None = None,
    key: Any = None,
    folds: int = 10,
    penalties: Data = 100,
    max_iter: Data = 10_000,
    tol: Data | None = None,
) -> Any:
    """Fit the LASSO or the elastic net, with exact zeros.

    It minimises ``sum(w * r**2) / (2 * sum(w)) + penalty * P(b)``, where
    ``P(b) = l1_ratio * sum(abs(b)) + (1 - l1_ratio) * sum(b**2) / 2``. The intercept is not
    penalised. Give ``penalty`` or one of the two bounds. See Tibshirani (1996).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column; k may exceed n.
        y: ``(n,)`` response, or ``(n, m)`` for several. Each then has its own zeros, and they
            share ``X'X`` and one penalty, which if chosen has the least summed error.
        penalty: a number, or the entry of ``penalties`` with the least error under k-fold
            (``"cv"``) or leave-one-out (``"loo"``) refits.
        l1_ratio: 1 for the LASSO, less for the elastic net.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        standardize: whether to penalise the slopes of columns scaled to unit variance.
        penalty_factors: ``(k,)`` multiples of each slope's terms in ``P(b)``, or a dict of some by
            column name. They are not rescaled. 0 leaves a slope free, and infinity holds it at 0.
        max_l1_norm: find the least residuals with ``P(b)`` at most this.
        max_residual_norm: find the least ``P(b)`` that keeps ``sqrt(rss)`` within this.
        key, folds: the random key that deals rows into folds for ``"cv"``, and their number.
        penalties: the grid for ``"cv"`` and ``"loo"``, as in ``lasso_path``.
        max_iter: the most steps for one fit.
        tol: the duality gap to reach, relative to the objective; by default ``eps ** 0.75``.

    Returns:
        A ``LassoFit``; for several responses, a ``MultiLassoFit``. The two bounds take one
        response, and no ``penalty_factors``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.lasso(X, y, 5.0).coef.round(4))
    [-41.8376   0.8749   0.3078   0.    ]
    """
    given = X, y, weights
    X, y, w = as_data(X, y, weights, many=True)
    factors = as_factors(penalty_factors, X, given[0])
    rule, value = one_of(
        penalty=penalty, max_l1_norm=max_l1_norm, max_residual_norm=max_residual_norm
    )
    if rule != "penalty" and y.ndim == 2:
        raise ValueError(f"{rule} takes one response; pass y[:, j], or give all one penalty.")
    if rule != "penalty" and factors is not None:
        raise ValueError(f"{rule} takes no penalty_factors; give a penalty instead.")
    limits = Limits(*as_limits(max_iter, tol, y.dtype))
    form = Form(bool(intercept), bool(standardize))
    if not isinstance(penalty, str):
        value = as_setting(rule, value, y.dtype, at_least=0, finite=rule == "penalty")
        ratio = as_ratio(l1_ratio, y, searched=rule != "penalty")
        if y.ndim == 2:
            return with_response_names(_many(X, y, w, value, ratio, limits, factors, form), *given)
        plain = rule == "penalty" and factors is None
        if plain and in_sets(*X.shape) and X.size > eager.SMALL and is_eager():
            return _in_stages((to_device(X), y, w), (value, ratio, limits), form)
        return _lasso(X, y, w, value, ratio, limits, factors, rule, form)

    if as_choice("penalty", penalty, ("cv", "loo")) == "loo":
        key, folds = None, 0
    else:
        rows = int(jnp.count_nonzero(w)) if is_eager() else len(y)
        key, folds = as_key(key), as_count("folds", folds, 2, rows)
    grid, count = as_penalties(penalties, y.dtype)
    ratio = as_ratio(l1_ratio, y, searched=grid is None)
    fit = _validated(X, y, w, grid, ratio, limits, factors, key, count, folds, form)
    return with_response_names(fit, *given)


@kernel()
def _one_step(fit: LassoFit) -> OneStep:
    (n, k), w, first = fit.X.shape, fit.weights, int(fit.intercept)
    free, columns = fit.coef[first:] != 0, jnp.arange(k)
    if k > n:
        # Without a square penalty no more slopes than rows are free, and those suffice.
        columns = lax.top_k(free.astype(w.dtype), n)[1]
    places = jnp.concatenate([jnp.arange(first), first + columns])
    units = penalty_units(fit.X, w, Form(fit.intercept, fit.standardize), fit.penalty_factors)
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
    factors: Vector | None,
    rule: str,
    form: Form,
    moments: Matrix | None = None,
) -> LassoFit:
    data, status = center(X, y, weights, form, (value, ratio, limits), factors)
    problem = set_up(data, form.intercept, moments)
    if rule == "penalty":
        solved = solve(problem, value, ratio, limits)
        slopes, _ = differentiable(data, solved.b * problem.unit, value, ratio)
    else:
        slopes, value, solved = solve_bounded(data, problem, rule, value, ratio, limits)
    raw, settings = (X, y, weights), (value, ratio, limits)
    return assemble(raw, data, problem, slopes, solved, settings, status, form, factors)


@kernel("form", rows="X y weights")
def _many(
    X: Matrix,
    y: Matrix,
    weights: Vector,
    penalty: Scalar,
    ratio: Scalar,
    limits: Limits,
    factors: Vector | None,
    form: Form,
) -> MultiLassoFit:
    arrays, moments = (penalty, ratio, limits, factors), _moments(X, weights, factors, form)
    return by_response(
        MultiLassoFit,
        lambda y: _lasso(X, y, weights, *arrays, "penalty", form, moments),
        _at_once(X),
        X=X,
        y=y,
        weights=weights,
        penalties=None,
        cv_error=None,
        penalty_factors=factors,
        **form._asdict(),
        _recipe=Recipe.of(_lasso, arrays, ("penalty", form)),
    )


def _moments(X: Matrix, weights: Vector, factors: Vector | None, form: Form) -> Matrix:
    data, _ = center(X, jnp.zeros_like(weights), weights, form, factors=factors)
    return set_up(data, form.intercept).moments


def _at_once(X: Matrix) -> int:
    """Return how many responses' k-by-k Newton systems are together no larger than ``X``."""
    return max(len(X) // X.shape[1], 1)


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
    factors: Vector | None = None,
) -> LassoFit:
    """Build the fit; ``status`` is that of the input."""
    penalty, ratio, limits = settings
    e = data.y - data.X @ slopes
    rss, nonzero = data.w @ (e * e), jnp.sum(slopes != 0, dtype=jnp.int32)
    df = (problem.rank - nonzero).astype(e.dtype)
    term = penalty_term(slopes, ratio, data.factors)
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
        objective=divide(rss, 2 * jnp.sum(data.w)) + penalty * term,
        nonzero=nonzero,
        gap=solved.gap,
        iterations=solved.iterations,
        penalty_factors=factors,
        _moments=problem.moments,
    )
    fit = nan_if_failed(fit, FATAL | Status.INFEASIBLE)
    # A refit holds the penalty at its value, however that was found.
    return fit._replace(
        _recipe=Recipe.of(_lasso, (fit.penalty, fit.l1_ratio, limits, factors), ("penalty", form))
    )


@kernel("count", "folds", "form")
def _validated(
    X: Matrix,
    y: Array,
    weights: Vector,
    grid: Vector | None,
    ratio: Scalar,
    limits: Limits,
    factors: Vector | None,
    key: Array | None,
    count: int,
    folds: int,
    form: Form,
) -> LassoFit | MultiLassoFit:
    data, status = center(X, y, weights, form, (grid, ratio, limits), factors)
    penalties = default_penalties(data, ratio, count) if grid is None else grid

    def held_out(X: Matrix, y: Array, weights: Vector) -> tuple[Vector, Scalar]:
        if y.ndim == 1:
            return of_one(X, y, weights, None)
        moments = _moments(X, weights, data.factors, form)
        errors, flags = map_responses(lambda y: of_one(X, y, weights, moments), y.T, _at_once(X))
        return jnp.sum(errors, axis=0), union(flags)

    def of_one(X: Matrix, y: Vector, weights: Vector, moments: Any) -> tuple[Vector, Scalar]:
        part, _ = center(X, y, weights, form, factors=data.factors)
        slopes, solved = follow(part, penalties, ratio, limits, form.intercept, moments)
        left_out = data.w - part.w
        if key is None:
            # One row is out, so predicting all n would be the larger part of the work.
            row = jnp.argmax(left_out)
            errors = left_out[row] * (part.y[row] - slopes @ part.X[row]) ** 2
        else:
            errors = (part.y[None] - slopes @ part.X.T) ** 2 @ left_out
        return errors, union(solved.status)

    if key is None:
        errors, flags = loo(held_out, data.X, data.y.T, weights=data.w)
    else:
        errors, flags = kfold(held_out, data.X, data.y.T, weights=data.w, key=key, folds=folds)
    error = divide(jnp.sum(errors, axis=0), jnp.sum(data.w))
    arrays = penalties[jnp.argmin(error)], ratio, limits, factors
    status |= flag(jnp.sum(data.w > 0) < 2, Status.TOO_FEW_ROWS)
    # Slopes that a fold leaves open do not matter to the choice, but an unfinished fit does.
    unfinished = union(flags) & Status.NOT_CONVERGED.value
    fit: Any
    if y.ndim == 1:
        fit = _lasso(X, y, weights, *arrays, "penalty", form)
    else:
        # Bad input in one response spoils the choice, and so the fits of all.
        fit = _many(X, y, weights, nan_unless(status == 0, arrays[0]), *arrays[1:], form)
        statuses = jnp.where(status == 0, fit.statuses | unfinished, status)
        fit = fit._replace(statuses=statuses, status=union(statuses))
    outcome = fit.status | unfinished
    fit = fit._replace(
        penalties=penalties, cv_error=error, status=status | (fit.status & FATAL.value)
    )
    return nan_if_failed(fit, outcome=outcome)
