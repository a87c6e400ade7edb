"""The elastic-net problem in units where every column has length 1, and its optimality.

The solvers minimise ``|y - Z b|^2 / 2 + l1 . |b| + l2 . b^2 / 2``. The user's one penalty
becomes a weight for each column, so the answer is that of the raw problem, but the columns'
units have no bearing on convergence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Indices, Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide
from jaxreg._numerics.branching import only_if
from jaxreg.linalg.internal import lapack
from jaxreg.penalized._shared import Centered, times_factors
from jaxreg.solvers import implicit

FEW_COLUMNS = 32
"""Up to this many, products with the Gram matrix are written out."""


class Problem(NamedTuple):
    """Data for the solvers, without derivatives.

    Attributes:
        share: the roots of weights that sum to 1.
        table, y: X' and y, centred, and times ``share``. A wide X is kept as it is, ``(n, k)``.
        unit: one over each column's length, or 0; Z is ``X * unit``, and slopes ``b * unit``.
        moments: ``X'X``, or an empty matrix for wide data, where products with X are cheaper.
        gram: likewise ``Z'Z``.
        cross, total: ``Z'y`` and ``y'y``.
        curvature: a diagonal that is no less than ``Z'Z``; for wide data, only about its size.
        rank: the most columns that the rows could determine.
        factors: the multiples of each slope's penalty, or None.
    """

    share: Vector
    table: Matrix
    y: Vector
    unit: Vector
    moments: Matrix
    gram: Matrix
    cross: Vector
    total: Scalar
    curvature: Vector
    rank: Scalar
    factors: Vector | None

    @property
    def wide(self) -> bool:
        """Whether there is no Gram matrix."""
        return self.gram.size == 0

    @property
    def design(self) -> Matrix:
        """``(n, k)`` the matrix Z."""
        return (self.table * self.share[:, None] if self.wide else self.table.T) * self.unit[None]

    def penalties(self, penalty: Scalar, ratio: Scalar) -> tuple[Vector, Vector]:
        """Return ``l1`` and ``l2``."""
        penalty = times_factors(penalty, self.factors)
        return penalty * ratio * self.unit, penalty * (1 - ratio) * self.unit * self.unit

    def fitted(self, b: Array) -> Array:
        """Return ``Z b``, for each row of ``b`` if it has several."""
        slopes = b * jnp.broadcast_to(self.unit, b.shape)
        return (self.table @ slopes.T).T * self.share if self.wide else slopes @ self.table

    def correlate(self, v: Vector) -> Vector:
        """Return ``Z'v``."""
        return _correlate(self.table, self.share, self.unit, v, wide=self.wide)

    def times_gram(self, b: Vector) -> Vector:
        """Return ``Z'Z b``."""
        return self.correlate(self.fitted(b)) if self.wide else product(self.gram, b)

    def descent(self, b: Vector, l2: Vector) -> tuple[Vector, Scalar]:
        """Return minus the smooth part's gradient, and the RSS, from the residuals themselves."""
        residuals = self.y - self.fitted(b)
        return self.correlate(residuals) - l2 * b, residuals @ residuals

    def noise(self, b: Vector) -> Scalar:
        """Return the rounding error of a gradient at ``b``."""
        return 4 * epsilon(b) * (jnp.sqrt(self.total) + jnp.sum(jnp.abs(b)))

    def gap(self, b: Vector, descent: Vector, rss: Scalar, l1: Vector, l2: Vector) -> Scalar:
        """Bound the duality gap over the objective, not counting the gradient's rounding.

        The dual point is the residual, shrunk until it is feasible. The gap's terms are taken
        at their absolute values. None can then hide another, so the coefficients' error is of
        the order of the bound, not of its square root.
        """
        noise, size = self.noise(b), jnp.abs(b)
        correlation = jnp.abs(descent) - noise
        shrink = jnp.min(jnp.where(correlation > l1, l1 / correlation, 1))
        slack = jnp.maximum(jnp.abs(size * l1 - b * descent) - size * noise, 0)
        slack = jnp.sum(slack + (1 - shrink) * size * jnp.abs(descent))
        squares = jnp.maximum(rss, 4 * epsilon(b) * self.total) + jnp.sum(l2 * b * b)
        return divide(slack + (1 - shrink) ** 2 * squares / 2, squares / 2 + jnp.sum(l1 * size))

    def newton(self, active: Mask, l2: Vector) -> tuple[Callable[[Vector], Vector], Scalar]:
        """Factorise the Hessian of the active columns; return its solver and if it is singular.

        A ridge at rounding level keeps the factorisation alive. With dependent columns the
        solution is then a long step along their null space, which ends at a coefficient of 0.
        """
        eps, count = epsilon(l2), jnp.sum(active, dtype=l2.dtype)
        ridge = 4 * eps * jnp.clip(count, 1, jnp.max(self.curvature))
        if not self.wide:
            factor = _factorize(self.gram, active, l2 + ridge)
            singular = ~(jnp.min(jnp.diagonal(factor)) ** 2 > 8 * ridge)
            return lambda v: lapack.solve_cholesky(factor, jnp.where(active, v, 0)), singular

        # A LASSO seldom has many more active columns than there are rows; an elastic net may.
        size = min(len(self.y) * 5 // 4 + 1, len(active))
        chosen = foremost(jnp.where(active, 0, -jnp.inf), size)[1]
        part = self.restrict(chosen)
        many = count > len(chosen)
        factor = _factorize(part.gram, chosen < len(active), take(l2, chosen) + ridge)

        def solve(v: Vector) -> Vector:
            found = lapack.solve_cholesky(factor, take(v, chosen))
            found = jnp.zeros_like(v).at[chosen].set(found, mode="drop")
            return only_if(many, lambda: self._solve_in_rows(active, l2 + ridge, v), found)

        return solve, jnp.sum(active & (l2 <= ridge)) > self.rank

    def restrict(self, chosen: Indices) -> "Problem":
        """Return the problem on these columns; a place that is out of range gives one of zeros."""
        columns = (
            self.table.at[:, chosen].get(mode="fill", fill_value=0).T
            * take(self.unit, chosen)[:, None]
        )
        columns *= self.share[None]
        gram = columns @ columns.T
        return self._replace(
            table=columns,
            unit=jnp.ones_like(gram[0]),
            moments=gram,
            gram=gram,
            cross=take(self.cross, chosen),
            curvature=jnp.maximum(jnp.sum(jnp.abs(gram), axis=1), 1),
        )

    def _solve_in_rows(self, active: Mask, l2: Vector, v: Vector) -> Vector:
        """Work in the span of the n rows; across it the Hessian is diagonal."""
        scale = jnp.where(active, lax.rsqrt(l2), 0)
        q, r = lapack.qr(self.design.T * scale[:, None])
        factor = lapack.cholesky(r @ r.T + jnp.eye(len(r), dtype=r.dtype))
        within = (scale * v) @ q
        across = scale * v - q @ within
        # The part within the span is about to shrink a great deal, so none may stay here.
        return scale * (across + q @ (lapack.solve_cholesky(factor, within) - across @ q))


def _correlate(table: Matrix, share: Vector, unit: Vector, v: Vector, *, wide: bool) -> Vector:
    return ((share * v) @ table if wide else table @ v) * unit


def foremost(priority: Vector, count: int) -> tuple[Vector, Indices]:
    """Return the ``count`` highest priorities and their places, which for -inf are out of range.

    They only guide the search, so they are compared in float32, for which XLA needs no sort.
    """
    highest, places = lax.top_k(priority.astype(jnp.float32), count)
    return highest, jnp.where(highest > -jnp.inf, places, len(priority))


def take(values: Array, places: Indices) -> Array:
    """Index the first axis, with 0 for a place that is out of range."""
    return values.at[places].get(mode="fill", fill_value=0)


def _factorize(gram: Matrix, active: Mask, l2: Vector) -> Matrix:
    hessian = jnp.where(active[:, None] & active[None], gram, 0)
    return lapack.cholesky(hessian + jnp.diag(jnp.where(active, l2, 1)))


def product(symmetric: Matrix, v: Vector) -> Vector:
    """Multiply. Written out, a small product fuses with its neighbours into one loop."""
    if len(v) > FEW_COLUMNS:
        return symmetric @ v
    return sum((symmetric[j] * v[j] for j in range(1, len(v))), symmetric[0] * v[0])


def is_wide(n: int, k: int) -> bool:
    """Tell whether a Gram matrix would cost more than it saves."""
    return k > max(2 * n, 32)


def set_up(data: Centered, intercept: bool, moments: Matrix | None = None) -> Problem:
    """Set up the problem, in O(n k) if ``moments`` is known."""
    X, y, w = lax.stop_gradient((data.X, data.y, data.w))
    share = jnp.sqrt(divide(w, jnp.sum(w)))
    y = share * y
    if is_wide(*X.shape):
        table, unit = X, divide(1, jnp.sqrt(jnp.sum((share[:, None] * X) ** 2, axis=0)))
        moments = gram = jnp.zeros((0, 0), X.dtype)
        curvature = jnp.full_like(unit, len(y))
    else:
        table = X.T * share[None]
        moments = jnp.einsum("in,jn->ij", table, table) if moments is None else moments
        unit = divide(1, jnp.sqrt(jnp.diagonal(moments)))
        gram = moments * unit[:, None] * unit[None]
        curvature = jnp.maximum(jnp.sum(jnp.abs(gram), axis=1), 1)
    rank = jnp.sum(w > 0, dtype=jnp.int32) - intercept
    cross = _correlate(table, share, unit, y, wide=gram.size == 0)
    factors = lax.stop_gradient(data.factors)
    return Problem(share, table, y, unit, moments, gram, cross, y @ y, curvature, rank, factors)


def largest_penalty(data: Centered, ratio: Scalar) -> Scalar:
    """Return the least penalty at which every slope is 0."""
    return jnp.max(jnp.abs((divide(data.w, jnp.sum(data.w)) * data.y) @ data.X)) / ratio


class Point(NamedTuple):
    """A solution in the user's units, with the terms of its optimality condition."""

    slopes: Vector
    penalty: Scalar
    ratio: Scalar
    descent: Vector
    rss: Scalar


def differentiable(
    data: Centered,
    slopes: Vector,
    penalty: Scalar,
    ratio: Scalar,
    pin: Callable[[Point, Any], Scalar] | None = None,
    known: Any = None,
) -> tuple[Vector, Scalar]:
    """Give the slopes and the penalty their derivatives, with the signs held fixed.

    If the data determine the penalty, ``pin(point, known) = 0`` is the equation that does.
    """

    def condition(unknown: tuple[Vector, Scalar], given: tuple) -> tuple[Vector, Scalar]:
        (slopes, penalty), (data, signs, stated, ratio, known) = unknown, given
        share = divide(data.w, jnp.sum(data.w))
        variance = lax.stop_gradient(share @ data.X**2)
        free = times_factors(stated * ratio, data.factors) == 0
        active, each = (signs != 0) | (free & (variance > 0)), times_factors(penalty, data.factors)
        kept = jnp.where(active, slopes, 0)
        # The other slopes are 0 too. Unmasked, the Jacobian's X'X serves a batch of responses.
        e = data.y - data.X @ slopes
        descent = (share * e) @ data.X - each * (1 - ratio) * kept
        # This is 0, but keeps the Jacobian regular when active columns are dependent.
        anchor = 16 * epsilon(e) * variance * (slopes - lax.stop_gradient(slopes))
        optimal = jnp.where(active, descent - each * ratio * signs - anchor, slopes)
        if pin is None:
            return optimal, penalty - stated
        return optimal, pin(Point(kept, penalty, ratio, descent, data.w @ (e * e)), known)

    given = data, jnp.sign(lax.stop_gradient(slopes)), penalty, ratio, known
    return implicit(condition, (slopes, penalty), given)


def penalty_term(slopes: Vector, ratio: Scalar, factors: Vector | None = None) -> Scalar:
    """Return what the penalty multiplies."""
    signs, pulled = jnp.sign(lax.stop_gradient(slopes)), times_factors(slopes, factors)
    return ratio * (signs @ pulled) + (1 - ratio) * (slopes @ pulled) / 2
