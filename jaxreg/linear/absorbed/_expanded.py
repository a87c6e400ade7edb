"""The design with some factors centred out, and dummies for the small ones that remain.

A factor that is nested in clusters keeps its means when a cluster leaves. Once such factors are
centred out, whatever holds for the clusters of ordinary least squares holds here too.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Clusters, Matrix
from jaxreg.linalg.internal import Basis, orthonormalize
from jaxreg.linear.absorbed._absorber import Absorber
from jaxreg.linear.absorbed._factors import Factors
from jaxreg.linear.absorbed._slopes import Slopes

Places: TypeAlias = tuple[int, ...]
"""Some of the factors, by their numbers."""

MOST_OPERATIONS = 2**36
"""The limit of work on clusters, in multiplications."""
_MOST_ENTRIES = 2**26
_PASS_OPERATIONS = 32
"""What centring costs for each entry and factor, in multiplications."""


class Expanded(NamedTuple):
    """The columns ``X`` and their basis; the slopes and their coordinates come last."""

    basis: Basis
    X: Matrix


def with_dummies(fit: Slopes, centred: Places) -> Matrix:
    """Put dummies for all but these factors before the regressors."""
    dummies = [
        (factor.codes[:, None] == jnp.arange(1, factor.count, dtype=jnp.int32)[None])
        for j, factor in enumerate(fit.factors.split())
        if j not in centred
    ]
    slopes = jnp.where(fit.basis.aliased[None], 0, fit.X)
    return jnp.concatenate([*(one.astype(slopes.dtype) for one in dummies), slopes], axis=1)


def expanded(fit: Slopes, centred: Places) -> Expanded:
    """Centre out these factors, and give the others dummies."""
    if len(centred) == len(fit.factors.counts):
        return Expanded(fit.basis, fit.within)
    X = with_dummies(fit, centred)
    if centred:
        X = Absorber.of(fit.factors.only(centred), fit.w).regressors(X)
    return Expanded(orthonormalize(X, fit.w, not centred), X)


def width(factors: Factors, p: int, centred: Places) -> int:
    """Count the columns of that basis."""
    dummies = sum(count - 1 for j, count in enumerate(factors.counts) if j not in centred)
    return dummies + p + (not centred)


def expansion_cost(factors: Factors, p: int, centred: Places) -> float:
    """Return its multiplications; infinity if it is too large to form."""
    n, q = len(factors.codes), width(factors, p, centred)
    return n * q * q if q == p or n * q <= _MOST_ENTRIES else np.inf


def is_expandable(factors: Factors, p: int) -> bool:
    """Tell whether all factors but the largest can have dummies."""
    return expansion_cost(factors, p, (factors.largest,)) <= MOST_OPERATIONS


def centring_cost(factors: Factors, columns: int) -> int:
    """Return about how many multiplications it takes to centre out all the factors."""
    return _PASS_OPERATIONS * factors.codes.size * columns


def nested_in(factors: Factors, clusters: Clusters) -> Places:
    """List the factors that are nested in the clusters under any weights; none if traced."""
    if any(isinstance(one.codes, jax.core.Tracer) for one in (factors, clusters)):
        return ()
    codes, own = np.asarray(factors.codes), np.asarray(clusters.codes)
    labelled = (own >= 0) & (codes >= 0).all(axis=1)
    codes, own = codes[labelled], own[labelled]

    def is_nested(j: int) -> bool:
        cluster = np.zeros(factors.counts[j], own.dtype)
        cluster[codes[:, j]] = own
        return np.array_equal(cluster[codes[:, j]], own)

    return tuple(filter(is_nested, range(len(factors.counts))))


def require_work(
    costs: Sequence[float], what: str, factors: Factors, clusters: Clusters, cure: str
) -> None:
    """Refuse work on clusters for which every route is beyond the limit."""
    if min(costs) > MOST_OPERATIONS:
        raise ValueError(
            f"{what} is too costly for {clusters.count:,} clusters and factors of "
            f"{' and '.join(f'{count:,}' for count in factors.counts)} levels. The limit is "
            f"{MOST_OPERATIONS:.0e} operations, and {_MOST_ENTRIES:,} entries in the dummies of "
            f"factors that are not known to be nested in the clusters. {cure}"
        )
