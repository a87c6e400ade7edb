"""The noise from which fits draw clean data."""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from jaxreg._base.types import Array, Vector
from jaxreg._inputs.settings import as_key
from jaxreg._numerics.masking import by_row, draw_by_row
from jaxreg._runtime.compilation import kernel

Errors: TypeAlias = Callable[[Array, int], Array]
"""``errors(key, n)`` draws n numbers."""


def draw_errors(key: Array, errors: Errors | None, weights: Vector, *columns: int) -> Array:
    """Return ``(n, *columns)`` draws of ``errors``, or standard normal ones."""
    if errors is None:
        return _normal(as_key(key), weights, columns)
    shape = (len(weights), *columns)
    n = math.prod(shape)
    noise = jnp.asarray(errors(as_key(key), n))
    if noise.shape != (n,):
        raise ValueError(f"errors(key, {n}) must return shape ({n},), but returned {noise.shape}.")
    return noise.reshape(shape).astype(weights.dtype)


def standard_noise(key: Array, errors: Errors | None, weights: Vector) -> Vector:
    """Return ``(n,)`` noise of variance ``1 / weights``, and 0 in rows of weight 0."""
    return unweighted(draw_errors(key, errors, weights), weights)


def unweighted(noise: Array, weights: Vector) -> Array:
    """Divide each row by the root of its weight, and put 0 in rows that have none."""
    w = by_row(weights, noise)
    return jnp.where(w > 0, noise / jnp.sqrt(jnp.where(w > 0, w, 1)), 0)


@kernel("columns")
def _normal(key: Array, weights: Vector, columns: tuple[int, ...]) -> Array:
    return draw_by_row(jax.random.normal, key, weights > 0, *columns).astype(weights.dtype)
