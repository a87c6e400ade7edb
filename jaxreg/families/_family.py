"""The base of all families."""

import dataclasses
import math
from typing import ClassVar, NamedTuple, dataclass_transform

import jax.numpy as jnp

from jaxreg._base import Array, Mask, Scalar, Vector
from jaxreg._base.pytrees import register
from jaxreg._numerics import divide
from jaxreg.families._links import Link, with_slope


class Terms(NamedTuple):
    """The derivatives in the linear predictor of a row's log likelihood, for a weight of 1.

    Attributes:
        score: the first; NaN where the mean is outside the family's bounds.
        curvature: minus the second.
        information: the expected curvature.
    """

    score: Array
    curvature: Array
    information: Array


@dataclass_transform(frozen_default=True)
class Family:
    """How a response varies about its mean: ``Var(y) = dispersion * variance(mean) / weight``.

    Each subclass becomes a frozen dataclass and a pytree whose leaves are its constants, so a new
    constant never recompiles and can be batched or differentiated. A family of your own needs
    ``variance`` and ``deviance``. ``loglik`` adds AIC, ``draw`` adds ``calibrate`` and envelopes,
    and ``tails`` adds quantile residuals. See McCullagh and Nelder (1989).

    Attributes:
        default_link: a link, or its name.
        bounds: the limits of the mean, which a response may reach.
        dispersed: whether the dispersion is estimated; otherwise it is 1.
        discrete: whether a response times its weight is a count.

    >>> class Tweedie(jaxreg.families.Family):
    ...     power: float = 1.5
    ...     default_link, bounds = "log", (0, np.inf)
    ...     def variance(self, mean):
    ...         return mean**self.power
    ...     def deviance(self, y, mean):
    ...         a, b = 1 - self.power, 2 - self.power
    ...         return 2 * (y**b / (a * b) - y * mean**a / a + mean**b / b)
    >>> print(jaxreg.glm(*jaxreg.datasets.stackloss(), Tweedie()).coef.round(3))
    [-0.85   0.031  0.068  0.003]
    """

    default_link: ClassVar[Link | str] = "identity"
    bounds: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    dispersed: ClassVar[bool] = True
    discrete: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        register(cls)

    def variance(self, mean: Array) -> Array:
        """Return the variance function."""
        raise NotImplementedError(f"{type(self).__name__} must define variance(mean).")

    def deviance(self, y: Array, mean: Array) -> Array:
        """Return the unit deviance, ``2 * integral((y - m) / variance(m), m = mean ... y)``."""
        raise NotImplementedError(f"{type(self).__name__} must define deviance(y, mean).")

    def loglik(self, y: Vector, weights: Vector, deviance: Scalar) -> Scalar | None:
        """Return the log likelihood of a fit that has this total deviance; None if it has none.

        Rows of weight 0 hold valid responses, and must add nothing.
        """
        return None

    def draw(self, key: Array, mean: Vector, weights: Vector) -> Vector:
        """Draw responses of variance ``variance(mean) / weights``; all weights are positive."""
        raise TypeError(f"{type(self).__name__} does not define draw(key, mean, weights).")

    def tails(self, y: Vector, mean: Vector, weights: Vector) -> tuple[Vector, Vector] | None:
        """Return ``P(Y <= y)`` and ``P(Y > y)`` for such draws; None if they are not known."""
        return None

    def admits(self, y: Array) -> Mask:
        """Mark the valid responses; ``y`` may be an array of NumPy or of JAX."""
        return (y >= self.bounds[0]) & (y <= self.bounds[1])

    def requirement(self) -> str:
        """Say which responses are valid, for the message of an error."""
        return "a response from {:g} to {:g}".format(*self.bounds)

    def start(self, y: Vector, weights: Vector) -> Vector:
        """Return first guesses of the means, near ``y`` but within the bounds."""
        center = divide(jnp.sum(weights * y), jnp.sum(weights))
        return 0.9 * y + 0.1 * jnp.where(center == self.bounds[0], center + 1, center)

    def terms(self, link: Link, y: Array, eta: Array) -> Terms:
        """Return the score, the curvature and the information in ``eta``, for a weight of 1."""
        (mean, slope), (_, bend) = with_slope(lambda eta: with_slope(link.inverse, eta), eta)
        variance, growth = with_slope(self.variance, mean)
        # A mean that has only rounded to its response is valid, even on a bound.
        inside = (mean > self.bounds[0]) & (mean < self.bounds[1])
        inverse = 1 / jnp.where(inside, variance, 1)
        gap, ratio = jnp.where(inside | (mean == y), y - mean, jnp.nan), slope * inverse
        information = slope * ratio
        return Terms(
            score=gap * ratio,
            curvature=information - gap * (bend * inverse - ratio * ratio * growth),
            information=information,
        )

    def deviance_at(self, link: Link, y: Array, eta: Array) -> Array:
        """Return the unit deviance at a linear predictor; a family may do so with more digits."""
        return self.deviance(y, link.inverse(eta))
