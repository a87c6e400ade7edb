"""The primal-dual interior-point iteration for ``min c'x`` with ``h - G x`` in a product of cones.

It follows the central path of the homogeneous self-dual model, in which ``tau`` tends to 0
exactly when there is no solution, with Mehrotra's predictor and corrector. ``G``, ``h``, ``s``
and ``z`` are lists of blocks, laid out as in ``_jordan``.

A cone is too short to fill a vector register, so problems lie side by side on trailing axes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxreg._base import Array, epsilon
from jaxreg._numerics import loops
from jaxreg._numerics.lanes import batch_last
from jaxreg._numerics.sums import add, dot, total
from jaxreg.solvers import _jordan as jordan
from jaxreg.solvers._normal import Constraints, flatten
from jaxreg.solvers._shorten import lengthen, shorten

Blocks = list[Array]
each = jax.tree.map

_CENTRING_STEPS = 8
"""The most steps spent on returning to the central path once the gap is closed."""
_ON_PATH = 0.1
"""A point this near the path needs no further centring."""
_REACH, _CENTRING_REACH = 0.97, 0.7
"""The share of the way to the cones' boundary that a step may go."""


class Point(NamedTuple):
    """A point of the model; the solution is ``x``, ``s`` and ``z`` over ``tau``."""

    x: Array
    s: Blocks
    z: Blocks
    tau: Array
    kappa: Array


class Verdict(NamedTuple):
    """What a point proves, to the tolerance."""

    optimal: Array
    infeasible: Array
    unbounded: Array


class _State(NamedTuple):
    """The iteration; ``centred`` counts the steps since the gap closed."""

    point: Point
    residuals: tuple[Array, Blocks]
    verdict: Verdict
    steps: Array
    centred: Array
    stop: Array


def follow_path(
    c: Array, G: Blocks, h: Blocks, max_iter: Array, tol: Array
) -> tuple[Point, Verdict, Array]:
    """Solve one problem, in which ``G`` has orthonormal columns and ``c`` and ``h`` norm 1."""
    leaves, tree = jax.tree.flatten((c, G, h, max_iter, tol))
    return batch_last(lambda *leaves: _follow(*jax.tree.unflatten(tree, leaves)))(*leaves)


def inner(a: Blocks, b: Blocks) -> Array:
    """Return the inner product of two lists of blocks."""
    return add(each(lambda a, b: total(dot(a, b)), a, b))


def _follow(
    c: Array, blocks: Blocks, h: Blocks, max_iter: Array, tol: Array
) -> tuple[Point, Verdict, Array]:
    blocks, h, mirrors = map(list, zip(*map(shorten, blocks, h), strict=True))
    limits = [jnp.max(jnp.abs(block), axis=0, keepdims=True) for block in h]
    G = Constraints(blocks)
    least = jnp.min(jnp.where(flatten(limits) > 0, flatten(limits), 1), axis=0)

    def advance(state: _State) -> _State:
        centring = state.verdict.optimal
        moved, off_centre = _step(c, G, state.point, state.residuals, centring)
        dual, primal = _residuals(c, G, h, moved)
        # Centring can raise the gap a little.
        judged = _judge(
            c, h, moved, (dual, primal), limits, least, jnp.where(centring, 4 * tol, tol)
        )
        # A step that rounding has spoilt is not taken, and ends the run.
        stop = state.stop | (
            ~jnp.isfinite(moved.tau + dot(dual, dual)) | (centring & ~judged.optimal)
        )
        steps = state.steps + ~stop
        centred = state.centred + centring * jnp.where(off_centre < _ON_PATH, _CENTRING_STEPS, 1)
        point, verdict = each(
            lambda a, b: jnp.where(stop, a, b), (state.point, state.verdict), (moved, judged)
        )
        stop |= verdict.infeasible | verdict.unbounded | (steps >= max_iter)
        stop |= verdict.optimal & (centred >= _CENTRING_STEPS)
        return _State(point, (dual, primal), verdict, steps, centred, stop)

    point, zero = _start(c, G, h), jnp.zeros(tol.shape, jnp.int32)
    no = zero != 0
    # Each problem's scalars broadcast from the right against its vectors.
    start = _State(
        point=point,
        residuals=_residuals(c, G, h, point),
        verdict=Verdict(optimal=no, infeasible=no, unbounded=no),
        steps=zero,
        centred=zero,
        stop=~(max_iter > 0),
    )
    point, _, verdict, steps, *_ = loops.while_loop(lambda s: ~jnp.all(s.stop), advance, start)
    s, z = zip(*map(lengthen, mirrors, point.s, point.z), strict=True)
    return point._replace(s=list(s), z=list(z)), verdict, steps


def _start(c: Array, G: Constraints, h: Blocks) -> Point:
    """Solve the equations by least squares, then push the result inside the cones."""

    def inside(blocks: Blocks) -> Blocks:
        outside = jnp.concatenate([jnp.sqrt(jordan.tail_dot(v, v)) - v[0] for v in blocks])
        push = 1.5 * jnp.max(outside, axis=0, initial=0) + 0.1
        return [v + jordan.head(v) * push[None, None] for v in blocks]

    x = G.transposed_times(h)
    s, z = inside(each(jnp.subtract, h, G.times(x))), inside(G.times(-c))
    return Point(x, s, z, jnp.ones_like(c[0]), inner(s, z) / sum(v.shape[1] for v in h))


def _residuals(c: Array, G: Constraints, h: Blocks, point: Point) -> tuple[Array, Blocks]:
    x, s, z, tau, _ = point
    primal = each(lambda a, s, h: a + s - tau[None, None] * h, G.times(x), s, h)
    return G.transposed_times(z) + tau[None] * c, primal


def _judge(
    c: Array,
    h: Blocks,
    point: Point,
    residuals: tuple[Array, Blocks],
    limits: Blocks,
    least: Array,
    tol: Array,
) -> Verdict:
    (x, s, z, tau, kappa), (dual, primal) = point, residuals

    def norm(v: Array) -> Array:
        return jnp.sqrt(dot(v, v))

    # Errors are measured against x, not h, so that one very loose limit hides none of them.
    size, z_norm = norm(x) + tau * least, jnp.sqrt(inner(z, z))
    relative = each(lambda r, limit: r * (1 / (size + tau * limit)), primal, limits)
    optimal = (
        (inner(relative, relative) <= tol**2)
        & (norm(dual) <= tol * (tau + z_norm))
        & (inner(s, z) <= tol * tau * size)
    )
    ray = each(lambda r, h: r + tau * h, primal, h)
    rising, falling, doubt = -inner(h, z), -dot(c, x), ~optimal & (tau * size < kappa)
    infeasible = (rising > 0) & (norm(dual - tau * c) <= tol * rising + 8 * epsilon(c) * z_norm)
    unbounded = (falling > 0) & (jnp.sqrt(inner(ray, ray)) <= tol * falling)
    return Verdict(optimal, doubt & infeasible, doubt & unbounded & ~infeasible)


def _step(
    c: Array, G: Constraints, point: Point, residuals: tuple[Array, Blocks], centring: Array
) -> tuple[Point, Array]:
    x, s, z, tau, kappa = point
    W = [jordan.scaling(*pair) for pair in zip(s, z, strict=True)]

    def unscale(blocks: Blocks) -> Blocks:
        return [scaling.solve(block) for scaling, block in zip(W, blocks, strict=True)]

    # In the scaled space s and z are one point, ``middle``.
    dual, primal = residuals
    middle, primal = unscale(s), unscale(primal)
    sizes = each(lambda s, z: jnp.sqrt(jordan.radius(s) * jordan.radius(z)), s, z)
    mu = (inner(middle, middle) + tau * kappa) / (sum(v.shape[1] for v in s) + 1)
    solve = G.normal_solver(W)

    def saddle(top: Array, bottom: Blocks) -> tuple[Array, Blocks]:
        dx = solve(top + G.transposed_times(unscale(bottom)))
        return dx, each(jnp.subtract, unscale(G.times(dx)), bottom)

    # Measuring x from the current estimate turns h into this, with no large terms to cancel.
    offset = each(lambda a, b: (a - b) * (1 / tau), middle, primal)
    x_rate, z_rate = saddle(-c, offset)
    stiffness, surplus = inner(z_rate, z_rate) + kappa / tau, kappa + inner(offset, middle)

    def direction(cut: Array, joint: Blocks, d_product: Array) -> tuple[Point, Array]:
        """Cut the residuals by that share, with ``joint`` the sum of the scaled ds and dz."""
        dx, dz = saddle(-cut * dual, each(lambda r, q: -cut * r - q, primal, joint))
        d_tau = (cut * surplus + d_product / tau + dot(c, dx) + inner(offset, dz)) / stiffness
        dz = each(lambda a, b: a + d_tau * b, dz, z_rate)
        ds, d_kappa = each(jnp.subtract, joint, dz), (d_product - kappa * d_tau) / tau
        rates = each(jordan.exit_rate, 2 * middle, 2 * sizes, ds + dz)
        rates = jnp.concatenate([*rates, jnp.stack([-d_tau / tau, -d_kappa / kappa])])
        step = Point(dx + d_tau * (x_rate + x / tau), ds, dz, d_tau, d_kappa)
        return step, rates

    def aim(sigma: Array, bends: Blocks, bend: Array) -> tuple[Point, Array]:
        """Head for the central point at ``sigma * mu``, allowing for second-order terms."""
        joint = each(
            lambda v, size, bend: (
                jordan.quotient(jordan.head(v) * (sigma * mu) - bend, v, size) - v
            ),
            middle,
            sizes,
            bends,
        )
        step, rates = direction(1 - sigma, joint, sigma * mu - tau * kappa - bend)
        return step, jnp.max(rates, axis=0)

    # Off the path, x is only as good as the square root of the gap, so the last steps return to it.
    guess, rate = aim(centring.astype(mu.dtype), each(jnp.zeros_like, s), jnp.zeros_like(mu))
    sigma = jnp.where(centring, 1, (1 - 1 / jnp.maximum(rate, 1)) ** 3)
    distance = (inner(guess.s, guess.s) + inner(guess.z, guess.z)) / mu
    # Far from the path, the second-order terms of a centring step only mislead.
    trust = jnp.where(centring & (distance > 1), 0, 1).astype(mu.dtype)
    bends = each(lambda ds, dz: trust * jordan.product(ds, dz), guess.s, guess.z)
    step, rate = aim(sigma, bends, trust * guess.tau * guess.kappa)
    ds = [scaling.times(block) for scaling, block in zip(W, step.s, strict=True)]
    length = 1 / jnp.maximum(
        rate / jnp.where(centring, _CENTRING_REACH, _REACH).astype(mu.dtype), 1
    )
    step = step._replace(s=ds, z=unscale(step.z))
    return each(lambda a, b: a + length * b, point, step), distance
