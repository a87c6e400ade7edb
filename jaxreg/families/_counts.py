"""Families of counts and shares. A weight is a number of trials, or of counts that are averaged."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxreg._base import Array, Scalar, Vector
from jaxreg._numerics import divide
from jaxreg._numerics.branching import only_if
from jaxreg._numerics.distributions import chi2_cdf, chi2_sf, f_sf
from jaxreg._numerics.special import (
    SERIES_FROM,
    log1p_ratio,
    stirling,
    stirling_factorial,
    stirling_series,
)
from jaxreg.families._continuous import log_ratio
from jaxreg.families._family import Family, Terms
from jaxreg.families._links import Link, Log, Logit, with_slope


class Binomial(Family):
    """Shares of successes, of variance function ``mean * (1 - mean)``; the weights are the trials.

    The default link is the logit. Draws round the trials to whole numbers, of at least 1.
    """

    default_link, bounds = "logit", (0, 1)
    dispersed, discrete = False, True

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (_times_log_ratio(y, mean) + _times_log_ratio(1 - y, 1 - mean))

    def deviance_at(self, link: Link, y: Array, eta: Array) -> Array:
        def part(share: Array, log_mean: Array) -> Array:
            return share * (jnp.log(jnp.where(share > 0, share, 1)) - log_mean)

        log_mean, log_rest = link.log_shares(eta)
        return 2 * (part(y, log_mean) + part(1 - y, log_rest))

    def terms(self, link: Link, y: Array, eta: Array) -> Terms:
        if type(link) is Logit:
            mean, rest = link.shares(eta)
            return Terms(y * rest - (1 - y) * mean, mean * rest, mean * rest)
        (logs, (up, down)), (_, bends) = with_slope(lambda at: with_slope(link.log_shares, at), eta)
        score = jnp.where(jnp.isnan(logs[0] + logs[1]), jnp.nan, y * up + (1 - y) * down)
        return Terms(score, -y * bends[0] - (1 - y) * bends[1], -up * down)

    def loglik(self, y: Vector, weights: Vector, deviance: Scalar) -> Scalar | None:
        trials, successes, failures = stirling_factorial(weights * jnp.stack([y**0, y, 1 - y]))
        return jnp.sum(jnp.where(weights > 0, trials - successes - failures, 0)) - deviance / 2

    def draw(self, key: Array, mean: Vector, weights: Vector) -> Vector:
        trials = jnp.maximum(jnp.round(weights), 1)
        one = (jax.random.uniform(key, mean.shape, jnp.float32) < mean).astype(mean.dtype)

        def several() -> Vector:
            return jax.random.binomial(key, trials, mean, dtype=mean.dtype) / trials

        return only_if(jnp.any(trials > 1), several, one)

    def tails(self, y: Vector, mean: Vector, weights: Vector) -> tuple[Vector, Vector] | None:
        return _beta_tails(mean, 1 - mean, weights * y + 1, weights * (1 - y))

    def requirement(self) -> str:
        return "a share from 0 to 1; for counts, pass successes / trials, with trials as weights"

    def start(self, y: Vector, weights: Vector) -> Vector:
        return (weights * y + 0.5) / (weights + 1)


class Poisson(Family):
    """Counts or rates, of variance function ``mean``; the default link is the log."""

    default_link, bounds = "log", (0, math.inf)
    dispersed, discrete = False, True

    def variance(self, mean: Array) -> Array:
        return mean

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (_times_log_ratio(y, mean) - (y - mean))

    def terms(self, link: Link, y: Array, eta: Array) -> Terms:
        if type(link) is not Log:
            return super().terms(link, y, eta)
        mean = jnp.exp(eta)
        return Terms(y - mean, mean, mean)

    def loglik(self, y: Vector, weights: Vector, deviance: Scalar) -> Scalar | None:
        return -jnp.sum(weights * stirling_factorial(y)) - deviance / 2

    def draw(self, key: Array, mean: Vector, weights: Vector) -> Vector:
        return _poisson(key, weights * mean) / weights

    def tails(self, y: Vector, mean: Vector, weights: Vector) -> tuple[Vector, Vector] | None:
        at = 2 * weights * mean, 2 * (weights * y + 1)
        return chi2_sf(*at), chi2_cdf(*at)

    def requirement(self) -> str:
        return "a count, which is not negative"


class _Quasi(Family):
    dispersed = True

    def loglik(self, y: Vector, weights: Vector, deviance: Scalar) -> None:
        return None

    def tails(self, y: Vector, mean: Vector, weights: Vector) -> None:
        return None


class QuasiBinomial(_Quasi, Binomial):
    """The binomial's coefficients, with an estimated dispersion and no likelihood.

    Its draws are shares of ``weights / dispersion`` trials.
    """


class QuasiPoisson(_Quasi, Poisson):
    """The Poisson's coefficients, with an estimated dispersion and no likelihood.

    Its draws are multiples of Poisson counts, of the fitted mean and variance.
    """


class NegativeBinomial(Family):
    """Counts of variance function ``mean + mean**2 / shape``; the default link is the log.

    Attributes:
        shape: R's theta; None to estimate it by maximum likelihood. Infinity gives the Poisson.
    """

    default_link, bounds = "log", (0, math.inf)
    dispersed, discrete = False, True

    shape: Any = None

    def variance(self, mean: Array) -> Array:
        return mean + mean * mean / self.shape

    def deviance(self, y: Array, mean: Array) -> Array:
        # With c = (y - mean) / (shape + mean), this is (y + shape) log(1 + c) for any shape.
        shrunk = (y - mean) / (1 + mean / self.shape)
        mixing = (1 + y / self.shape) * shrunk * log1p_ratio(shrunk / self.shape)
        return 2 * (_times_log_ratio(y, mean) - mixing)

    def terms(self, link: Link, y: Array, eta: Array) -> Terms:
        if type(link) is not Log:
            return super().terms(link, y, eta)
        mean = jnp.exp(eta)
        share = 1 / (1 + mean / self.shape)
        return Terms((y - mean) * share, (1 + y / self.shape) * share * mean * share, mean * share)

    def loglik(self, y: Vector, weights: Vector, deviance: Scalar) -> Scalar:
        saturated = overdispersion_loglik(y, y, 1 / self.shape) - stirling_factorial(y)
        return jnp.sum(weights * saturated) - deviance / 2

    def draw(self, key: Array, mean: Vector, weights: Vector) -> Vector:
        (first, second), shape = jax.random.split(key), self._finite_shape(mean) * weights
        factor = jax.random.gamma(first, shape, dtype=mean.dtype) / shape
        return _poisson(second, weights * mean * factor) / weights

    def tails(self, y: Vector, mean: Vector, weights: Vector) -> tuple[Vector, Vector]:
        shape = self._finite_shape(mean)
        return _beta_tails(mean, shape, weights * y + 1, weights * shape)

    def requirement(self) -> str:
        return "a count, which is not negative"

    def _finite_shape(self, mean: Vector) -> Vector:
        return jnp.minimum(self.shape, (1 + mean) / jnp.finfo(mean.dtype).eps)


def overdispersion_loglik(y: Array, mean: Array, excess: Scalar) -> Array:
    """Return the negative binomial's log likelihood less the Poisson's; the shape is 1 / excess.

    It is written without gamma functions of the shape, which would cancel as ``excess`` nears 0.
    """
    near = excess < 1 / SERIES_FROM
    small, shape = jnp.where(near, excess, 0), 1 / jnp.where(near, 1, excess)
    rest = jnp.where(
        near,
        stirling_series(small / (1 + y * small)) - stirling_series(small),
        stirling(shape + y) - stirling(shape),
    )
    shrunk = (y - mean) / (1 + excess * mean)
    mixing = (1 + excess * y) * shrunk * log1p_ratio(excess * shrunk) - (y - mean)
    return mixing - jnp.log1p(excess * y) / 2 + rest


def _times_log_ratio(y: Array, mean: Array) -> Array:
    """Return ``y * log(y / mean)``, which is 0 where y is."""
    return y * log_ratio(jnp.where(y > 0, y, 1), jnp.where(y > 0, mean, 1))


def _beta_tails(part: Array, rest: Array, a: Array, b: Array) -> tuple[Vector, Vector]:
    """Return the chances that Beta(a, b) is above and below ``part / (part + rest)``."""
    ratio = divide(part * b, rest * a, jnp.inf)
    above, below = f_sf(ratio, 2 * a, 2 * b), f_sf(divide(1, ratio, jnp.inf), 2 * b, 2 * a)
    return jnp.where(b > 0, above, 1), jnp.where(b > 0, below, 0)


def _poisson(key: Array, mean: Vector) -> Vector:
    """Draw counts. JAX's sampler works in float32, which distorts large ones: those are normal."""
    large, (first, second) = mean > 2**14, jax.random.split(key)
    z = jax.random.normal(second, mean.shape, mean.dtype)
    # The term in z**2 gives the skewness.
    nearly = jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6)
    return jnp.where(large, nearly, jax.random.poisson(first, jnp.where(large, 0, mean)))
