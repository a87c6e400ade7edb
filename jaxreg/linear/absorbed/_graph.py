"""What the levels that rows link say about absorbed factors; the weights' sizes play no part."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxreg._base import Clusters, Indices, Mask, Scalar, Vector
from jaxreg._numerics import loops


class Components(NamedTuple):
    """The sets of levels of two factors that rows connect, each named by a level of the second.

    Adding a constant to one factor's effects in a set, and taking it off the other's, changes no
    fitted value. So each set has one redundant level (Abowd, Creecy and Kramarz, 2002).

    Attributes:
        first: the set of each level of the first factor; -1 if it has no rows.
        second: the same for the second, where a level without rows is alone in its set.
    """

    first: Indices
    second: Indices

    @classmethod
    def of(cls, first: Clusters, second: Clusters, used: Mask) -> "Components":
        """Find them by hooking and shortcutting, in about log(levels) passes over the rows."""

        def spread(state: Any) -> tuple[Indices, Indices, Scalar]:
            seen = _largest(first, state.second[second.codes], used)
            offered = _largest(second, seen[first.codes], used)
            parents = jnp.maximum(state.second.at[state.second].max(offered), offered)
            parents = parents[parents]
            return seen, parents[parents], jnp.any(parents != state.second)

        end = loops.iterate(
            lambda state: state.changed,
            spread,
            first=jnp.zeros(first.count, jnp.int32),
            second=jnp.arange(second.count, dtype=jnp.int32),
            changed=jnp.bool_(True),
        )
        return cls(end.first, end.second)

    def leaders(self, merit: Vector) -> Indices:
        """Return for each set the first of its levels of the second factor that has most merit."""
        count = len(self.second)
        best = merit == jax.ops.segment_max(merit, self.second, count)[self.second]
        from_end = jnp.where(best, jnp.arange(count, 0, -1, dtype=jnp.int32), 1)
        return count - jnp.ones(count, jnp.int32).at[self.second].max(from_end)

    def spare(self, merit: Vector) -> Mask:
        """Mark those leaders: the second factor's levels that are redundant or have no rows."""
        return self.leaders(merit)[self.second] == jnp.arange(len(merit), dtype=jnp.int32)


def _largest(groups: Clusters, values: Indices, used: Mask) -> Indices:
    """Return each group's largest value in the rows that are used; -1 if there are none."""
    return jnp.full(groups.count, -1, jnp.int32).at[groups.codes].max(jnp.where(used, values, -1))


def singletons(factors: Sequence[Clusters], used: Mask) -> Mask:
    """Mark the rows that are alone in a level, or are so once other such rows are gone."""

    def prune(state: Any) -> tuple[Mask, Scalar]:
        alone = jnp.zeros_like(used)
        for factor in factors:
            alone |= state.left & (factor.totals(state.left.astype(jnp.int32)) == 1)[factor.codes]
        return state.left & ~alone, jnp.any(alone) & (len(factors) > 1)

    end = loops.iterate(lambda state: state.going, prune, left=used, going=jnp.bool_(True))
    return used & ~end.left


def is_nested(factor: Clusters, clusters: Clusters, used: Mask) -> Scalar:
    """Tell whether each level lies within one cluster."""
    return jnp.all(~used | (_largest(factor, clusters.codes, used)[factor.codes] == clusters.codes))
