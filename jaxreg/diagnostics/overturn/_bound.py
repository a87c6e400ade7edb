"""A proof that no set below some size changes the sign of a least-squares coefficient.

In an orthonormal basis u, dropping a set lowers the estimate by
``sum(z r) + sum(z u)' inv(I - sum(u u')) sum(r u)``. Each factor is bounded over all sets of a
size, as in ACRE (Rubinstein and Hopkins, 2024).
"""

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Clusters, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide, safe_sqrt
from jaxreg._numerics.blocks import over_blocks
from jaxreg.diagnostics.overturn._goal import by_unit
from jaxreg.diagnostics.overturn._subset import Design

_PAIRS = 2**27
"""With more pairs of rows than this, only the bound that looks at single rows is used."""
_SIZES = 512
_BLOCK_ENTRIES = 2**21


def lower_bound(design: Design, clusters: Clusters | None) -> Scalar:
    """Return the least number of rows, or clusters, that the bounds cannot rule out."""
    u, eps = design.u, epsilon(design.e)
    z_norm, r_norm = jnp.linalg.norm(design.contrast), jnp.linalg.norm(design.e)
    z = jnp.sign(design.estimate) * divide(u @ design.contrast, z_norm)
    r = divide(design.e, r_norm)
    singles = by_unit(jnp.stack([z * r, z * z, r * r, jnp.sum(u * u, axis=1)], axis=1), clusters)
    first, zz, rr, share = jnp.cumsum(jnp.sort(singles.T, axis=1, descending=True), axis=1)
    sums = jnp.stack([zz, rr]) * share[None]
    if clusters is None and len(u) ** 2 <= _PAIRS:
        by_pairs = _largest_sums(u, z, r, min(_SIZES, len(u)))
        by_pairs = jnp.pad(
            by_pairs, ((0, 0), (0, len(u) - by_pairs.shape[1])), constant_values=jnp.inf
        )
        share = jnp.minimum(share, jnp.sqrt(by_pairs[2]))
        sums = jnp.minimum(jnp.stack([zz, rr]) * share[None], by_pairs[:2])
    one_minus_share = 1 - share - eps**0.5
    drop = first + safe_sqrt(sums[0] * sums[1]) / one_minus_share
    enough = divide(jnp.abs(design.estimate), z_norm * r_norm, jnp.inf) * (1 - eps**0.5)
    impossible = (one_minus_share > 0) & (drop < enough)
    return jnp.argmin(jnp.append(impossible, False)).astype(jnp.int32) + 1


def _largest_sums(u: Matrix, z: Vector, r: Vector, sizes: int) -> Matrix:
    """Bound the squared norms of ``sum(z u)``, ``sum(r u)`` and ``sum(u u')``, for each set size.

    Each is a sum over a square block of a Gram matrix. No row of that block adds more than its
    diagonal entry and its largest others, and the block has no better rows than the best.
    """
    index = jnp.arange(len(u), dtype=jnp.int32)

    def best_of_rows(block: tuple[Array, ...]) -> tuple[Array, None]:
        rows, own_u, own_z, own_r = block
        overlap = own_u @ u.T
        grams = jnp.stack(
            [jnp.outer(own_z, z) * overlap, jnp.outer(own_r, r) * overlap, overlap * overlap], 1
        )
        own = (rows[:, None] == index[None])[:, None]
        others = _largest(jnp.where(own, -jnp.inf, grams), sizes - 1)
        diagonal = jnp.sum(grams, axis=2, where=own, keepdims=True)
        return jnp.cumsum(jnp.concatenate([diagonal, others], axis=2), axis=2), None

    totals = over_blocks(best_of_rows, (index, u, z, r), max(_BLOCK_ENTRIES // len(u), 1))[0]
    best = _largest(jnp.moveaxis(totals, 0, -1), sizes)
    return jnp.sum(best, axis=2, where=jnp.tri(sizes, dtype=bool)[None])


def _largest(values: Array, count: int) -> Array:
    """Bound the largest entries from above; selecting them is far quicker in float32."""
    top = lax.top_k(values.astype(jnp.float32), count)[0].astype(values.dtype)
    return top + 2.0**-22 * jnp.abs(top) + 2.0**-120
