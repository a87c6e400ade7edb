"""The factors to absorb, as codes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxreg._base import (
    Clusters,
    Data,
    Labels,
    Result,
    Scalar,
    Vector,
    per_row,
    static,
    with_labels,
)
from jaxreg._inputs import as_clusters
from jaxreg._inputs.conversion import column_labels


class Factors(Result):
    """Each row's level of each factor. ``labels.absorbed`` has their names and levels.

    Attributes:
        codes: from 0, in the order of the levels; -1 where the label is missing.
        counts: the number of levels of each factor, or n if its labels are traced.
    """

    codes: Int[Array, "n factors"] = per_row()
    counts: tuple[int, ...] = static()

    @property
    def largest(self) -> int:
        """The place of the factor that has most levels."""
        return int(np.argmax(self.counts))

    def split(self) -> list[Clusters]:
        """Return each factor by itself; a row without a label is put in level 0."""
        codes = jnp.maximum(self.codes, 0)
        return [Clusters(codes=codes[:, j], count=count) for j, count in enumerate(self.counts)]

    def only(self, places: Sequence[int]) -> "Factors":
        """Return some of the factors."""
        codes = jnp.stack([self.codes[:, j] for j in places], axis=1)
        return Factors(codes=codes, counts=tuple(self.counts[j] for j in places))

    def invalid(self, w: Vector) -> Scalar:
        """Tell whether a row of positive weight lacks a label."""
        return jnp.any((self.codes < 0) & (w > 0)[:, None])


def as_factors(absorb: Data, weights: Vector, of: Any = None) -> Factors:
    """Convert ``absorb``: ``(n,)`` labels of any kind, or a tuple, dict or frame of several.

    Their row labels must agree with those of the data ``of``.
    """
    if isinstance(absorb, Factors):
        return absorb
    named = named_columns(absorb)
    found = [as_clusters(labels, weights, of, name="absorb") for labels in named.values()]
    traced = any(isinstance(one.codes, jax.core.Tracer) for one in found)
    factors = Factors(
        codes=(jnp if traced else np).stack([one.codes for one in found], axis=1),
        counts=tuple(one.count for one in found),
    )
    levels = {name: one.labels.rows for name, one in zip(named, found, strict=True)}
    return with_labels(factors, Labels(absorbed=levels))


def named_columns(absorb: Data) -> dict[str, Any]:
    """Return the labels of each factor by its name, which is ``"factor 0"`` if it has none."""
    if isinstance(absorb, dict):
        pairs = list(absorb.items())
    elif (names := column_labels(absorb)) is not None:
        by_place = hasattr(absorb, "iloc")
        pairs = [(n, absorb.iloc[:, j] if by_place else absorb[n]) for j, n in enumerate(names)]
    else:
        if not isinstance(absorb, tuple | list):
            absorb = list(absorb.T) if np.ndim(absorb) == 2 else [absorb]
        elif absorb and not np.ndim(absorb[0]) and not isinstance(absorb[0], Clusters):
            absorb = [absorb]
        pairs = [(getattr(one, "name", None), one) for one in absorb]
    if not pairs:
        raise ValueError("absorb holds no factor; pass a label for each row, or leave it out.")
    named: dict[str, Any] = {}
    for j, (name, labels) in enumerate(pairs):
        nameless = name is None or name == "" or str(name) in named
        named[f"factor {j}" if nameless else str(name)] = labels
    return named
