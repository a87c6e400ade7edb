"""Newey and West's covariance, from sums over windows of time.

Two rows d periods apart share ``width - d`` of the windows of that width. So the squares of all
windows' sums, over the width, give Bartlett's weights, in a time that does not grow with the lags.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Indices, Mask, Matrix, Scalar, Status, Vector, flag
from jaxreg._inputs.periods import MOST_PERIODS
from jaxreg._model.dependence import Dependence
from jaxreg._numerics import divide

_BARTLETT = 1.1447
"""The constant of the best bandwidth for these weights (Andrews, 1991)."""


class Timeline(NamedTuple):
    """Where the rows lie.

    Attributes:
        time, units: ``(n,)``; both None if the rows in use follow one another.
        periods: how many there are in use.
        size: the independent observations: all rows in a panel, and otherwise the periods.
    """

    used: Mask
    time: Indices | None
    units: Indices | None
    periods: Scalar
    size: Scalar

    @classmethod
    def of(cls, dependence: Dependence, used: Mask) -> "Timeline":
        """Place the rows; without a time index, a removed row leaves no gap."""
        time, units, n = dependence.time, dependence.units, jnp.sum(used, dtype=jnp.int32)
        if time is not None:
            ordered = jnp.sort(jnp.where(used, time, -1))
            periods = jnp.sum(jnp.diff(ordered, prepend=-1) != 0, dtype=jnp.int32)
            if units is None:
                return cls(used, time, jnp.zeros_like(time), periods, periods)
            return cls(used, time, units.codes, periods, n)
        if units is None:
            return cls(used, None, None, n, n)
        order = jnp.argsort(units.codes, stable=True)
        places = jnp.cumsum(used[order], dtype=jnp.int32)
        time = jnp.zeros_like(places).at[order].set(places, unique_indices=True)
        return cls(used, time, units.codes, jnp.max(units.sizes(used)), n)

    def window_squares(self, scores: Matrix, width: Scalar) -> Matrix:
        """Return the sum over pairs of rows in a unit of ``max(width - distance, 0) * s s'``."""
        if self.time is None or self.units is None:
            return _consecutive(scores, self.used, width)
        # A window's sum changes only when a row enters or leaves it.
        steps = jnp.minimum(width, MOST_PERIODS).astype(jnp.int32)
        when, units = jnp.concatenate([self.time, self.time + steps]), jnp.tile(self.units, 2)
        order = jnp.lexsort((when, units))
        sums = jnp.cumsum(jnp.concatenate([scores, -scores])[order], axis=0)[:-1]
        lasts = jnp.where(jnp.diff(units[order]) == 0, jnp.diff(when[order]), 0)
        return (lasts.astype(sums.dtype)[:, None] * sums).T @ sums

    def usual_lags(self, dtype: jnp.dtype) -> Scalar:
        """Return the rule of thumb of Newey and West (1994)."""
        return jnp.floor(4 * (self.periods.astype(dtype) / 100) ** (2 / 9))

    def chosen_lags(self, score: Vector) -> Scalar:
        """Return their plug-in choice for one series of scores, without prewhitening."""
        score, pilot = lax.stop_gradient(score)[:, None], self.usual_lags(score.dtype)
        inner, outer = (self.window_squares(score, pilot + more)[0, 0] for more in (0, 1))
        # The sum of the autocovariances up to the pilot lag, and of each times its lag.
        level = outer - inner
        ratio = divide(pilot * level - inner, level)
        best = jnp.floor(_BARTLETT * jnp.cbrt(ratio**2 * self.size.astype(score.dtype)))
        return jnp.minimum(best, self.periods.astype(score.dtype) - 1)


def newey_west(scores: Matrix, timeline: Timeline, lags: Scalar) -> tuple[Matrix, Scalar]:
    """Return the long-run sum of squares of ``(n, q)`` scores, and a status."""
    invalid = ~(lags == jnp.round(lags))
    for places in timeline.time, timeline.units:
        invalid |= False if places is None else jnp.any(timeline.used & (places < 0))
    width = jnp.where(invalid, 1, jnp.round(lags) + 1)
    return timeline.window_squares(scores, width) / width, flag(invalid, Status.INVALID_INPUT)


def _consecutive(scores: Matrix, used: Mask, width: Scalar) -> Matrix:
    """Sum the windows' squares where the order is known, which spares a sort."""
    n, index = len(scores), jnp.arange(len(scores), dtype=jnp.int32)
    steps = jnp.minimum(width, n).astype(jnp.int32)
    places = jnp.where(used, jnp.cumsum(used, dtype=jnp.int32) - 1, n)
    sums = jnp.cumsum(jnp.zeros_like(scores).at[places].add(scores, mode="drop"), axis=0)
    windows = sums - jnp.where((index >= steps)[:, None], sums[index - steps], 0)
    last = jnp.where((index >= n - steps)[:, None], sums[-1:] - sums, 0)
    return windows.T @ windows + last.T @ last
