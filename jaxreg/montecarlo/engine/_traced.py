"""A whole run as one differentiable JAX computation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxreg._runtime.sharding import mesh_in_use
from jaxreg.montecarlo.engine._plan import Plan
from jaxreg.montecarlo.engine._program import Program


def run_traced(
    program: Program, plan: Plan, count: int, mapped: list, shared: list, progress: bool | None
) -> list:
    """Return the stacked outputs of ``count`` replicates."""
    chunk, devices = plan.chunk, plan.mesh.size
    each = -(-count // devices)
    steps = -(-each // chunk)

    def lengthened(x: Any, size: int) -> Any:
        """Repeat the last replicate, which is valid input."""
        return (
            x if len(x) == size else x[jnp.minimum(jnp.arange(size, dtype=jnp.int32), len(x) - 1)]
        )

    def on_device(own: list, prepared: list) -> list:
        if steps == 1:
            return program.chunk(own, prepared)
        # Recomputing in reverse mode keeps a gradient's memory to one chunk too.
        one = jax.checkpoint(lambda own: program.chunk(own, prepared), prevent_cse=False)
        chunks = [lengthened(x, steps * chunk).reshape(steps, chunk, *x.shape[1:]) for x in own]
        return [x.reshape(steps * chunk, *x.shape[2:])[:each] for x in lax.map(one, chunks)]

    def whole(mapped: list, shared: list) -> list:
        own = [lengthened(x, each * devices) for x in (jnp.arange(count, dtype=jnp.int32), *mapped)]
        run: Any = on_device if devices == 1 else spread(on_device, plan.mesh)
        return [x[:count] for x in run(own, program.prepare(shared))]

    key = "traced", count, chunk, plan.mesh if devices > 1 else None
    return program.call(key, whole, mapped, shared, progress=progress)


def spread(on_device: Any, mesh: Mesh) -> Any:
    """Give each device its rows of the first argument and all of the second.

    Under shard_map a solver's loop ends on each device by itself, with no communication.
    """

    def run(own: list, prepared: list) -> list:
        # A mesh that is already in the types, under jax.set_mesh say, is the only one allowed.
        given = mesh_in_use((own, prepared))
        chosen = mesh if given.empty else given
        if chosen.size != mesh.size:
            raise ValueError(f"mesh has {mesh.size} devices, but this call runs on {chosen}.")
        rows = PartitionSpec(chosen.axis_names)
        if chosen.explicit_axes:
            own = jax.reshard(own, jax.NamedSharding(chosen, PartitionSpec(chosen.explicit_axes)))
        specs: dict[str, Any] = {"in_specs": (rows, PartitionSpec()), "out_specs": rows}
        outputs = jax.shard_map(on_device, mesh=chosen, check_vma=False, **specs)(own, prepared)
        if chosen.explicit_axes:
            outputs = jax.reshard(outputs, jax.NamedSharding(chosen, PartitionSpec()))
        return outputs

    return run
