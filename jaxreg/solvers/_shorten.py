"""Long cones in few unknowns, turned so that all but their first entries are zero.

A cone keeps its shape when its tail is reflected. With n unknowns the tail of ``h - G x`` spans
n + 1 dimensions at most, and every point of the iteration stays among them. So a cone of any
length costs each step no more than one of n + 2 entries. Blocks are laid out as in ``_jordan``.
"""

import jax.numpy as jnp

from jaxreg._base import Array
from jaxreg._numerics import divide, loops
from jaxreg._numerics.sums import dot
from jaxreg.linalg.internal import sign

_MOST_UNKNOWNS = 32
"""Beyond this, the reflections cost more than the steps save."""


def shorten(G: Array, h: Array) -> tuple[Array, Array, Array | None]:
    """Return a block's shorter ``G`` and ``h``, and the mirrors that made them, if any."""
    n = G.shape[2]
    if n > _MOST_UNKNOWNS or len(G) <= n + 2:
        return G, h, None
    index = jnp.expand_dims(jnp.arange(len(h)), range(1, h.ndim))

    def clear(table: Array, j: Array) -> tuple[Array, Array]:
        column = jnp.where(index > j, table[:, :, j], 0)
        length = jnp.sqrt(dot(column, column))
        first = column[j + 1]
        mirror = column + jnp.where(index == j + 1, sign(first) * length, 0)
        mirror = mirror * divide(1, jnp.sqrt(length) * jnp.sqrt(length + jnp.abs(first)))[None]
        return _reflect(table, mirror), mirror

    table = jnp.concatenate([G, h[:, :, None]], axis=2)
    table, mirrors = loops.scan(clear, table, jnp.arange(n + 1))
    return table[: n + 2, :, :n], table[: n + 2, :, n], mirrors


def lengthen(mirrors: Array | None, s: Array, z: Array) -> tuple[Array, Array]:
    """Take the slacks and duals of a shortened block back to the original one."""
    if mirrors is None:
        return s, z
    both = jnp.stack([s, z], axis=2)
    both = jnp.pad(both, [(0, mirrors.shape[1] - len(s))] + [(0, 0)] * s.ndim)
    both, _ = loops.scan(lambda a, mirror: (_reflect(a, mirror), None), both, mirrors, reverse=True)
    return both[:, :, 0], both[:, :, 1]


def _reflect(table: Array, mirror: Array) -> Array:
    """Reflect each cone's columns; a mirror has squared length 2, or else 0."""
    mirror = mirror[:, :, None]
    return table - mirror * dot(mirror, table)[None]
