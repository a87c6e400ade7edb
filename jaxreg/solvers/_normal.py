"""The linear algebra of an interior-point step, for problems side by side on trailing axes.

For one cone ``inv(W)^2`` is ``(2 v v' - J) / size^2``, where J reflects and ``v`` is the
reflected scaling point, so ``G' J G`` can be formed once for all steps.
"""

from collections.abc import Callable

import jax.numpy as jnp

from jaxreg._base import Array, epsilon
from jaxreg._numerics.sums import add, dot, total
from jaxreg.linalg.internal import inverse_factor
from jaxreg.solvers._jordan import Scaling, reflect

_FEW = 8
_MANY = 32
"""Beyond this many unknowns, products with G go to a library."""


class Constraints:
    """The matrix G, given as blocks of shape (entry, cone, unknown, ...)."""

    def __init__(self, blocks: list[Array]) -> None:
        self.blocks = blocks
        # For cones much shorter than x, G' J G would take far more room than G.
        self.forms = [
            jnp.einsum("lki...,lkj...->kij...", reflect(block), block, precision="highest")
            if 2 * len(block) >= block.shape[2] and block.shape[1] <= _FEW
            else None
            for block in blocks
        ]

    def times(self, x: Array) -> list[Array]:
        """Return ``G x`` in blocks."""
        if len(x) > _MANY:
            return [
                jnp.einsum("lki...,i...->lk...", block, x, precision="highest")
                for block in self.blocks
            ]
        return [dot(jnp.moveaxis(block, 2, 0), x[:, None, None]) for block in self.blocks]

    def transposed_times(self, z: list[Array]) -> Array:
        """Return ``G' z``."""
        return add(total(_along(block, v)) for block, v in zip(self.blocks, z, strict=True))

    def normal_solver(self, W: list[Scaling]) -> Callable[[Array], Array]:
        """Factorise ``G' inv(W)^2 G``, damped to the level of rounding, and return its solver."""
        gram = add(map(_term, self.blocks, self.forms, W))
        n = len(gram)
        identity = jnp.expand_dims(jnp.eye(n, dtype=gram.dtype), range(2, gram.ndim))
        gram += identity * jnp.where(gram > 0, 2 * n * epsilon(gram) * gram, 1)
        factor = inverse_factor(gram)
        return lambda v: dot(factor, dot(factor.swapaxes(0, 1), v[:, None])[:, None])


def flatten(blocks: list[Array]) -> Array:
    """Stack all the entries of the blocks' cones along one axis."""
    return jnp.concatenate([block.reshape(-1, *block.shape[2:]) for block in blocks])


def _along(block: Array, v: Array) -> Array:
    """Return each cone's part of ``G' v``."""
    if block.shape[2] > _MANY and len(block) > 1:
        return jnp.einsum("lki...,lk...->ki...", block, v, precision="highest")
    return dot(block, v[:, :, None])


def _term(block: Array, form: Array | None, scaling: Scaling) -> Array:
    """Return one block's part of the normal matrix."""
    shrink = 1 / scaling.size[:, None]
    if len(block) == 1:
        return _outer(block[0] * shrink, block[0] * shrink)
    v = _along(block, reflect(scaling.point)) * shrink
    if form is None:
        scaled = block * shrink[None]
        return _outer(2 * v, v) - _outer(flatten([reflect(scaled)]), flatten([scaled]))
    terms = 2 * v[:, :, None] * v[:, None] - form * (shrink * shrink)[:, None]
    return total(terms)


def _outer(a: Array, b: Array) -> Array:
    """Sum the outer products of the rows."""
    return jnp.einsum("ri...,rj...->ij...", a, b, precision="highest")
