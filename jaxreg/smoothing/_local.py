"""Local polynomials, through the orthogonal polynomials of each window.

A window is a few numbers: the three-term recurrence of the polynomials that are orthogonal under
its kernel weights. Any entry of S follows from them, so no pass keeps more than a block of rows,
and no moment matrix squares the condition of a lopsided window.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Mask, Matrix, Scalar, Status, Vector, epsilon, flag, static
from jaxreg._numerics import divide
from jaxreg._numerics.sums import add
from jaxreg.smoothing._kernels import in_blocks, search_plan, weigh
from jaxreg.smoothing._operator import (
    Operator,
    Smoothed,
    extent,
    sorting_order,
    typical_gap,
)
from jaxreg.solvers.internal import Plan


class Windows(NamedTuple):
    """One local fit per target; every array is a column, to broadcast against the data.

    With ``u = (x - target - anchor) / ruler``, the polynomials are ``p[0] = 1`` and
    ``p[k + 1] = (u - alpha[k]) p[k] - beta[k] p[k - 1]``. ``inverse[k]`` is one over the squared
    norm of ``p[k]``, or 0 for a degree that the window cannot support.
    """

    target: Matrix
    anchor: Matrix
    alpha: tuple[Matrix, ...]
    beta: tuple[Matrix, ...]
    inverse: tuple[Matrix, ...]
    skip: Array | None = None
    """The row that each window leaves out."""
    ranges: Any = None
    """Where a ``MovingOperator`` finds each window's rows."""

    def polynomials(self, u: Array) -> list[Array]:
        values = [jnp.zeros_like(u), jnp.ones_like(u)]
        for alpha, beta in zip(self.alpha, self.beta, strict=True):
            values.append((u - alpha) * values[-1] - beta * values[-2])
        return values[1:]

    def supports(self, degree: int) -> Mask:
        return self.inverse[degree][:, 0] > 0


class LocalOperator(Operator):
    """A local polynomial smoother."""

    degree: int = static()
    kernel: str = static()
    bandwidth: Scalar | None = None
    windows: Windows | None = None

    @property
    def order(self) -> int:
        return self.degree + 1

    def bounds(self) -> tuple[Scalar, Scalar]:
        order = sorting_order(self.x)
        gap, _ = typical_gap(self.x[order], self.w[order] > 0)
        # From a window that just holds enough rows for the degree, to one that is all but flat.
        least_gaps = self.order * (0.5 if self.kernel == "gaussian" else 1.25)
        return jnp.log(least_gaps * gap), jnp.log(8 * extent(self.x, self.w)[1])

    def plan(self) -> Plan:
        return search_plan(self.kernel, self.x.dtype)

    def tuned(self, parameter: Scalar) -> Self:
        tuned = self._replace(bandwidth=parameter)
        return tuned._replace(windows=tuned._open(None))

    def adjoint(self, V: Matrix) -> Matrix:
        def block(rows: tuple) -> tuple[None, Matrix]:
            windows, values = rows
            return None, values.T @ self._rows(windows)

        total = in_blocks(block, (self.windows, self._share[:, None] * V), len(self.x))[1]
        return total.T

    def variance(self, x: Vector | None = None) -> Vector:
        assert self.windows is not None
        return self._squares(self.windows if x is None else self._open(x)) / self.unit

    def left_out(self, V: Matrix) -> tuple[Matrix, Mask]:
        # An isolated row has 1 - S[j, j] below rounding, so its window is refitted without it.
        V = V - self.mean(V)
        windows = self._open(None, leave_out=True)
        without = self._evaluate(windows, V, 0)[0]
        return self._apply(V).values - without, windows.supports(self.degree)

    def own_weight(self) -> Vector:
        """Return the diagonal of S, for rows of the mean weight."""
        windows = self.windows
        assert windows is not None
        own = windows.polynomials(-windows.anchor / self._ruler)
        return add(p * p * i for p, i in zip(own, windows.inverse, strict=True))[:, 0]

    def deletion_gram(self, V: Matrix, L: Matrix) -> tuple[Array, Array]:
        V = V - self.mean(V)

        def block(rows: tuple) -> tuple[None, tuple[Array, Array]]:
            windows, index, w, left = rows
            shift = self._shifts(windows, index, V)
            weighted = w[None, :, None] * shift
            if len(shift) > 4:
                square = jnp.einsum("cij,dij->jcd", weighted, shift)
            else:
                square = jnp.moveaxis(jnp.sum(weighted[:, None] * shift[None], axis=2), 2, 0)
            return None, (jnp.einsum("il,cij->jlc", w[:, None] * left, shift), square)

        return in_blocks(block, (self.windows, self._index, self.w, L), V.size)[1]

    def deletion_spread(self, V: Matrix, mix: Matrix, G: Matrix) -> tuple[Vector, Matrix]:
        V = V - self.mean(V)

        def block(rows: tuple) -> tuple[tuple[Vector, Matrix], None]:
            windows, index = rows
            moved = jnp.sum(self._shifts(windows, index, V) * mix.T[:, None], axis=0)
            return (jnp.sum(moved * moved, axis=1), moved @ G), None

        return in_blocks(block, (self.windows, self._index), V.size)[0]

    def _apply(self, V: Matrix) -> Smoothed:
        windows = self.windows
        assert windows is not None
        values, defined, status = self._evaluate(windows, V, 0)
        h = self._share * self.own_weight()
        return Smoothed(
            values=values,
            residuals=V - values,
            leverage=h,
            one_minus_h=1 - h,
            defined=defined,
            status=status,
        )

    def _predict(self, x: Vector, V: Matrix, derivative: int) -> tuple[Matrix, Mask, Scalar]:
        return self._evaluate(self._open(x), V, derivative)

    def _evaluate(
        self, windows: Windows, V: Matrix, derivative: int
    ) -> tuple[Matrix, Mask, Scalar]:
        values = self._smooth(windows, self._share[:, None] * V, derivative)
        status = flag(~jnp.all(windows.supports(self.degree)), Status.DEGENERATE)
        return values, windows.supports(derivative), status

    def _smooth(self, windows: Windows, U: Matrix, derivative: int) -> Matrix:
        return self._by_target(lambda part: self._rows(part, derivative) @ U, windows)

    def _squares(self, windows: Windows) -> Vector:
        return self._by_target(lambda part: self._rows(part) ** 2 @ self._share, windows)

    def _by_target(self, fn: Callable[[Any], Any], targets: Any) -> Any:
        return in_blocks(lambda part: (fn(part), None), targets, len(self.x))[0]

    @property
    def _share(self) -> Vector:
        return self.w / self.unit

    @property
    def _ruler(self) -> Scalar:
        assert self.bandwidth is not None
        return jnp.minimum(lax.stop_gradient(self.bandwidth), self.span)

    @property
    def _index(self) -> Array:
        return jnp.arange(len(self.x), dtype=jnp.int32)

    def _others(self, index: Array, pairs: Matrix) -> Matrix:
        return jnp.where(index[:, None] == self._index[None], 0, pairs)

    def _pairs(self, target: Matrix, skip: Array | None) -> tuple[Matrix, Matrix]:
        assert self.bandwidth is not None
        distance = self.x[None] - target
        k = weigh(self.kernel, distance, self.bandwidth)
        return distance, k if skip is None else self._others(skip, k)

    def _targets(self, x: Vector | None, leave_out: bool) -> tuple[Matrix, Array | None]:
        return (self.x if x is None else x)[:, None], self._index if leave_out else None

    def _open(self, x: Vector | None, leave_out: bool = False) -> Windows:
        """Return the window of each ``x``, or else of each row."""
        return self._by_target(self._stieltjes, self._targets(x, leave_out))

    def _stieltjes(self, targets: tuple[Matrix, Array | None]) -> Windows:
        """Run Stieltjes's recurrence in a block of windows."""
        tolerance, floor = epsilon(self.x) ** 0.6, least_norm(self.x)

        def total(pairs: Matrix) -> Matrix:
            return (pairs @ self._share)[:, None]

        target, skip = targets
        distance, k = self._pairs(target, skip)
        norm = total(k)
        inverse = divide(1, jnp.where(norm > floor, norm, 0))
        # Measuring from the window's centre keeps the digits of a far, dominant neighbour.
        anchor = lax.stop_gradient(total(k * distance) * inverse)
        u, beta = (distance - anchor) * (1 / self._ruler), jnp.zeros_like(norm)
        windows = Windows(target, anchor, alpha=(), beta=(), inverse=(inverse,), skip=skip)
        for _ in range(self.degree):
            alpha = total(k * u * windows.polynomials(u)[-1] ** 2) * inverse
            windows = windows._replace(alpha=(*windows.alpha, alpha), beta=(*windows.beta, beta))
            norm = total(k * windows.polynomials(u)[-1] ** 2)
            fresh = (norm * inverse > tolerance * (alpha * alpha + beta)) & (norm > floor)
            beta, inverse = norm * inverse, divide(1, jnp.where(fresh, norm, 0))
            windows = windows._replace(inverse=(*windows.inverse, inverse))
        return windows

    def _basis(self, windows: Windows) -> tuple[Matrix, list[Matrix]]:
        distance, k = self._pairs(windows.target, windows.skip)
        return k, windows.polynomials((distance - windows.anchor) * (1 / self._ruler))

    def _factors(self, windows: Windows, derivative: int) -> list[Matrix]:
        """Return what each polynomial counts for in the fit, or a derivative, at the target."""

        def own(offset: Matrix, order: int) -> list[Array]:
            if order == 0:
                return windows.polynomials(offset / self._ruler)
            return jax.jvp(lambda at: own(at, order - 1), (offset,), (jnp.ones_like(offset),))[1]

        pairs = zip(own(-windows.anchor, derivative), windows.inverse, strict=True)
        return [at * inverse for at, inverse in pairs]

    def _rows(self, windows: Windows, derivative: int = 0) -> Matrix:
        """Return a block of rows of S, or of the derivative's smoother, over ``_share``."""
        k, basis = self._basis(windows)
        terms = zip(self._factors(windows, derivative), basis, strict=True)
        return k * add(factor * p for factor, p in terms)

    def _shifts(self, windows: Windows, index: Array, V: Matrix) -> Array:
        """Return ``(c, block, n)`` values of ``S[i, j] res_i(j) / (1 - h_i(j))``, 0 at i = j."""
        k, basis = self._basis(windows)
        terms = list(zip(windows.inverse, basis, strict=True))
        weighted = self._share[:, None] * V
        local = add((((k * p) @ weighted) * inverse).T[:, :, None] * p for inverse, p in terms)
        one_minus_h = 1 - self._share[None] * k * add(inverse * p * p for inverse, p in terms)
        # A point of leverage 1 in another row's window has no say in the fit at that row.
        one_minus_h = jnp.where(one_minus_h > 32 * epsilon(V), one_minus_h, 0)
        gain = divide(self._others(index, self._rows(windows)) * self._share[None], one_minus_h)
        return gain[None] * (V.T[:, None] - local)


def least_norm(like: Array) -> float:
    """Return the norm below which the inverse has no finite derivative, as in Gaussian tails."""
    return 16 * float(jnp.finfo(like.dtype).tiny) ** 0.5
