"""Telling an eager call from a traced one, and leaving a result's status in a trace."""

import jax
from jax import lax
from jax.extend.core import find_top_trace

from jaxreg._base.types import Array

KERNEL = "jaxreg_"
"""Starts the name that a kernel has in a trace."""
_FOLDED_ROWS = 2**13

with jax.core.eval_context():
    _NO_TRANSFORM = find_top_trace(())


def is_eager() -> bool:
    """Tell whether the caller is outside every JAX transform."""
    return find_top_trace(()) is _NO_TRANSFORM


def opaque(array: Array) -> Array:
    """Keep XLA from evaluating what follows from an array of many rows while it compiles.

    Default weights are constants to it, and so are data that a function closes over. One pass over
    a million of them can take it ten seconds.
    """
    return lax.optimization_barrier(array) if array.ndim and len(array) > _FOLDED_ROWS else array


@jax.jit
def record_status(status: Array) -> Array:
    """Leave a call of this name in the trace, where the engine finds it even if it goes unused.

    That needs no host callback, and elsewhere JAX drops the call as dead code.
    """
    return status | 0
