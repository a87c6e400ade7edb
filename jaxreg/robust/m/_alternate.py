"""Solvers that work at a fixed scale, and the search for the scale around them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide, loops
from jaxreg.robust.m._newton import ScaleSearch
from jaxreg.robust.m._problem import Found, Problem, is_exact, scale_condition
from jaxreg.solvers import Solution, implicit, minimize
from jaxreg.solvers.internal import Vertex, least_absolute
from jaxreg.solvers.internal import solve_proximal as accelerate

_ROUNDS = 100


def descend(problem: Problem, start: Vector) -> Found:
    """Solve a problem that carries no derivative, by proximal gradient or by optax."""
    solve = _proximal if problem.settings.solver == "proximal" else _optax
    return _alternate(problem, start, solve)[0]


def absolute(problem: Problem, start: Vector) -> Found:
    """Solve for the absolute loss, with the derivative that keeps zero residuals at zero."""
    frozen = lax.stop_gradient(problem)
    if problem.settings.l1 is None and problem.settings.l2 is None:
        # With no penalty to weigh it against, the scale does not move the minimum.
        vertex = _vertex(frozen, start, jnp.ones((), start.dtype))[0]
        scale = frozen.scale(frozen.y - frozen.u @ vertex.x)
        scale = (
            scale
            if problem.settings.rule == "fixed"
            else jnp.maximum(scale, frozen.floor(vertex.x))
        )
        found = Found(
            vertex.x, scale, jnp.zeros(2, start.dtype), vertex.iterations, vertex.converged
        )
    else:
        found, vertex = _alternate(frozen, start, _vertex)
    x, scale = implicit(_vertex_condition, (found.x, found.scale), (problem, vertex))
    return found._replace(x=x, scale=scale)


def _alternate(problem: Problem, start: Vector, solve: Callable[..., Any]) -> tuple[Found, Any]:
    """Call ``solve(problem, x, scale)`` at the scales of a secant search."""
    fixed = problem.settings.rule == "fixed"

    def target(x: Vector) -> Scalar:
        scale = problem.scale(problem.y - problem.u @ x)
        return scale if fixed else jnp.maximum(scale, problem.floor(x))

    def search_round(state: tuple[Any, ...]) -> tuple[Any, ...]:
        found, _, search, rounds, _ = state
        result, solved = solve(problem, found.x, search.scale)
        miss, floor = target(result.x) - search.scale, problem.floor(result.x)
        # The target is only as good as the solve.
        settled = search.settled(miss, floor, 16 * problem.settings.tol)
        settled |= is_exact(problem, result.x, search.scale + jnp.maximum(miss, 0))
        slope = 1 + divide(miss - search.miss, search.scale - found.scale, -1)
        steps = found.iterations + result.iterations
        found = Found(result.x, search.scale, found.multipliers, steps, settled & solved)
        stop = settled | ~solved | (rounds >= _ROUNDS)
        return found, result, search.advance(miss, slope, floor, rounds), rounds + 1, stop

    scale, no = target(start), jnp.bool_(False)
    shape = jax.eval_shape(solve, problem, start, scale)[0]
    end = loops.iterate(
        lambda state: ~state.stop,
        search_round,
        found=Found(start, scale, jnp.zeros(2, start.dtype), jnp.int32(0), no),
        result=jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shape),
        search=ScaleSearch(scale, miss=jnp.zeros_like(scale), trust=jnp.ones_like(scale)),
        rounds=jnp.int32(0),
        stop=no,
    )
    return end.found, end.result


def _smooth(x: Vector, known: tuple[Problem, Scalar]) -> Scalar:
    problem, scale = known
    return jnp.sum(problem.losses(problem.y - problem.u @ x, scale)) + x @ problem.ridge() @ x / 2


def _shrink(x: Vector, step: Scalar, known: tuple[Problem, Scalar]) -> Vector:
    problem = known[0]
    threshold = step * problem.settings.strengths()[0] * jnp.abs(jnp.diagonal(problem.penalized))
    return x - jnp.clip(x, -threshold, threshold)


def _proximal(problem: Problem, x: Vector, scale: Scalar) -> tuple[Solution, Scalar]:
    limits: Any = problem.settings.max_iter, problem.settings.tol
    found = accelerate(_smooth, _shrink, x, (problem, scale), *limits)
    return Solution(x=found.x, iterations=found.iterations, status=found.status), found.status == 0


def _rescaled(v: Vector, known: tuple[Problem, Scalar, Vector, Scalar]) -> Scalar:
    problem, scale, x, unit = known
    return _smooth(x + unit * (v - 1), (problem, scale)) / unit**2


def _optax(problem: Problem, x: Vector, scale: Scalar) -> tuple[Solution, Scalar]:
    # The optimiser sees unknowns near 1 and unit curvature, so one learning rate suits all data.
    settings, unit = problem.settings, scale * jnp.sqrt(jnp.sum(problem.w > 0).astype(x.dtype))
    unit = jnp.maximum(unit, problem.noise(x) * jnp.sqrt(jnp.sum(problem.w)) / settings.tol)
    found = minimize(
        _rescaled,
        jnp.ones_like(x),
        (problem, scale, x, unit),
        optimizer=None if settings.solver == "lbfgs" else settings.solver,
        max_iter=settings.max_iter,
        tol=settings.tol,
    )
    return found._replace(x=x + unit * (found.x - 1)), found.status == 0


def _stacked(problem: Problem, scale: Scalar) -> tuple[Matrix, Vector, Matrix]:
    """Write the objective over the scale as ``sum(abs(b - A @ x)) + x @ Q @ x / 2``."""
    size = problem.stretch if problem.settings.weighting == "precision" else problem.w
    A, b = problem.u * size[:, None], problem.y * size
    if problem.settings.l1 is not None:
        A = jnp.concatenate([A, problem.settings.l1 / scale * problem.penalized])
        b = jnp.concatenate([b, jnp.zeros_like(problem.column_sizes)])
    return A, b, problem.ridge() / scale


def _vertex(problem: Problem, x: Vector, scale: Scalar) -> tuple[Vertex, Scalar]:
    settings = problem.settings
    A, b, Q = _stacked(problem, scale)
    plain = settings.l1 is None and settings.l2 is None
    vertex = least_absolute(A, b, None if plain else Q, x, settings.max_iter)
    if settings.l1 is not None:
        # Interior points only approach 0. A coefficient is there if its subgradient is no sign.
        inside = jnp.abs(vertex.dual[-len(x) :]) < 1 - epsilon(x) ** 0.25
        size = jnp.linalg.norm(vertex.x) + scale
        small = jnp.abs(vertex.x) <= epsilon(x) ** 0.5 * size
        zero = inside & small & (settings.l1 * jnp.diagonal(problem.penalized) > 0)
        vertex = vertex._replace(x=jnp.where(zero, 0, vertex.x))
    return vertex, vertex.converged


def _vertex_condition(unknowns: tuple[Array, ...], known: tuple[Problem, Vertex]) -> tuple:
    (x, scale), (problem, vertex) = unknowns, known
    A, b, Q = _stacked(problem, scale)
    slope = vertex.dual_at(b - A @ x) @ A - Q @ x
    return jnp.where(problem.free(x), slope, x), scale_condition(problem, x, scale)
