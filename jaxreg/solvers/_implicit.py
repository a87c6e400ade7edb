"""The one implicit-derivative rule."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxreg._base import Matrix, Vector, scoped
from jaxreg._numerics import divide
from jaxreg._runtime.tpu import elementwise_on_tpu
from jaxreg.linalg.internal import lapack

T = TypeVar("T")


def implicit(condition: Callable[[T, Any], Any], solution: T, params: Any) -> T:
    """Give a solution of ``condition(solution, params) = 0`` its derivative, in both modes.

    The derivative is ``-inv(dF/dsolution) dF/dparams``, so the solver is never differentiated:
    run it on ``lax.stop_gradient(params)``. ``solution`` is a small pytree of floats, and
    ``condition`` returns as many numbers. It must not close over traced values; pass them in
    ``params``, which may also hold integers and masks. See Blondel and others (2022).

    >>> from jaxreg.solvers import implicit
    >>> sqrt = lambda a: implicit(lambda x, a: x * x - a, jnp.array(2.0), a)
    >>> float(jax.grad(sqrt)(4.0))
    0.25
    """
    return _attach(condition, lax.stop_gradient(solution), params)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(condition: Callable[[Any, Any], Any], solution: Any, params: Any) -> Any:
    return solution


@_attach.defjvp
@scoped
@elementwise_on_tpu
def _attach_jvp(condition: Callable[[Any, Any], Any], primals: Any, tangents: Any) -> Any:
    params = primals[1]
    # Calling the rule again makes higher derivatives right too.
    solution = _attach(condition, primals[0], params)
    flat, unravel = ravel_pytree(solution)

    def residual(flat: Vector, params: Any) -> Vector:
        return ravel_pytree(condition(unravel(flat), params))[0]

    jacobian = jax.jacfwd(residual)(flat, params)
    _, push = jax.jvp(functools.partial(residual, flat), (params,), (tangents[1],))
    return solution, unravel(-_solve_equilibrated(jacobian, push))


def _solve_equilibrated(matrix: Matrix, right: Vector) -> Vector:
    """Solve after scaling, because unknowns and conditions come in the data's own units."""
    size = lax.stop_gradient(jnp.abs(matrix))
    rows = divide(1, jnp.max(size, axis=1), 1)
    columns = divide(1, jnp.max(size * rows[:, None], axis=0), 1)
    return columns * lapack.solve(rows[:, None] * matrix * columns[None], rows * right)
