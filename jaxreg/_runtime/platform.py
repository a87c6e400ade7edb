"""Which kind of device the code is traced for, and what tunes it for a CPU."""

import functools
import os
from typing import Any

import jax
from jax import lax

from jaxreg._base.types import Array


def platform() -> str:
    """Return the kind of the default device: ``"cpu"``, ``"gpu"`` or ``"tpu"``.

    A trace cannot see where its data lie. So this may only choose between routes that run, and
    give the same results, on any device. Other choices are for ``branching.by_device``.
    """
    device = jax.config.jax_default_device
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def on_cpu() -> bool:
    """Tell whether to trace for a CPU."""
    return platform() == "cpu"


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
