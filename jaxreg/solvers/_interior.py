"""The primal-dual interior-point iteration for ``min c'x`` with ``h - G x`` in a product of cones.

It follows the central path of the homogeneous self-dual model, in which ``tau`` tends to 0
exactly when there is no solution, with Mehrotra's predictor and corrector. ``G``, ``h``, ``s``
and ``z`` are lists of blocks, laid out as in ``_jordan``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._core import Array, Scalar, Vector, epsilon
from jaxreg.solvers import _jordan as jordan
from jaxreg.solvers._absolute import smallest_size
from jaxreg.solvers._damped import cholesky_solver, damped

Blocks = list[Array]
each = jax.tree.map

CENTRING = 1


class Point(NamedTuple):
    """A point of the model; the solution is ``x``, ``s`` and ``z`` over ``tau``."""

    x: Vector
    s: Blocks
    z: Blocks
    tau: Scalar
    kappa: Scalar


class Verdict(NamedTuple):
    """What a point proves, to the tolerance."""

    optimal: Scalar
    infeasible: Scalar
    unbounded: Scalar


def follow_path(
    c: Vector, G: Blocks, h: Blocks, max_iter: Scalar, tol: Scalar
) -> tuple[Point, Verdict, Scalar]:
    """Solve a problem in which ``G`` has orthonormal columns and ``c`` and ``h`` have norm 1."""
    least = smallest_size(flatten([jnp.max(jnp.abs(block), axis=0) for block in h]))

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, residuals, verdict, steps, centred, _ = state
        moved = _step(c, G, point, residuals, verdict.optimal)
        residuals, judged = _assess(c, G, h, moved, least, tol)
        # A step that rounding has spoilt is not taken, and ends the run.
        spoilt = ~jnp.isfinite(moved.tau) | (verdict.optimal & ~judged.optimal)
        centred += verdict.optimal
        point, verdict = each(lambda a, b: jnp.where(spoilt, a, b), (point, verdict), (moved, judged))
        stop = spoilt | verdict.infeasible | verdict.unbounded | (verdict.optimal & (centred >= CENTRING))
        return point, residuals, verdict, steps + 1, centred, stop | (steps + 1 >= max_iter)

    point, zero, no = _start(c, G, h), jnp.int32(0), jnp.bool_(False)
    state = point, _residuals(c, G, h, point), Verdict(no, no, no), zero, zero, ~(max_iter > 0)
    point, _, verdict, steps, _, _ = lax.while_loop(lambda state: ~state[-1], advance, state)
    return point, verdict, steps


def flatten(blocks: Blocks) -> Array:
    """Stack the blocks' cones along one axis."""
    return jnp.concatenate([block.reshape(-1, *block.shape[2:]) for block in blocks])


def inner(a: Blocks, b: Blocks) -> Scalar:
    """Return the inner product of two lists of blocks."""
    return sum(each(lambda a, b: jnp.sum(a * b), a, b))


def forward(G: Blocks, x: Vector) -> Blocks:
    """Return ``G x``."""
    return [block @ x for block in G]


def backward(G: Blocks, z: Blocks) -> Vector:
    """Return ``G' z``."""
    return sum(each(lambda block, z: jnp.tensordot(z, block, 2), G, z))


def _start(c: Vector, G: Blocks, h: Blocks) -> Point:
    """Solve the equations by least squares, then push the result inside the cones."""

    def inside(blocks: Blocks) -> Blocks:
        outside = [jnp.max(jnp.sqrt(jordan.tail_dot(v, v)) - v[0]) for v in blocks]
        push = 1.5 * jnp.maximum(jnp.max(jnp.stack(outside)), 0) + 0.1
        return [v + jordan.head(v) * push for v in blocks]

    x = backward(G, h)
    s, z = inside(each(jnp.subtract, h, forward(G, x))), inside(forward(G, -c))
    return Point(x, s, z, jnp.ones((), c.dtype), inner(s, z) / sum(v.shape[1] for v in h))


def _residuals(c: Vector, G: Blocks, h: Blocks, point: Point) -> tuple[Vector, Blocks]:
    x, s, z, tau, _ = point
    return backward(G, z) + tau * c, each(lambda a, s, h: a + s - tau * h, forward(G, x), s, h)


def _assess(
    c: Vector, G: Blocks, h: Blocks, point: Point, least: Scalar, tol: Scalar
) -> tuple[tuple[Vector, Blocks], Verdict]:
    x, s, z, tau, kappa = point
    dual, primal = _residuals(c, G, h, point)
    norm, z_norm = jnp.linalg.norm, jnp.sqrt(inner(z, z))
    # Errors are measured against x, not h, so that one very loose limit hides none of them.
    size = norm(x) + tau * least
    relative = each(lambda r, h: r / (size + tau * jnp.max(jnp.abs(h), axis=0)[None]), primal, h)
    optimal = (
        (inner(relative, relative) <= tol**2)
        & (norm(dual) <= tol * (tau + z_norm))
        & (inner(s, z) <= tol * tau * size)
    )
    ray = each(lambda r, h: r + tau * h, primal, h)
    rising, falling, doubt = -inner(h, z), -c @ x, ~optimal & (tau * size < kappa)
    infeasible = (rising > 0) & (norm(dual - tau * c) <= tol * rising + 8 * epsilon(c) * z_norm)
    unbounded = (falling > 0) & (jnp.sqrt(inner(ray, ray)) <= tol * falling)
    return (dual, primal), Verdict(optimal, doubt & infeasible, doubt & unbounded & ~infeasible)


def _step(
    c: Vector, G: Blocks, point: Point, residuals: tuple[Vector, Blocks], centring: Scalar
) -> Point:
    x, s, z, tau, kappa = point
    W = [jordan.scaling(*pair) for pair in zip(s, z, strict=True)]

    def unscale(blocks: Blocks) -> Blocks:
        return [scaling.solve(block) for scaling, block in zip(W, blocks, strict=True)]

    # In the scaled space s and z are one point, ``middle``.
    middle, scaled, dual, primal = unscale(s), unscale(G), residuals[0], unscale(residuals[1])
    sizes = each(lambda s, z: jnp.sqrt(jordan.radius(s) * jordan.radius(z)), s, z)
    mu = (inner(middle, middle) + tau * kappa) / (sum(v.shape[1] for v in s) + 1)
    rows = flatten(scaled)
    solve = cholesky_solver(damped(rows.T @ rows))

    def saddle(top: Vector, bottom: Blocks) -> tuple[Vector, Blocks]:
        dx = solve(top + backward(scaled, bottom))
        return dx, each(jnp.subtract, forward(scaled, dx), bottom)

    # Measuring x from the current estimate turns h into this, with no large terms to cancel.
    offset = each(lambda a, b: (a - b) / tau, middle, primal)
    x_rate, z_rate = saddle(-c, offset)
    stiffness, surplus = inner(z_rate, z_rate) + kappa / tau, kappa + inner(offset, middle)

    def direction(cut: Scalar, total: Blocks, d_product: Scalar) -> tuple[Point, Scalar]:
        """Cut the residuals by that share, with ``total`` the sum of the scaled ds and dz."""
        dx, dz = saddle(-cut * dual, each(lambda r, q: -cut * r - q, primal, total))
        d_tau = (cut * surplus + d_product / tau + c @ dx + inner(offset, dz)) / stiffness
        dz = each(lambda a, b: a + d_tau * b, dz, z_rate)
        ds, d_kappa = each(jnp.subtract, total, dz), (d_product - kappa * d_tau) / tau
        rates = each(jordan.exit_rate, 2 * middle, 2 * sizes, ds + dz)
        rate = jnp.max(jnp.concatenate([*rates, jnp.stack([-d_tau / tau, -d_kappa / kappa])]))
        return Point(dx + d_tau * (x_rate + x / tau), ds, dz, d_tau, d_kappa), rate

    guess, rate = direction(jnp.ones_like(mu), each(jnp.negative, middle), -tau * kappa)
    # Off the path, x is only as good as the square root of the gap, so the last steps return to it.
    sigma = jnp.where(centring, 1, (1 - 1 / jnp.maximum(rate, 1)) ** 3)
    bend = jnp.where(centring, 0, 1).astype(mu.dtype)

    def total(v: Array, size: Array, ds: Array, dz: Array) -> Array:
        wanted = jordan.head(v) * (sigma * mu) - bend * jordan.product(ds, dz)
        return jordan.quotient(wanted, v, size) - v

    d_product = sigma * mu - tau * kappa - bend * guess.tau * guess.kappa
    step, rate = direction(1 - sigma, each(total, middle, sizes, guess.s, guess.z), d_product)
    ds = [scaling.times(block) for scaling, block in zip(W, step.s, strict=True)]
    length = 1 / jnp.maximum(rate / 0.99, 1)
    return each(lambda a, b: a + length * b, point, step._replace(s=ds, z=unscale(step.z)))
