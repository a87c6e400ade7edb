"""Bounded losses: they ignore gross outliers, and their fits can have several minima."""

from typing import Any, Self

import jax.numpy as jnp

from jaxreg._base import Array, Data
from jaxreg._inputs import as_setting
from jaxreg.losses._loss import Loss


class Andrews(Loss):
    """Andrews' wave: ``psi = d * sin(u / d)`` up to ``d * pi``, and 0 beyond.

    The default is 95 % efficient at the normal.

    >>> print(jaxreg.losses.Andrews().rho(jnp.array(2.0)).round(3))
    1.655
    """

    d: Data = 1.339

    def rho(self, u: Array) -> Array:
        return 2 * (self.d * jnp.sin(self._angle(u) / 2)) ** 2

    def psi(self, u: Array) -> Array:
        angle = self._angle(u)
        return jnp.where(jnp.abs(angle) < jnp.pi, self.d * jnp.sin(angle), 0)

    def weight(self, u: Array) -> Array:
        angle = self._angle(u)
        return jnp.where(jnp.abs(angle) < jnp.pi, jnp.sinc(angle / jnp.pi), 0)

    def _angle(self, u: Array) -> Array:
        return jnp.clip(u / self.d, -jnp.pi, jnp.pi)

    def _range(self) -> dict[str, Any]:
        return {"above": 0}


class Bisquare(Loss):
    """Tukey's biweight: ``c**2 / 6 * (1 - (1 - (u / c)**2)**3)`` up to ``c``, constant beyond.

    The default is 95 % efficient at the normal.

    >>> print(jaxreg.losses.Bisquare(2.0).weight(jnp.array([0.0, 1.0, 4.0])))
    [1.     0.5625 0.    ]
    """

    c: Data = 4.685

    def rho(self, u: Array) -> Array:
        z = self._share(u)
        return self.c**2 / 6 * z * (3 + z * (z - 3))

    def psi(self, u: Array) -> Array:
        return jnp.clip(u, -self.c, self.c) * self.weight(u)

    def dpsi(self, u: Array) -> Array:
        z = self._share(u)
        return (1 - z) * (1 - 5 * z)

    def weight(self, u: Array) -> Array:
        return (1 - self._share(u)) ** 2

    def _share(self, u: Array) -> Array:
        return jnp.clip(u / self.c, -1, 1) ** 2

    def _range(self) -> dict[str, Any]:
        return {"above": 0}


class Hampel(Loss):
    """Hampel's three-part loss, with ``0 < a <= b < c``.

    ``psi`` is ``u`` up to ``a``, stays at ``a`` up to ``b``, and falls linearly to 0 at ``c``.

    >>> print(jaxreg.losses.Hampel().rho(jnp.array(2.0)).round(3))
    2.0
    """

    a: Data = 2.0
    b: Data = 4.0
    c: Data = 8.0

    def rho(self, u: Array) -> Array:
        size = jnp.minimum(jnp.abs(u), self.c)
        inner, fall = jnp.minimum(size, self.a), jnp.maximum(size - self.b, 0)
        return inner * (size - inner / 2) - self.a * fall * fall / (2 * (self.c - self.b))

    def psi(self, u: Array) -> Array:
        return jnp.clip(u, -self.a, self.a) * self._descent(u)

    def weight(self, u: Array) -> Array:
        return self.a / jnp.maximum(jnp.abs(u), self.a) * self._descent(u)

    def _descent(self, u: Array) -> Array:
        return (self.c - jnp.clip(jnp.abs(u), self.b, self.c)) / (self.c - self.b)

    def checked(self, dtype: Any) -> Self:
        loss = super().checked(dtype)
        flat = as_setting("Hampel.b - Hampel.a", loss.b - loss.a, dtype, at_least=0)
        fall = as_setting("Hampel.c - Hampel.b", loss.c - loss.b, dtype, above=0)
        return type(self)(jnp.where(jnp.isnan(flat + fall), jnp.nan, loss.a), loss.b, loss.c)

    def _range(self) -> dict[str, Any]:
        return {"above": 0}
