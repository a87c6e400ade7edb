"""Long loops of cheap steps, without the CPU runtime's cost per operation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

_FEWEST_STEPS = 16


def one_kernel(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Have the CPU compile ``fn``, a scan over its first argument, into one native function.

    XLA otherwise dispatches each operation of each step, which costs several times the
    arithmetic of a filter. It does this by itself for the very smallest loops, and marks them
    with the attributes used here; a compiler that ignores them gives the same numbers.

    XLA aborts on a marked call whose loop it has optimised away, as with a single step. So only
    the function as written is marked: short loops and derivatives take the ordinary path.
    """
    compiled = jax.jit(fn)

    def marked(*args: Any) -> Any:
        return set_xla_metadata(compiled(*args), xla_cpu_small_call="true", inlineable="false")

    @jax.custom_jvp
    def fast(*args: Any) -> Any:
        return lax.platform_dependent(*args, cpu=marked, default=compiled)

    fast.defjvp(lambda primals, tangents: jax.jvp(compiled, primals, tangents))

    @functools.wraps(fn)
    def dispatched(*args: Any) -> Any:
        return (fast if len(args[0]) >= _FEWEST_STEPS else compiled)(*args)

    return dispatched
