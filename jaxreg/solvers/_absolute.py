"""Least absolute deviations by a primal-dual interior-point method, in O(n p^2) a step.

The general cone solver would need n more unknowns, and so an n-by-n matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxreg._base import Array, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import loops
from jaxreg.solvers._damped import cholesky_solver, damped


class Vertex(NamedTuple):
    """A minimum, with what its derivative needs.

    Attributes:
        x: the minimiser.
        dual: ``(n,)`` subgradient of each absolute value: a sign, or within (-1, 1) at a zero.
        stiffness: ``(n,)`` rate at which ``dual`` follows the residual: huge at a zero, else tiny.
    """

    x: Vector
    dual: Vector
    stiffness: Vector
    iterations: Scalar
    converged: Scalar


def least_absolute(A: Matrix, b: Vector, Q: Matrix, start: Vector, max_iter: Scalar) -> Vertex:
    """Minimise ``sum(abs(b - A @ x)) + x @ Q @ x / 2`` to rounding, with no derivative.

    Each residual is split into two positive ``parts``. Their ``slacks`` are ``1 - dual`` and
    ``1 + dual``, and Mehrotra's steps drive each product of a part and its slack to 0.
    """
    eps, used = epsilon(A), jnp.any(A != 0, axis=1)
    count = jnp.maximum(jnp.sum(used), 1).astype(b.dtype)
    side = jnp.array([[1], [-1]], b.dtype)
    column_sizes, least = jnp.sum(jnp.abs(A), axis=0) / count, smallest_size(b)

    def mean(values: Array) -> Scalar:
        return jnp.sum(jnp.where(used[None], values, 0)) / (len(values) * count)

    def noise(x: Vector) -> Scalar:
        return eps * (column_sizes @ jnp.abs(x) + least)

    def solved(x: Vector, parts: Matrix, slacks: Matrix) -> Scalar:
        return mean(parts * slacks) <= noise(x) / 16

    def advance(state: Any) -> Any:
        x, parts, slacks, steps = state
        stiffness = jnp.where(used, 1 / jnp.sum(parts / slacks, axis=0), 0)
        solve = cholesky_solver(damped((A * stiffness[:, None]).T @ A + Q))
        r, dual = b - A @ x, (slacks[1] - slacks[0]) / 2

        def direction(target: Array) -> tuple[Array, ...]:
            gap = r - jnp.sum(side * target / slacks, axis=0)
            dx = solve((dual + stiffness * gap) @ A - Q @ x)
            d_slacks = -side * (stiffness * (gap - A @ dx))[None]
            d_parts = jnp.where(used[None], (target - parts * d_slacks) / slacks - parts, 0)
            return dx, d_parts, d_slacks, jnp.max(-jnp.minimum(d_parts / parts, d_slacks / slacks))

        _, d_parts, d_slacks, rate = direction(jnp.zeros_like(parts))
        length, mu = 1 / jnp.maximum(rate, 1), mean(parts * slacks)
        left = mean((parts + length * d_parts) * (slacks + length * d_slacks)) / mu
        dx, d_parts, d_slacks, rate = direction(left**3 * mu - length * d_parts * d_slacks)
        length = 1 / jnp.maximum(rate / 0.995, 1)
        return x + length * dx, parts + length * d_parts, slacks + length * d_slacks, steps + 1

    def unfinished(state: Any) -> Scalar:
        x, parts, slacks, steps = state
        return ~solved(x, parts, slacks) & (steps < max_iter) & jnp.all(jnp.isfinite(x))

    r = b - A @ start
    parts = jnp.maximum(side * r[None], 0) + mean(jnp.abs(r)[None]) + noise(start)
    state = start, parts, jnp.ones_like(parts), jnp.int32(0)
    x, parts, slacks, steps = loops.while_loop(unfinished, advance, state)
    # Limits on the stiffness keep the derivative's linear system solvable.
    typical = jnp.clip(mean(jnp.abs(b - A @ x)[None]), noise(x), noise(x) / eps)
    stiffest = eps**-0.5 / typical
    softest = jnp.where(jnp.any(Q != 0), 0, eps**0.75 * stiffest)
    stiffness = jnp.clip(1 / jnp.sum(parts / slacks, axis=0), softest, stiffest)
    return Vertex(
        x=x,
        dual=jnp.where(used, (slacks[1] - slacks[0]) / 2, jnp.sign(b)),
        stiffness=jnp.where(used, stiffness, 0),
        iterations=steps,
        converged=solved(x, parts, slacks),
    )


def smallest_size(values: Vector) -> Scalar:
    """Return the least magnitude that is not 0, or 1 if all are 0.

    It gives a fit that tends to 0 a unit in which to tell rounding error from signal.
    """
    least = jnp.min(jnp.where(values != 0, jnp.abs(values), jnp.inf))
    return jnp.where(jnp.isinf(least), 1, least)
