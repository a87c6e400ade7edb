"""Long loops of cheap steps, without the CPU runtime's cost per operation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata


def one_kernel(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Have the CPU compile ``fn``, a loop of elementwise steps, into a single native function.

    XLA otherwise dispatches each operation of each step, which costs ten times the arithmetic
    of a filter. It does this by itself for the very smallest loops, and marks them with the
    attributes used here. They are a hint: a compiler that ignores them gives the same numbers.
    """
    compiled = jax.jit(fn)

    def marked(*args: Any) -> Any:
        return set_xla_metadata(compiled(*args), xla_cpu_small_call="true", inlineable="false")

    @functools.wraps(fn)
    def dispatched(*args: Any) -> Any:
        return lax.platform_dependent(*args, cpu=marked, default=compiled)

    return dispatched
