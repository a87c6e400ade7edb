"""Families of continuous responses, whose dispersion is estimated."""

import math

import jax
import jax.numpy as jnp

from jaxreg._base import Array, Mask, Scalar, Vector
from jaxreg._model.likelihood import normal_loglik
from jaxreg._numerics.distributions import chi2_cdf, chi2_sf, normal_cdf
from jaxreg._numerics.special import stirling
from jaxreg.families._family import Family
from jaxreg.families._links import Probit


class Gaussian(Family):
    """Normal responses, of variance function 1; the default link is the identity."""

    def variance(self, mean: Array) -> Array:
        return jnp.ones_like(mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        return (y - mean) ** 2

    def loglik(self, y: Vector, weights: Vector, deviance: Scalar) -> Scalar:
        return normal_loglik(deviance, weights, jnp.int32(0))

    def draw(self, key: Array, mean: Vector, weights: Vector) -> Vector:
        return mean + jax.random.normal(key, mean.shape, jnp.float32) / jnp.sqrt(weights)

    def tails(self, y: Vector, mean: Vector, weights: Vector) -> tuple[Vector, Vector]:
        z = (y - mean) * jnp.sqrt(weights)
        return normal_cdf(z), normal_cdf(-z)


class _Positive(Family):
    bounds = (0, math.inf)

    def admits(self, y: Array) -> Mask:
        return y > 0

    def requirement(self) -> str:
        return "a positive response"

    def start(self, y: Vector, weights: Vector) -> Vector:
        return y


class Gamma(_Positive):
    """Positive responses, of variance function ``mean**2``; the default link is the inverse.

    As in R, the likelihood takes the deviance over the sum of the weights as the dispersion.
    """

    default_link = "inverse"

    def variance(self, mean: Array) -> Array:
        return mean * mean

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * ((y - mean) / mean + log_ratio(mean, y))

    def loglik(self, y: Vector, weights: Vector, deviance: Scalar) -> Scalar:
        count = jnp.sum(weights)
        shape = count / deviance
        peak = jnp.log(shape / (2 * math.pi)) / 2 - stirling(shape)
        return count * (peak - 0.5) - jnp.sum(weights * jnp.log(y))

    def draw(self, key: Array, mean: Vector, weights: Vector) -> Vector:
        draws = mean * jax.random.gamma(key, weights, dtype=mean.dtype) / weights
        return jnp.maximum(draws, jnp.finfo(mean.dtype).tiny)

    def tails(self, y: Vector, mean: Vector, weights: Vector) -> tuple[Vector, Vector]:
        at = 2 * weights * y / mean, 2 * weights
        return chi2_cdf(*at), chi2_sf(*at)


class InverseGaussian(_Positive):
    """Positive responses, of variance function ``mean**3``; the default link is ``1 / mean**2``."""

    default_link = "inverse_square"

    def variance(self, mean: Array) -> Array:
        return mean**3

    def deviance(self, y: Array, mean: Array) -> Array:
        return ((y - mean) / mean) ** 2 / y

    def loglik(self, y: Vector, weights: Vector, deviance: Scalar) -> Scalar:
        count = jnp.sum(weights)
        spread = jnp.log(2 * math.pi * deviance / count)
        return -count * (1 + spread) / 2 - 1.5 * jnp.sum(weights * jnp.log(y))

    def draw(self, key: Array, mean: Vector, weights: Vector) -> Vector:
        """Draw by the method of Michael, Schucany and Haas (1976)."""
        first, second = jax.random.split(key)
        half = mean / (2 * weights) * jax.random.normal(first, mean.shape, mean.dtype) ** 2
        factor = 1 + half + jnp.sqrt(half * (2 + half))
        above = jax.random.uniform(second, mean.shape, mean.dtype) * (1 + factor) < 1
        return mean * jnp.where(above, factor, 1 / factor)

    def tails(self, y: Vector, mean: Vector, weights: Vector) -> tuple[Vector, Vector]:
        root = jnp.sqrt(weights / y)
        z, mirror = root * (y / mean - 1), Probit().log_shares(root * (y / mean + 1))[1]
        extra = jnp.exp(2 * weights / mean + mirror)
        return normal_cdf(z) + extra, jnp.maximum(normal_cdf(-z) - extra, 0)


def log_ratio(a: Array, b: Array) -> Array:
    """Return ``log(a / b)`` for positive numbers, with all its digits when they are close."""
    return jnp.where(a > b, 1, -1) * jnp.log1p(
        jnp.where(a > b, a - b, b - a) / jnp.where(a > b, b, a)
    )
