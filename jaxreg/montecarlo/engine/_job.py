"""What every engine function does: trace a replicate once, plan the run, and stack its results."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, Sharding

from jaxreg._base import is_eager
from jaxreg._base.tracing import record_status
from jaxreg._inputs import as_count
from jaxreg._runtime.cache import Recent, caches
from jaxreg._runtime.memory import SMALL, require_memory
from jaxreg._runtime.naming import hashable
from jaxreg._runtime.sharding import in_shard_map, mesh_of
from jaxreg._runtime.transfer import aligned_empty, on_host
from jaxreg.montecarlo.engine._blocks import Blocks, restore, stacked_type
from jaxreg.montecarlo.engine._flags import INCLUDED, count_flags, warn_of_flags
from jaxreg.montecarlo.engine._placement import layout, mesh_of_data, put, result_layout
from jaxreg.montecarlo.engine._plan import AXIS, Options, Plan, plan_for
from jaxreg.montecarlo.engine._program import Program, abstract, size_of, trace
from jaxreg.montecarlo.engine._progress import compiling, progress_bar
from jaxreg.montecarlo.engine._retry import until_it_fits
from jaxreg.montecarlo.engine._traced import run_traced

MOST_REPLICATES = 2**31 - 2**24


def as_options(chunk_size: Any, max_memory: Any, mesh: Any, progress: bool | None) -> Options:
    """Check the settings that all of the engine's functions share."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise ValueError(f"mesh must be a jax.sharding.Mesh; got {mesh!r}.")
    if mesh is None and _under_set_mesh():
        mesh = jax.sharding.get_mesh()
    if mesh is None and is_eager() and (device := jax.config.jax_default_device) is not None:
        mesh = Mesh(
            [jax.local_devices(backend=device)[0] if isinstance(device, str) else device], (AXIS,)
        )
    if isinstance(max_memory, float):
        max_memory = int(max_memory)
    return Options(
        None if chunk_size is None else as_count("chunk_size", chunk_size),
        None if max_memory is None else as_count("max_memory", max_memory),
        mesh,
        progress,
    )


@dataclasses.dataclass
class Job:
    """``count`` replicates of a traced program, with their inputs.

    ``home`` is the mesh, if any, to which the arrays that the function closes over tie it. Each
    of its devices then runs every replicate. ``results`` is the sharding of the stacked outputs.
    """

    program: Program
    options: Options
    count: int
    mapped: list
    given: list
    constants: list
    home: Mesh | None
    results: Sharding | None

    @functools.cached_property
    def plan(self) -> Plan:
        """The shape of the run as one program."""
        return plan_for(self.program, self.count, self.options, is_eager())

    @functools.cached_property
    def shared(self) -> list:
        """The shared arguments, where the run needs them, and what the function closes over."""
        place = layout(self.home or self.plan.mesh) if is_eager() else None
        given = [x if place is None or on_host(x) else put(x, place) for x in self.given]
        return [*given, *self.constants]

    def stack(self) -> tuple[Any, Any]:
        """Return the outputs of all replicates, stacked on a new first axis, and their statuses."""
        program, plan, count, progress = self.program, self.plan, self.count, self.options.progress
        self.require_room()
        one_call = count <= plan.chunk and plan.mesh.size == 1 and not (progress or self.home)
        one_call = one_call and plan.mesh.devices[0] == jax.local_devices()[0] and plan.peak < SMALL
        if is_eager() and not self.home and not all(map(on_host, self.mapped)):
            return self._stack_in_place()
        if (one_call and self.results is None) or not is_eager():
            *outputs, statuses = run_traced(
                program, plan, count, self.mapped, self.shared, progress
            )
            return program.tree.unflatten(outputs), statuses
        outputs = self.empty()

        def store(first: int, last: int, arrays: list) -> int:
            for output, array in zip(outputs, arrays, strict=True):
                output[first:last] = array
            return last - first

        with compiling(progress):
            self.blocks.wait()
        with progress_bar(count, progress) as advance:
            for done in self.blocks.stream(0, count, store):
                advance(done)
        return self.to_result(outputs[:-1]), outputs[-1]

    def _stack_in_place(self) -> tuple[Any, Any]:
        """Run data that lie on devices in one call, so that they never pass through the host."""
        mesh, count = self.plan.mesh, self.count
        mapped = [put(x, layout(mesh, count)) for x in self.mapped]
        shared = [
            put(x, layout(mesh)) if isinstance(x, jax.Array) and x.committed else x
            for x in self.shared
        ]

        def attempt(plan: Plan) -> list:
            found = run_traced(self.program, plan, count, mapped, shared, self.options.progress)
            # Only a run that may fail for memory is waited for.
            return jax.block_until_ready(found) if plan.peak > SMALL else found

        *outputs, statuses = until_it_fits(attempt, self.plan)
        if self.results is not None:
            outputs = [put(x, self.results) for x in outputs]
        return self.program.tree.unflatten(outputs), put(statuses, layout(mesh))

    def require_room(self) -> None:
        """Refuse to stack more than the host, and the device that gets the result, can hold."""
        each = sum(map(size_of, self.program.outputs))
        for place in ("host", None):
            require_memory(
                self.count * each,
                f"The results, {each:,} bytes for each of {self.count:,} replicates,",
                "Let the function return only what you need (a whole fit holds its data), or "
                "use simulate with reduce=True.",
                place,
            )

    @functools.cached_property
    def blocks(self) -> Blocks:
        """The run as one program that the host drives."""
        program = self.program
        with jax.set_mesh(self.home) if self.home else contextlib.nullcontext():
            needed = program.parts.prologue.jaxpr.outvars
            prepared = program.call("prologue", program.prepare, self.shared) if needed else []
            return Blocks(program, self.plan, self.mapped, prepared, self.home)

    def empty(self) -> list[np.ndarray]:
        """Allocate host arrays for the outputs and the statuses of all replicates."""
        return [aligned_empty(*stacked_type(x, self.count)) for x in self.program.outline.outvars]

    def to_result(self, outputs: list[np.ndarray]) -> Any:
        """Put stacked host arrays back in the function's own structure."""
        if self.results is None:
            arrays = jax.device_put(outputs, may_alias=True)
        else:
            arrays = [put(x, self.results) for x in outputs]
        return self.program.tree.unflatten(restore(arrays, self.program.outputs))


@contextlib.contextmanager
def own_mesh() -> Iterator[None]:
    """Leave ``jax.set_mesh`` for an eager call, which lays its own mesh over the devices."""
    with jax.set_mesh(None) if _under_set_mesh() else contextlib.nullcontext():
        yield


def _under_set_mesh() -> bool:
    return is_eager() and not jax.sharding.get_abstract_mesh().empty


@own_mesh()
def run(*arguments: Any) -> Any:
    """Return the stacked results of the job that ``make_job`` sets up, and tell of its flags."""
    job = make_job(*arguments)
    results, statuses = job.stack()
    if not is_eager():
        record_status(statuses)
    elif not job.program.reports:
        warn_of_flags(count_flags(np.asarray(statuses)), INCLUDED)
    return results


def make_job(
    replicate: Callable[..., Any],
    fn: Callable[..., Any],
    count: int,
    arguments: Any,
    options: Options,
    axes: list[int | None] | None = None,
    owner: Any = None,
    padded: bool = False,
) -> Job:
    """Set up ``replicate(fn, i, arguments)`` for each i below ``count``.

    ``axes`` gives, for each leaf of ``arguments``, the axis of the replicates or None. Leaves
    that are neither arrays nor floats are static. ``fn`` is traced anew, unless it has an
    ``owner``: then, as under ``jax.jit``, only once for each type of the arguments. The
    kernels that it calls may be ``padded``.
    """
    if not callable(fn):
        raise ValueError(f"fn must be a function; got {type(fn).__name__}.")
    leaves, tree = jax.tree.flatten(arguments)
    eagerly = is_eager()
    if not eagerly:
        leaves = list(map(_whole, leaves))
    elif options.mesh is None:
        options = dataclasses.replace(options, mesh=mesh_of_data(leaves))
    roles = [
        "own" if axis is not None else "shared" if _is_dynamic(leaf) else "static"
        for leaf, axis in zip(leaves, axes or [None] * len(leaves), strict=True)
    ]
    mapped = [
        _to_front(leaf, axis)
        for leaf, axis in zip(leaves, axes or (), strict=False)
        if axis is not None
    ]
    shared = [leaf for leaf, role in zip(leaves, roles, strict=True) if role == "shared"]
    statics = tuple(leaf for leaf, role in zip(leaves, roles, strict=True) if role == "static")

    def one(own: list, shared: list) -> Any:
        pools = {"own": iter(own[1:]), "shared": iter(shared), "static": iter(statics)}
        return replicate(fn, own[0], jax.tree.unflatten(tree, [next(pools[r]) for r in roles]))

    own_types = [jax.ShapeDtypeStruct((), np.int32), *(abstract(jax.typeof(x), 1) for x in mapped)]
    shared_types = [abstract(jax.typeof(x), 0) for x in shared]
    spread = not eagerly and options.mesh is not None and options.mesh.size > 1
    typed = tuple((type(value), value) for value in statics)
    key = eagerly, padded, spread, tree, tuple(roles), typed, *own_types, *shared_types
    traced = functools.partial(trace, one, own_types, shared_types, spread, padded)
    if owner is not None and hashable(key):
        known = caches().traces.setdefault(owner, Recent(32))
        program, constants = known.get(key, traced, keep=lambda both: not _any_tracer(both[1]))
    else:
        program, constants = traced()
    # What the function closes over may lie on a mesh, which is then part of the trace's types.
    bound = next((x for x in constants if not mesh_of(x).empty), None)
    results = result_layout(options.mesh, mapped, count) if eagerly else None
    if bound is not None and not in_shard_map():
        options = dataclasses.replace(options, mesh=Mesh(jax.local_devices()[:1], (AXIS,)))
    home = bound.sharding.mesh if eagerly and bound is not None else None
    return Job(program, options, count, mapped, shared, constants, home, results)


def _any_tracer(values: list) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in values)


def _whole(leaf: Any) -> Any:
    """Undo the user's sharding, which is not by replicates as the plan needs it."""
    if not isinstance(leaf, jax.Array) or mesh_of(leaf).empty:
        return leaf
    mesh = mesh_of(leaf)
    return jax.reshard(leaf, jax.NamedSharding(mesh, jax.P())) if mesh.explicit_axes else leaf


def _is_dynamic(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | float)


def _to_front(x: Any, axis: int) -> Any:
    if isinstance(x, np.ndarray):
        return np.moveaxis(x, axis, 0).astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False)
    return jax.numpy.moveaxis(x, axis, 0) if axis else x
