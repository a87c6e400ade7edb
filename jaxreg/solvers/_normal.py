"""The linear algebra of an interior-point step, for problems side by side on trailing axes.

For one cone ``inv(W)^2`` is ``(2 v v' - J) / size^2``, where J reflects and ``v`` is the
reflected scaling point, so ``G' J G`` can be formed once for all steps.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._core import Array, epsilon
from jaxreg.solvers._jordan import Scaling, reflect

_FEW = 8
_SMALL = 16
"""Up to this many unknowns, arithmetic across the problems beats a library call on each."""


class Constraints:
    """The matrix G, given as blocks of shape (entry, cone, unknown, ...).

    XLA's fastest small products have the problems first and the long axis last, so G is kept
    that way and only vectors are transposed.
    """

    def __init__(self, blocks: list[Array]) -> None:
        self.blocks = blocks
        self.by_cone = [jnp.moveaxis(block, (0, 1, 2), (-1, -3, -2)) for block in blocks]
        self.matrix = jnp.moveaxis(flatten(blocks), (0, 1), (-1, -2))
        # For cones much shorter than x, G' J G would take far more room than G.
        self.forms = [
            jnp.einsum("lki...,lkj...->kij...", reflect(block), block, precision="highest")
            if 2 * len(block) >= block.shape[2] and block.shape[1] <= _FEW
            else None
            for block in blocks
        ]

    def times(self, x: Array) -> list[Array]:
        """Return ``G x`` in blocks."""
        flat = jnp.moveaxis(_contract(self.matrix, jnp.moveaxis(x, 0, -1), -2), -1, 0)
        ends = np.cumsum([block.shape[0] * block.shape[1] for block in self.blocks])
        pairs = zip(jnp.split(flat, ends[:-1]), self.blocks, strict=True)
        return [part.reshape(*block.shape[:2], *x.shape[1:]) for part, block in pairs]

    def transposed_times(self, z: list[Array]) -> Array:
        """Return ``G' z``."""
        return jnp.moveaxis(_contract(self.matrix, jnp.moveaxis(flatten(z), 0, -1), -1), -1, 0)

    def normal_solver(self, W: list[Scaling]) -> Callable[[Array], Array]:
        """Factorise ``G' inv(W)^2 G``, damped to the level of rounding, and return its solver."""
        gram = functools.reduce(jnp.add, map(_term, self.blocks, self.by_cone, self.forms, W))
        n = len(gram)
        identity = jnp.expand_dims(jnp.eye(n, dtype=gram.dtype), range(2, gram.ndim))
        gram += identity * jnp.where(gram > 0, 2 * n * epsilon(gram) * gram, 1)
        # Unlike the whole inverse, the factor's inverse leaves small residuals in the equations.
        factor = _eliminate(gram, identity) if n <= _SMALL else _factorize(gram, identity)
        return lambda v: jnp.sum(factor * jnp.sum(factor * v[None], axis=1)[:, None], axis=0)


def flatten(blocks: list[Array]) -> Array:
    """Stack all the entries of the blocks' cones along one axis."""
    return jnp.concatenate([block.reshape(-1, *block.shape[2:]) for block in blocks])


def _contract(matrix: Array, vector: Array, axis: int) -> Array:
    """Multiply stacks of matrices and vectors; einsum would transpose the matrices each time."""
    batch = tuple(range(vector.ndim - 1))
    axes = ((matrix.ndim + axis,), (vector.ndim - 1,)), (batch, batch)
    return lax.dot_general(matrix, vector, axes, precision="highest")


def _term(block: Array, by_cone: Array, form: Array | None, scaling: Scaling) -> Array:
    """Return one block's part of the normal matrix."""
    shrink = 1 / scaling.size[:, None]
    if len(block) == 1:
        return _outer(block[0] * shrink, block[0] * shrink)
    point = jnp.moveaxis(reflect(scaling.point), (0, 1), (-1, -2))
    v = jnp.moveaxis(_contract(by_cone, point, -1), (-2, -1), (0, 1)) * shrink
    if form is None:
        scaled = block * shrink[None]
        return _outer(2 * v, v) - _outer(flatten([reflect(scaled)]), flatten([scaled]))
    terms = 2 * v[:, :, None] * v[:, None] - form * (shrink * shrink)[:, None]
    return functools.reduce(jnp.add, terms)


def _outer(a: Array, b: Array) -> Array:
    """Sum the outer products of the rows."""
    return jnp.einsum("ri...,rj...->ij...", a, b, precision="highest")


def _factorize(gram: Array, identity: Array) -> Array:
    """Return the inverse of the Cholesky factor."""
    gram, identity = (
        jnp.moveaxis(a, (0, 1), (-2, -1)) for a in jnp.broadcast_arrays(gram, identity)
    )
    factor = jnp.linalg.cholesky(gram, symmetrize_input=False)
    inverse = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    return jnp.moveaxis(inverse, (-2, -1), (0, 1))


def _eliminate(gram: Array, identity: Array) -> Array:
    """Return the same by elimination, keeping the inverse in the entries that are cleared."""
    index = jnp.expand_dims(jnp.arange(len(gram)), range(1, gram.ndim - 1))

    def clear(j: Array, table: Array) -> Array:
        share = jnp.where(index > j, table[:, j] / table[j, j][None], 0)
        cleared = (index > j)[:, None] & (index == j)[None]
        return jnp.where(cleared, -share[:, None], table - share[:, None] * table[j][None])

    table = lax.fori_loop(0, len(gram) - 1, clear, gram)
    unit = jnp.where(index[:, None] > index[None], table, identity)
    return unit * lax.rsqrt(jnp.sum(table * identity, axis=1))[:, None]
