"""The exact LASSO path, and the step from one breakpoint to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Data, Matrix, Scalar, Status, Vector, epsilon, flag, nan_if_failed
from jaxreg._inputs import as_count, as_setting, estimator
from jaxreg._numerics import divide, loops, nan_unless
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import lapack
from jaxreg.penalized._lasso_problem import Point, Problem, differentiable, set_up
from jaxreg.penalized._shared import Form, Path, as_data, center

_REFINEMENTS = 3


class LassoHomotopy(Path):
    """The result of ``lasso_homotopy``: ``penalties`` are the knots, largest first.

    Attributes:
        count: the number of knots; later entries repeat the last.
    """

    shown_fields = ("count", "penalties", "coef")

    count: Scalar

    def at(self, penalty: Data) -> Array:
        """Return the ``(p,)`` coefficients at a penalty, or ``(m, p)`` at ``(m,)`` of them."""
        ndim = 1 if isinstance(penalty, list | tuple) else min(jnp.ndim(penalty), 1)
        penalty = as_setting("penalty", penalty, self.coef.dtype, at_least=0, ndim=ndim)
        return _interpolate(self.penalties, self.coef, penalty)

    def explain(self, flag: Status) -> str | None:
        if flag is Status.NOT_CONVERGED:
            return f"the path stops at penalty {self.penalties[-1]:.3g}; raise max_knots"
        return None


@estimator
def lasso_homotopy(
    X: Data,
    y: Data,
    *,
    weights: Data | None = None,
    intercept: bool = True,
    standardize: bool = False,
    max_knots: int | None = None,
) -> LassoHomotopy:
    """Compute the whole path of ``lasso``, which is linear in the penalty between knots.

    At each knot one column enters or leaves. The path runs from the penalty at which every
    slope is 0 down to 0, where it reaches least squares, or the interpolant of least L1 norm. See
    Efron, Hastie, Johnstone and Tibshirani (2004).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[:, 0]``.
        standardize: whether to penalise the slopes of columns scaled to unit variance.
        max_knots: the length of the result; by default ``4 * min(n, k) + 8``.

    >>> path = jaxreg.lasso_homotopy(*jaxreg.datasets.stackloss())
    >>> print(path.penalties[: path.count].round(2))
    [81.68 ...  0.  ]
    """
    X, y, w = as_data(X, y, weights)
    count = 4 * min(X.shape) + 8 if max_knots is None else as_count("max_knots", max_knots, 2)
    return _lasso_homotopy(X, y, w, count, Form(bool(intercept), bool(standardize)))


class Knot(NamedTuple):
    """A solution on a homotopy, in the problem's units.

    Attributes:
        signs: those of the active columns on the segment that starts here, else 0.
        descent: minus the smooth part's gradient.
        level: the L1 penalty.
        column: the one that enters or leaves here; -1 at the homotopy's end.
        singular: whether the last segment's columns were dependent to rounding.
    """

    b: Vector
    signs: Vector
    descent: Vector
    level: Scalar
    column: Scalar
    singular: Scalar


class End(NamedTuple):
    """The solution at the far end of a segment, with the signs of its start.

    Attributes:
        noise: the rounding error of ``b`` in an active column, and of ``descent`` in the others.
    """

    b: Vector
    descent: Vector
    noise: Array
    singular: Scalar


def end_by_newton(problem: Problem, l1: Vector, l2: Vector, signs: Vector) -> End:
    """Solve from the Gram matrix, which is cheap to update but squares the condition."""
    solver, singular = problem.newton(signs != 0, l2)

    def refine(_: Array, state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        b, descent = state
        b = b + solver(descent - l1 * signs)
        return b, problem.descent(b, l2)[0]

    b, descent = loops.fori_loop(0, _REFINEMENTS, refine, (jnp.zeros_like(l1), problem.cross))
    return End(b, descent, 4 * problem.noise(b), singular)


def _end_by_qr(table: Matrix, signs: Vector) -> End:
    """Solve least squares on the active columns of ``table = [Z y]``, squaring nothing.

    The path ends at a penalty of 0, where even the raw powers of one variable must be told apart.
    """
    size, k, eps = min(len(table), len(signs)), len(signs), epsilon(table)
    (active,) = jnp.nonzero(signs, size=size, fill_value=k)
    used = active < k
    q, r = lapack.qr(table[:, :-1].at[:, active].get(mode="fill", fill_value=0))
    q, r = q * used[None], r + jnp.diag(~used).astype(r.dtype)
    within = q.T @ table
    rest, coef = table - q @ within, lapack.substitute(r, within, lower=False)
    b = jnp.zeros_like(signs).at[active].set(coef[:, -1], mode="drop")
    # What is left of a column, or of y, is uncertain in proportion to its coefficients.
    norms = jnp.linalg.norm(rest, axis=0)
    errors = 8 * eps * (jnp.linalg.norm(table, axis=0) + jnp.sum(jnp.abs(coef), axis=0))
    noise = errors[:-1] * (norms[-1] + errors[-1]) + norms[:-1] * errors[-1]
    singular = ~(jnp.min(jnp.abs(jnp.diagonal(r))) > eps ** (2 / 3))
    return End(b, rest[:, -1] @ rest[:, :-1], jnp.where(signs != 0, errors[-1], noise), singular)


def next_knot(problem: Problem, level: Scalar, end: End, knot: Knot) -> Knot:
    """Move towards ``end``, the solution at L1 penalty ``level``, up to the next event.

    With its signs fixed, the solution moves on a straight line, whether the penalty changes or
    one row's weight. So solve at the far end with those signs, and go back to where the first
    optimality condition fails. Measuring from the far end keeps the digits of small penalties.
    """
    active, l1 = knot.signs != 0, level * problem.unit
    b, descent, noise, singular = end
    side = jnp.where(active, knot.signs, jnp.sign(descent))
    overshoot = jnp.where(active, -side * b, jnp.abs(descent) - l1)
    margin = jnp.where(active, side * knot.b, knot.level * problem.unit - side * knot.descent)
    # A column in the span of the active ones overshoots by rounding alone, and stays out.
    fails = overshoot > noise
    left = jnp.where(fails, overshoot / (overshoot + jnp.maximum(margin, 0)), 0)
    column = jnp.where(jnp.any(fails), jnp.argmax(left), -1).astype(jnp.int32)
    share, event = jnp.max(left), jnp.arange(len(b)) == column
    b = b + share * (knot.b - b)
    return Knot(
        b=jnp.where(event | (side * b <= epsilon(b) * jnp.sqrt(problem.total)), 0, b),
        signs=jnp.where(event, side - knot.signs, knot.signs),
        descent=descent + share * (knot.descent - descent),
        level=level + share * (knot.level - level),
        column=column,
        singular=singular,
    )


@kernel("max_knots", "form")
def _lasso_homotopy(
    X: Matrix, y: Vector, weights: Vector, max_knots: int, form: Form
) -> LassoHomotopy:
    data, status = center(X, y, weights, form)
    problem = set_up(data, form.intercept)
    zeros, zero = jnp.zeros_like(problem.unit), jnp.zeros_like(problem.total)
    table = jnp.column_stack([problem.design, problem.y])
    table = lapack.triangle(table) if len(table) > table.shape[1] else table

    def record(state: tuple[Knot, Knot, Scalar]) -> tuple[Knot, Knot, Scalar]:
        knot, knots, count = state
        knot = next_knot(problem, zero, _end_by_qr(table, knot.signs), knot)
        return knot, jax.tree.map(lambda a, new: a.at[count].set(new), knots, knot), count + 1

    top = jnp.max(jnp.abs(divide(problem.cross, problem.unit)))
    first = Knot(
        b=zeros,
        signs=zeros,
        descent=problem.cross,
        level=top,
        column=jnp.int32(0),
        singular=jnp.asarray(False),
    )
    blank = jax.tree.map(lambda a: jnp.zeros((max_knots, *a.shape), a.dtype), first)
    last, knots, count = loops.iterate(
        lambda state: (state.knot.column >= 0) & (state.count < max_knots),
        record,
        knot=first,
        knots=blank,
        count=jnp.int32(0),
    )
    knots = jax.tree.map(lambda a: a[jnp.minimum(jnp.arange(max_knots), count - 1)], knots)

    def pin(point: Point, known: tuple[Scalar, Scalar]) -> Scalar:
        column, side = known
        return jnp.where(column < 0, 0, side * point.descent[column]) - point.penalty

    def finish(knot: Knot) -> tuple[Vector, Scalar]:
        known = knot.column, jnp.sign(knot.descent[knot.column])
        return differentiable(data, knot.b * problem.unit, knot.level, zero + 1, pin, known)

    slopes, penalties = lax.map(finish, knots)
    ill = jnp.any(knots.singular) | ~jnp.all(jnp.isfinite(knots.descent))
    path = LassoHomotopy(
        penalties=penalties,
        coef=data.complete(slopes, form.intercept),
        rss=lax.map(lambda b: data.w @ (data.y - data.X @ b) ** 2, slopes),
        status=status
        | flag(last.column >= 0, Status.NOT_CONVERGED)
        | flag(ill, Status.ILL_CONDITIONED),
        intercept=form.intercept,
        count=count,
    )
    return nan_if_failed(path)


@kernel()
def _interpolate(penalties: Array, coef: Array, wanted: Array) -> Array:
    def one(penalties: Vector, coef: Matrix, penalty: Scalar) -> Vector:
        below = jnp.sum(penalties > penalty)
        above = jnp.maximum(below - 1, 0)
        share = divide(penalty - penalties[below], penalties[above] - penalties[below])
        return nan_unless(
            penalty >= penalties[-1], coef[below] + share * (coef[above] - coef[below])
        )

    def path(penalties: Vector, coef: Matrix) -> Array:
        return jax.vmap(one, (None, None, 0))(penalties, coef, wanted.ravel())

    values = jnp.vectorize(path, signature="(l),(l,p)->(m,p)")(penalties, coef)
    return values if wanted.ndim else values[..., 0, :]
