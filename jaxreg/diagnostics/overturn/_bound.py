"""A proof that no set below some size changes the sign of a least-squares coefficient.

In an orthonormal basis u, dropping a set lowers the estimate by
``sum(z r) + sum(z u)' inv(I - sum(u u')) sum(r u)``. Each factor is bounded over all sets of a
size, as in ACRE (Rubinstein and Hopkins, 2024).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Clusters, Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._inputs import clean
from jaxreg._numerics import divide, safe_sqrt
from jaxreg._numerics.blocks import over_blocks
from jaxreg.diagnostics.overturn._goal import by_unit

MOST_PAIRS = 2**27
"""With more pairs of rows than this, only the bounds that look at single rows are used."""
BLOCK_ENTRIES = 2**21
MOST_SIZES = 512
"""The largest sets for which pairs of rows are looked at."""


class Scaled(NamedTuple):
    """A coefficient of least squares, in rows that are scaled by the roots of their weights.

    Attributes:
        u: ``(n, p)`` orthonormal basis of the design.
        z: ``(n,)`` of length 1, the derivative of the estimate's size in each response.
        r: ``(n,)`` the residuals, of length 1.
        estimate: that size, in these units.
    """

    u: Matrix
    z: Vector
    r: Vector
    estimate: Scalar

    @classmethod
    def of(cls, fit: Any, column: Scalar) -> "Scaled":
        """Restate a fit; if it has absorbed effects, ``u`` spans only what they leave of X."""
        (e,), w, _ = clean(fit.weights, fit.residuals)
        basis, root = fit.design_basis(), safe_sqrt(w)
        u, contrast = root[:, None] * basis.u, basis.transform[column]
        z_norm, r_norm = jnp.linalg.norm(contrast), jnp.linalg.norm(root * e)
        return cls(
            u=u,
            z=jnp.sign(fit.coef[column]) * divide(u @ contrast, z_norm),
            r=divide(root * e, r_norm),
            estimate=divide(jnp.abs(fit.coef[column]), z_norm * r_norm, jnp.inf),
        )

    def keeps_sign(self, drop: Array) -> Mask:
        """Tell whether the estimate is surely more than ``drop``, whatever the rounding."""
        eps = epsilon(self.r)
        return drop + 64 * eps < self.estimate * (1 - eps**0.5)


class Norms(NamedTuple):
    """Bounds on the norms of ``sum(z u)``, ``sum(r u)`` and ``sum(u u')``, for sets of 1, 2, ..."""

    a: Array
    b: Array
    share: Array

    @classmethod
    def of(cls, rows: Scaled, clusters: Clusters | None, sizes: int) -> "Norms":
        """Bound them by single rows or clusters, and up to ``sizes`` by pairs of rows too."""
        u, z, r, _ = rows
        singles = jnp.stack([z * z, r * r, jnp.sum(u * u, axis=1)], axis=1)
        zz, rr, share = largest_sums(by_unit(singles, clusters).T)
        pairs = jnp.full((3, len(share)), jnp.inf, u.dtype)
        if clusters is None and len(u) ** 2 <= MOST_PAIRS:
            sizes = min(sizes, len(u))
            pairs = pairs.at[:, :sizes].set(safe_sqrt(_block_sums(rows, sizes)))
        share = jnp.minimum(share, pairs[2])
        a, b = jnp.minimum(safe_sqrt(jnp.stack([zz, rr]) * share[None]), pairs[:2])
        return cls(a, b, share)

    @property
    def growth(self) -> Array:
        """The bound on ``inv(I - sum(u u'))``; NaN, which rules nothing out, if there is none."""
        left = 1 - self.share - epsilon(self.share) ** 0.5
        return 1 / jnp.where(left > 0, left, jnp.nan)

    @property
    def joint(self) -> Array:
        """The bound on what a set does to the estimate beyond ``sum(z r)``."""
        return self.a * self.b * self.growth


def keeps_sign(rows: Scaled, norms: Norms, clusters: Clusters | None) -> Mask:
    """Mark the sizes 1, 2, ... at which no set of rows, or of clusters, changes the sign."""
    return rows.keeps_sign(largest_sums(by_unit(rows.z * rows.r, clusters)) + norms.joint)


def first_open(ruled_out: Mask) -> Scalar:
    """Return the least size that is not ruled out."""
    return jnp.argmin(jnp.append(ruled_out, False)).astype(jnp.int32) + 1


def largest_sums(values: Array) -> Array:
    """Return the sums of the 1, 2, ... largest entries along the last axis."""
    return jnp.cumsum(jnp.sort(values, axis=-1, descending=True), axis=-1)


def grams(block: tuple[Array, ...], rows: Scaled) -> Array:
    """Return the ``(b, 3, n)`` inner products of ``z u``, of ``r u`` and of ``u u'`` by row."""
    u, z, r = block
    overlap = u @ rows.u.T
    products = jnp.outer(z, rows.z), jnp.outer(r, rows.r), overlap
    return jnp.stack(products, axis=1) * overlap[:, None]


def row_sums(gram: Array, own: Mask, sizes: int) -> Array:
    """Add to each row's ``own`` entry its 0, 1, ... largest others."""
    others = largest(jnp.where(own, -jnp.inf, gram), sizes - 1)
    diagonal = jnp.sum(gram, axis=-1, where=own, keepdims=True)
    return jnp.cumsum(jnp.concatenate([diagonal, others], axis=-1), axis=-1)


def _block_sums(rows: Scaled, sizes: int) -> Matrix:
    """Bound the squares of the three norms, each a sum over a square block of a Gram matrix.

    No row of that block adds more than its diagonal entry and its largest others, and the block
    has no better rows than the best.
    """
    index = jnp.arange(len(rows.u), dtype=jnp.int32)

    def best_of_rows(block: tuple[Array, ...]) -> tuple[Array, None]:
        own = (block[0][:, None] == index[None])[:, None]
        return row_sums(grams(block[1:], rows), own, sizes), None

    totals = over_blocks(best_of_rows, (index, *rows[:3]), max(BLOCK_ENTRIES // len(index), 1))[0]
    best = largest(jnp.moveaxis(totals, 0, -1), sizes)
    return jnp.sum(best, axis=2, where=jnp.tri(sizes, dtype=bool)[None])


def largest(values: Array, count: int) -> Array:
    """Bound the largest entries from above; selecting them is far quicker in float32."""
    top = lax.top_k(values.astype(jnp.float32), count)[0].astype(values.dtype)
    return top * (1 + 2.0**-22 * jnp.sign(top)) + 2.0**-120
