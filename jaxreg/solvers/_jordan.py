"""The algebra of second-order cones ``v[0] >= norm(v[1:])``.

An array holds cones of one size: its first axis runs along a cone, its second over the cones,
and any others over problems. A cone of size 1 is a linear inequality, and zeros can pad
a cone to any size.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxreg._base import Array
from jaxreg._numerics.sums import dot


class Scaling(NamedTuple):
    """Nesterov and Todd's symmetric W, which has ``W z = inv(W) s``; it is never formed."""

    point: Array
    size: Array

    def times(self, v: Array) -> Array:
        """Return ``W v``."""
        return self.size[None] * _boost(self.point, v)

    def solve(self, v: Array) -> Array:
        """Return ``inv(W) v``."""
        return (1 / self.size)[None] * _boost(reflect(self.point), v)


def scaling(s: Array, z: Array) -> Scaling:
    """Return the scaling of two interior points."""
    s_size, z_size = radius(s), radius(z)
    s, z = s / s_size[None], z / z_size[None]
    point = (s + reflect(z)) / jnp.sqrt(2 + 2 * dot(s, z))[None]
    return Scaling(point, jnp.sqrt(s_size / z_size))


def head(v: Array) -> Array:
    """Return a mask, which broadcasts against ``v``, of each cone's first entry."""
    return jnp.expand_dims(jnp.arange(len(v)) == 0, range(1, v.ndim))


def reflect(v: Array) -> Array:
    """Change the sign of all but the first entry."""
    return jnp.where(head(v), v, -v)


def tail_dot(u: Array, v: Array) -> Array:
    """Return the inner product of all but the first entries."""
    return dot(u[1:], v[1:])


def radius(v: Array) -> Array:
    """Return ``sqrt(v[0]**2 - norm(v[1:])**2)``, which is 0 on the boundary."""
    tail = jnp.sqrt(tail_dot(v, v))
    return jnp.sqrt((v[0] - tail) * (v[0] + tail))


def product(u: Array, v: Array) -> Array:
    """Return the Jordan product, which is 0 for complementary points."""
    return jnp.where(head(u), dot(u, v)[None], u[:1] * v + v[:1] * u)


def quotient(v: Array, u: Array, size: Array) -> Array:
    """Return the ``q`` whose product with ``u``, of radius ``size``, is ``v``."""
    first = (u[0] * v[0] - tail_dot(u, v)) / size**2
    return jnp.where(head(u), first[None], (v - first[None] * u) * (1 / u[:1]))


def exit_rate(u: Array, size: Array, step: Array) -> Array:
    """Return 1 over the multiple of ``step`` at which ``u``, of that radius, leaves its cone."""
    moved = _boost(reflect(u) * (1 / size[None]), step)
    return (jnp.sqrt(tail_dot(moved, moved)) - moved[0]) / size


def _boost(point: Array, v: Array) -> Array:
    """Apply the hyperbolic rotation that takes the cone's axis to ``point``, of radius 1."""
    inner = tail_dot(point, v)
    along = v[0] + inner / (1 + point[0])
    return jnp.where(head(v), (point[0] * v[0] + inner)[None], v + along[None] * point)
