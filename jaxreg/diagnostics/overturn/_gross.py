"""Rows with a gross value, such as a missing-value code, whose removal no update can judge."""

import jax.numpy as jnp

from jaxreg._base import Array, Mask, Matrix
from jaxreg._numerics import divide

_REST = 0.01
"""The share of the spread that gross rows leave to the others."""


def gross_groups(values: Matrix, used: Mask) -> Array:
    """Mark the rows that hold 99 % of the spread in each of ``(k, n)`` variables.

    The other rows must still vary, which those of a rare dummy do not.
    """

    def mean(terms: Matrix, rows: Array) -> Matrix:
        count = jnp.sum(rows, axis=1, keepdims=True, dtype=values.dtype)
        return divide(jnp.sum(terms, axis=1, keepdims=True, where=rows), count)

    squares = (values - mean(values, used[None])) ** 2
    variance = mean(squares, used[None])
    near = used[None] & (squares <= variance)
    # Taking off one of the values makes the spread of equal ones exactly 0.
    values -= jnp.max(values, axis=1, keepdims=True, where=near, initial=-jnp.inf)
    rest = mean(values**2, near) - mean(values, near) ** 2
    return used[None] & ~near & (rest > 0) & (rest < _REST * variance)
