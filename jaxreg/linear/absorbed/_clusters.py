"""Whole clusters in a fit with absorbed effects: their deletion, and their change of sign."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Clusters, Indices, Mask, Matrix, Scalar, Status, Vector, union
from jaxreg._model.estimable import is_determined
from jaxreg._numerics.branching import only_if
from jaxreg.linear._clusters import Moments, require_room, spectra
from jaxreg.linear.absorbed._expanded import (
    MOST_OPERATIONS,
    Places,
    centring_cost,
    expanded,
    expansion_cost,
    require_work,
    width,
)
from jaxreg.linear.absorbed._factors import Factors
from jaxreg.linear.absorbed._slopes import Slopes, fit_slopes

_EIGEN_OPERATIONS = 10
"""The multiplications of an eigendecomposition, over the cube of its size."""
_CURE = 'Use "CR1", or clusters in which the large factors are nested.'


def _spectra_cost(factors: Factors, p: int, clusters: Clusters, nested: Places) -> float:
    q = width(factors, p, nested)
    return expansion_cost(factors, p, nested) + _EIGEN_OPERATIONS * clusters.count * q**3


def _refits_cost(factors: Factors, p: int, clusters: Clusters) -> float:
    return clusters.count * (centring_cost(factors, 2 * (p + 1)) + len(factors.codes) * p * p)


def require_clusters(
    what: str, factors: Factors, X: Matrix, clusters: Clusters, nested: Places
) -> None:
    """Refuse ``"CR2"``, or else the deletion of each cluster, beyond the limits."""
    p = X.shape[1]
    costs = [_spectra_cost(factors, p, clusters, nested)]
    costs += [] if what == "CR2" else [_refits_cost(factors, p, clusters)]
    require_work(costs, what, factors, clusters, _CURE)
    if costs[0] == min(costs):
        require_room(clusters, width(factors, p, nested), X, what, _CURE)


def moments(fit: Slopes, clusters: Clusters, nested: Places) -> Moments:
    """Return those of CR2, for contrasts in the slopes' basis."""
    (basis, X), p = expanded(fit, nested), len(fit.coef)
    own, spill, heavy = Moments.of(spectra(basis, X, fit.w, fit.e, clusters, careful=True))
    return Moments(own[:, -p:, -p:], spill[:, :, -p:], heavy)


class ClusterDeletions(NamedTuple):
    """The fit without each cluster.

    Attributes:
        steps: ``(G, p)`` the drop in the slopes, in their basis.
        determined: ``(G, p)`` marks the slopes that the other clusters determine.
        heavy: the clusters whose steps may dwarf the others, if that is known.
    """

    steps: Matrix
    determined: Array
    heavy: Indices | None
    status: Scalar


def has_closed_form(factors: Factors, p: int, clusters: Clusters, nested: Places) -> bool:
    """Tell whether a matrix for each cluster is less work than a refit without each."""
    return _spectra_cost(factors, p, clusters, nested) <= _refits_cost(factors, p, clusters)


def cluster_deletions(
    fit: Slopes, clusters: Clusters, nested: Places, careful: bool
) -> ClusterDeletions:
    """Delete each cluster, by the route that is less work."""
    p = len(fit.coef)
    if not has_closed_form(fit.factors, p, clusters, nested):
        return _by_refits(fit, clusters)
    basis, X = expanded(fit, nested)
    parts = spectra(basis, X, fit.w, fit.e, clusters, careful)
    determined = parts.determines(basis.transform[-p:])
    return ClusterDeletions(
        parts.adjusted_scores(-1)[:, -p:], determined, parts.heavy, parts.status
    )


def _by_refits(fit: Slopes, clusters: Clusters) -> ClusterDeletions:
    aliased, sizes = fit.basis.aliased, clusters.sizes(fit.w)
    columns = jnp.arange(len(aliased), dtype=jnp.int32)

    def without(cluster: Scalar) -> tuple[Vector, Mask, Scalar]:
        w = jnp.where(clusters.codes == cluster, 0, fit.w)
        rest, status = fit_slopes(fit.factors, fit.X, fit.y, w)
        known = jax.vmap(lambda j: is_determined(rest.basis, rest.within, w, aliased, j))(columns)
        return fit.coef - rest.coef, known | aliased, status & ~Status.RANK_DEFICIENT.value

    @jax.checkpoint
    def unless_empty(cluster: Scalar) -> tuple[Vector, Mask, Scalar]:
        unchanged = jnp.zeros_like(fit.coef), jnp.ones_like(aliased), jnp.int32(0)
        return only_if(sizes[cluster] > 0, lambda: without(cluster), unchanged)

    drops, known, status = lax.map(unless_empty, jnp.arange(clusters.count, dtype=jnp.int32))
    to_basis = fit.within.T @ (fit.w[:, None] * fit.basis.u)
    return ClusterDeletions(drops @ to_basis, known, None, union(status))


def require_signs(factors: Factors, p: int, clusters: Clusters, nested: Places) -> None:
    """Refuse the wild bootstrap beyond the limits."""
    costs = expansion_cost(factors, p, nested), clusters.count * centring_cost(factors, 2)
    cure = "Use clusters in which the large factors are nested."
    require_work(costs, "wild_cluster_bootstrap", factors, clusters, cure)


def leaks(fit: Slopes, clusters: Clusters, nested: Places, z: Vector) -> tuple[Matrix, Array]:
    """Factorise what the effects pass from one cluster's residuals to another's score.

    With P the projection on the effects, A of shape ``(G, q)`` and B of shape ``(2, G, q)``,
    ``A[g] @ B[:, h]`` sums ``w z P r`` over cluster g, where r is e or z in cluster h, else 0.
    """
    w, p, rows = fit.w, len(fit.coef), jnp.stack([fit.e, z], axis=1)
    few = width(fit.factors, 0, nested) <= clusters.count
    cheap = clusters.count * centring_cost(fit.factors, 2) <= MOST_OPERATIONS
    if expansion_cost(fit.factors, p, nested) <= MOST_OPERATIONS and (few or not cheap):
        u = expanded(fit, nested).basis.u[:, :-p]
        sums = jnp.stack([clusters.totals((w * v)[:, None] * u) for v in rows.T])
        return sums[1], sums

    @jax.checkpoint
    def through(cluster: Scalar) -> Matrix:
        own = jnp.where(clusters.codes == cluster, z, 0)
        return clusters.totals((w * (own - fit.absorber.within(own)))[:, None] * rows)

    sums = lax.map(through, jnp.arange(clusters.count, dtype=jnp.int32))
    return jnp.eye(clusters.count, dtype=w.dtype), sums.T
