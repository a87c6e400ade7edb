"""Local polynomials, through the orthogonal polynomials of each window.

A window is a few numbers: the three-term recurrence of the polynomials that are orthogonal under
its kernel weights. Any entry of S follows from them, so no pass keeps more than a block of rows,
and no moment matrix squares the condition of a lopsided window.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._core import Array, Mask, Matrix, Scalar, Status, Vector, divide, epsilon, flag, static
from jaxreg.smoothing._kernels import over_blocks, search_plan, weigh
from jaxreg.smoothing._operator import (
    Operator,
    Smoothed,
    extent,
    sorting_order,
    typical_gap,
)
from jaxreg.smoothing._search import Plan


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
        reach = self.order * (0.5 if self.kernel == "gaussian" else 1.25)
        return jnp.log(reach * gap), jnp.log(8 * extent(self.x, self.w)[1])

    def plan(self) -> Plan:
        return search_plan(self.kernel, self.x.dtype)

    def tuned(self, parameter: Scalar) -> Self:
        tuned = self._replace(bandwidth=parameter)
        return tuned._replace(windows=tuned._open(self.x))

    def adjoint(self, V: Matrix) -> Matrix:
        def block(rows: tuple) -> tuple[None, Matrix]:
            return None, rows[1].T @ self._rows(rows[0])

        total = over_blocks(block, (self.windows, self._share[:, None] * V), len(self.x))[1]
        return total.T

    def variance(self, x: Vector | None = None) -> Vector:
        def block(windows: Windows) -> tuple[Vector, None]:
            return self._rows(windows) ** 2 @ self._share, None

        windows = self.windows if x is None else self._open(x)
        return over_blocks(block, windows, len(self.x))[0] / self.unit

    def left_out(self, V: Matrix) -> tuple[Matrix, Mask]:
        # An isolated row has 1 - S[j, j] below rounding, so its window is refitted without it.
        V = V - self.mean(V)
        windows = self._open(self.x, leave_out=True)

        def block(rows: tuple) -> tuple[Matrix, None]:
            return self._others(rows[1], self._rows(rows[0])) @ (self._share[:, None] * V), None

        without = over_blocks(block, (windows, self._index), len(self.x))[0]
        return self._apply(V).values - without, windows.supports(self.degree)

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

        return over_blocks(block, (self.windows, self._index, self.w, L), V.size)[1]

    def deletion_spread(self, V: Matrix, mix: Matrix, G: Matrix) -> tuple[Vector, Matrix]:
        V = V - self.mean(V)

        def block(rows: tuple) -> tuple[tuple[Vector, Matrix], None]:
            moved = jnp.sum(self._shifts(rows[0], rows[1], V) * mix.T[:, None], axis=0)
            return (jnp.sum(moved * moved, axis=1), moved @ G), None

        return over_blocks(block, (self.windows, self._index), V.size)[0]

    def _apply(self, V: Matrix) -> Smoothed:
        windows = self.windows
        assert windows is not None
        values, defined, status = self._evaluate(windows, V, 0)
        own = windows.polynomials(-windows.anchor / self._ruler)
        h = self._share * _total(p * p * i for p, i in zip(own, windows.inverse, strict=True))[:, 0]
        return Smoothed(
            values=values,
            residuals=V - values,
            leverage=h,
            room=1 - h,
            defined=defined,
            status=status,
        )

    def _predict(self, x: Vector, V: Matrix, derivative: int) -> tuple[Matrix, Mask, Scalar]:
        return self._evaluate(self._open(x), V, derivative)

    def _evaluate(
        self, windows: Windows, V: Matrix, derivative: int
    ) -> tuple[Matrix, Mask, Scalar]:
        def block(windows: Windows) -> tuple[Matrix, None]:
            return self._rows(windows, derivative) @ (self._share[:, None] * V), None

        values = over_blocks(block, windows, len(self.x))[0]
        status = flag(~jnp.all(windows.supports(self.degree)), Status.DEGENERATE)
        return values, windows.supports(derivative), status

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

    def _pairs(self, target: Matrix) -> tuple[Matrix, Matrix]:
        assert self.bandwidth is not None
        distance = self.x[None] - target
        return distance, weigh(self.kernel, distance, self.bandwidth)

    def _open(self, x: Vector, leave_out: bool = False) -> Windows:
        """Run Stieltjes's recurrence in the window of each ``x``."""
        tolerance = epsilon(x) ** 0.6
        # Below this a norm's inverse has no finite derivative; Gaussian tails get there.
        floor = 16 * float(jnp.finfo(x.dtype).tiny) ** 0.5

        def total(pairs: Matrix) -> Matrix:
            return (pairs @ self._share)[:, None]

        def block(rows: tuple) -> tuple[Windows, None]:
            target = rows[0][:, None]
            distance, k = self._pairs(target)
            k = self._others(rows[1], k) if leave_out else k
            norm = total(k)
            inverse = divide(1, jnp.where(norm > floor, norm, 0))
            # Measuring from the window's centre keeps the digits of a far, dominant neighbour.
            anchor = lax.stop_gradient(total(k * distance) * inverse)
            u = (distance - anchor) * (1 / self._ruler)
            windows, beta = Windows(target, anchor, (), (), (inverse,)), jnp.zeros_like(norm)
            for _ in range(self.degree):
                alpha = total(k * u * windows.polynomials(u)[-1] ** 2) * inverse
                windows = windows._replace(
                    alpha=(*windows.alpha, alpha), beta=(*windows.beta, beta)
                )
                norm = total(k * windows.polynomials(u)[-1] ** 2)
                fresh = (norm * inverse > tolerance * (alpha * alpha + beta)) & (norm > floor)
                beta, inverse = norm * inverse, divide(1, jnp.where(fresh, norm, 0))
                windows = windows._replace(inverse=(*windows.inverse, inverse))
            return windows, None

        return over_blocks(block, (x, jnp.arange(len(x), dtype=jnp.int32)), len(self.x))[0]

    def _basis(self, windows: Windows) -> tuple[Matrix, list[Matrix]]:
        distance, k = self._pairs(windows.target)
        return k, windows.polynomials((distance - windows.anchor) * (1 / self._ruler))

    def _rows(self, windows: Windows, derivative: int = 0) -> Matrix:
        """Return a block of rows of S, or of the derivative's smoother, over ``_share``."""

        def own(offset: Matrix, order: int) -> list[Array]:
            if order == 0:
                return windows.polynomials(offset / self._ruler)
            return jax.jvp(lambda at: own(at, order - 1), (offset,), (jnp.ones_like(offset),))[1]

        k, basis = self._basis(windows)
        terms = zip(own(-windows.anchor, derivative), windows.inverse, basis, strict=True)
        return k * _total((at * inverse) * p for at, inverse, p in terms)

    def _shifts(self, windows: Windows, index: Array, V: Matrix) -> Array:
        """Return ``(c, block, n)`` values of ``S[i, j] res_i(j) / (1 - h_i(j))``, 0 at i = j."""
        k, basis = self._basis(windows)
        terms = list(zip(windows.inverse, basis, strict=True))
        weighted = self._share[:, None] * V
        local = _total((((k * p) @ weighted) * inverse).T[:, :, None] * p for inverse, p in terms)
        room = 1 - self._share[None] * k * _total(inverse * p * p for inverse, p in terms)
        # A point of leverage 1 in another row's window has no say in the fit at that row.
        room = jnp.where(room > 32 * epsilon(V), room, 0)
        gain = divide(self._others(index, self._rows(windows)) * self._share[None], room)
        return gain[None] * (V.T[:, None] - local)


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)
