"""A whole run as one differentiable JAX computation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec

from jaxreg._core.compilation import compiled
from jaxreg.montecarlo._plan import AXIS, Plan
from jaxreg.montecarlo._program import Program


def run_traced(program: Program, plan: Plan, count: int, mapped: list, shared: list) -> list:
    """Return the stacked outputs of ``count`` replicates."""
    chunk, devices = plan.chunk, plan.mesh.size
    steps = -(-count // (chunk * devices))

    def on_device(own: list, prepared: list) -> list:
        if steps == 1:
            return program.chunk(own, prepared)
        # Recomputing in reverse mode keeps a gradient's memory to one chunk too.
        one = jax.checkpoint(lambda own: program.chunk(own, prepared), prevent_cse=False)
        outputs = lax.map(one, [x.reshape(steps, chunk, *x.shape[1:]) for x in own])
        return [x.reshape(steps * chunk, *x.shape[2:]) for x in outputs]

    def whole(mapped: list, shared: list) -> list:
        # The last replicate is repeated to fill the last chunk: it is valid input.
        index = jnp.minimum(jnp.arange(steps * chunk * devices, dtype=jnp.int32), count - 1)
        own = [index, *(x if len(index) == count else x[index] for x in mapped)]
        run: Any = on_device if devices == 1 else spread(on_device, plan)
        return [x[:count] for x in run(own, program.prepare(shared))]

    key = "traced", count, chunk, plan.mesh
    return program.memo(key, lambda: compiled(whole))(mapped, shared)


def spread(on_device: Any, plan: Plan) -> Any:
    """Give each device its rows of the first argument and all of the second.

    Under shard_map a solver's loop ends on each device by itself, with no communication.
    """
    rows = PartitionSpec(AXIS)
    return jax.shard_map(
        on_device, mesh=plan.mesh, in_specs=(rows, PartitionSpec()), out_specs=rows, check_vma=False
    )
