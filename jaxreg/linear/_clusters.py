"""Least squares by cluster, from one p x p matrix for each.

In rows scaled by their weights, with u the orthonormal basis, a cluster has the score ``u' e`` and
the share ``A = u' u`` of the information. Any function of its block H of the hat matrix follows,
because ``u' f(H) = f(A) u'``.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._core import Array, Clusters, Matrix, Scalar, Vector, divide, epsilon, scoped
from jaxreg._core.blocks import over_blocks
from jaxreg.linalg.internal import invert_positive, lapack

_BLOCK_ENTRIES = 2**21
_FEW = 64
"""Up to this many clusters, a product with their indicators is quicker than a scatter."""


def shares(u: Matrix, w: Vector, clusters: Clusters) -> Array:
    """Return the ``(G, p, p)`` sums of ``w u u'``."""

    def add(block: tuple[Array, ...]) -> tuple[None, Array]:
        u, w, codes = block
        products = (w[:, None] * u)[:, :, None] * u[:, None]
        if clusters.count <= _FEW:
            members = (jnp.arange(clusters.count)[:, None] == codes[None]).astype(w.dtype)
            return None, jnp.tensordot(members, products, 1)
        return None, jax.ops.segment_sum(products, codes, clusters.count)

    most = max(_BLOCK_ENTRIES // max(u.shape[1] ** 2, _FEW), clusters.count)
    return over_blocks(add, (u, w, clusters.codes), most)[1]


def complement_power(shares: Array, power: float) -> Array:
    """Raise each ``I - A`` to the power -1 or -1/2, leaving out the directions in which it is 0."""
    return jax.vmap(functools.partial(_power, power))(shares)


def lost_directions(shares: Array) -> Array:
    """Return the projections on what only each cluster determines, such as its own dummy."""
    return jax.vmap(lambda share: _from_spectrum(*_spectrum(share, 0.0)[::2], True))(
        lax.stop_gradient(shares)
    )


def _spectrum(share: Matrix, power: float) -> tuple[Matrix, Vector, Vector]:
    """Return the eigenvectors of ``I - A``, its eigenvalues, and their powers."""
    vectors = lapack.eigenvectors(share)
    values = 1 - jnp.sum(vectors * (share @ vectors), axis=0)
    regular = values > epsilon(share) ** 0.6
    values = jnp.where(regular, values, 0)
    return vectors, values, jnp.where(regular, jnp.where(regular, values, 1) ** power, 0)


def _from_spectrum(vectors: Matrix, values: Vector, complement: bool = False) -> Matrix:
    return (vectors * (1 - values if complement else values)[None]) @ vectors.T


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power(power: float, share: Matrix) -> Matrix:
    return _from_spectrum(*_spectrum(share, power)[::2])


@_power.defjvp
@scoped
def _power_jvp(power: float, primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    """Use divided differences in a form that holds for equal eigenvalues too."""
    vectors, values, powers = _spectrum(primals[0], power)
    product, total = jnp.outer(powers, powers), powers[:, None] + powers[None]
    regular = product if power == -1 else divide(product**2, total)
    slopes = jnp.where(product > 0, regular, -divide(total, values[:, None] + values[None]))
    change = vectors @ (slopes * (vectors.T @ tangents[0] @ vectors)) @ vectors.T
    return _power(power, primals[0]), change


def hotelling_df(shares: Array, roots: Array, contrasts: Matrix) -> Scalar:
    """Return the df of the Wishart that matches CR2 for ``(q, p)`` contrasts, under equal errors.

    For one contrast this is Satterthwaite's (Pustejovsky and Tipton, 2018).
    """
    adjusted = jnp.einsum("gab,sb->gsa", roots, contrasts)
    spill = jnp.einsum("gab,gsb->gsa", shares, adjusted)
    overlap = spill @ spill.mT
    own = adjusted @ spill.mT - overlap
    inverse = invert_positive(jnp.sum(own, axis=0))[0]
    rank = jnp.round(jnp.sum(inverse * jnp.sum(own, axis=0)))

    def variances(blocks: Array) -> Scalar:
        scaled = inverse[None] @ blocks
        return jnp.sum(scaled * scaled.mT) + jnp.sum(jnp.trace(scaled, axis1=1, axis2=2) ** 2)

    # The sum over all pairs of clusters, with the true terms in place of those of equal ones.
    scaled = inverse[None] @ spill
    if len(spill) <= spill.shape[2]:
        pairs = jnp.einsum("gsa,hta->ghst", spill, spill).reshape(-1, *inverse.shape)
        total = variances(pairs)
    else:
        moments = jnp.einsum("gsa,gtb->satb", scaled, spill)
        total = jnp.einsum("satb,tasb->", moments, moments)
        total += jnp.einsum("satb,tbsa->", moments, moments)
    return divide(rank * (rank + 1), total - variances(overlap) + variances(own), jnp.nan)


def satterthwaite(shares: Array, roots: Array, contrasts: Matrix) -> Vector:
    """Return the degrees of freedom of each of ``(m, p)`` contrasts."""
    one = functools.partial(hotelling_df, shares, roots)
    most = max(_BLOCK_ENTRIES // shares[:, 0].size, 1)
    return over_blocks(lambda rows: (jax.vmap(one)(rows[:, None]), None), contrasts, most)[0]
