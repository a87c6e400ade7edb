"""A small dense quadratic under an L1 penalty and bounds on its L1 and L2 norms.

An active-set method ends at the exact minimum, with exact zeros, however correlated the
unknowns are. It carries no derivative.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxreg._base import Array, Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide, loops
from jaxreg.solvers._damped import cholesky_solver, damped

_MOST_RIDGES = 100
_PIVOTS_PER_UNKNOWN = 8


class Norms(NamedTuple):
    """The terms on ``unit * x``; those that are None cost nothing."""

    unit: Vector
    l1: Scalar | None
    max_l1: Scalar | None
    max_l2: Scalar | None


class _Ridge(NamedTuple):
    """The search for the L2 penalty that meets the bound.

    Attributes:
        x, extra, ridge: the last solution, and its L1 and L2 multipliers.
        proposal: the penalty to try next.
        low, high: the bracket; ``low`` is negative until some penalty has proved too small.
    """

    x: Vector
    extra: Scalar
    ridge: Scalar
    proposal: Scalar
    low: Scalar
    high: Scalar
    steps: Scalar
    done: Scalar


def minimize_quadratic(
    gram: Matrix, descent: Vector, origin: Vector, norms: Norms, multipliers: Vector
) -> tuple[Vector, Vector]:
    """Minimise ``d @ gram @ d / 2 - descent @ d + l1 * |unit * x|_1`` in ``x = origin + d``.

    ``origin`` must keep the L1 bound. Returns ``x`` and the two bounds' multipliers, which are
    the L1 and L2 penalties that would do the bounds' work; pass the last ones as a first guess.
    """
    if norms.max_l2 is None:
        x, extra, _ = _active_set(gram, descent, origin, origin, norms, multipliers[0])
        return x, multipliers.at[0].set(extra)
    radius, square, eps = norms.max_l2, norms.unit**2, epsilon(gram)

    def refine(state: _Ridge) -> _Ridge:
        ridge = state.proposal
        x, extra, shrink = _active_set(
            gram + jnp.diag(ridge * square),
            descent - ridge * square * origin,
            origin,
            state.x,
            norms,
            state.extra,
        )
        norm = jnp.linalg.norm(norms.unit * x)
        low = jnp.where(norm > radius, ridge, state.low)
        high = jnp.where(norm > radius, state.high, ridge)
        # 1 / norm is nearly linear in the multiplier, so Newton's method is applied to that.
        newton = jnp.maximum(ridge + divide(norm**2 * (norm / radius - 1), shrink, jnp.nan), 0)
        upper_bound = 4 * ridge + jnp.max(divide(jnp.abs(descent), norms.unit)) / radius
        fallback = jnp.where(jnp.isinf(high), upper_bound, jnp.where(low < 0, 0, (low + high) / 2))
        proposal = jnp.where((newton > low) & (newton < high), newton, fallback)
        slack = 8 * eps * radius + eps**0.5 * jnp.linalg.norm(norms.unit * (x - origin))
        done = (jnp.abs(norm - radius) <= slack) | (high == 0) | (high - low <= 4 * eps * low)
        done |= state.steps >= _MOST_RIDGES
        return _Ridge(x, extra, ridge, proposal, low, high, state.steps + 1, done)

    one = jnp.ones((), gram.dtype)
    extra, ridge = multipliers
    start = _Ridge(
        x=origin,
        extra=extra,
        ridge=ridge,
        proposal=ridge,
        low=-one,
        high=jnp.inf * one,
        steps=jnp.int32(0),
        done=jnp.bool_(False),
    )
    end = loops.while_loop(lambda state: ~state.done, refine, start)
    return end.x, jnp.stack([end.extra, end.ridge])


def _active_set(
    gram: Matrix, descent: Vector, origin: Vector, x: Vector, norms: Norms, extra: Scalar
) -> tuple[Vector, Scalar, Scalar]:
    """Solve without the L2 bound, from the feasible ``x``.

    Also returns the L1 bound's multiplier, and the rate at which an L2 penalty would lower half
    the squared L2 norm.
    """
    p, unit, gram = len(x), norms.unit, damped(gram)
    l1 = 0 if norms.l1 is None else norms.l1
    signed = (unit > 0) & (norms.l1 is not None or norms.max_l1 is not None)
    size = jnp.sqrt(jnp.diagonal(gram))

    def newton(x: Vector, sign: Vector, active: Mask, extra: Scalar) -> tuple[Array, ...]:
        """Return the step to the minimum on one face, its multiplier and its rate."""
        solve = cholesky_solver(
            jnp.where(active[:, None] & active[None], gram, jnp.eye(p, dtype=x.dtype))
        )
        normal = unit * sign
        # Solving for changes, in the multiplier too, keeps large terms from cancelling.
        right = jnp.stack(
            [descent - gram @ (x - origin) - (l1 + extra) * normal, normal, unit**2 * x]
        )
        step, along, inward = solve(jnp.where(active[None], right, 0).T).T
        shrink = right[2] @ inward
        if norms.max_l1 is None:
            return step, extra, shrink
        excess = normal @ x - norms.max_l1 + normal @ step
        change = jnp.maximum(divide(excess, normal @ along, -jnp.inf), -extra)
        held = jnp.where(extra + change > 0, divide((normal @ inward) ** 2, normal @ along), 0)
        return step - change * along, extra + change, shrink - held

    def pivot(state: Any) -> Any:
        x, sign, extra, _, steps, _ = state
        active = ~signed | (sign != 0)
        step, extra, shrink = newton(x, sign, active, extra)
        to_zero = jnp.where(sign * step < 0, divide(-x, step), jnp.inf)
        length = jnp.minimum(jnp.min(to_zero), 1)
        leaving = to_zero <= length
        x = jnp.where(leaving, 0, x + length * step)
        slope = descent - gram @ (x - origin)
        noise = 8 * p * epsilon(x) * (jnp.abs(descent) + size * (size @ jnp.abs(x - origin)))
        gain = jnp.where(active, 0, (jnp.abs(slope) - (l1 + extra) * unit - noise) / size)
        entering = (jnp.arange(p) == jnp.argmax(gain)) & (gain > 0) & ~jnp.any(leaving)
        sign = jnp.where(leaving, 0, jnp.where(entering, jnp.sign(slope), sign))
        # Only rounding can make an unknown leave on the step at which it entered.
        done = ~jnp.any(leaving | entering) | (length == 0) | (steps >= _PIVOTS_PER_UNKNOWN * p)
        return x, sign, extra, shrink, steps + 1, done

    sign = jnp.where(signed, jnp.sign(x), 0)
    end = loops.iterate(
        lambda state: ~state.done,
        pivot,
        x=x,
        sign=sign,
        extra=extra,
        shrink=jnp.zeros_like(extra),
        steps=jnp.int32(0),
        done=jnp.bool_(False),
    )
    return end.x, end.extra, end.shrink
