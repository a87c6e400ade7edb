"""The global minimum of a function on [0, 1], found inside jit and differentiable."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Scalar, Vector
from jaxreg._numerics import divide, loops
from jaxreg.solvers._implicit import implicit

Objective = Callable[[Scalar, Any], Scalar]

POINTS = 12
"""Evaluations in a round."""

_NEWTON_STEPS = 6
_NODES = np.polynomial.chebyshev.chebpts1(POINTS)
_SPACING = float(np.max(np.diff(_NODES)))
_INTERPOLATE = np.linalg.inv(np.vander(_NODES, increasing=True))


class Plan(NamedTuple):
    """How to search.

    Attributes:
        scans: rounds that together scan the whole interval.
        zooms: rounds that each narrow the bracket about fourfold.
        lanes: evaluations that run side by side, which memory limits.
        shape: ``"analytic"``, ``"kinked"`` or ``"steps"``.
    """

    scans: int = 2
    zooms: int = 1
    lanes: int = POINTS
    shape: str = "analytic"


class _Best(NamedTuple):
    """The best point so far and its value; and the centre and the values of the last round."""

    t: Scalar
    value: Scalar
    center: Scalar
    values: Vector


def locate(
    objective: Objective, params: Any, plan: Plan, dtype: Any
) -> tuple[Scalar, Array, Array]:
    """Return the minimiser, whether the slope is zero there, and whether any value was finite.

    A grid finds the deepest valley and zooms narrow it. Comparing values can place a minimum
    only to the root of the precision, so a polynomial through the last round finishes the job.
    All rounds share one loop, so the objective is compiled once and no replicate waits.
    """
    params = lax.stop_gradient(params)
    grid = jnp.linspace(1, 0, plan.scans * POINTS, dtype=dtype).reshape(plan.scans, POINTS)
    step = 1 / (grid.size - 1)
    widths = np.concatenate([np.zeros(plan.scans), step * _SPACING ** np.arange(plan.zooms)])
    fixed = jnp.concatenate([grid, jnp.zeros((plan.zooms, POINTS), dtype)])

    def one_round(best: _Best, setting: tuple) -> tuple[_Best, None]:
        points, width = setting
        points = jnp.where(width > 0, best.t + width * _NODES.astype(dtype), points)
        lanes = plan.lanes if plan.lanes > 1 else None
        values = lax.map(lambda t: objective(t, params), points, batch_size=lanes)
        allowed = jnp.where((points >= 0) & (points <= 1) & ~jnp.isnan(values), values, jnp.inf)
        least = jnp.min(allowed)
        winner = jnp.max(jnp.where(allowed == least, points, 0))
        t = jnp.where(least < best.value, winner, best.t)
        return _Best(t, jnp.minimum(least, best.value), center=best.t, values=values), None

    one = jnp.ones((), dtype)
    start = _Best(t=one, value=one * jnp.inf, center=one, values=jnp.zeros(POINTS, dtype))
    (best, lowest, center, values), _ = loops.scan(one_round, start, (fixed, widths.astype(dtype)))
    found = lowest < jnp.inf
    if plan.shape == "steps":
        return best, jnp.zeros((), bool), found
    width = float(widths[-1])
    node, stationary, regular = _polish(values - lowest, (best - center) / width)
    t = center + width * node
    stationary &= (t > 0) & (t < 1)
    if plan.shape == "kinked" and dtype == jnp.float64:
        stationary &= regular
    return jnp.where(stationary, t, best), stationary, found


def minimize(objective: Objective, params: Any, plan: Plan, dtype: Any) -> tuple[Scalar, Array]:
    """Return the minimiser with its derivative, and whether any value was finite."""
    t, stationary, found = locate(objective, params, plan, dtype)
    return attach(objective, t, stationary, params), found


def attach(objective: Objective, t: Scalar, stationary: Array, params: Any) -> Scalar:
    """Give a minimiser its derivative; one at a bound or in a kink stays where it is."""

    def condition(t: Scalar, packed: tuple) -> Scalar:
        params, stationary = packed
        return jnp.where(stationary, slope(objective, t, params), t)

    return implicit(condition, t, (params, stationary))


def slope(objective: Objective, t: Scalar, params: Any) -> Scalar:
    """Return the derivative of the objective in ``t``."""
    return jax.jvp(lambda t: objective(t, params), (t,), (jnp.ones_like(t),))[1]


def bisect(fn: Callable[[Scalar], Scalar], low: Scalar, high: Scalar) -> Scalar:
    """Return where a function passes 0, on the way from ``low`` to ``high``; no derivative."""

    def halve(_: Scalar, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, high = bracket
        middle = (low + high) / 2
        above = fn(middle) > 0
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    return loops.fori_loop(0, jnp.finfo(low.dtype).nmant + 4, halve, (low, high))[1]


def _polish(values: Vector, start: Scalar) -> tuple[Scalar, Array, Array]:
    """Return the interpolant's minimum near ``start``, if there is one, and if it is a parabola."""
    coef = _INTERPOLATE.astype(values.dtype) @ values
    powers = jnp.arange(POINTS, dtype=values.dtype)
    first = (coef * powers)[1:]
    second = (first * powers[:-1])[1:]

    def newton(_: Array, state: tuple) -> tuple:
        z = state[0]
        bend = _horner(second, z)
        return z - divide(_horner(first, z), bend), bend

    z, bend = loops.fori_loop(0, _NEWTON_STEPS, newton, (start, jnp.zeros_like(start)))
    return z, (bend > 0) & (jnp.abs(z - start) <= _SPACING), jnp.sum(jnp.abs(coef[4:])) < coef[2]


def _horner(coef: Vector, z: Scalar) -> Scalar:
    """Evaluate a polynomial, constant term first; ``jnp.polyval`` can fail in ``shard_map``."""
    return functools.reduce(lambda total, term: total * z + term, reversed(jnp.unstack(coef)))
