"""Telling an eager call from a traced one, and leaving a result's status in a trace."""

import jax
from jax.extend.core import find_top_trace

from jaxreg._core.types import Array

KERNEL = "jaxreg_"
"""Starts the name that a kernel which can be padded has in a trace."""

with jax.core.eval_context():
    _NO_TRANSFORM = find_top_trace(())


def is_eager() -> bool:
    """Tell whether the caller is outside every JAX transform."""
    return find_top_trace(()) is _NO_TRANSFORM


@jax.jit
def record_status(status: Array) -> Array:
    """Leave a call of this name in the trace, where the engine finds it even if it goes unused.

    That needs no host callback, and elsewhere JAX drops the call as dead code.
    """
    return status | 0
