"""Reweighted least squares, sped up by Newton steps in the coefficients and the scale together.

Each step solves a weighted least-squares problem whose weights lie between the loss's curvature
(``damping`` 0, Newton's step) and its weight (``damping`` 1, the classical step, which always
descends). A step that raises the objective is refused, and the damping rises.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxreg._base import Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide, loops
from jaxreg._numerics.lanes import in_chunks
from jaxreg._numerics.sums import inner_products
from jaxreg.linalg.internal import combine, invert_positive
from jaxreg.robust.m._problem import Found, Problem, is_exact
from jaxreg.solvers.internal import Norms, minimize_quadratic

_CLASSICAL_STEPS = 60
"""A redescending loss takes classical steps until it is near a minimum, or this many."""
_PATIENCE = 15
"""Steps after which a scale that keeps falling is taken to be on its way to 0."""
_EARLY_STEPS = 5
"""The scale may swing for this many steps without losing trust."""
_LEAST_TRUST, _TRUST_GROWTH = 0.01, 1.1
_LEEWAY = 1.25
"""A step may leave the range between the scale and its target by this factor."""
_SHRINKING = 0.02
"""A scale that still falls by this share a step is not settled, however small it is."""
_NEAR, _STILL_NEAR = 1e-3, 1e-1
"""The errors below which Newton steps take over from classical ones, and stay in charge."""
_DAMPING_FACTOR, _FIRST_DAMPING = 10, 0.01
_CHUNK = 32
"""So many problems of a batch stay in a CPU's cache, and stop together."""


class ScaleSearch(NamedTuple):
    """A damped Newton search for the scale that equals its own residuals' scale.

    Attributes:
        miss: by how much that target exceeded the scale before the last step.
        trust: the share of a step that is taken.
    """

    scale: Scalar
    miss: Scalar
    trust: Scalar

    def advance(self, miss: Scalar, slope: Scalar, floor: Scalar, steps: Scalar) -> "ScaleSearch":
        """Step, given the target's excess over the scale, and its derivative in the scale."""
        # A median has kinks, across which full steps can cycle; early swings are normal.
        flipped = (miss * jnp.sign(self.miss) < -0.5 * jnp.abs(self.miss)) & (steps > _EARLY_STEPS)
        trust = jnp.clip(
            jnp.where(flipped, self.trust / 2, _TRUST_GROWTH * self.trust), _LEAST_TRUST, 1
        )
        # Small samples can have several solutions. Staying near the classical step keeps the
        # search from leaping over the one that classical steps lead to.
        target = jnp.maximum(self.scale + miss, self.scale / 8)
        low = (1 / _LEEWAY) * jnp.minimum(self.scale, target)
        high = _LEEWAY * jnp.maximum(self.scale, target)
        moved = jnp.clip(self.scale + miss / jnp.maximum(1 - slope, 0.1), low, high)
        # Among tied rows the target can be a fixed share of the scale, just under 1, all the way
        # down to an exact fit. Only the full step gets there.
        full = self.scale + miss / jnp.maximum(1 - slope, epsilon(miss))
        creeping = (steps > _PATIENCE) & (miss < 0) & (self.miss < 0) & (slope > 0.5)
        moved = jnp.where(creeping, jnp.maximum(full, self.scale / 4), moved)
        moved = self.scale + trust * (moved - self.scale)
        return ScaleSearch(jnp.maximum(moved, floor), miss, trust)

    def settled(self, miss: Scalar, floor: Scalar, tol: Scalar) -> Scalar:
        """Tell whether the scale is found."""
        return jnp.abs(miss) <= tol * self.scale + jnp.minimum(floor, _SHRINKING * self.scale)


class _State(NamedTuple):
    """The coordinates ``x``, the scale, and how the next step is to be taken.

    Attributes:
        multipliers: those of the L1 and L2 bounds.
        least_damping: the floor that an overshoot has set.
        classical: whether steps are plain reweighting, with the scale taken as it comes.
        error: the last step's relative length, or the scale's relative miss if that is larger.
    """

    x: Vector
    search: ScaleSearch
    multipliers: Vector
    damping: Scalar
    least_damping: Scalar
    classical: Scalar
    error: Scalar
    iterations: Scalar
    converged: Scalar


def newton(problem: Problem, start: Vector) -> Found:
    """Solve a problem that carries no derivative."""
    return in_chunks(_iterate, _CHUNK)(problem, start)


def _iterate(problem: Problem, start: Vector) -> Found:
    settings, zero = problem.settings, jnp.zeros((), start.dtype)
    classical = settings.solver == "irls" or not settings.loss.convex
    state = _State(
        x=start,
        search=ScaleSearch(scale=zero + 1, miss=zero, trust=zero + 1),
        multipliers=jnp.zeros(2, start.dtype),
        damping=zero + classical,
        least_damping=zero,
        classical=jnp.bool_(classical),
        error=zero + jnp.inf,
        iterations=jnp.int32(0),
        converged=jnp.bool_(False),
    )
    # With the rows last, every product in a step runs along contiguous memory.
    columns = problem.u.T
    # Where a step needs this it is constant, but XLA would read the basis again each time.
    free = problem.free(state.x)
    end = loops.while_loop(
        lambda s: ~s.converged & (s.iterations < settings.max_iter) & ~jnp.isnan(s.search.scale),
        lambda s: _step(problem, columns, free, s),
        state,
    )
    return Found(end.x, end.search.scale, end.multipliers, end.iterations, end.converged)


def _step(problem: Problem, columns: Matrix, free: Mask, state: _State) -> _State:
    settings, w, x = problem.settings, problem.w, state.x
    loss, eps, penalized = settings.loss, epsilon(x), settings.separable or settings.l2 is not None
    r, floor = problem.y - combine(x, columns), problem.floor(x)
    target, sensitivity = jax.value_and_grad(problem.scale)(r)
    if settings.rule != "fixed":
        target, sensitivity = jnp.maximum(target, floor), jnp.where(target > floor, sensitivity, 0)
    # Without an orthonormal basis there is no closed form for least squares, so it is step one.
    opening = (state.iterations == 0) & (settings.separable and settings.start is None)
    fresh = state.classical | (state.iterations <= int(settings.separable))
    search = state.search._replace(scale=jnp.where(fresh, target, state.search.scale))
    scale = search.scale

    z = problem.standardize(r, x, scale)
    weight, bend = (w * jnp.where(opening, 1, value) for value in (loss.weight(z), loss.dpsi(z)))
    curvature = bend + jnp.maximum(state.damping, eps**0.5) * jnp.abs(weight - bend)
    curvature = jnp.maximum(curvature, eps**0.5 * weight) if settings.separable else curvature
    gram = inner_products(columns, columns * curvature[None])
    descent, descent_by_scale, scale_by_coef = (
        columns @ v for v in (weight * r, (weight - bend) * r / scale, sensitivity)
    )
    if settings.l2 is not None:
        gram, descent = gram + problem.ridge(), descent - problem.ridge() @ x

    if settings.separable:
        norms = Norms(
            jnp.diagonal(problem.penalized), settings.l1, settings.max_l1, settings.max_l2
        )
        moved, multipliers = minimize_quadratic(gram, descent, x, norms, state.multipliers)
        step, response, definite = moved - x, jnp.zeros_like(x), jnp.bool_(True)
    else:
        inverse, pivots = invert_positive(gram)
        step = jnp.sum(inverse * descent[None], axis=1)
        # How the minimum moves with the scale; classical steps do not look ahead.
        response = jnp.where(state.classical, 0, jnp.sum(inverse * descent_by_scale[None], axis=1))
        moved, multipliers = x + step, state.multipliers
        definite = jnp.all((pivots > 0) | ~free) | (state.damping >= 1)

    before, after = problem.losses(r, scale), problem.losses(r - combine(step, columns), scale)
    gain, rounding = jnp.sum(before - after), 16 * eps * jnp.sum(before)
    if penalized:
        charge = problem.penalty(x, multipliers)
        gain += charge - problem.penalty(moved, multipliers)
        rounding += 16 * eps * charge
    accepted = ((gain >= -rounding) & definite) | opening

    # Lengths are in the norm of the step's own weights, in which no outlier counts for much.
    total = jnp.sqrt(jnp.sum(weight))
    length = jnp.sqrt(jnp.abs(jnp.sum(gram * step[None] * step[:, None])))
    length = length * jnp.maximum(state.damping, 1)
    spread = divide(jnp.sum(weight * jnp.abs(r)), total)
    # The median follows one row only as far as the next, which is about scale / n away.
    gap = 2 * scale / jnp.sum(problem.counted).astype(x.dtype)
    miss = target - scale - jnp.clip(jnp.sum(scale_by_coef * step), -gap, gap)
    converged = (
        (length <= settings.tol * spread + problem.noise(x) * total)
        & (
            search.settled(miss, floor, settings.tol)
            | is_exact(problem, x, jnp.maximum(scale, target))
        )
        & definite
        & ~opening
    )

    if settings.rule != "fixed":
        slope = -jnp.sum(scale_by_coef * response)
        ahead = search.advance(miss, slope, floor, state.iterations)
        search = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), ahead, search)
        # Rounding in the target moves the scale by 1 / (1 - slope) times as much.
        lost = (state.iterations > _PATIENCE) & (scale * jnp.clip(1 - slope, 1e-4, 1) <= 16 * floor)
        search = search._replace(scale=jnp.where(converged & lost, floor, search.scale))
    error = jnp.maximum(divide(length, spread), jnp.abs(miss) / scale)
    classical = state.classical
    if settings.solver != "irls" and not loss.convex:
        near = error < jnp.where(classical, _NEAR, _STILL_NEAR)
        classical = (~near | opening) & (state.iterations < _CLASSICAL_STEPS)
    # Once the objective is too flat to judge a step, its length must fall instead.
    helped = accepted & ((gain > rounding) | (error < state.error))
    raised = jnp.maximum(_DAMPING_FACTOR * state.damping, _FIRST_DAMPING)
    damping = jnp.where(helped, state.damping / _DAMPING_FACTOR, raised)
    damping = jnp.where(accepted, jnp.minimum(damping, jnp.maximum(state.damping, 1)), damping)
    # If it does not and the objective rose, steps overshoot unseen: never damp so little again.
    least = jnp.where(accepted & ~helped & (gain < 0), jnp.minimum(damping, 1), state.least_damping)
    return _State(
        x=jnp.where(accepted, moved + response * (search.scale - scale), x),
        search=search,
        multipliers=jnp.where(accepted, multipliers, state.multipliers),
        damping=jnp.maximum(damping, jnp.where(classical, 1, least)),
        least_damping=least,
        classical=classical,
        error=error,
        iterations=state.iterations + 1,
        converged=converged,
    )
