"""Conditionals that JAX lacks: one that saves work under ``vmap``, and those on the device."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base.types import Array, Scalar
from jaxreg._numerics import loops
from jaxreg._runtime.platform import on_cpu
from jaxreg._runtime.sharding import vary, varying_axes

T = TypeVar("T")


def only_if(needed: Scalar, compute: Callable[[], T], otherwise: T) -> T:
    """Like ``lax.cond``, but a batch skips the work when none of its members needs it.

    Under ``vmap`` a plain conditional runs both branches. So does a loop of no steps or one,
    since XLA lifts the work out of it.
    """

    def choose() -> T:
        return jax.tree.map(functools.partial(jnp.where, needed), compute(), otherwise)

    return loops.switch(_anywhere(needed).astype(jnp.int32), [lambda: otherwise, choose])


@jax.custom_batching.custom_vmap
def _anywhere(needed: Scalar) -> Scalar:
    """Return one value for a whole batch: whether any member's is true."""
    return needed


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], needed: Array) -> tuple[Scalar, bool]:
    return _anywhere(jnp.any(needed)), False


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
