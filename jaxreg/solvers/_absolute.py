"""The minimum of a sum of absolute values, which a quantile other than 0.5 tilts.

Pivots find a minimum that is the only one. An interior-point method, in O(n p^2) a step, takes
what is left: penalties, heavy ties, and a flat minimum, of which it finds an inner point.
The general cone solver would need n more unknowns, and so an n-by-n matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import loops
from jaxreg._numerics.branching import only_if
from jaxreg._numerics.lanes import batch_last, in_chunks
from jaxreg.solvers._damped import cholesky_solver, damped
from jaxreg.solvers._pivoting import pivot

_CACHED, _FEWEST_LANES = 2**14, 8
"""The entries of designs that a CPU pivots side by side, and the fewest problems worth that."""


class Vertex(NamedTuple):
    """A minimum, with what its derivative needs.

    Attributes:
        x: the minimiser.
        dual: ``(n,)`` subgradient of each row's loss: ``2 * quantile`` above the fit, 2 less below
            it, and between those on it.
        stiffness: ``(n,)`` rate at which ``dual`` follows the residual: huge at a zero, else tiny.
    """

    x: Vector
    dual: Vector
    stiffness: Vector
    iterations: Scalar
    converged: Scalar

    def dual_at(self, r: Vector) -> Vector:
        """Return ``dual``, with the derivative that holds the zeros of the residuals ``r`` at 0."""
        return self.dual + self.stiffness * (r - lax.stop_gradient(r))


def least_absolute(
    A: Matrix, b: Vector, Q: Matrix | None, start: Vector, max_iter: Scalar, quantile: Any = 0.5
) -> Vertex:
    """Minimise ``sum(abs(r) + (2 * quantile - 1) * r) + x @ Q @ x / 2``, with ``r = b - A @ x``.

    The result is exact to rounding, and has no derivative.
    """
    quantile, max_iter = jnp.asarray(quantile, b.dtype), jnp.asarray(max_iter, b.dtype)
    if Q is None:
        lanes = _CACHED // max(A.size, 1)
        solve = in_chunks(_pivot_first, lanes if lanes >= _FEWEST_LANES else 1)
        found = solve(A, b, quantile, start, max_iter)
    else:
        found = _interior(A, b, Q, quantile, start, max_iter)
    # Limits on the stiffness keep the derivative's linear system solvable.
    eps, used = epsilon(A), jnp.any(A != 0, axis=1)
    count = jnp.maximum(jnp.sum(used), 1).astype(b.dtype)
    noise = eps * (jnp.sum(jnp.abs(A), axis=0) @ jnp.abs(found.x) / count + smallest_size(b))
    typical = jnp.sum(jnp.where(used, jnp.abs(b - A @ found.x), 0)) / count
    stiffest = eps**-0.5 / jnp.clip(typical, noise, noise / eps)
    softest = jnp.where(Q is not None and jnp.any(Q != 0), 0, eps**0.75 * stiffest)
    return found._replace(
        dual=jnp.where(used, found.dual, jnp.sign(b) + 2 * quantile - 1),
        stiffness=jnp.where(used, jnp.clip(found.stiffness, softest, stiffest), 0),
    )


def _pivot_first(A: Matrix, b: Vector, quantile: Scalar, start: Vector, max_iter: Scalar) -> Vertex:
    corner = batch_last(pivot)(A, b, quantile, start, max_iter)
    stiffness = jnp.where(corner.on_fit, jnp.inf, jnp.zeros_like(b))
    found = Vertex(corner.x, corner.dual, stiffness, corner.pivots, corner.proven)
    steps = jnp.where(corner.proven, 0, max_iter)
    return only_if(
        ~corner.proven & (max_iter > 0),
        lambda: _interior(A, b, None, quantile, start, steps),
        found,
    )


def _interior(
    A: Matrix, b: Vector, Q: Matrix | None, quantile: Scalar, start: Vector, max_iter: Scalar
) -> Vertex:
    """Split each residual into two positive ``parts``, and take Mehrotra's primal-dual steps.

    The ``slacks`` are the distances of ``dual`` from the ends of its range. The steps drive each
    product of a part and its slack to 0.
    """
    eps, used = epsilon(A), jnp.any(A != 0, axis=1)
    count = jnp.maximum(jnp.sum(used), 1).astype(b.dtype)
    ridge = jnp.zeros_like(A, shape=2 * start.shape) if Q is None else Q
    side = jnp.array([[1], [-1]], b.dtype)
    column_sizes, least = jnp.sum(jnp.abs(A), axis=0) / count, smallest_size(b)

    def mean(values: Array) -> Scalar:
        return jnp.sum(jnp.where(used[None], values, 0)) / (len(values) * count)

    def noise(x: Vector) -> Scalar:
        return eps * (column_sizes @ jnp.abs(x) + least)

    def dual_of(slacks: Matrix) -> Vector:
        return quantile * slacks[1] - (1 - quantile) * slacks[0]

    def solved(x: Vector, parts: Matrix, slacks: Matrix) -> Scalar:
        return mean(parts * slacks) <= quantile * (1 - quantile) * noise(x) / 4

    def advance(state: Any) -> Any:
        x, parts, slacks, steps = state
        stiffness = jnp.where(used, 1 / jnp.sum(parts / slacks, axis=0), 0)
        solve = cholesky_solver(damped((A * (stiffness + friction)[:, None]).T @ A + ridge))
        r, dual = b - A @ x, dual_of(slacks)

        def direction(target: Array) -> tuple[Array, ...]:
            gap = r - jnp.sum(side * target / slacks, axis=0)
            dx = solve((dual + stiffness * gap) @ A - ridge @ x)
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
    # On a flat minimum the stiffness vanishes, and rounding alone would push the fit along it.
    friction = eps**0.5 / mean(parts) if Q is None else 0
    slacks = 2 * jnp.stack([quantile, 1 - quantile])[:, None] * jnp.ones_like(parts)
    x, parts, slacks, steps = loops.while_loop(
        unfinished, advance, (start, parts, slacks, jnp.int32(0))
    )
    stiffness = 1 / jnp.sum(parts / slacks, axis=0)
    return Vertex(x, dual_of(slacks), stiffness, steps, solved(x, parts, slacks))


def smallest_size(values: Vector) -> Scalar:
    """Return the least magnitude that is not 0, or 1 if all are 0.

    It gives a fit that tends to 0 a unit in which to tell rounding error from signal.
    """
    least = jnp.min(jnp.where(values != 0, jnp.abs(values), jnp.inf))
    return jnp.where(jnp.isinf(least), 1, least)
