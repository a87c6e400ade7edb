"""Groups of rows, as codes that a kernel can sum by."""

import jax
import jax.numpy as jnp
from jaxtyping import Int

from jaxreg._base.result import Result, per_row, static
from jaxreg._base.types import Array, Indices, Scalar, Vector


class Clusters(Result):
    """Each row's cluster, numbered in the order of the labels, which are in ``labels.rows``.

    Attributes:
        codes: ``(n,)`` from 0; -1 where the label is missing.
        count: the number of labels, or n if they are traced.
    """

    codes: Int[Array, " n"] = per_row()
    count: int = static()

    def totals(self, values: Array) -> Array:
        """Sum the first axis by cluster."""
        return jax.ops.segment_sum(values, self.codes, self.count)

    def sizes(self, w: Vector) -> Indices:
        """Count the rows of positive weight in each cluster."""
        return self.totals((w > 0).astype(jnp.int32))

    def invalid(self, w: Vector) -> Scalar:
        """Tell whether a row of positive weight has no label."""
        return jnp.any((self.codes < 0) & (w > 0))
