"""What it takes to overturn a conclusion about one coefficient."""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Clusters, Indices, Mask, Result, Scalar, Vector, epsilon, static
from jaxreg._model import flat
from jaxreg._numerics import divide, nan_unless
from jaxreg._numerics.distributions import t_isf
from jaxreg.linear import IVFit

Change = Literal["sign", "significance", "significant_sign"]

_INVERSE_DF = np.concatenate([np.linspace(1e-12, 1 / 64, 64, endpoint=False), 1 / np.r_[64:0:-1]])
"""The t quantile is nearly linear between these; whole numbers up to 64 are among them."""


class Found(NamedTuple):
    """The best set so far, of units: rows or clusters.

    Attributes:
        steps: when each unit left, counting from 1; 0 for one that stays.
        size: how many left; one more than the limit while there is no set.
    """

    steps: Indices
    size: Scalar

    def unless(self, better: Scalar, other: "Found") -> "Found":
        """Take the other set if it is ``better``."""
        return Found(*(jnp.where(better, new, old) for new, old in zip(other, self, strict=True)))


class Ranking(NamedTuple):
    """A way to rank moves: by these multiples of the estimate and of the half-width after them.

    Where ``ratio`` is true, it is by that multiple of the estimate over the half-width instead.
    """

    estimate: Array
    half: Array
    ratio: Array | None = None

    def score(self, estimate: Array, half: Any) -> Array:
        """Return the sum or the ratio, which a search makes small."""
        total = self.estimate * estimate + self.half * half
        if self.ratio is None:
            return total
        return jnp.where(self.ratio, self.estimate * estimate / half, total)

    def near(self, estimate: Scalar, half: Any) -> "Ranking":
        """Return the sum that ranks small moves from these values alike."""
        if self.ratio is None:
            return self
        slope = lax.stop_gradient(-self.estimate * divide(estimate, half))
        return Ranking(self.estimate, jnp.where(self.ratio, slope, self.half))


class Goal(Result):
    """The conclusion is overturned once ``margin`` is negative.

    Attributes:
        sign: that of the estimate.
        width: what multiplies half of the interval in the margin: -1 if significance is to be lost.
        slack: what rounding may do to the estimate during a search.
    """

    sign: Scalar
    width: Scalar
    slack: Scalar
    level: Scalar
    quantiles: Vector | None
    change: Change = static()

    @classmethod
    def of(cls, fit: Any, column: Scalar, change: Change, level: Scalar) -> "Goal":
        """Read the conclusion from a fit."""
        estimate, stderr, df = reading(fit, column)
        width, quantiles = jnp.ones_like(estimate), None
        if change != "sign" or is_ratio(fit):
            quantiles = t_isf(level / 2, (1 / _INVERSE_DF).astype(level.dtype))
        if change == "significance":
            width = jnp.where(jnp.abs(estimate) > t_isf(level / 2, df) * stderr, -width, width)
        noise = jnp.nan_to_num(stderr) * jnp.sqrt(jnp.sum(fit.weights > 0, dtype=level.dtype))
        return cls(
            sign=jnp.sign(estimate),
            width=width,
            slack=slack(estimate, noise),
            level=level,
            quantiles=quantiles,
            change=change,
        )

    def half_width(self, stderr: Array | None, df: Array) -> Any:
        """Return half of the interval's length, or 0 if that plays no part."""
        if self.quantiles is None or stderr is None:
            return 0
        nodes = _INVERSE_DF.astype(self.level.dtype)
        return nan_unless(df > 0, jnp.interp(1 / df, nodes, self.quantiles) * stderr)

    def margin(self, estimate: Array, half: Any) -> Array:
        """Return how far the conclusion is from being overturned; infinity if that is undefined."""
        if self.change == "significance":
            margin = self.width * (half - jnp.abs(estimate))
        else:
            margin = self.sign * estimate + (0 if self.change == "sign" else half)
        return jnp.where(jnp.isnan(margin), jnp.inf, margin + self.slack)

    def is_met(self, estimate: Scalar, stderr: Scalar, df: Scalar) -> Scalar:
        """Judge a true refit, with no slack and no interpolation."""
        half = 0 if self.change == "sign" else t_isf(self.level / 2, df) * stderr
        return self._replace(slack=0 * self.slack).margin(estimate, half) < 0

    def attempts(self, emphases: tuple[float, ...], ratio: bool = False) -> tuple[Ranking, Mask]:
        """List the ways to rank units, for each emphasis on the half-width, and by their ``ratio``.

        An estimate that is not significant can become so on either side; the mask marks the ways
        that apply.
        """
        sides = (1, -1) if self.change == "significance" else (1,)
        ways = [(side, e) for side in sides for e in ((0,) if self.change == "sign" else emphases)]
        ways += [(side, 0) for side in sides if ratio]
        side, emphasis = np.array(ways, self.sign.dtype).T
        last = jnp.arange(len(ways)) >= len(ways) - len(sides) if ratio else None
        return Ranking(self.sign * side, self.width * emphasis, last), (side > 0) | (self.width > 0)


def is_ratio(fit: Any) -> bool:
    """Tell whether estimates divide by a first stage.

    A search that moves such an estimate most wastes rows on the divisor, which t does not hold.
    """
    return isinstance(fit, IVFit)


def slack(estimate: Array, noise: Array) -> Array:
    """Bound the rounding of an estimate; ``noise`` is its standard error times the root of n."""
    return 4 * epsilon(estimate) ** 0.75 * jnp.abs(estimate) + 16 * epsilon(estimate) * noise


def reading(fit: Any, column: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """Return a coefficient, its standard error and its degrees of freedom; NaN for what is not."""
    coef = flat(fit.coef)
    if not hasattr(fit, "stderr"):
        return coef[column], jnp.nan * coef[0], jnp.ones_like(coef[0])
    df = jnp.broadcast_to(fit.coef_df(), coef.shape).astype(coef.dtype)
    return coef[column], flat(fit.stderr)[column], df[column]


def by_unit(values: Array, clusters: Clusters | None) -> Array:
    """Sum over each cluster's rows, if there are clusters."""
    return values if clusters is None else clusters.totals(values)


def rows_of(units: Array, clusters: Clusters | None) -> Array:
    """Give each row the entry of its unit."""
    return units if clusters is None else units[clusters.codes]


def needed(gains: Vector, margin: Scalar, most: Scalar) -> tuple[Indices, Scalar]:
    """Rank units by their ``gains``, and say how many would close ``margin`` if those added up."""
    order = jnp.argsort(-gains)
    short = jnp.cumsum(jnp.maximum(gains[order], 0)) < margin
    count = jnp.minimum(jnp.sum(short, dtype=jnp.int32) + 1, most)
    ranks = jnp.zeros(len(gains), jnp.int32).at[order].set(jnp.arange(len(gains), dtype=jnp.int32))
    return ranks, count
