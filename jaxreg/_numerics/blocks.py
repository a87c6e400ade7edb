"""Work on many rows, a block at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base.types import Array
from jaxreg._numerics import loops


def over_blocks(fn: Callable[[Any], tuple[Any, Any]], rows: Any, most: int) -> tuple[Any, Any]:
    """Run ``fn`` on blocks of at ``most`` so many ``rows``, a pytree of arrays, without a copy.

    ``fn`` returns results by row, which are joined, and totals, which are added. Padding is all
    zeros. Blocks are recomputed in reverse mode, so gradients need linear memory too.
    """
    m = len(jax.tree.leaves(rows)[0])
    count = -(-m // most)
    if count <= 1:
        return fn(rows)
    size = -(-m // count)
    block_fn = jax.checkpoint(fn, prevent_cse=False)

    def step(state: tuple[Any, Any], first: Array) -> tuple[tuple[Any, Any], None]:
        # The last block overlaps the one before it, which later overwrites their shared rows.
        start = jnp.minimum(first, m - size)
        own = jnp.arange(size, dtype=jnp.int32) >= first - start

        def cut(array: Array) -> Array:
            block = lax.dynamic_slice_in_dim(array, start, size)
            if m == count * size:
                return block
            mask = jnp.expand_dims(own, range(1, array.ndim))
            return jnp.where(mask, block, jnp.zeros((), array.dtype))

        def place(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, part, start, 0)

        by_row, totals = block_fn(jax.tree.map(cut, rows))
        return (
            jax.tree.map(place, state[0], by_row),
            jax.tree.map(jnp.add, state[1], totals),
        ), None

    by_row, totals = jax.eval_shape(block_fn, jax.tree.map(lambda array: array[:size], rows))
    empty = (
        jax.tree.map(lambda like: jnp.zeros((m, *like.shape[1:]), like.dtype), by_row),
        jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), totals),
    )
    return loops.scan(step, empty, jnp.arange(0, m, size, dtype=jnp.int32), reverse=True)[0]
