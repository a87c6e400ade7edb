"""Least-squares algebra for many candidates at once, side by side on the last axis."""

import jax.numpy as jnp
import numpy as np

from jaxreg._base import Array, Matrix, Vector, epsilon
from jaxreg._numerics.sums import dot
from jaxreg.linalg.internal import solve_positive


class Products:
    """Weighted cross-products and quadratic forms of a table's rows, for many candidates.

    With enough candidates each is one matrix product against the rows' own outer products.
    """

    def __init__(self, table: Matrix, candidates: int) -> None:
        width = table.shape[1]
        self.table, self.pairs = table, np.triu_indices(width)
        self.place = np.zeros((width, width), np.int32)
        self.place[self.pairs] = self.place.T[self.pairs] = np.arange(len(self.pairs[0]))
        packed = width < max(2 * candidates, 20)
        self.outer = table.T[self.pairs[0]] * table.T[self.pairs[1]] if packed else None

    def moments(self, weights: Matrix) -> Array:
        """Return the ``(m, m, s)`` sums of ``weights[i, s] * outer(row_i, row_i)``."""
        if self.outer is None:
            return jnp.einsum("ni,njs->ijs", self.table, self.table[:, :, None] * weights[:, None])
        return (self.outer @ weights)[self.place]

    def forms(self, matrices: Array) -> Matrix:
        """Return the ``(n, s)`` values ``row_i @ matrices[:, :, s] @ row_i``."""
        if self.outer is None:
            return jnp.sum(jnp.tensordot(self.table, matrices, 1) * self.table[:, :, None], axis=1)
        twice = (1 + (self.pairs[0] != self.pairs[1])).astype(matrices.dtype)
        return self.outer.T @ (twice[:, None] * matrices[self.pairs])


def residuals_of(table: Matrix, theta: Matrix) -> Matrix:
    """Return the ``(n, s)`` residuals of the table's last column on its others."""
    return table @ jnp.concatenate([-theta, jnp.ones_like(theta[:1])])


def weighted_fits(moments: Array, theta: Matrix) -> tuple[Matrix, Vector]:
    """Return least squares and a bound on its sum of squares, from the moments of ``[u y]``.

    A coordinate that the weighted rows leave open keeps its value in ``theta``.
    """
    gram, cross = moments[:-1, :-1], moments[:-1, -1]
    theta = theta + solve_positive(gram, cross - dot(gram, theta[:, None]))[0]
    rss = moments[-1, -1] - dot(theta, 2 * cross - dot(gram, theta[:, None]))
    # Far rows leave only rounding error in that difference, which must not pass for a good fit.
    size = moments[-1, -1] + dot(theta * theta, jnp.diagonal(gram).T)
    return theta, rss + 16 * epsilon(rss) * size
