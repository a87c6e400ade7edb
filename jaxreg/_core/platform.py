"""What tunes code for a CPU. On an accelerator it is left out."""

import jax
from jax import lax

from jaxreg._core.types import Array


def on_cpu() -> bool:
    """Tell whether to trace for a CPU. Either answer gives the same results on any device."""
    return jax.default_backend() == "cpu"


@jax.custom_jvp
def materialize(x: Array) -> Array:
    """Return ``x``, computed once and kept in memory.

    XLA's CPU compiler otherwise fuses cheap arithmetic into everything that reads it, and redoes
    it for each entry of a broadcast.
    """
    return lax.optimization_barrier(x) if on_cpu() else x


materialize.defjvp(lambda primals, tangents: (materialize(*primals), tangents[0]))
