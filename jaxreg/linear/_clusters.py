"""Least squares by cluster, from one p x p matrix for each.

In rows scaled by their weights, with u the orthonormal basis, a cluster has the score ``u' e`` and
the share ``A = u' u`` of the information. Any function of its block H of the hat matrix follows,
because ``u' f(H) = f(A) u'``.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import (
    Array,
    Clusters,
    Indices,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    scoped,
)
from jaxreg._numerics import divide
from jaxreg._numerics.blocks import over_blocks
from jaxreg._numerics.branching import only_if
from jaxreg._runtime.memory import require_memory
from jaxreg.linalg.internal import Basis, invert_positive, lapack, refactorized
from jaxreg.linear._heavy import least_remainder, listed, most_heavy, own_columns, precision_status

_BLOCK_ENTRIES = 2**21
_FEW = 64
"""Up to this many clusters, a product with their indicators is quicker than a scatter."""
_STACKS = 6
"""How many stacks of a matrix for each cluster are held at once."""


def require_room(clusters: Clusters, p: int, like: Array, what: str, cure: str) -> None:
    """Refuse clusters whose matrices do not fit in memory."""
    size = _STACKS * clusters.count * p * p * like.dtype.itemsize
    require_memory(size, f"{what} for {clusters.count:,} clusters and {p:,} coefficients", cure)


def may_have_dummies(clusters: Clusters, p: int) -> bool:
    """Tell whether each may have its own coefficient, which is sure to need care."""
    return p >= clusters.count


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


class Spectra(NamedTuple):
    """Each cluster, in the eigenvectors of its share.

    Those are constants to a derivative, so the matrices are diagonal but their tangents are not.

    Attributes:
        vectors: ``(G, p, p)`` as columns.
        inside, outside: ``(G, p, p)`` A and I - A, each to its own precision.
        values: ``(G, p)`` the diagonal of ``outside``; 0 for what only the cluster determines.
        scores: ``(G, p)``.
        heavy: the clusters that were refitted, as ``listed``.
    """

    vectors: Array
    inside: Array
    outside: Array
    values: Matrix
    scores: Matrix
    heavy: Indices
    status: Scalar

    def power(self, power: float) -> Array:
        """Raise each ``outside`` to the power -1 or -1/2, but for directions in which it is 0."""
        return jax.vmap(functools.partial(_power, power))(self.outside, self.values)

    def determines(self, contrasts: Matrix) -> Array:
        """Mark, by cluster, which of the ``(q, p)`` contrasts the other clusters determine."""
        parts = jnp.einsum("ja,gab->gjb", contrasts, self.vectors) ** 2
        lost = jnp.sum(jnp.where(self.values[:, None] > 0, 0, parts), axis=2)
        return lost <= epsilon(lost) ** 0.5 * jnp.sum(contrasts**2, axis=1)[None]

    def adjusted_scores(self, power: float) -> Matrix:
        """Return the ``(G, p)`` scores times that power, in the basis."""
        adjusted = jnp.einsum("gab,gb->ga", self.power(power), self.scores)
        return jnp.einsum("gab,gb->ga", self.vectors, adjusted)


def spectra(
    basis: Basis, X: Matrix, w: Vector, e: Vector, clusters: Clusters, careful: bool
) -> Spectra:
    """Decompose the clusters of a fit with residuals ``e``."""
    own, p = shares(basis.u, w, clusters), len(basis.t)
    vectors = jax.vmap(lapack.eigenvectors)(lax.stop_gradient(own))
    inside = vectors.mT @ own @ vectors
    outside = jnp.eye(p, dtype=w.dtype)[None] - inside
    values = jnp.diagonal(outside, axis1=1, axis2=2)
    doubtful = values < least_remainder(w)
    scores = jnp.einsum("gab,ga->gb", vectors, clusters.totals((w * e)[:, None] * basis.u))

    def without(cluster: Scalar) -> tuple[Array, ...]:
        others = jnp.where(clusters.codes == cluster, 0, w)
        rest = refactorized(X, others, basis.intercept)
        weighted = (others[:, None] * rest.u).T
        # This is a root of I - A, so its singular values keep twice the digits.
        root = weighted @ basis.u
        vectors = lapack.svd(lax.stop_gradient(root))[2].T
        root = root @ vectors
        outside = root.T @ root
        values = jnp.maximum(jnp.diagonal(outside), epsilon(w) ** 3)
        values = jnp.where(jnp.arange(p) < rest.rank, values, 0)
        # The scores of all clusters add up to 0.
        scores = -(weighted @ e) @ root
        return vectors, jnp.eye(p, dtype=w.dtype) - outside, outside, values, scores

    quick: tuple[Array, ...] = vectors, inside, outside, jnp.where(doubtful, 0, values), scores
    count, most = clusters.count, most_heavy(basis, clusters.count)
    none = jnp.full(most, count, jnp.int32)

    @jax.checkpoint
    def refit(cluster: Scalar) -> tuple[Array, ...]:
        blank = tuple(jnp.zeros_like(part[0]) for part in quick)
        return only_if(cluster < count, lambda: without(cluster), blank)

    def mend() -> tuple[tuple[Array, ...], Indices]:
        explained = own_columns(basis, X, w, clusters.codes, count)
        heavy = listed(jnp.sum(doubtful, axis=1, dtype=jnp.int32) > explained, most)
        parts = zip(quick, lax.map(refit, heavy), strict=True)
        return tuple(old.at[heavy].set(new, mode="drop") for old, new in parts), heavy

    if not careful:
        return Spectra._make((*quick, none, flag(jnp.any(doubtful), Status.ILL_CONDITIONED)))
    found, heavy = only_if(jnp.any(doubtful), mend, (quick, none))
    return Spectra._make((*found, heavy, precision_status(found[3])))


def _powers(power: float, values: Vector) -> Vector:
    return jnp.where(values > 0, jnp.where(values > 0, values, 1) ** power, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _power(power: float, matrix: Matrix, values: Vector) -> Matrix:
    return jnp.diag(_powers(power, values))


@_power.defjvp
@scoped
def _power_jvp(power: float, primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    """Use divided differences in a form that holds for equal eigenvalues too."""
    values = primals[1]
    powers = _powers(power, values)
    product, total = jnp.outer(powers, powers), powers[:, None] + powers[None]
    regular = product if power == -1 else product * divide(product, total)
    slopes = jnp.where(product > 0, regular, -divide(total, values[:, None] + values[None]))
    return _power(power, *primals), -slopes * tangents[0]


class Moments(NamedTuple):
    """What the moments of CR2 under equal errors depend on.

    Attributes:
        own: ``(G, p, p)`` takes a contrast's square to the expectation of a cluster's term.
        spill: ``(G, p, p)`` takes a contrast to what the term shares with other clusters.
        heavy: as in ``Spectra``.
    """

    own: Array
    spill: Array
    heavy: Indices

    @classmethod
    def of(cls, clusters: Spectra) -> "Moments":
        """Work them out."""
        roots = clusters.power(-0.5) @ clusters.vectors.mT
        spill = clusters.inside @ roots
        return cls(spill.mT @ (clusters.outside @ roots), clusters.vectors @ spill, clusters.heavy)


def hotelling_df(moments: Moments, contrasts: Matrix) -> Scalar:
    """Return the df of the Wishart that matches CR2 for ``(q, p)`` contrasts, under equal errors.

    For one contrast this is Satterthwaite's (Pustejovsky and Tipton, 2018).
    """
    own = jnp.einsum("sa,gab,tb->gst", contrasts, moments.own, contrasts)
    spill = jnp.einsum("gab,sb->gsa", moments.spill, contrasts)
    inverse = invert_positive(jnp.sum(own, axis=0))[0]
    rank = jnp.round(jnp.sum(inverse * jnp.sum(own, axis=0)))

    def variances(blocks: Array) -> Vector:
        scaled = inverse[None] @ blocks
        return jnp.sum(scaled * scaled.mT, axis=(1, 2)) + jnp.trace(scaled, axis1=1, axis2=2) ** 2

    def pairs(first: Array) -> Matrix:
        blocks = jnp.einsum("gsa,hta->ghst", first, spill).reshape(-1, *inverse.shape)
        return variances(blocks).reshape(len(first), len(spill))

    # The sum over all pairs of different clusters.
    index = jnp.arange(len(spill), dtype=jnp.int32)
    if len(spill) <= len(moments.heavy):
        total = jnp.sum(pairs(spill), where=index[:, None] != index[None])
    else:
        # A heavy cluster's pair with itself is too large to add and take off again.
        light = ~jnp.isin(index, moments.heavy)
        counts = (moments.heavy[:, None] != index[None]) * (1 + light[None].astype(spill.dtype))
        total = jnp.sum(counts * pairs(spill.at[moments.heavy].get(mode="fill", fill_value=0)))
        rest = jnp.where(light[:, None, None], spill, 0)
        sums = jnp.einsum("gsa,gtb->satb", inverse[None] @ rest, rest)
        total += jnp.einsum("satb,tasb->", sums, sums) + jnp.einsum("satb,tbsa->", sums, sums)
        total -= jnp.sum(variances(rest @ rest.mT))
    return divide(rank * (rank + 1), total + jnp.sum(variances(own)), jnp.nan)


def satterthwaite(moments: Moments, contrasts: Matrix) -> Vector:
    """Return the degrees of freedom of each of ``(m, p)`` contrasts."""
    one = functools.partial(hotelling_df, moments)
    most = max(_BLOCK_ENTRIES // moments.own[:, 0].size, 1)
    return over_blocks(lambda rows: (jax.vmap(one)(rows[:, None]), None), contrasts, most)[0]


def visible_share(u: Matrix, w: Vector, clusters: Clusters, contrasts: Matrix) -> Vector:
    """Return the share of each contrast's classical variance that the clusters' scores show.

    It is ``1 - sum(|A c|**2) / |c|**2``. What one cluster alone determines leaves no residual.
    """
    hidden = jnp.sum((shares(u, w, clusters) @ contrasts.T) ** 2, axis=(0, 1))
    return 1 - divide(hidden, jnp.sum(contrasts**2, axis=1))
