"""Convex losses: their fits have one minimum, whatever the start."""

from typing import Any

import jax.numpy as jnp

from jaxreg._base import Array, Data
from jaxreg.losses._loss import Loss


class Squared(Loss):
    """``u**2 / 2``: least squares.

    >>> print(jaxreg.losses.Squared().rho(jnp.array(2.0)).round(3))
    2.0
    """

    convex = True

    def rho(self, u: Array) -> Array:
        return jnp.square(u) / 2

    def weight(self, u: Array) -> Array:
        return jnp.ones_like(u, jnp.result_type(u, 0.0))


class Absolute(Loss):
    """``abs(u)``: least absolute deviations. The weight at 0 is infinite.

    >>> print(jaxreg.losses.Absolute().rho(jnp.array(2.0)).round(3))
    2.0
    """

    convex = True

    def rho(self, u: Array) -> Array:
        return jnp.abs(u)

    def psi(self, u: Array) -> Array:
        return jnp.sign(u)

    def weight(self, u: Array) -> Array:
        return jnp.where(u == 0, jnp.inf, 1 / jnp.abs(jnp.where(u == 0, 1, u)))


class L1L2(Loss):
    """``2 * (sqrt(1 + u**2 / 2) - 1)``: quadratic near 0, linear far out, smooth throughout.

    >>> print(jaxreg.losses.L1L2().rho(jnp.array(2.0)).round(3))
    1.464
    """

    convex = True

    def rho(self, u: Array) -> Array:
        # This form does not cancel near 0.
        return u * (u / (1 + jnp.sqrt(1 + u * u / 2)))

    def psi(self, u: Array) -> Array:
        return u * self.weight(u)

    def dpsi(self, u: Array) -> Array:
        return self.weight(u) ** 3

    def weight(self, u: Array) -> Array:
        return 1 / jnp.sqrt(1 + u * u / 2)


class Lp(Loss):
    """``abs(u)**p / p`` for ``p > 1``. Below ``p = 2`` the weight at 0 is infinite.

    >>> print(jaxreg.losses.Lp(1.5).rho(jnp.array(9.0)).round(3))
    18.0
    """

    convex = True

    p: Data = 1.5

    def rho(self, u: Array) -> Array:
        return jnp.where(u == 0, 0, _size(u) ** self.p / self.p)

    def psi(self, u: Array) -> Array:
        return u * jnp.where(u == 0, self.p == 2, _size(u) ** (self.p - 2))

    def dpsi(self, u: Array) -> Array:
        return (self.p - 1) * self.weight(u)

    def weight(self, u: Array) -> Array:
        limit = jnp.where(self.p < 2, jnp.inf, self.p == 2)
        return jnp.where(u == 0, limit, _size(u) ** (self.p - 2))

    def _range(self) -> dict[str, Any]:
        return {"above": 1}


class Huber(Loss):
    """``u**2 / 2`` up to ``k``, and ``k * abs(u) - k**2 / 2`` beyond.

    The default is 95 % efficient at the normal.

    >>> print(jaxreg.losses.Huber(2.0).weight(jnp.array([0.0, 1.0, 4.0])))
    [1.  1.  0.5]
    """

    convex = True

    k: Data = 1.345

    def rho(self, u: Array) -> Array:
        psi = self.psi(u)
        return psi * (u - psi / 2)

    def psi(self, u: Array) -> Array:
        return jnp.clip(u, -self.k, self.k)

    def dpsi(self, u: Array) -> Array:
        return (jnp.abs(u) <= self.k).astype(jnp.result_type(u, 0.0))

    def weight(self, u: Array) -> Array:
        return self.k / jnp.maximum(jnp.abs(u), self.k)

    def _range(self) -> dict[str, Any]:
        return {"above": 0}


def _size(u: Array) -> Array:
    """Return ``abs(u)`` with 1 for 0, whose powers have no finite derivative."""
    return jnp.abs(jnp.where(u == 0, 1.0, u))
