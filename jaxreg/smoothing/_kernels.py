"""Kernel functions, and pairwise work in blocks of rows."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp

from jaxreg._base import Array
from jaxreg._numerics.blocks import over_blocks
from jaxreg._runtime.platform import on_cpu
from jaxreg.solvers.internal import Plan

KernelName = Literal["gaussian", "uniform", "triangular", "epanechnikov", "biweight", "triweight"]


class Kernel(NamedTuple):
    """A kernel's shape where it is not zero, its area, and its variance once normalised.

    A compact one is a ``polynomial`` in ``abs(u)``, with these coefficients from the constant up.
    """

    shape: Callable[[Array], Array]
    area: float
    variance: float
    polynomial: tuple[int, ...] = ()


KERNELS = {
    "gaussian": Kernel(lambda u: jnp.exp(-0.5 * u * u), area=math.sqrt(2 * math.pi), variance=1),
    "uniform": Kernel(jnp.ones_like, area=2, variance=1 / 3, polynomial=(1,)),
    "triangular": Kernel(lambda u: 1 - jnp.abs(u), area=1, variance=1 / 6, polynomial=(1, -1)),
    "epanechnikov": Kernel(lambda u: 1 - u * u, area=4 / 3, variance=1 / 5, polynomial=(1, 0, -1)),
    "biweight": Kernel(
        lambda u: (1 - u * u) ** 2, area=16 / 15, variance=1 / 7, polynomial=(1, 0, -2, 0, 1)
    ),
    "triweight": Kernel(
        lambda u: (1 - u * u) ** 3, area=32 / 35, variance=1 / 9, polynomial=(1, 0, -3, 0, 3, 0, -1)
    ),
}


def weigh(kernel: str, distance: Array, bandwidth: Array) -> Array:
    """Return the unnormalised kernel at ``distance / bandwidth``."""
    values = KERNELS[kernel].shape(distance * (1 / bandwidth))
    if kernel == "gaussian":
        return values
    return jnp.where(is_inside(kernel, distance, bandwidth) & (values > 0), values, 0)


def is_inside(kernel: str, distance: Array, bandwidth: Any) -> Array:
    """Tell if a compact window holds a point; rounding must not decide for one on its edge."""
    return jnp.abs(distance) <= bandwidth if kernel == "uniform" else jnp.abs(distance) < bandwidth


def search_plan(kernel: str, dtype: Any) -> Plan:
    """Plan a bandwidth search; a criterion has a kink wherever a point enters a window."""
    if kernel == "gaussian":
        return Plan(scans=3, lanes=1)
    zooms = 6 if dtype == jnp.float64 else 2
    return Plan(scans=5, zooms=zooms, lanes=1, shape="steps" if kernel == "uniform" else "kinked")


def block_pairs() -> int:
    """Return how many pairs of rows a block holds: a CPU's cache, or enough to fill a GPU."""
    return 2**18 if on_cpu() else 2**22


def in_blocks(fn: Callable[[Any], tuple[Any, Any]], rows: Any, width: int) -> tuple[Any, Any]:
    """Do as ``over_blocks``, when each row costs ``width`` numbers."""
    return over_blocks(fn, rows, max(block_pairs() // width, 8))
