"""The base of all losses."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp

from jaxreg._base import Array
from jaxreg._base.pytrees import register
from jaxreg._inputs import as_setting


@dataclass_transform(frozen_default=True)
class Loss:
    """A function ``rho`` of a standardised residual ``u``, least at 0 and applied elementwise.

    Each subclass becomes a frozen dataclass and a pytree whose leaves are its tuning constants,
    so a new constant never recompiles and can be batched or differentiated. A loss of your own
    needs only ``rho``, which may be asymmetric; set ``convex = True`` if it is convex. See Maronna,
    Martin and Yohai (2006).

    >>> class Cauchy(jaxreg.losses.Loss):
    ...     c: float = 2.385
    ...     def rho(self, u):
    ...         return self.c**2 / 2 * jnp.log1p((u / self.c) ** 2)
    >>> print(Cauchy(1.0).weight(jnp.array([0.0, 1.0, 3.0])).round(6))
    [1.  0.5 0.1]
    """

    convex: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        register(cls)

    def rho(self, u: Array) -> Array:
        """Return the loss, which is 0 at 0."""
        raise NotImplementedError(f"{type(self).__name__} must define rho(u).")

    def psi(self, u: Array) -> Array:
        """Return the score, the derivative of ``rho``."""
        return _slope(self.rho, u)

    def dpsi(self, u: Array) -> Array:
        """Return the derivative of ``psi``."""
        return _slope(self.psi, u)

    def weight(self, u: Array) -> Array:
        """Return ``psi(u) / u``, and its limit at 0."""
        safe = jnp.where(u == 0, 1, u)
        return jnp.where(u == 0, self.dpsi(jnp.zeros_like(u)), self.psi(safe) / safe)

    def checked(self, dtype: Any) -> Self:
        """Convert the constants with ``as_setting``; tracing rebuilds a loss, so not on init."""
        return jax.tree_util.tree_map_with_path(
            lambda path, value: as_setting(
                type(self).__name__ + jax.tree_util.keystr(path), value, dtype, **self._range()
            ),
            self,
        )

    def _range(self) -> dict[str, Any]:
        """Return the limits that every constant must keep."""
        return {}


def _slope(fn: Callable[[Array], Array], u: Array) -> Array:
    u = jnp.asarray(u, jnp.result_type(u, 0.0))
    return jax.jvp(fn, (u,), (jnp.ones_like(u),))[1]
