"""The orthonormal basis of a design, and the sums over its rows that a Newton step needs."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jaxtyping import Float

from jaxreg._base import Array, Mask, Matrix, Result, Scalar, Vector, epsilon
from jaxreg._numerics import loops
from jaxreg._numerics.blocks import over_blocks
from jaxreg._numerics.sums import add, inner_products
from jaxreg.linalg.internal import Basis, combine, diagonal

Parts: TypeAlias = tuple[Vector | None, Vector | None]

_NARROW = 8
"""Up to this many columns, a sum that is written out beats a reduction."""
_BLOCK_ENTRIES, _BLOCK_ROWS = 2**15, 512


class Design(Result):
    """A basis that is stored as ``(p, n)`` columns, so that vector instructions run along rows."""

    columns: Matrix

    @property
    def u(self) -> Matrix:
        """The ``(n, p)`` basis."""
        return self.columns.T

    def times(self, x: Vector) -> Vector:
        """Return ``u @ x``."""
        return combine(x, self.columns)

    def sums(self, x: Vector | None, rows: Any, by_row: Callable[[Any, Any], Parts]) -> Parts:
        """Return ``u' a`` and ``u' diag(b) u`` for ``a, b = by_row(rows, u @ x)``, or None."""
        a, b = by_row(rows, None if x is None else self.times(x))
        gram = None if b is None else inner_products(self.columns, self.columns * b[None])
        return None if a is None else self.columns @ a, gram

    def reach(self, active: Mask) -> Scalar:
        """Return the length of the longest active row."""
        narrow, columns = len(self.columns) <= _NARROW, self.columns
        squares = add(c * c for c in columns) if narrow else jnp.sum(columns * columns, axis=0)
        return jnp.sqrt(jnp.max(jnp.where(active, squares, 0)))


class TallDesign(Result):
    """The same for a design far larger than the cache, which is read from ``X`` in blocks.

    Fresh memory for the basis would cost more than all the steps.

    Attributes:
        frame: the basis, without its ``u``.
    """

    X: Float[Array, "n k"]
    frame: Basis

    @property
    def u(self) -> Matrix:
        """The ``(n, p)`` basis, which this forms."""
        return self._centered(self.X) @ self.frame.t

    def every(self, stride: int) -> Design:
        """Return the basis at every so many rows."""
        return Design(columns=(self._centered(self.X[::stride]) @ self.frame.t).T)

    def times(self, x: Vector) -> Vector:
        coef = self.frame.t @ x
        return self._map(lambda block, _: (block @ coef, None), None)[0]

    def sums(self, x: Vector | None, rows: Any, by_row: Callable[[Any, Any], Parts]) -> Parts:
        t = self.frame.t
        # Transforming the sums, not each block, would square the condition of collinear columns.
        collinear = jnp.any(jnp.sum(t * t, axis=1) > epsilon(t) ** -0.25 * diagonal(t) ** 2)
        outer = jnp.where(collinear, jnp.eye(len(t), dtype=t.dtype), t)
        coef = None if x is None else outer @ x

        def part(block: Matrix, rows: Any) -> tuple[None, Parts]:
            a, b = by_row(rows, None if coef is None else block @ coef)
            gram = None if b is None else (b[:, None] * block).T @ block
            return None, (None if a is None else a @ block, gram)

        routes = [
            lambda: self._map(part, rows)[1],
            lambda: self._map(lambda block, rows: part(block @ t, rows), rows)[1],
        ]
        first, gram = loops.switch(collinear.astype(jnp.int32), routes)
        return (
            None if first is None else first @ outer,
            None if gram is None else outer.T @ gram @ outer,
        )

    def reach(self, active: Mask) -> Scalar:
        squares = self._map(
            lambda block, _: (jnp.sum((block @ self.frame.t) ** 2, axis=1), None), None
        )[0]
        return jnp.sqrt(jnp.max(jnp.where(active, squares, 0)))

    def _centered(self, X: Matrix) -> Matrix:
        return self.frame.centered(jnp.where(jnp.isfinite(X), X, 0))

    def _map(self, fn: Callable[[Matrix, Any], tuple], rows: Any) -> tuple[Any, Any]:
        most = max(_BLOCK_ENTRIES // self.X.shape[1], _BLOCK_ROWS)
        return over_blocks(lambda data: fn(self._centered(data[0]), data[1]), (self.X, rows), most)
