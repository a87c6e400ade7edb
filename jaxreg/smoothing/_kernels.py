"""Kernel functions, and pairwise work in blocks of rows."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from jaxreg._core import Array, loops
from jaxreg._core.platform import on_cpu
from jaxreg.smoothing._search import Plan

KernelName = Literal["gaussian", "uniform", "triangular", "epanechnikov", "biweight", "triweight"]


class Kernel(NamedTuple):
    """A kernel's shape where it is not zero, its area, and its variance once normalised."""

    shape: Callable[[Array], Array]
    area: float
    variance: float


KERNELS = {
    "gaussian": Kernel(lambda u: jnp.exp(-0.5 * u * u), math.sqrt(2 * math.pi), 1),
    "uniform": Kernel(jnp.ones_like, 2, 1 / 3),
    "triangular": Kernel(lambda u: 1 - jnp.abs(u), 1, 1 / 6),
    "epanechnikov": Kernel(lambda u: 1 - u * u, 4 / 3, 1 / 5),
    "biweight": Kernel(lambda u: (1 - u * u) ** 2, 16 / 15, 1 / 7),
    "triweight": Kernel(lambda u: (1 - u * u) ** 3, 32 / 35, 1 / 9),
}


def weigh(kernel: str, distance: Array, bandwidth: Array) -> Array:
    """Return the unnormalised kernel at ``distance / bandwidth``."""
    values = KERNELS[kernel].shape(distance * (1 / bandwidth))
    if kernel == "gaussian":
        return values
    # Rounding must not decide whether a point exactly on the window's edge is inside.
    size = jnp.abs(distance)
    inside = size <= bandwidth if kernel == "uniform" else size < bandwidth
    return jnp.where(inside & (values > 0), values, 0)


def search_plan(kernel: str, dtype: Any) -> Plan:
    """Plan a bandwidth search; a criterion has a kink wherever a point enters a window."""
    if kernel == "gaussian":
        return Plan(scans=3, lanes=1)
    zooms = 6 if dtype == jnp.float64 else 2
    return Plan(5, zooms, 1, "steps" if kernel == "uniform" else "kinked")


def block_pairs() -> int:
    """Return how many pairs of rows a block holds: a CPU's cache, or enough to fill a GPU."""
    return 2**18 if on_cpu() else 2**22


def over_blocks(fn: Callable[[Any], tuple[Any, Any]], rows: Any, width: int) -> tuple[Any, Any]:
    """Run ``fn`` on blocks of ``rows``, a pytree of arrays, when each row costs ``width`` numbers.

    ``fn`` returns results by row, which are joined, and totals, which are added. Padding is all
    zeros. Blocks are recomputed in reverse mode, so gradients need linear memory too.
    """
    m = len(jax.tree.leaves(rows)[0])
    count = -(-m // max(block_pairs() // width, 8))
    if count <= 1:
        return fn(rows)
    size = -(-m // count)

    def split(array: Array) -> Array:
        padding = [(0, count * size - m)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(count, size, *array.shape[1:])

    def join(array: Array) -> Array:
        return array.reshape(count * size, *array.shape[2:])[:m]

    block_fn = jax.checkpoint(fn, prevent_cse=False)

    def step(totals: Any, block: Any) -> tuple[Any, Any]:
        by_row, part = block_fn(block)
        return jax.tree.map(jnp.add, totals, part), by_row

    shapes = jax.eval_shape(block_fn, jax.tree.map(lambda array: array[:size], rows))[1]
    start = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    totals, by_row = loops.scan(step, start, jax.tree.map(split, rows))
    return jax.tree.map(join, by_row), totals
