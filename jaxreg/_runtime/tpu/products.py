"""Thin matrix products as sums, which would fill almost none of the matrix unit's 128 by 128."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxreg._base.types import Array

_THIN = 128
"""The most that the two shortest sides of a thin product multiply to."""


def product(a: Any, b: Any, result: Any, params: dict) -> Callable[..., Array] | None:
    """Return what does as ``lax.dot_general`` on these types, if the product is thin."""
    summed, shared = params["dimension_numbers"]
    own = [
        tuple(axis for axis in range(x.ndim) if axis not in summed[i] + shared[i])
        for i, x in enumerate((a, b))
    ]
    sides = (a, own[0]), (b, own[1]), (a, summed[0])
    least, middle, _ = sorted(math.prod(x.shape[i] for i in axes) for x, axes in sides)
    # XLA writes out a product with a vector by itself.
    if least < 2 or least * middle > _THIN or not a.dtype == b.dtype == result.dtype:
        return None

    def summed_terms(a: Array, b: Array) -> Array:
        """Work on the axes (shared, a's own, b's own, summed)."""
        a, b = (x.transpose(shared[i] + own[i] + summed[i]) for i, x in enumerate((a, b)))
        first = len(shared[0])
        second = first + len(own[0])
        third = second + len(own[1])
        terms = lax.expand_dims(a, range(second, third)) * lax.expand_dims(b, range(first, second))
        return jnp.sum(terms, axis=range(third, terms.ndim), dtype=terms.dtype)

    return summed_terms
