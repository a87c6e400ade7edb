"""The iterative solver for the effects of factors that are too large for a table."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Matrix, epsilon
from jaxreg._numerics import divide, loops

MOST_STEPS = 10_000


def solve_semidefinite(times: Callable[[Matrix], Matrix], right: Matrix) -> Matrix:
    """Solve ``times(x) = right`` by column to half the digits, for eigenvalues from 0 to about 1.

    Conjugate residuals (Stiefel, 1955), unlike conjugate gradients, stay bounded when rounding
    puts part of the right side in the null space. A derivative is one more such solution.
    """
    return lax.custom_linear_solve(times, right, _conjugate_residuals, symmetric=True)


def _conjugate_residuals(times: Callable[[Matrix], Matrix], right: Matrix) -> Matrix:
    def dot(a: Matrix, b: Matrix) -> Matrix:
        return jnp.sum(a * b, axis=0, keepdims=True)

    eps, unit = epsilon(right), jnp.max(jnp.abs(right), axis=0, keepdims=True)
    right = divide(right, unit)
    enough = eps * dot(right, right)

    def step(state: Any) -> tuple:
        r, moved = state.residual, times(state.residual)
        energy, size = dot(r, moved), dot(r, r)
        # A residual without energy lies in the null space.
        active = state.active & (size > enough) & (energy > 4 * eps * size)
        memory = jnp.where(active, divide(energy, state.energy), 0)
        direction, image = r + memory * state.direction, moved + memory * state.image
        length = jnp.where(active, divide(energy, dot(image, image)), 0)
        x, r = state.x + length * direction, r - length * image
        return x, r, direction, image, energy, active, state.steps + 1

    zero = jnp.zeros_like(right)
    end = loops.iterate(
        lambda state: jnp.any(state.active) & (state.steps < MOST_STEPS),
        step,
        x=zero,
        residual=right,
        direction=zero,
        image=zero,
        energy=jnp.zeros_like(unit),
        active=unit > 0,
        steps=jnp.int32(0),
    )
    return end.x * unit
