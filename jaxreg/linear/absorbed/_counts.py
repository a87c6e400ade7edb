"""What the small-sample factor of a clustered covariance counts."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxreg._base import Clusters, Mask, Scalar
from jaxreg.linear.absorbed._absorber import Absorber
from jaxreg.linear.absorbed._graph import is_nested, singletons


class Counted(NamedTuple):
    """The rows that count towards n and the number of clusters, and the absorbed parameters."""

    rows: Mask
    parameters: Scalar


def counted(absorber: Absorber, clusterings: Sequence[Clusters]) -> Counted:
    """Count as a fit with dummies does, unless some factor is nested in one of the clusterings.

    Then count as fixest does by default: neither singletons nor the levels of nested factors,
    which leave a cluster's score as it is, but the constant and all but one level of each other.
    """
    used, factors = absorber.w > 0, absorber.factors
    rows = used & ~singletons(factors, used)
    nested = jnp.array([[is_nested(f, one, rows) for one in clusterings] for f in factors]).any(1)
    levels = jnp.stack([jnp.sum(f.sizes(rows) > 0, dtype=jnp.int32) for f in factors])
    parameters = 1 + jnp.sum(levels - 1, where=~nested, dtype=jnp.int32)
    # Each singleton took one parameter with it.
    parameters = jnp.minimum(parameters, absorber.rank - jnp.sum(used & ~rows, dtype=jnp.int32))
    return Counted(
        jnp.where(jnp.any(nested), rows, used),
        jnp.where(jnp.any(nested), parameters, absorber.rank),
    )
