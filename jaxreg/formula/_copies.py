"""Columns of their own for the copies of a cluster that a bootstrap draws more than once.

Copies that shared a dummy or a random effect would be one larger cluster, with errors that agree
too well and too few parameters for them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Clusters, Indices, Mask, Matrix, Vector, is_eager, scoped
from jaxreg._inputs import as_clusters
from jaxreg._model import LinearFit
from jaxreg._runtime import kernel
from jaxreg.linear.internal import Factors, nested_in
from jaxreg.montecarlo.internal import without_coefficients


class Copies:
    """Finds the clusters' dummies and random effects in an estimator's ``data``.

    Attributes:
        data: what to resample, and then to pass to ``fit``.
    """

    def __init__(self, data: list, weights: Any, clusters: Any, correlated: Any) -> None:
        rows = [np.column_stack([a]) for a in jax.tree.leaves(data)]
        # Traced weights do not show which rows miss a value.
        hidden = weights is None or isinstance(weights, jax.core.Tracer)
        w: Any = np.isfinite(np.hstack(rows)).all(axis=1) if hidden else np.asarray(weights)
        groups = as_clusters(clusters, w)
        self.data, self._count, self._split = [groups.codes, *data], groups.count, False
        self._owners = None
        if isinstance(groups.codes, jax.core.Tracer):
            return
        codes = np.where(w > 0, groups.codes, -1)
        self._present = np.bincount(codes + 1, minlength=groups.count + 1)[1:] > 0
        if getattr(data[0], "ndim", 0) == 2:
            X, used = rows[0][codes >= 0], codes[codes >= 0]
            owners = _owners(X != 0, used)
            owners = np.where(np.all((used[:, None] == owners) == X, axis=0), owners, -1)
            if len(set(owners) - {-1}) >= max(int(self._present.sum()) - 1, 1):
                self._owners = owners
        if has_random_effects(data):
            self.data[3], self._split = _split_effects(data[2], correlated, codes), True

    def fit(self, estimator: Callable[..., Any], data: Sequence, copies: Indices, w: Vector) -> Any:
        """Call ``estimator`` on a resample of ``data`` whose rows belong to these ``copies``."""
        codes, X, *rest = data
        if self._split:
            rest[1] = _join_effects(rest[1], copies, self._count)
        # Only the data themselves are fitted eagerly.
        if self._owners is not None and not is_eager():
            separate, lost = _lend_dummies(X, self._owners, self._present, codes, copies, w)
            if isinstance(fit := estimator(separate, *rest), LinearFit):
                return without_coefficients(fit, lost[-len(fit.coef) :])
        return estimator(X, *rest)


class AbsorbedCopies:
    """Numbers the levels of each absorbed factor that is nested in the clusters within those.

    Attributes:
        data: what to resample, and then to pass to ``separate``.
        levels: the factors' names, and the levels of those that keep theirs.
    """

    def __init__(self, absorb: Any, n: int, clusters: Any) -> None:
        unchecked: Any = np.zeros(n)
        given = absorb if isinstance(absorb, tuple) else (absorb,)
        self.data = [as_clusters(one, unchecked, name="absorb") for one in given]
        names = [str(getattr(one, "name", None) or f"factor {j}") for j, one in enumerate(given)]
        self.levels = {name: one.labels.rows for name, one in zip(names, self.data, strict=True)}
        codes: Any = np.stack([one.codes for one in self.data], axis=1)
        factors = Factors(codes=codes, counts=tuple(one.count for one in self.data))
        groups = None if clusters is None else as_clusters(clusters, unchecked)
        self._nested = () if groups is None else nested_in(factors, groups)
        self._count = 0 if groups is None else groups.count
        for j in self._nested:
            self.data[j] = _within_clusters(self.data[j], groups)
            self.levels[names[j]] = None

    def separate(self, data: list[Clusters], copies: Indices) -> list[Clusters]:
        """Give each of the ``copies`` in a resample its own levels."""

        def by_copy(own: Clusters) -> Clusters:
            codes = jnp.where(own.codes < 0, -1, copies * own.count + own.codes)
            return Clusters(codes=codes, count=self._count * own.count)

        return [by_copy(one) if j in self._nested else one for j, one in enumerate(data)]


def _within_clusters(factor: Clusters, groups: Any) -> Clusters:
    """Number a nested factor's levels from 0 in each cluster."""
    codes, labelled = np.asarray(factor.codes), (factor.codes >= 0) & (groups.codes >= 0)
    owners = np.full(factor.count, -1)
    owners[codes[labelled]] = groups.codes[labelled]
    order, places = np.argsort(owners, kind="stable"), np.zeros(factor.count, np.int32)
    places[order] = np.arange(factor.count) - np.searchsorted(owners[order], owners[order])
    own: Any = np.where(labelled, places[codes], -1).astype(np.int32)
    return Clusters(codes=own, count=int(own.max()) + 1)


def has_random_effects(data: list) -> bool:
    """Tell whether an estimator's data end in the blocks of Z."""
    return len(data) == 3 and isinstance(data[2], list | tuple)


@scoped
def _lend_dummies(
    X: Matrix, owners: np.ndarray, present: np.ndarray, codes: Indices, copies: Indices, w: Vector
) -> tuple[Matrix, Mask]:
    """Give each repeated copy the dummy of a cluster that was not drawn; there are as many.

    Also mark, intercept first, the effects of such clusters and those measured from one.
    """
    size, dummy = len(present), owners >= 0
    rows = jnp.where(w > 0, codes, size)
    source = jnp.full(size, size, jnp.int32).at[copies].min(rows)
    first = jnp.full(size + 1, size, jnp.int32).at[rows].min(copies)
    drawn, repeated = first[:-1] < size, (source < size) & (first[source] != jnp.arange(size))
    spare = jnp.argsort(drawn | ~present, stable=True)
    label = jnp.where(repeated, spare[jnp.cumsum(repeated) - 1], source)[copies]
    adrift = jnp.any(present & ~np.isin(np.arange(size), owners) & ~drawn)
    lost = jnp.append(adrift, dummy & (adrift | ~drawn[owners]))
    return jnp.where(dummy, label[:, None] == owners, X), lost


def _split_effects(blocks: Sequence, correlated: Any, codes: np.ndarray) -> list[tuple]:
    """Cut each block of Z into the columns that span clusters, and each row's cluster's own."""
    blocks, used, parts = list(map(np.asarray, blocks)), codes >= 0, []
    for i, block in enumerate(blocks):
        # Column j of correlated blocks is one level, also where a slope's column is all 0.
        groups = [range(len(blocks))] if correlated is True else correlated or ()
        together = next((group for group in groups if i in group), [i])
        owners = _owners(np.any([blocks[j][used] != 0 for j in together], axis=0), codes[used])
        own = np.zeros((len(block), np.bincount(owners + 1)[1:].max(initial=0)), block.dtype)
        for cluster in np.unique(owners[owners >= 0]):
            rows, columns = codes == cluster, owners == cluster
            own[rows, : columns.sum()] = block[rows][:, columns]
        parts.append((block[:, owners < 0], own))
    return parts


@kernel("count")
def _join_effects(parts: list[tuple[Matrix, Matrix]], copies: Indices, count: int) -> list[Matrix]:
    """Build Z from its parts, with columns for each of ``count`` copies."""
    blocks = []
    for shared, own in parts:
        member = jax.nn.one_hot(copies, count, dtype=own.dtype)
        spread = (member[:, :, None] * own[:, None]).reshape(len(own), count * own.shape[1])
        blocks.append(jnp.concatenate([shared, spread], axis=1))
    return blocks


def _owners(filled: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return the one cluster that holds all of each column's entries, or else -1."""
    first = codes[np.argmax(filled, axis=0)]
    confined = filled.any(axis=0) & ~np.any(filled & (codes[:, None] != first), axis=0)
    return np.where(confined, first, -1)
