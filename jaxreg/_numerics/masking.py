"""Arithmetic in which masked or undefined entries leave the others and their gradients alone."""

from collections.abc import Callable

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxreg._base.types import Array


def by_row(values: ArrayLike, like: Array) -> Array:
    """Give ``values`` trailing axes, so that they broadcast along the leading ones of ``like``."""
    array = jnp.asarray(values)
    return array.reshape(array.shape + (1,) * (like.ndim - array.ndim))


def nan_unless(defined: ArrayLike, values: Array) -> Array:
    """Return ``values`` with NaN where the mask, aligned on the leading axes, is false."""
    return jnp.where(by_row(defined, values), values, jnp.nan)


def finite_rows(array: Array) -> Array:
    """Mark the entries of the first axis that hold only finite numbers."""
    if array.ndim == 2 and array.size > 2**20:
        # A mean is finite just if its terms are, and needs no mask as large as the array.
        return jnp.isfinite(array @ jnp.full_like(array[0], 0.5 / array.shape[1]))
    return jnp.all(jnp.isfinite(array), axis=tuple(range(1, array.ndim)))


def draw_by_row(sampler: Callable[..., Array], key: Array, used: Array, *columns: int) -> Array:
    """Return one float32 draw, or ``columns``, for each row, by its place among those in use.

    A row then gets the same number in either precision, and whether others are deleted or have
    weight 0.
    """
    return sampler(key, (len(used), *columns), jnp.float32)[jnp.cumsum(used) - 1]


def divide(numerator: ArrayLike, denominator: ArrayLike, fill: float = 0.0) -> Array:
    """Divide, giving ``fill`` and a zero derivative where the denominator is 0."""
    zero = jnp.equal(denominator, 0)
    return jnp.where(zero, fill, jnp.divide(numerator, jnp.where(zero, 1, denominator)))


def safe_sqrt(x: Array) -> Array:
    """Take the square root, giving 0 and a zero derivative where ``x`` is not positive."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))
