"""Elastic-net fits along a grid of penalties, each started from the one before."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxreg._base import Array, Data, Matrix, Scalar, Vector, epsilon, nan_if_failed, union
from jaxreg._inputs import as_limits, as_setting, estimator
from jaxreg._numerics import divide, loops, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.penalized._lasso_problem import differentiable, set_up
from jaxreg.penalized._lasso_solver import Limits, Solved, solve
from jaxreg.penalized._shared import Centered, Form, Path, as_data, as_factors, as_penalties, center

_DEPTH = 1e-3
"""The default grid of standardised columns ends at this share of its start."""


class LassoPath(Path):
    """The result of ``lasso_path``.

    Attributes:
        nonzero: ``(L,)`` the number of slopes that are not 0.
        gap: ``(L,)`` duality gaps over the objective.
        iterations: ``(L,)`` the solver's steps at each penalty.
    """

    nonzero: Int[Array, " penalties"]
    gap: Float[Array, " penalties"]
    iterations: Int[Array, " penalties"]


@estimator
def lasso_path(
    X: Data,
    y: Data,
    penalties: Data = 100,
    *,
    l1_ratio: Data = 1.0,
    weights: Data | None = None,
    intercept: bool = True,
    standardize: bool = False,
    penalty_factors: Data | None = None,
    max_iter: Data = 10_000,
    tol: Data | None = None,
) -> LassoPath:
    """Fit ``lasso`` at many penalties, starting each fit from the one before.

    See Friedman, Hastie and Tibshirani (2010).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        penalties: ``(L,)`` values, best in falling order, or their number. Those fall
            geometrically from the least penalty at which every slope is 0 to a thousandth of
            it, and further if some columns are in smaller units than others.
        l1_ratio, weights, intercept, standardize, penalty_factors, max_iter, tol: as for ``lasso``.

    >>> print(jaxreg.lasso_path(*jaxreg.datasets.stackloss(), [50.0, 5.0, 0.1]).nonzero)
    [1 2 3]
    """
    given_X, (X, y, w) = X, as_data(X, y, weights)
    factors = as_factors(penalty_factors, X, given_X)
    values, count = as_penalties(penalties, y.dtype)
    ratio = as_ratio(l1_ratio, y, searched=values is None)
    limits = Limits(*as_limits(max_iter, tol, y.dtype))
    return _lasso_path(
        X, y, w, values, ratio, limits, factors, count, Form(bool(intercept), bool(standardize))
    )


def as_ratio(l1_ratio: Data, y: Vector, *, searched: bool) -> Scalar:
    """Check ``l1_ratio``. A search for the penalty starts where all slopes are 0, so needs L1."""
    if searched:
        name = "l1_ratio (without given penalties; for 0, use jaxreg.ridge)"
        return as_setting(name, l1_ratio, y.dtype, above=0, at_most=1)
    return as_setting("l1_ratio", l1_ratio, y.dtype, at_least=0, at_most=1)


def default_penalties(data: Centered, ratio: Scalar, count: int) -> Vector:
    """Return a grid that reaches low enough for the column in the smallest units to enter."""
    share, X, y = divide(data.w, jnp.sum(data.w)), data.X, data.y
    if data.factors is not None:
        # A factor acts as a change of units. The grid starts from the fit of the free columns.
        u = data.free_basis().u
        X, y = divide(X, data.factors), y - ((data.w * y) @ u) @ u.T
        # A hair higher, so that the rounding of that fit lets no other column in.
        y *= 1 + epsilon(y) ** 0.5
    spread, cross = safe_sqrt(share @ X**2), jnp.abs((share * y) @ X)
    least = jnp.min(jnp.where(spread > 0, spread, jnp.max(spread)))
    span = divide(_DEPTH * least * jnp.max(divide(cross, spread)), jnp.max(cross), 1)
    return jnp.max(cross) / ratio * span ** jnp.linspace(0, 1, count, dtype=span.dtype)


def follow(
    data: Centered,
    penalties: Vector,
    ratio: Scalar,
    limits: Limits,
    intercept: bool,
    moments: Matrix | None = None,
) -> tuple[Matrix, Solved]:
    """Return the differentiable ``(L, k)`` slopes, and the solver's reports."""
    problem = set_up(data, intercept, moments)

    def step(start: Vector, penalty: Scalar) -> tuple[Vector, tuple[Vector, Solved]]:
        solved = solve(problem, penalty, ratio, limits, start)
        slopes, _ = differentiable(data, solved.b * problem.unit, penalty, ratio)
        return solved.b, (slopes, solved)

    return loops.scan(step, jnp.zeros_like(problem.unit), penalties)[1]


@kernel("count", "form", rows="X y weights")
def _lasso_path(
    X: Matrix,
    y: Vector,
    weights: Vector,
    penalties: Vector | None,
    ratio: Scalar,
    limits: Limits,
    factors: Vector | None,
    count: int,
    form: Form,
) -> LassoPath:
    data, status = center(X, y, weights, form, (penalties, ratio, limits), factors)
    if penalties is None:
        penalties = default_penalties(data, ratio, count)
    slopes, solved = follow(data, penalties, ratio, limits, form.intercept)
    path = LassoPath(
        penalties=penalties,
        coef=data.complete(slopes, form.intercept),
        rss=lax.map(lambda b: data.w @ (data.y - data.X @ b) ** 2, slopes),
        status=status,
        intercept=form.intercept,
        nonzero=jnp.sum(slopes != 0, axis=1, dtype=jnp.int32),
        gap=solved.gap,
        iterations=solved.iterations,
    )
    return nan_if_failed(path, outcome=union(solved.status))
