"""Products that skip one triangle of a large matrix, by panels of its columns.

They save over a third of the arithmetic, and each panel takes its own time to compile.
"""

import itertools

import jax.numpy as jnp

from jaxreg._core import Matrix, Vector


def upper_gram(block: Matrix, w: Vector) -> list[Matrix]:
    """Return the panels of ``block' diag(w) block``, down to its diagonal."""
    return [block[:, : a.stop].T @ (w[:, None] * block[:, a]) for a in _panels(block)]


def symmetric(panels: list[Matrix]) -> Matrix:
    """Return the whole matrix, given those panels."""
    upper = jnp.hstack([jnp.pad(a, ((0, len(panels[-1]) - len(a)), (0, 0))) for a in panels])
    return jnp.triu(upper) + jnp.triu(upper, 1).T


def times_upper(block: Matrix, t: Matrix) -> list[Matrix]:
    """Return the panels of ``block @ t``, for an upper triangular ``t``."""
    return [block[:, : a.stop] @ t[: a.stop, a] for a in _panels(block)]


def _panels(block: Matrix) -> list[slice]:
    """Cut the columns into up to four groups, so that products skip a triangle of them."""
    p = block.shape[1]
    count = min(max(p // 120, 1), 4)
    edges = [p * i // count // 32 * 32 for i in range(count)]
    return [slice(*ends) for ends in itertools.pairwise([*edges, p])]
