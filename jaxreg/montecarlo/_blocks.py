"""An eager run: the host hands blocks of chunks to the devices and collects their results."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxreg._core.keys import from_raw, is_key, raw
from jaxreg._core.memory import SMALL, require_memory
from jaxreg._core.transfer import aligned_empty
from jaxreg.montecarlo._executable import Executable, call
from jaxreg.montecarlo._placement import layout, put
from jaxreg.montecarlo._plan import Plan
from jaxreg.montecarlo._program import Program, type_of
from jaxreg.montecarlo._threads import in_order
from jaxreg.montecarlo._traced import spread

T = TypeVar("T")


def restore(arrays: Iterable[Any], like: Iterable[Any]) -> list:
    """Undo ``raw``, given the jaxpr variables that the arrays stand for."""
    return [from_raw(x, var.aval) for x, var in zip(arrays, like, strict=True)]


class Blocks:
    """Runs any range of replicates through one executable."""

    def __init__(
        self,
        program: Program,
        plan: Plan,
        mapped: list,
        shared: list,
        home: Mesh | None,
        progress: bool | None,
    ) -> None:
        self.program, self.plan, self.home, self.progress = program, plan, home, progress
        self.mapped = [np.asarray(raw(x)) for x in mapped]
        self.rows, self.everywhere = layout(plan.mesh, plan.mesh.size), layout(plan.mesh)
        self.x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        key = "blocks", plan.chunk, plan.capacity, plan.mesh, home
        with jax.set_mesh(home) if home else contextlib.nullcontext():
            self.prepared = self._prepare(shared)
            self.lowered: Executable = program.memo(key, self._lower)

    @functools.cached_property
    def executable(self) -> Any:
        """The compiled function, which is refused if its working arrays cannot fit."""
        plan, executable = self.plan, self.lowered.get(self.progress)
        if plan.peak > SMALL and (usage := executable.memory_analysis()):
            require_memory(
                usage.temp_size_in_bytes,
                f"The working arrays of {plan.chunk:,} replicate(s)",
                "Lower chunk_size, or give each replicate less to do.",
                plan.mesh.local_devices[0],
            )
        return executable

    def outputs(self, count: int) -> list[np.ndarray]:
        """Allocate host arrays for the outputs of ``count`` replicates."""
        return [aligned_empty((count, *x.shape), x.dtype) for x in self._output_types()]

    def compute(self, start: int, stop: int) -> list[np.ndarray]:
        """Return the outputs of one block, at most ``plan.take`` replicates for each device."""
        plan = self.plan
        with jax.enable_x64(self.x64):
            results = self.executable(self._own(start, stop), self.prepared)
        devices = plan.mesh.size
        arrays = [np.asarray(x) for x in results]
        if devices > 1:
            arrays = [
                x.reshape(devices, plan.capacity, *x.shape[1:])[:, : plan.take] for x in arrays
            ]
            arrays = [x.reshape(devices * plan.take, *x.shape[2:]) for x in arrays]
        return [x[: stop - start] for x in arrays]

    def stream(self, start: int, stop: int, digest: Callable[[int, int, list], T]) -> Iterator[T]:
        """Yield ``digest(first, last, outputs)`` of each block in order.

        Blocks lie on a grid that starts at 0, so a resumed run cuts where an unbroken one does.
        """
        width = self.plan.take * self.plan.mesh.size

        def task(edge: int) -> T:
            first, last = max(edge, start), min(edge + width, stop)
            return digest(first, last, self.compute(first, last))

        if start < stop:
            _ = self.executable  # Compiles here, not in each of the threads.
        edges = range(start - start % width, stop if start < stop else 0, width)
        return in_order(task, edges, self.plan.threads)

    def _output_types(self) -> list[jax.ShapeDtypeStruct]:
        types = map(type_of, self.program.body.outvars)
        return [jax.eval_shape(raw, x) if is_key(x) else x for x in types]

    def _prepare(self, shared: list) -> list:
        if not self.program.prologue.outvars:
            return []
        prepared = call(self.program, "prologue", self.program.prepare, shared)
        return [self._replicate(raw(x)) for x in prepared]

    def _replicate(self, x: Any) -> Any:
        if self.home or (isinstance(x, jax.Array) and x.sharding == self.everywhere):
            return x
        return put(x, self.everywhere)

    def _own(self, start: int, stop: int) -> list:
        """Return each device's range of replicates and its window on every mapped array."""
        plan = self.plan
        firsts = start + plan.take * np.arange(plan.mesh.size)
        ranges = np.stack([firsts, np.minimum(firsts + plan.take, stop)], axis=1)
        ranges = np.minimum(ranges, stop).astype(np.int32)

        def window(x: np.ndarray, device: int) -> np.ndarray:
            first, last = ranges[device]
            view = x[first : first + plan.capacity]
            adoptable = view.flags.c_contiguous and view.ctypes.data % 64 == 0
            if adoptable and len(view) == plan.capacity:
                return view
            # Only chunks that hold a replicate are run, so only they need filling.
            filled = aligned_empty((plan.capacity, *x.shape[1:]), x.dtype)
            filled[: last - first] = x[first:last]
            filled[last - first : last - first + plan.chunk] = x[-1]
            return filled

        if plan.mesh.size == 1:
            return [ranges, *(window(x, 0) for x in self.mapped)]
        return [
            jax.make_array_from_callback(ranges.shape, self.rows, lambda at: ranges[at]),
            *(
                jax.make_array_from_callback(
                    (plan.mesh.size * plan.capacity, *x.shape[1:]),
                    self.rows,
                    lambda at, x=x: window(x, at[0].start // plan.capacity),  # type: ignore[misc]
                )
                for x in self.mapped
            ),
        ]

    def _lower(self) -> Executable:
        program, plan = self.program, self.plan
        variables = program.body.invars

        def at_home(arrays: list) -> list:
            """Give outputs one type, whether or not they depend on what lies on the mesh."""
            explicit = self.home and self.home.explicit_axes
            return jax.reshard(arrays, PartitionSpec()) if explicit else arrays

        def on_device(own: list, prepared: list) -> list:
            (first, last), windows = own[0][0], own[1:]
            prepared = restore(prepared, variables[program.own :])

            def step(i: jax.Array, outputs: list) -> list:
                at = i * plan.chunk
                index = jnp.minimum(first + at + jnp.arange(plan.chunk, dtype=jnp.int32), last - 1)
                rows = [lax.dynamic_slice_in_dim(x, at, plan.chunk) for x in windows]
                rows = restore([index, *rows], variables[: program.own])
                results = at_home(list(map(raw, program.chunk(rows, prepared))))
                return [
                    lax.dynamic_update_slice_in_dim(x, new, at, 0)
                    for x, new in zip(outputs, results, strict=True)
                ]

            empty = [lax.empty((plan.capacity, *x.shape), x.dtype) for x in self._output_types()]
            # The number of chunks is a value, so a short block reuses this executable.
            chunks = -((first - last) // plan.chunk)
            return lax.fori_loop(jnp.int32(0), chunks, step, at_home(empty))

        run = on_device if plan.mesh.size == 1 else spread(on_device, plan.mesh)
        # Each of several hosts gets every result, by one gather after the loops have ended.
        results = self.rows if self.rows.is_fully_addressable else self.everywhere
        jitted = jax.jit(run, in_shardings=(self.rows, self.everywhere), out_shardings=results)
        jitted = jax.jit(run) if self.home else jitted
        stored = not self.home and list(plan.mesh.devices) == jax.local_devices()[:1]
        return Executable(jitted, (self._own(0, 1), self.prepared), stored, program.optimize)
