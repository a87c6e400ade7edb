"""The elastic-net problem in units where every column has length 1, and its optimality.

The solvers minimise ``|y - Z b|^2 / 2 + l1 . |b| + l2 . b^2 / 2``. The user's one penalty
becomes a weight for each column, so the answer is that of the raw problem, but the columns'
units have no bearing on convergence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxreg._core import Array, Mask, Matrix, Scalar, Vector, divide, epsilon
from jaxreg._core.branching import only_if
from jaxreg.linalg import _lapack as lapack
from jaxreg.penalized._shared import Centered
from jaxreg.solvers._implicit import implicit

FEW_COLUMNS = 32
"""Up to this many, products with the Gram matrix are written out."""


class Problem(NamedTuple):
    """Data for the solvers, without derivatives.

    Attributes:
        columns, y: X', which is ``(k, n)``, and y: centred, and times the roots of weights
            that sum to 1.
        unit: one over each column's length, or 0; Z is ``X * unit``, and slopes ``b * unit``.
        moments: ``X'X``, or an empty matrix for wide data, where products with X are cheaper.
        gram: likewise ``Z'Z``.
        cross, total: ``Z'y`` and ``y'y``.
        curvature: a diagonal that is no less than ``Z'Z``.
        rank: the most columns that the rows could determine.
    """

    columns: Matrix
    y: Vector
    unit: Vector
    moments: Matrix
    gram: Matrix
    cross: Vector
    total: Scalar
    curvature: Vector
    rank: Scalar

    @property
    def wide(self) -> bool:
        """Whether there is no Gram matrix."""
        return self.gram.size == 0

    def penalties(self, penalty: Scalar, ratio: Scalar) -> tuple[Vector, Vector]:
        """Return ``l1`` and ``l2``."""
        return penalty * ratio * self.unit, penalty * (1 - ratio) * self.unit * self.unit

    def fitted(self, b: Array) -> Array:
        """Return ``Z b``, for each row of ``b`` if it has several."""
        return (b * jnp.broadcast_to(self.unit, b.shape)) @ self.columns

    def times_gram(self, b: Vector) -> Vector:
        """Return ``Z'Z b``."""
        return (self.columns @ self.fitted(b)) * self.unit if self.wide else product(self.gram, b)

    def descent(self, b: Vector, l2: Vector) -> tuple[Vector, Scalar]:
        """Return minus the smooth part's gradient, and the RSS, from the residuals themselves."""
        residuals = self.y - self.fitted(b)
        return (self.columns @ residuals) * self.unit - l2 * b, residuals @ residuals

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
        pull = jnp.abs(descent) - noise
        shrink = jnp.min(jnp.where(pull > l1, l1 / pull, 1))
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
            hessian = jnp.where(active[:, None] & active[None], self.gram, 0)
            hessian += jnp.diag(jnp.where(active, l2 + ridge, 1))
            factor = lapack.cholesky(hessian)
            singular = ~(jnp.min(jnp.diagonal(factor)) ** 2 > 8 * ridge)
            return lambda v: lapack.solve_cholesky(factor, jnp.where(active, v, 0)), singular

        # Work in the span of the n rows; across it the Hessian is diagonal.
        scale = jnp.where(active, lax.rsqrt(l2 + ridge), 0)
        q, r = _sparse_qr(self.columns, self.unit * scale)
        factor = lapack.cholesky(r @ r.T + jnp.eye(len(r), dtype=r.dtype))

        def solve(v: Vector) -> Vector:
            within = (scale * v) @ q
            across = scale * v - q @ within
            # The part within the span is about to shrink a great deal, so none may stay here.
            return scale * (across + q @ (lapack.solve_cholesky(factor, within) - across @ q))

        return solve, jnp.sum(active & (l2 <= ridge)) > self.rank


def _sparse_qr(columns: Matrix, factors: Vector) -> tuple[Matrix, Matrix]:
    """Return the QR of ``factors[:, None] * columns``, at the cost of the rows that are not 0."""
    k, n = columns.shape

    def whole() -> tuple[Matrix, Matrix]:
        return lapack.qr(columns * factors[:, None])

    # A LASSO seldom has many more active columns than there are rows; an elastic net may.
    room = n + n // 2
    if k < 2 * room:
        return whole()
    (active,) = jnp.nonzero(factors, size=room, fill_value=k)
    chosen, factor = (a.at[active].get(mode="fill", fill_value=0) for a in (columns, factors))
    q, r = lapack.qr(chosen * factor[:, None])
    few = jnp.zeros_like(columns).at[active].set(q, mode="drop"), r
    return only_if(jnp.count_nonzero(factors) > room, whole, few)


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
    X, y, w = lax.stop_gradient(data[:3])
    share = jnp.sqrt(divide(w, jnp.sum(w)))
    columns, y = X.T * share[None], share * y
    if is_wide(*X.shape):
        unit = divide(1, jnp.linalg.norm(columns, axis=1))
        moments = gram = jnp.zeros((0, 0), X.dtype)
        rows = (columns * unit[:, None]).T @ (columns * unit[:, None])
        bound = jnp.minimum(jnp.linalg.norm(rows), jnp.max(jnp.sum(jnp.abs(rows), axis=1)))
        curvature = jnp.full_like(unit, bound)
    else:
        moments = jnp.einsum("in,jn->ij", columns, columns) if moments is None else moments
        unit = divide(1, jnp.sqrt(jnp.diagonal(moments)))
        gram = moments * unit[:, None] * unit[None]
        curvature = jnp.sum(jnp.abs(gram), axis=1)
    rank = jnp.sum(w > 0, dtype=jnp.int32) - intercept
    return Problem(
        columns,
        y,
        unit,
        moments,
        gram,
        (columns @ y) * unit,
        y @ y,
        jnp.maximum(curvature, 1),
        rank,
    )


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
        active = (signs != 0) | ((stated * ratio == 0) & (variance > 0))
        kept = jnp.where(active, slopes, 0)
        e = data.y - data.X @ kept
        descent = (share * e) @ data.X - penalty * (1 - ratio) * kept
        # This is 0, but keeps the Jacobian regular when active columns are dependent.
        anchor = 16 * epsilon(e) * variance * (slopes - lax.stop_gradient(slopes))
        optimal = jnp.where(active, descent - penalty * ratio * signs - anchor, slopes)
        if pin is None:
            return optimal, penalty - stated
        return optimal, pin(Point(kept, penalty, ratio, descent, data.w @ (e * e)), known)

    given = data, jnp.sign(lax.stop_gradient(slopes)), penalty, ratio, known
    return implicit(condition, (slopes, penalty), given)


def penalty_term(slopes: Vector, ratio: Scalar) -> Scalar:
    """Return what the penalty multiplies."""
    signs = jnp.sign(lax.stop_gradient(slopes))
    return ratio * (signs @ slopes) + (1 - ratio) * (slopes @ slopes) / 2
