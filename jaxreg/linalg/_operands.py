"""Input checks and small tools that the decompositions share."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Data, Matrix, Scalar, epsilon, is_eager
from jaxreg._inputs import as_arrays


def as_operands(**named: tuple[Data, int | None]) -> list[Array]:
    """Convert ``name=(value, ndim)`` pairs; an eager call also requires finite entries."""
    arrays = as_arrays(**named)
    for name, array in zip(named, arrays, strict=True):
        if array.size == 0:
            raise ValueError(f"{name} has shape {array.shape}; pass at least one entry.")
        if is_eager() and not np.isfinite(array).all():
            place = np.argwhere(~np.isfinite(array))[0].tolist()
            value = np.asarray(array)[tuple(place)]
            raise ValueError(f"{name} holds {value} at {place}; every entry must be finite.")
    return arrays


def check_square(name: str, matrix: Matrix) -> None:
    """Raise unless the matrix is square."""
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {matrix.shape}.")


def is_symmetric(matrix: Matrix) -> Scalar:
    """Tell whether a matrix is symmetric but for rounding, whatever the units of its rows."""
    size = jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))
    bound = epsilon(matrix) ** 0.5 * (jnp.outer(size, size) + jnp.abs(matrix))
    return jnp.all(jnp.abs(matrix - matrix.T) <= bound)


def sign(x: Array) -> Array:
    """Return -1 where x is negative and 1 elsewhere, at 0 too."""
    return jnp.where(x < 0, -1, 1).astype(x.dtype)


def magnitude(x: Array, axis: int | None = None) -> Array:
    """Return the largest absolute entry, or 1: a constant by which to scale before squaring."""
    size = jnp.max(jnp.abs(lax.stop_gradient(x)), axis=axis, initial=0)
    return jnp.where(size > 0, size, 1)
