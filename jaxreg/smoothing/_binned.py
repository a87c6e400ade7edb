"""Local polynomials on linearly binned data, in O(n + bins^2).

Each row gives its weight to the two grid points around it, by its nearness to each. The grid is
smoothed, and the curve is interpolated back. See Fan and Marron (1994).
"""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Indices, Mask, Matrix, Scalar, Status, Vector, flag, static
from jaxreg._numerics import divide
from jaxreg._numerics.branching import only_if
from jaxreg.smoothing._local import LocalOperator
from jaxreg.smoothing._operator import Operator, Smoothed, extent
from jaxreg.solvers.internal import Plan


class BinnedOperator(Operator):
    """A local polynomial smoother of a grid, whose weights are those of the bins."""

    grid: LocalOperator
    bins: int = static()

    @classmethod
    def prepare(cls, exact: LocalOperator, bins: int) -> "BinnedOperator":
        low, span = extent(exact.x, exact.w)
        points = low + span * jnp.linspace(0, 1, bins, dtype=span.dtype)
        shared = {name: getattr(exact, name) for name in ("x", "w", "low", "span", "unit")}
        binned = cls(**shared, grid=exact._replace(x=points), bins=bins)
        weights = binned._totals(jnp.ones_like(exact.w)[:, None])[:, 0]
        return binned._replace(grid=exact._replace(x=points, w=weights))

    @property
    def order(self) -> int:
        return min(self.grid.order, 2)

    def bounds(self) -> tuple[Scalar, Scalar]:
        low, high = self.grid._replace(x=self.x, w=self.w).bounds()
        return jnp.maximum(low, jnp.log(1.001 * self._spacing)), high

    def plan(self) -> Plan:
        return self.grid.plan()

    def tuned(self, parameter: Scalar) -> Self:
        return self._replace(grid=self.grid.tuned(parameter))

    def adjoint(self, V: Matrix) -> Matrix:
        return self._interpolated(self.grid.adjoint(self._means(V)), self.x)

    def variance(self, x: Vector | None = None) -> Vector:
        return self._at(self.x if x is None else x, lambda at: self.grid.variance(at)[:, None])[
            :, 0
        ]

    # Deletions are pairwise work with or without bins, so they are those of the exact smoother.
    def left_out(self, V: Matrix) -> tuple[Matrix, Mask]:
        return self._exact().left_out(V)

    def deletion_gram(self, V: Matrix, L: Matrix) -> tuple[Array, Array]:
        return self._exact().deletion_gram(V, L)

    def deletion_spread(self, V: Matrix, mix: Matrix, G: Matrix) -> tuple[Vector, Matrix]:
        return self._exact().deletion_spread(V, mix, G)

    def _apply(self, V: Matrix) -> Smoothed:
        values, defined, status = self._predict(self.x, V, 0)
        h = self.w * self._interpolated(self.grid.own_weight()[:, None], self.x)[:, 0] / self.unit
        return Smoothed(
            values=values,
            residuals=V - values,
            leverage=h,
            one_minus_h=1 - h,
            defined=defined,
            status=status,
        )

    def _predict(self, x: Vector, V: Matrix, derivative: int) -> tuple[Matrix, Mask, Scalar]:
        grid, means = self.grid, self._means(V)

        def table(at: Vector | None) -> Matrix:
            windows = grid.windows if at is None else grid._open(at)
            assert windows is not None
            lacks = [~windows.supports(degree) for degree in (derivative, grid.degree)]
            return jnp.column_stack([grid._evaluate(windows, means, derivative)[0], *lacks])

        found = self._at(x, table)
        assert grid.bandwidth is not None
        coarse = jnp.any(found[:, -1] > 0) | (grid.bandwidth < self._spacing)
        return found[:, :-2], found[:, -2] == 0, flag(coarse, Status.DEGENERATE)

    @property
    def _spacing(self) -> Scalar:
        return (self.grid.x[-1] - self.grid.x[0]) / (self.bins - 1)

    def _exact(self) -> LocalOperator:
        assert self.grid.bandwidth is not None
        return self.grid._replace(x=self.x, w=self.w).tuned(self.grid.bandwidth)

    def _place(self, x: Vector) -> tuple[Indices, Matrix]:
        """Return the grid point below each x, and the share that goes to the one above."""
        position = (x - self.grid.x[0]) / self._spacing
        below = jnp.clip(jnp.floor(lax.stop_gradient(position)), 0, self.bins - 2)
        share = (position - below)[:, None]
        return below.astype(jnp.int32), jnp.where(share > 1, 1, jnp.where(share < 0, 0, share))

    def _totals(self, V: Matrix) -> Matrix:
        (below, share), V = self._place(self.x), self.w[:, None] * V
        totals = jnp.zeros((self.bins, V.shape[1]), V.dtype)
        return totals.at[below].add((1 - share) * V).at[below + 1].add(share * V)

    def _means(self, V: Matrix) -> Matrix:
        return divide(self._totals(V), self.grid.w[:, None])

    def _interpolated(self, values: Matrix, x: Vector) -> Matrix:
        below, share = self._place(x)
        return (1 - share) * values[below] + share * values[below + 1]

    def _at(self, x: Vector, fn: Callable[[Any], Matrix]) -> Matrix:
        """Interpolate ``fn(None)``, the values on the grid; beyond its ends, take ``fn(x)``."""
        inside = self._interpolated(fn(None), x)
        beyond = (x < self.low) | (x - self.low > self.span)
        return only_if(jnp.any(beyond), lambda: jnp.where(beyond[:, None], fn(x), inside), inside)
