"""Products that skip one triangle of a large matrix, by panels of its columns.

They save over a third of the arithmetic, and each panel takes its own time to compile.
"""

import itertools

import jax.numpy as jnp

from jaxreg._base import Matrix, Vector
from jaxreg._runtime.platform import materialize

_LEAST_WIDTH, _MOST_PANELS = 120, 4
_ALIGNMENT = 32
"""Panels start at multiples of this, to fill the tiles of a matrix product."""


def lower_gram(block: Matrix, w: Vector) -> list[Matrix]:
    """Return the rows of ``block' diag(w) block`` in panels, as far as its diagonal."""
    panels, columns = _panels(block), (w[:, None] * block).T
    # A product is faster on a transposed copy, which pays once several share it.
    columns = materialize(columns) if len(panels) > 1 else columns
    return [columns[a] @ block[:, : a.stop] for a in panels]


def symmetric(panels: list[Matrix]) -> Matrix:
    """Return the whole matrix, given those panels."""
    if len(panels) == 1:
        return panels[0]
    p = panels[-1].shape[1]
    lower = jnp.vstack([jnp.pad(a, ((0, 0), (0, p - a.shape[1]))) for a in panels])
    return jnp.tril(lower) + jnp.tril(lower, -1).T


def times_upper(block: Matrix, t: Matrix) -> list[Matrix]:
    """Return the panels of ``block @ t``, for an upper triangular ``t``."""
    return [block[:, : a.stop] @ t[: a.stop, a] for a in _panels(block)]


def _panels(block: Matrix) -> list[slice]:
    """Cut the columns into groups, so that products skip a triangle of them."""
    p = block.shape[1]
    count = min(max(p // _LEAST_WIDTH, 1), _MOST_PANELS)
    edges = [p * i // count // _ALIGNMENT * _ALIGNMENT for i in range(count)]
    return [slice(*ends) for ends in itertools.pairwise([*edges, p])]
