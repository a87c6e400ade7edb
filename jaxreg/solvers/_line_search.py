"""The line search of the default optimiser. Those of optax cannot be traced in ``shard_map``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxreg._base import Scalar, epsilon
from jaxreg._numerics import loops

_DECREASE, _CURVATURE = 1e-4, 0.9
"""The usual constants of the two conditions (Nocedal and Wright, 2006)."""
_TRIALS = 60


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar
    step: Scalar
    trials: Scalar
    found: Scalar


def wolfe_step(objective: Callable[[Any], Scalar], x: Any, direction: Any) -> Any:
    """Scale ``direction`` to meet the weak Wolfe conditions, by doubling and then bisection."""

    def scaled(step: Scalar) -> Any:
        return jax.tree.map(lambda d: step.astype(d.dtype) * d, direction)

    def value_and_slope(step: Scalar) -> tuple[Scalar, Scalar]:
        return jax.jvp(objective, (jax.tree.map(jnp.add, x, scaled(step)),), (direction,))

    first, descent = jax.jvp(objective, (x,), (direction,))

    def narrow(bracket: _Bracket) -> _Bracket:
        low, high, step, trials, _ = bracket
        value, slope = value_and_slope(step)
        # Near a minimum the values differ by rounding alone, and only the slope can judge.
        flat = (value <= first + epsilon(first) ** 0.5 * jnp.abs(first)) & (slope < -descent / 2)
        lower = (value <= first + _DECREASE * step * descent) | flat
        found = lower & (slope >= _CURVATURE * descent)
        low, high = jnp.where(lower, step, low), jnp.where(lower, high, step)
        step = jnp.where(high < jnp.inf, (low + high) / 2, 2 * step)
        return _Bracket(low, high, step, trials + 1, found)

    zero = jnp.zeros_like(first)
    start = _Bracket(
        low=zero, high=zero + jnp.inf, step=zero + 1, trials=jnp.int32(0), found=~(descent < 0)
    )
    return scaled(loops.while_loop(lambda b: ~b.found & (b.trials < _TRIALS), narrow, start).low)
