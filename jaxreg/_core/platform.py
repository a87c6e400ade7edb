"""Which kind of device the code is traced for, and what tunes it for a CPU."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxreg._core.sharding import vary, varying_axes
from jaxreg._core.types import Array

T = TypeVar("T")


def platform() -> str:
    """Return the kind of the default device: ``"cpu"``, ``"gpu"`` or ``"tpu"``.

    A trace cannot see where its data lie. So this may only choose between routes that run, and
    give the same results, on any device; ``by_device`` chooses between others.
    """
    device = jax.config.jax_default_device
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def on_cpu() -> bool:
    """Tell whether to trace for a CPU."""
    return platform() == "cpu"


def cpu_or(tuned: Callable[..., T], general: Callable[..., T], *arrays: Any) -> T:
    """Return ``tuned(*arrays)`` if traced for a CPU and run on one, or else ``general(*arrays)``.

    Unlike ``on_cpu`` this holds in a program that a CPU exports, so ``tuned`` may use what
    other devices refuse, such as the bits of a float64.
    """
    return by_device(tuned, general, *arrays) if on_cpu() else general(*arrays)


def by_device(cpu: Callable[..., T], other: Callable[..., T], *arrays: Any) -> T:
    """Trace both routes, and keep the one for the device that the program is lowered for."""
    axes = varying_axes(arrays)

    def typed(route: Callable[..., T]) -> Callable[..., T]:
        # In shard_map both routes must give one type, and JAX 0.10 leaves argsort's unmarked.
        return lambda *arrays: vary(route(*arrays), axes)

    return lax.platform_dependent(*vary(arrays, axes), cpu=typed(cpu), default=typed(other))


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
