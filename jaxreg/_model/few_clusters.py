"""Whether a test rests on too few clusters to hold its level."""

import jax.numpy as jnp

from jaxreg._base import Clusters, Matrix, Scalar, Vector
from jaxreg._numerics import divide

FEWEST_CLUSTERS = {"CR1": 2.9, "CR2": 1.5, "CR3": 2.9}
"""A t test that rests on fewer effective clusters rejects far too often."""


def effective_clusters(u: Matrix, w: Vector, clusters: Clusters, contrasts: Matrix) -> Vector:
    """Return for each of ``(q, p)`` contrasts how many equal clusters would carry it as evenly.

    ``u`` is the design's orthonormal basis, in which the contrasts are.
    """
    carried = clusters.totals(w[:, None] * (u @ contrasts.T) ** 2)
    return divide(1, jnp.sum(divide(carried, jnp.sum(carried, axis=0)[None]) ** 2, axis=0), jnp.inf)


def too_many_restrictions(restrictions: Scalar, clusters: Scalar) -> Scalar:
    """Tell whether, by Hotelling's law, even equal clusters reject over 10 % at a level of 5."""
    return clusters < 2 * restrictions**1.5
