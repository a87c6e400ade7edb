"""What every linear smoother can do, without forming its n-by-n matrix S."""

from typing import Any, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxreg._base import Array, Indices, Mask, Matrix, Result, Scalar, Vector, epsilon
from jaxreg._numerics import divide, median
from jaxreg._numerics.branching import cpu_or
from jaxreg._numerics.order import to_keys
from jaxreg.solvers.internal import Plan


class Smoothed(Result):
    """S applied to the columns of V, and what the same pass learns about S.

    Attributes:
        values, residuals: ``S V`` and ``(I - S) V``.
        leverage, one_minus_h: the diagonals of S and of ``I - S``.
        defined: rows whose window is not empty.
        ml_det: for a spline, ``ln det(W C)``, with C the covariance of y in its mixed model
            over the error variance.
        reml_det: that plus ``ln det(X' inv(C) X)``, with X the unpenalised columns.
    """

    values: Array
    residuals: Array
    leverage: Vector
    one_minus_h: Vector
    defined: Mask
    status: Scalar
    ml_det: Scalar | None = None
    reml_det: Scalar | None = None


class Operator(Result):
    """A smoother prepared for finite ``x`` and weights ``w``; ``tuned`` sets its parameter.

    Below, ``shift[i, j]`` is how far deleting row j lowers the smooth of V at row i.

    Attributes:
        low, span, unit: the least x, the range and the mean weight. They only rescale the
            arithmetic, so they carry no derivative.
    """

    x: Float[Array, " n"]
    w: Float[Array, " n"]
    low: Scalar
    span: Scalar
    unit: Scalar

    @property
    def order(self) -> int:
        """Polynomials of fewer terms than this pass through S unchanged."""
        raise NotImplementedError

    def bounds(self) -> tuple[Scalar, Scalar]:
        """Return the logs of the smallest and largest parameter that a search tries."""
        raise NotImplementedError

    def plan(self) -> Plan:
        """Say how finely a criterion has to be searched."""
        raise NotImplementedError

    def for_search(self) -> tuple[Self, Indices | None]:
        """Return a twin that is cheaper to retune, and the order in which it takes the rows."""
        return self, None

    def shortcut(self, y: Vector) -> tuple[Scalar, Scalar] | None:
        """Return the residual sum of squares and tr S, if they cost less than a fit does."""
        return None

    def tuned(self, parameter: Scalar) -> Self:
        """Return the smoother at this bandwidth or penalty."""
        raise NotImplementedError

    def apply(self, V: Matrix) -> Smoothed:
        """Smooth the columns of ``V`` (n, c)."""
        mean = self.mean(V)
        smoothed = self._apply(V - mean)
        return smoothed._replace(values=smoothed.values + mean)

    def predict(self, x: Vector, V: Matrix, derivative: int = 0) -> tuple[Matrix, Mask, Scalar]:
        """Return the ``(m, c)`` smooths at new ``x``, where they are defined, and a status."""
        mean = self.mean(V)
        values, defined, status = self._predict(x, V - mean, derivative)
        return values if derivative else values + mean, defined, status

    def mean(self, V: Matrix) -> Matrix:
        """Return the ``(1, c)`` means; S keeps constants, so taking them off only saves digits."""
        w, V = lax.stop_gradient((self.w, V))
        return divide(w @ V, jnp.sum(w))[None]

    def adjoint(self, V: Matrix) -> Matrix:
        """Return ``inv(W) S' W V``."""
        raise NotImplementedError

    def variance(self, x: Vector | None = None) -> Vector:
        """Return the variance of the smooth at ``x``, or at the rows, over the error variance."""
        raise NotImplementedError

    def left_out(self, V: Matrix) -> tuple[Matrix, Mask]:
        """Return ``shift[j, j]`` and the rows whose own fit survives their deletion."""
        raise NotImplementedError

    def deletion_gram(self, V: Matrix, L: Matrix) -> tuple[Array, Array]:
        """Sum ``w[i] L[i] shift[i, j]'`` and ``w[i] shift[i, j] shift[i, j]'`` over i != j."""
        raise NotImplementedError

    def deletion_spread(self, V: Matrix, mix: Matrix, G: Matrix) -> tuple[Vector, Matrix]:
        """Sum ``d ** 2`` and ``d G[j]`` over j != i, where ``d = shift[i, j] @ mix[j]``."""
        raise NotImplementedError

    def _apply(self, V: Matrix) -> Smoothed:
        raise NotImplementedError

    def _predict(self, x: Vector, V: Matrix, derivative: int) -> tuple[Matrix, Mask, Scalar]:
        raise NotImplementedError


class PenalizedOperator(Operator):
    """A penalised least-squares smoother: ``S = P W`` with P symmetric.

    Here ``shift[i, j] = S[i, j] e[j] / (1 - S[j, j])``, so all deletions cost O(n) together.
    """

    def posterior(self, x: Vector | None = None) -> Vector:
        """Return the diagonal of P, the Bayesian variance, at ``x`` or at the rows."""
        raise NotImplementedError

    def squares(self, d: Vector, x: Vector | None = None) -> Vector:
        """Return the sums over j of ``P[i, j] ** 2 d[j]``."""
        raise NotImplementedError

    def adjoint(self, V: Matrix) -> Matrix:
        return self.apply(V).values

    def variance(self, x: Vector | None = None) -> Vector:
        return self.squares(self.w, x)

    def left_out(self, V: Matrix) -> tuple[Matrix, Mask]:
        press, h, deletable = self._press(V)
        return h[:, None] * press, deletable

    def deletion_gram(self, V: Matrix, L: Matrix) -> tuple[Array, Array]:
        press, h, _ = self._press(V)
        cross = self.w[:, None] * (self.adjoint(L) - h[:, None] * L)
        square = self.w * (self.w * self.variance() - h * h)
        return outer(cross, press), outer(square[:, None] * press, press)

    def deletion_spread(self, V: Matrix, mix: Matrix, G: Matrix) -> tuple[Vector, Matrix]:
        press, h, _ = self._press(V)
        size = jnp.sum(press * mix, axis=1)
        moved = size[:, None] * G
        square = self.squares((self.w * size) ** 2) - (h * size) ** 2
        return square, self.apply(moved).values - h[:, None] * moved

    def _press(self, V: Matrix) -> tuple[Matrix, Vector, Mask]:
        smoothed = self.apply(V)
        deletable = smoothed.one_minus_h > 32 * epsilon(V)
        press = divide(smoothed.residuals, jnp.where(deletable, smoothed.one_minus_h, 0)[:, None])
        return press, smoothed.leverage, deletable


def outer(left: Matrix, right: Matrix) -> Array:
    """Return the outer products of matching rows."""
    return left[:, :, None] * right[:, None, :]


def extent(x: Vector, w: Vector) -> tuple[Scalar, Scalar]:
    """Return the least x of positive weight and the range, which is 1 if they are all equal."""
    low = jnp.min(jnp.where(w > 0, x, jnp.inf))
    span = jnp.max(jnp.where(w > 0, x, -jnp.inf)) - low
    return jnp.where(span >= 0, low, 0), jnp.where(span > 0, span, 1)


def base_fields(x: Vector, w: Vector) -> dict[str, Any]:
    """Return the fields that every ``Operator`` has."""
    fixed_x, fixed_w = lax.stop_gradient((x, w))
    low, span = extent(fixed_x, fixed_w)
    unit = divide(jnp.sum(fixed_w), jnp.sum(w > 0, dtype=w.dtype), 1)
    return {"x": x, "w": w, "low": low, "span": span, "unit": unit}


def sorting_order(x: Vector) -> Indices:
    """Return the stable order of finite ``x``."""
    x = lax.stop_gradient(x)
    return cpu_or(_by_halves, jnp.argsort, x) if x.dtype == jnp.float64 else jnp.argsort(x)


def _by_halves(x: Vector) -> Indices:
    """Sort by the low and then by the high half of the bits, each packed with a position.

    On a CPU, XLA sorts one array of integers several times faster than pairs.
    """
    bits = to_keys(x)
    index, half = jnp.arange(len(x), dtype=jnp.int64), 2**32 - 1

    def order(keys: Array) -> Array:
        return lax.sort(keys << 32 | index, is_stable=False) & half

    first = order((bits & half) - 2**31)
    return first[order(bits[first] >> 32)]


def gaps_before(x: Vector, used: Mask) -> Vector:
    """Return each used value's distance from the previous used one in sorted ``x``, else 0."""
    last = lax.cummax(jnp.where(used, jnp.arange(len(x), dtype=jnp.int32), -1))
    previous = jnp.concatenate([jnp.full(1, -1, last.dtype), last[:-1]])
    return jnp.where(used & (previous >= 0), x - x[jnp.maximum(previous, 0)], 0)


def typical_gap(x: Vector, used: Mask, smallest: bool = False) -> tuple[Scalar, Scalar]:
    """Return the finest spacing of the used values of sorted ``x`` that matters, and their count.

    That is the median gap between distinct values, or the mean gap in their densest stretch if
    it is less, as on a geometric ladder. The stretch is a quarter of the values, and shrinks to a
    single gap if they are replicated, or if ``smallest`` is set. The floors keep near ties from
    stretching a search over scales where nothing happens.
    """
    gaps = gaps_before(x, used)
    place = jnp.cumsum(gaps > 0, dtype=jnp.int32)
    count, span = place[-1].astype(x.dtype), jnp.sum(gaps)
    middle = jnp.maximum(median(gaps, gaps > 0), 1e-4 * divide(span, count))

    share = divide(count + 1, jnp.sum(used, dtype=x.dtype))
    width = jnp.maximum(count * share**4 / 4 * (not smallest), 1).astype(jnp.int32)
    first = (gaps > 0) | (jnp.arange(len(x)) == jnp.argmax(used))
    distinct = jnp.zeros_like(x).at[jnp.where(first, place, len(x))].set(x, mode="drop")
    ends = jnp.arange(len(x), dtype=jnp.int32) + width
    lengths = jnp.where(ends <= place[-1], distinct[jnp.minimum(ends, len(x) - 1)] - distinct, span)
    densest = jnp.maximum(jnp.min(lengths) / width.astype(x.dtype), epsilon(x) ** (2 / 3) * span)
    # Random x are somewhat denser in places too, which is no reason to search further. Replicates
    # are: they can show that the curve should all but pass through their means.
    slack = 0.2 if smallest else 2 * jnp.maximum(share**4, 0.1)
    return jnp.where(count > 0, jnp.minimum(middle, slack * densest), 1), count + 1


def finite_x(x: Vector, w: Vector) -> Vector:
    """Move unknown x, which belong to rows of no weight, onto a row that has some.

    So too those far enough out to overflow, such as a code for a missing value.
    """
    known = jnp.isfinite(x)
    low, span = extent(lax.stop_gradient(jnp.where(known, x, 0)), jnp.where(known, w, 0))
    return jnp.where(
        known & (jnp.abs(x - low) * epsilon(x) ** 0.5 <= span), x, lax.stop_gradient(low)
    )


def placed(operator: Operator, x: Vector) -> Vector:
    """Move unknown new ``x`` onto a row, so that they spoil no flag or derivative."""
    return jnp.where(jnp.isfinite(x), x, operator.low)
