"""An eager run: the host hands blocks of chunks to the devices and collects their results."""

import abc
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxreg._base.keys import from_raw, is_key, raw
from jaxreg._runtime.executable import Executable
from jaxreg._runtime.memory import SMALL, require_memory
from jaxreg._runtime.transfer import aligned_empty
from jaxreg.montecarlo.engine._placement import layout, put
from jaxreg.montecarlo.engine._plan import Plan
from jaxreg.montecarlo.engine._program import Program, type_of
from jaxreg.montecarlo.engine._retry import until_it_fits
from jaxreg.montecarlo.engine._threads import in_order
from jaxreg.montecarlo.engine._traced import spread

T = TypeVar("T")


def restore(arrays: Iterable[Any], like: Iterable[Any]) -> list:
    """Undo ``raw``, given the jaxpr variables that the arrays stand for."""
    return [from_raw(x, var.aval) for x, var in zip(arrays, like, strict=True)]


def stacked_type(var: Any, count: int) -> tuple[tuple[int, ...], Any]:
    """Return the shape and dtype of ``count`` values of a jaxpr variable, keys as integers."""
    one = jax.eval_shape(raw, type_of(var)) if is_key(var.aval) else var.aval
    return (count, *one.shape), one.dtype


class Runner(abc.ABC):
    """Computes blocks of at most ``width`` replicates, so many ``threads`` of them at a time."""

    width: int
    threads: int
    mesh: Mesh
    prepared: list

    @abc.abstractmethod
    def wait(self) -> None:
        """Return once all is compiled."""

    @abc.abstractmethod
    def compute(self, start: int, stop: int) -> list[np.ndarray]:
        """Return the outputs of one block."""

    def stream(self, start: int, stop: int, digest: Callable[[int, int, list], T]) -> Iterator[T]:
        """Yield ``digest(first, last, outputs)`` of each block in order.

        Blocks lie on a grid that starts at 0, so a resumed run cuts where an unbroken one does.
        """

        def task(edge: int) -> T:
            first, last = max(edge, start), min(edge + self.width, stop)
            return digest(first, last, self.compute(first, last))

        edges = range(start - start % self.width, stop if start < stop else 0, self.width)
        return in_order(task, edges, self.threads)


class Blocks(Runner):
    """Runs any range of replicates through one executable, given the results of the prologue."""

    def __init__(
        self, program: Program, plan: Plan, mapped: list, prepared: list, home: Mesh | None
    ) -> None:
        self.program, self.plan, self.home = program, plan, home
        self.width, self.threads, self.mesh = plan.take * plan.mesh.size, plan.threads, plan.mesh
        self.mapped = [np.asarray(raw(x)) for x in mapped]
        self.rows, self.everywhere = layout(plan.mesh, plan.mesh.size), layout(plan.mesh)
        self.x64 = jax.config.jax_enable_x64
        self.prepared = [self._replicate(raw(x)) for x in prepared]
        self._executable(plan)  # It begins to compile.

    def wait(self) -> None:
        def check(plan: Plan) -> Plan:
            executable = self._executable(plan)()
            if plan.peak > SMALL and (usage := executable.memory_analysis()):
                size, device = usage.temp_size_in_bytes, plan.mesh.local_devices[0]
                require_memory(size, "The working arrays", "", device)
            return plan

        self.plan = until_it_fits(check, self.plan)

    def compute(self, start: int, stop: int, mapped: list | None = None) -> list[np.ndarray]:
        def run(plan: Plan) -> list[np.ndarray]:
            own = self._own(plan, start, stop, mapped or self.mapped)
            arrays = list(map(np.asarray, self._executable(plan)()(own, self.prepared)))
            self.plan = min(self.plan, plan, key=lambda one: one.chunk)
            return arrays

        with jax.enable_x64(self.x64):
            arrays = until_it_fits(run, plan := self.plan)
        devices = plan.mesh.size
        if devices > 1:
            arrays = [
                x.reshape(devices, plan.capacity, *x.shape[1:])[:, : plan.take] for x in arrays
            ]
            arrays = [x.reshape(devices * plan.take, *x.shape[2:]) for x in arrays]
        return [x[: stop - start] for x in arrays]

    def _replicate(self, x: Any) -> Any:
        if self.home or (isinstance(x, jax.Array) and x.sharding == self.everywhere):
            return x
        return put(x, self.everywhere)

    def _executable(self, plan: Plan) -> Executable:
        key = plan.chunk, plan.capacity, plan.mesh, self.home
        return self.program.memo(key, lambda: self._compile(plan))

    def _own(self, plan: Plan, start: int, stop: int, mapped: list) -> list:
        """Return each device's range of replicates and its window on every mapped array."""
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
            return [ranges, *(window(x, 0) for x in mapped)]
        return [
            jax.make_array_from_callback(ranges.shape, self.rows, lambda at: ranges[at]),
            *(
                jax.make_array_from_callback(
                    (plan.mesh.size * plan.capacity, *x.shape[1:]),
                    self.rows,
                    lambda at, x=x: window(x, at[0].start // plan.capacity),  # type: ignore[misc]
                )
                for x in mapped
            ),
        ]

    def _compile(self, plan: Plan) -> Executable:
        program, home = self.program, self.home
        variables = program.body.invars

        def at_home(arrays: list) -> list:
            """Give outputs one type, whether or not they depend on what lies on the mesh."""
            return jax.reshard(arrays, PartitionSpec()) if home and home.explicit_axes else arrays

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

            empty = [lax.empty(*stacked_type(x, plan.capacity)) for x in program.body.outvars]
            # The number of chunks is a value, so a short block reuses this executable.
            chunks = -((first - last) // plan.chunk)
            return lax.fori_loop(jnp.int32(0), chunks, step, at_home(empty))

        run = on_device if plan.mesh.size == 1 else spread(on_device, plan.mesh)
        # Each of several hosts gets every result, by one gather after the loops have ended.
        results = self.rows if self.rows.is_fully_addressable else self.everywhere
        jitted = jax.jit(run, in_shardings=(self.rows, self.everywhere), out_shardings=results)
        jitted = jax.jit(run) if self.home else jitted
        stored = not self.home and list(plan.mesh.devices) == jax.local_devices()[:1]
        name = (program.name, "blocks", plan.chunk, plan.capacity) if stored else None
        examples = [np.zeros(*stacked_type(var, 1)) for var in variables[1 : program.own]]
        # The executable outlives this run, and must not hold on to its data.
        prepared = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in self.prepared
        ]
        return Executable(
            name, functools.partial(jitted.lower, self._own(plan, 0, 1, examples), prepared)
        )
