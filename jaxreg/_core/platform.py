"""What tunes code for a CPU. On an accelerator it is left out."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxreg._core.sharding import vary, varying_axes
from jaxreg._core.types import Array

T = TypeVar("T")


def on_cpu() -> bool:
    """Tell whether to trace for a CPU. Either answer gives the same results on any device."""
    return jax.default_backend() == "cpu"


def cpu_or(tuned: Callable[..., T], general: Callable[..., T], *arrays: Any) -> T:
    """Return ``tuned(*arrays)`` on a CPU, and ``general(*arrays)`` on any other device.

    Unlike ``on_cpu`` this holds in a program that a CPU exports, so ``tuned`` may use what
    other devices refuse, such as the bits of a float64.
    """
    if not on_cpu():
        return general(*arrays)
    axes = varying_axes(arrays)

    def typed(route: Callable[..., T]) -> Callable[..., T]:
        # In shard_map both routes must give one type, and JAX 0.10 leaves argsort's unmarked.
        return lambda *arrays: vary(route(*arrays), axes)

    return lax.platform_dependent(*vary(arrays, axes), cpu=typed(tuned), default=typed(general))


def cores() -> int:
    """Return how many processor cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@jax.custom_jvp
def materialize(x: Array) -> Array:
    """Return ``x``, computed once and kept in memory.

    XLA's CPU compiler otherwise fuses cheap arithmetic into everything that reads it, and redoes
    it for each entry of a broadcast.
    """
    return lax.optimization_barrier(x) if on_cpu() else x


materialize.defjvp(lambda primals, tangents: (materialize(*primals), tangents[0]))


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Choose XLA's older CPU code generator, where it exists: it compiles in half the time."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
