"""Accelerated proximal gradient descent with adaptive restarts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxreg._base import Array, Data, Scalar, Status, Vector, epsilon, flag, nan_if_failed
from jaxreg._inputs import as_limits, method
from jaxreg._numerics import divide, loops
from jaxreg._runtime import kernel
from jaxreg.solvers._implicit import implicit
from jaxreg.solvers._solution import Solution

Smooth = Callable[[Any, Any], Scalar]
Prox = Callable[[Any, Scalar, Any], Any]
_EARLY_STEPS, _LATE_GROWTH = 64, 1.02
"""The step doubles early on and at a restart. Otherwise a refusal would waste the momentum."""


class ProximalSolution(Solution):
    """The result of ``proximal_gradient``.

    Attributes:
        x: the minimiser, shaped like ``start``.
        iterations: steps tried, those that the step search rejected included.
        error: length of the last step over the length of ``x``.
        status: ``NOT_CONVERGED``, or ``INVALID_INPUT`` if the first gradient is not finite.
    """

    error: Scalar


@method
def proximal_gradient(
    fun: Smooth,
    prox: Prox,
    start: Any,
    params: Any = None,
    *,
    max_iter: Data = 10_000,
    tol: Data | None = None,
) -> ProximalSolution:
    """Minimise ``fun(x, params) + g(x, params)``, both convex and the first smooth.

    This is FISTA. The step length is found by backtracking, and the momentum restarts whenever
    it points uphill. ``x`` is differentiable in ``params``, through the fixed point
    ``x = prox(x - step * grad(fun)(x))``. Scale the unknowns alike: the number of steps grows
    as the square root of the condition number. See Beck and Teboulle (2009).

    Args:
        fun: the smooth term. Like ``prox``, it must take traced values through ``params``.
        prox: ``prox(v, step, params)`` minimises ``step * g(x) + |x - v|^2 / 2``. For a
            constraint it is the projection, such as one from ``optax.projections``.
        start: an array or pytree of floats.
        params: any pytree of arrays.
        max_iter: the most steps to try.
        tol: stop at a step this short, relative to ``x``; by default ``eps ** 0.75``.

    >>> import optax
    >>> distance = lambda x, target: jnp.sum((x - target) ** 2)
    >>> ball = lambda v, step, target: optax.projections.projection_l1_ball(v, 1.0)
    >>> print(jaxreg.solvers.proximal_gradient(distance, ball, jnp.zeros(2), jnp.array([3., 1])).x)
    [1. 0.]
    """
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), start)
    dtype = jnp.result_type(*jax.tree.leaves(start))
    return _solve(fun, prox, start, params, *as_limits(max_iter, tol, dtype))


class _State(NamedTuple):
    x: Vector
    ahead: Vector
    momentum: Scalar
    step: Scalar
    error: Scalar
    iterations: Scalar


@kernel("fun", "prox")
def _solve(
    fun: Smooth, prox: Prox, start: Any, params: Any, max_iter: Any, tol: Scalar
) -> ProximalSolution:
    first, unravel = ravel_pytree(lax.stop_gradient(start))
    frozen = lax.stop_gradient(params)
    norm = jnp.linalg.norm
    # A minimiser at 0 has no size of its own to measure steps against.
    floor = epsilon(first) ** 0.5 * norm(first)

    def gradient(x: Vector, params: Any = frozen) -> Vector:
        return jax.grad(lambda x: fun(unravel(x), params))(x)

    def descend(x: Vector, slope: Vector, step: Scalar, params: Any = frozen) -> Vector:
        return ravel_pytree(prox(unravel(x - step * slope), step, params))[0]

    def attempt(state: _State) -> _State:
        slope = gradient(state.ahead)
        x = descend(state.ahead, slope, state.step)
        move = x - state.ahead
        # Near the minimum, differences of gradients keep digits that those of values have lost.
        bend = state.step * norm(gradient(x) - slope)
        accepted = bend <= norm(move)
        restart = ~accepted | (move @ (x - state.x) < 0)
        momentum = jnp.where(restart, 1, (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2)
        push = jnp.where(restart, 0, (state.momentum - 1) / momentum)
        x = jnp.where(accepted, x, state.x)
        # Longer steps are tried only when the curvature met is far below what the step allows.
        growth = jnp.where(restart | (state.iterations < _EARLY_STEPS), 2, _LATE_GROWTH)
        growth = jnp.where(8 * bend < norm(move), growth, 1).astype(x.dtype)
        return _State(
            x=x,
            ahead=x + push * (x - state.x),
            momentum=momentum,
            step=state.step * jnp.where(accepted, growth, 0.5),
            error=jnp.where(accepted, divide(norm(move), norm(x) + floor + norm(move)), jnp.inf),
            iterations=state.iterations + 1,
        )

    slope = gradient(first)
    valid = jnp.all(jnp.isfinite(slope)) & ~jnp.isnan(tol + max_iter)
    one = jnp.ones((), first.dtype)
    end = loops.while_loop(
        lambda state: valid & (state.error > tol) & (state.iterations < max_iter),
        attempt,
        _State(
            x=first,
            ahead=first,
            momentum=one,
            step=_first_step(gradient, first, slope),
            error=jnp.inf * one,
            iterations=jnp.int32(0),
        ),
    )

    def fixed_point(x: Vector, known: tuple[Any, Scalar]) -> Vector:
        params, step = known
        return x - descend(x, gradient(x, params), step, params)

    x = implicit(fixed_point, end.x, (params, end.step))
    failed = ~(end.error <= tol) | ~(end.step > 0)
    status = flag(~valid, Status.INVALID_INPUT)
    solution = ProximalSolution(
        x=unravel(x), iterations=end.iterations, error=end.error, status=status
    )
    return nan_if_failed(solution, outcome=flag(failed, Status.NOT_CONVERGED))


def _first_step(gradient: Callable[[Vector], Vector], x: Vector, slope: Vector) -> Array:
    """Return one over the curvature along the gradient, which has the problem's own units."""
    direction = jnp.where(jnp.any(slope != 0), divide(slope, jnp.max(jnp.abs(slope))), 1)
    step = jnp.linalg.norm(direction) / jnp.linalg.norm(jax.jvp(gradient, (x,), (direction,))[1])
    return jnp.where(jnp.isfinite(step) & (step > 0), step, 1)
