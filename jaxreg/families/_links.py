"""Links between a mean and its linear predictor."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array
from jaxreg._base.pytrees import register
from jaxreg._numerics.distributions import normal_cdf, normal_ppf


def with_slope(fn: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """Return the values and the derivatives of a function that acts on each entry by itself."""
    return jax.jvp(fn, (x,), (jnp.ones_like(x),))


@dataclass_transform(frozen_default=True)
class Link:
    """A monotone map from a mean to its linear predictor, applied elementwise.

    Each subclass becomes a frozen dataclass and a pytree. A link of your own needs ``predictor``
    and ``inverse``; their derivatives are found for you.

    Attributes:
        limits: the means that an increasing link nears as the predictor goes to minus and to plus
            infinity. Responses there can be separated.

    >>> class LogLog(jaxreg.families.Link):
    ...     limits = (0, 1)
    ...     def predictor(self, mean):
    ...         return -jnp.log(-jnp.log(mean))
    ...     def inverse(self, eta):
    ...         return jnp.exp(-jnp.exp(-eta))
    >>> print(jaxreg.glm([1, 2, 3, 4], [0, 1, 0, 1], "binomial", link=LogLog()).status)
    0
    """

    limits: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        register(cls)

    def predictor(self, mean: Array) -> Array:
        """Return the linear predictor at a mean."""
        raise NotImplementedError(f"{type(self).__name__} must define predictor(mean).")

    def inverse(self, eta: Array) -> Array:
        """Return the mean at a linear predictor."""
        raise NotImplementedError(f"{type(self).__name__} must define inverse(eta).")

    def log_shares(self, eta: Array) -> tuple[Array, Array]:
        """Return ``log(mean)`` and ``log(1 - mean)``; a link may do so with more digits."""
        mean = self.inverse(eta)
        low, high = self.limits
        # A mean that has only rounded to its limit is still valid.
        mean = jnp.maximum(mean, jnp.finfo(mean.dtype).tiny ** 0.25) if low == 0 else mean
        mean = jnp.minimum(mean, 1 - jnp.finfo(mean.dtype).eps) if high == 1 else mean
        return jnp.log(mean), jnp.log1p(-mean)


class Identity(Link):
    """``eta = mean``."""

    def predictor(self, mean: Array) -> Array:
        return mean

    def inverse(self, eta: Array) -> Array:
        return eta


class Log(Link):
    """``eta = log(mean)``, under which ``exp(coef)`` is a ratio of means."""

    limits = (0, math.inf)

    def predictor(self, mean: Array) -> Array:
        return jnp.log(mean)

    def inverse(self, eta: Array) -> Array:
        return jnp.exp(eta)

    def log_shares(self, eta: Array) -> tuple[Array, Array]:
        return eta, jnp.log(-jnp.expm1(eta))


class Inverse(Link):
    """``eta = 1 / mean``."""

    def predictor(self, mean: Array) -> Array:
        return 1 / mean

    def inverse(self, eta: Array) -> Array:
        return 1 / eta


class InverseSquare(Link):
    """``eta = 1 / mean**2``."""

    def predictor(self, mean: Array) -> Array:
        return 1 / (mean * mean)

    def inverse(self, eta: Array) -> Array:
        return lax.rsqrt(eta)


class Sqrt(Link):
    """``eta = sqrt(mean)``; a negative predictor has no mean."""

    def predictor(self, mean: Array) -> Array:
        return jnp.sqrt(mean)

    def inverse(self, eta: Array) -> Array:
        return jnp.where(eta >= 0, eta * eta, jnp.nan)


class Logit(Link):
    """``eta = log(mean / (1 - mean))``, under which ``exp(coef)`` is a ratio of odds."""

    limits = (0, 1)

    def predictor(self, mean: Array) -> Array:
        return jnp.log(mean / (1 - mean))

    def inverse(self, eta: Array) -> Array:
        return self.shares(eta)[0]

    def shares(self, eta: Array) -> tuple[Array, Array]:
        """Return ``mean`` and ``1 - mean``, each with all its digits."""
        odds = jnp.exp(jnp.where(eta > 0, -eta, eta))
        more = 1 / (1 + odds)
        return jnp.where(eta > 0, more, odds * more), jnp.where(eta > 0, odds * more, more)

    def log_shares(self, eta: Array) -> tuple[Array, Array]:
        more = -jnp.log1p(jnp.exp(jnp.where(eta > 0, -eta, eta)))
        return more + jnp.where(eta > 0, 0, eta), more - jnp.where(eta > 0, eta, 0)


class Probit(Link):
    """``mean = Phi(eta)``, the normal distribution function."""

    limits = (0, 1)

    def predictor(self, mean: Array) -> Array:
        return normal_ppf(mean)

    def inverse(self, eta: Array) -> Array:
        return normal_cdf(eta)

    def log_shares(self, eta: Array) -> tuple[Array, Array]:
        size = jnp.where(eta > 0, eta, -eta)
        # Before the square of the tail underflows, Laplace's continued fraction takes over.
        switch = math.sqrt(-math.log(jnp.finfo(eta.dtype).tiny) / 2)
        far = size > switch
        tail, z = normal_cdf(-jnp.where(far, switch, size)), jnp.where(far, size, switch)
        fraction = z
        for j in range(7, 0, -1):
            fraction = z + j / fraction
        less = jnp.log(jnp.where(far, 1 / (math.sqrt(2 * math.pi) * fraction), tail))
        less, more = less - jnp.where(far, z * z / 2, 0), jnp.log1p(-jnp.where(far, 0, tail))
        return jnp.where(eta > 0, more, less), jnp.where(eta > 0, less, more)


class CLogLog(Link):
    """``eta = log(-log(1 - mean))``, under which ``exp(coef)`` is a ratio of hazards."""

    limits = (0, 1)

    def predictor(self, mean: Array) -> Array:
        return jnp.log(-jnp.log1p(-mean))

    def inverse(self, eta: Array) -> Array:
        return -jnp.expm1(-self._hazard(eta))

    def log_shares(self, eta: Array) -> tuple[Array, Array]:
        hazard, far = self._hazard(eta), eta < math.log(jnp.finfo(eta.dtype).eps)
        return jnp.where(far, eta, jnp.log(-jnp.expm1(-jnp.where(far, 1, hazard)))), -hazard

    def _hazard(self, eta: Array) -> Array:
        """Return ``exp(eta)``, held below overflow where the mean has long been 1."""
        return jnp.exp(jnp.minimum(eta, math.log(jnp.finfo(eta.dtype).max) / 4))


class Cauchit(Link):
    """``mean = 1 / 2 + arctan(eta) / pi``, whose heavy tails yield to a few contrary rows."""

    limits = (0, 1)

    def predictor(self, mean: Array) -> Array:
        return -jnp.cos(math.pi * mean) / jnp.sin(math.pi * mean)

    def inverse(self, eta: Array) -> Array:
        return jnp.arctan2(jnp.ones_like(eta), -eta) / math.pi

    def log_shares(self, eta: Array) -> tuple[Array, Array]:
        return jnp.log(self.inverse(eta)), jnp.log(self.inverse(-eta))
