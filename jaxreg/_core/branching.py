"""A conditional that still saves work under ``vmap``."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxreg._core import loops
from jaxreg._core.types import Array, Scalar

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
