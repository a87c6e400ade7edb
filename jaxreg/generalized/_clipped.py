"""The moments of a Poisson or binomial count's Pearson residual r, after Huber's clipping.

Both laws have ``p(j + 1) = p(j) (mean - share j) / ((j + 1) (1 - share))``, where the share is the
chance of a success, or 0 for the Poisson. Summing by parts then gives every partial moment from
the distribution function and one probability. See Cantoni and Ronchetti (2001), Appendix A.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Scalar, Vector, epsilon
from jaxreg._numerics import divide, loops
from jaxreg._numerics.branching import only_if
from jaxreg._numerics.special import log1p_ratio, stirling_factorial

_TERMS = 4
"""The terms that one step of the loop adds."""
_LARGEST_VARIANCE = 1e6
"""Beyond this, counts are normal but for their skewness, to within 1 / variance."""


class Moments(NamedTuple):
    """The expectations of ``psi(r)``, of ``psi(r) * r`` and of ``psi(r)**2``."""

    mean: Vector
    slope: Vector
    square: Vector


def clipped_moments(mean: Vector, share: Vector, k: Scalar) -> Moments:
    """Return those of counts of this ``mean``; a binomial ``share`` is at most a half."""
    large = mean * (1 - share) > _LARGEST_VARIANCE
    skewness = (1 - 2 * share) * lax.rsqrt(mean * (1 - share))
    mean = jnp.where(large, 1, mean)
    variance = mean * (1 - share)
    sd, sides = jnp.sqrt(variance), jnp.array([[-1], [1]], mean.dtype)
    cuts = jnp.floor(lax.stop_gradient(mean[None] + sides * k * sd[None]))
    below, mass = _distribution(mean, share, cuts)
    first = -(mean[None] - share[None] * cuts) * mass
    second = below + (cuts + (1 - mean - share)[None]) * first / variance[None]
    middle = second[1] - second[0]
    summed = Moments(
        mean=k * (1 - below[1] - below[0]) + (first[1] - first[0]) / sd,
        slope=middle - k * (first[0] + first[1]) / sd,
        square=middle + k * k * (1 - below[1] + below[0]),
    )
    # The first term of Edgeworth's series moves only the odd moment.
    density, outside = jnp.exp(-k * k / 2) / math.sqrt(2 * math.pi), lax.erfc(k / math.sqrt(2))
    normal = -skewness * k * density / 3, 1 - outside, 1 - 2 * k * density + (k * k - 1) * outside
    return Moments._make(jnp.where(large, a, b) for a, b in zip(normal, summed, strict=True))


@jax.custom_jvp
def _distribution(mean: Vector, share: Vector, cuts: Array) -> tuple[Array, Array]:
    """Return ``P(Y <= cuts)`` and ``P(Y = cuts)``, in a number of steps like the deviation."""
    sd = jnp.sqrt(mean * (1 - share))
    # Below this count, all probabilities together are lost in rounding.
    start = jnp.floor(jnp.maximum(mean - math.sqrt(-2 * math.log(epsilon(mean))) * sd, 0))
    at_zero = -mean * divide(-jnp.log1p(-share), share, 1)
    logs = only_if(
        jnp.any(start > 0),
        lambda: jnp.where(start > 0, _log_mass(mean, share, start), at_zero),
        at_zero,
    )
    mass = jnp.where(cuts >= start[None], jnp.exp(logs)[None], 0)
    mean, share, start = mean[None], share[None], start[None]
    steps = jnp.max(jnp.where(jnp.isfinite(cuts), cuts - start, 0))

    def add_terms(state: Any) -> tuple:
        done, below, mass = state
        for i in range(_TERMS):
            j = start + (done + i)
            mass = jnp.where(j < cuts, mass * ((mean - share * j) / ((j + 1) * (1 - share))), mass)
            below = jnp.where(j < cuts, below + mass, below)
        return done + _TERMS, below, mass

    end = loops.iterate(
        lambda state: state.done < steps,
        add_terms,
        done=jnp.zeros_like(steps),
        below=mass,
        mass=mass,
    )
    return end.below, end.mass


@_distribution.defjvp
def _distribution_jvp(primals: Any, tangents: Any) -> Any:
    """Differentiate in the mean; a binomial's trials are fixed, so its share follows that."""
    (mean, share, cuts), (below, mass) = primals, _distribution(*primals)
    change = mass * (tangents[0] / (mean * (1 - share)))[None]
    return (below, mass), (change * (share[None] * cuts - mean[None]), change * (cuts - mean[None]))


def _log_mass(mean: Vector, share: Vector, count: Vector) -> Vector:
    """Return the log probability of a positive count, from its deviance (Loader, 2000)."""
    count = jnp.maximum(count, 1)
    gap, trials = count - mean, divide(mean, share, 1)
    failures = jnp.where(share > 0, trials - count, 1)
    # The failures' part of the deviance tends to -gap as the share goes to 0.
    ratio = -gap * share / (mean * (1 - share))
    deviance = count * jnp.log1p(gap / mean) - gap * (1 + ratio) * log1p_ratio(ratio)
    whole, own, rest = stirling_factorial(jnp.stack([trials, count, failures]))
    return whole - own - rest - deviance
