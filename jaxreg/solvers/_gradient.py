"""Smooth minimisation by any optax optimiser."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxreg._base import Data, Scalar, Status, Vector, epsilon, flag, nan_if_failed
from jaxreg._inputs import as_limits, method
from jaxreg._numerics import loops
from jaxreg._runtime import kernel
from jaxreg.solvers._implicit import implicit
from jaxreg.solvers._line_search import wolfe_step
from jaxreg.solvers._solution import Solution

Smooth = Callable[[Any, Any], Scalar]


@method
def minimize(
    fun: Smooth,
    start: Any,
    params: Any = None,
    *,
    optimizer: Any = None,
    max_iter: Data = 1000,
    tol: Data | None = None,
) -> Solution:
    """Find a local minimum of the smooth ``fun(x, params)``, differentiable in ``params``.

    See Nocedal and Wright (2006).

    Args:
        fun: the objective. It must take traced values through ``params``.
        start: an array or pytree of floats.
        params: any pytree of arrays.
        optimizer: an optax optimiser; by default L-BFGS with a Wolfe line search. Like ``fun``, a
            new object compiles anew, so build it once.
        max_iter: the most steps to take.
        tol: stop once the gradient is this small beside the Hessian times ``x``, which makes it
            a relative error in ``x``; by default ``eps ** 0.5``.

    >>> bowl = lambda x, a: jnp.sum(jnp.exp(x) - a * x)
    >>> print(jaxreg.solvers.minimize(bowl, jnp.zeros(2), jnp.array([2.0, 3.0])).x.round(4))
    [0.6931 1.0986]
    """
    if optimizer is not None and not is_optimizer(optimizer):
        raise ValueError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.1); got {optimizer!r}."
        )
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), start)
    dtype = jnp.result_type(*jax.tree.leaves(start))
    return _minimize(fun, start, params, optimizer, *as_limits(max_iter, tol, dtype, power=0.5))


def is_optimizer(value: Any) -> bool:
    """Tell whether ``value`` has the two functions of an optax optimiser."""
    return all(callable(getattr(value, name, None)) for name in ("init", "update"))


@kernel("fun", "optimizer")
def _minimize(
    fun: Smooth, start: Any, params: Any, optimizer: Any, max_iter: Scalar, tol: Scalar
) -> Solution:
    # Importing optax takes a tenth of a second that most programs need not spend.
    import optax

    default = optimizer is None
    optimizer = optax.lbfgs(linesearch=None) if default else optimizer
    optimizer = optax.with_extra_args_support(optimizer)
    start, frozen = lax.stop_gradient((start, params))

    def objective(x: Any) -> Scalar:
        return fun(x, frozen)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, memory, first, steps, _, _ = state
        (value, slope), (_, bend) = jax.jvp(jax.value_and_grad(objective), (x,), (x,))
        size = _norm(slope)
        first = jnp.where(steps == 0, size, first)
        # A minimiser at 0 has no size of its own, so the first gradient lends one.
        converged = size <= tol * (
            jnp.nan_to_num(_norm(bend), posinf=0) + epsilon(tol) ** 0.5 * first
        )
        stop = converged | (steps >= max_iter) | ~jnp.isfinite(size + value + tol + max_iter)
        update, memory = optimizer.update(
            slope, memory, x, value=value, grad=slope, value_fn=objective
        )
        update = wolfe_step(objective, x, update) if default else update
        moved = optax.apply_updates(x, update)
        x = jax.tree.map(functools.partial(jnp.where, stop), x, moved)
        return x, memory, first, steps + ~stop, converged & jnp.isfinite(size), stop

    no = jnp.bool_(False)
    x, _, first, steps, converged, _ = loops.iterate(
        lambda state: ~state.stop,
        advance,
        x=start,
        memory=optimizer.init(start),
        first=jnp.zeros_like(tol),
        steps=jnp.int32(0),
        converged=no,
        stop=no,
    )
    valid = jnp.isfinite(first + tol + max_iter)
    x, status = implicit(jax.grad(fun), x, params), flag(~valid, Status.INVALID_INPUT)
    solution = Solution(x=x, iterations=steps, status=status)
    return nan_if_failed(solution, outcome=flag(~converged, Status.NOT_CONVERGED))


def _norm(tree: Any) -> Scalar:
    flat: Vector = ravel_pytree(tree)[0]
    return jnp.linalg.norm(flat)
