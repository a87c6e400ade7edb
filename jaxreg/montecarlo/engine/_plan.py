"""How many replicates run side by side, on which devices, and from how many threads."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh

from jaxreg._runtime.jaxprs import FACTORISATIONS, inner_on_cpu, walk
from jaxreg._runtime.memory import SMALL, available
from jaxreg._runtime.platform import cores
from jaxreg.montecarlo.engine._program import Program, size_of, type_of

AXIS = "replicates"
_CPU_MEMORY = 2**30
_CACHED_BYTES = 2**16
"""On a CPU, the size of a chunk's largest array at which its work stays in one core's cache."""
_BLOCK_BYTES = 2**23
_BLOCKS = 4
"""A run is cut into this many blocks per thread, for balance and for progress, or more."""
_BLOCK_WORK = 2**26
"""Working bytes below which a block's dispatch costs much of its time; it is then not cut."""
_UNSPLIT_FLOPS = 2e5
"""jaxlib may split a larger batched LAPACK call over XLA's threads; see ``linalg._lapack``."""


@dataclasses.dataclass(frozen=True)
class Options:
    """The settings that all of the engine's functions share."""

    chunk_size: int | None = None
    max_memory: int | None = None
    mesh: Mesh | None = None
    progress: bool | None = None


@dataclasses.dataclass(frozen=True)
class Plan:
    """The shape of a run.

    Attributes:
        chunk: replicates that a device runs side by side.
        capacity: replicates that one dispatch to a device can hold; a multiple of ``chunk``.
        take: replicates that it is given.
        mesh: the devices, on one axis.
        threads: dispatches in flight.
        peak: a bound on the working memory of one chunk, in bytes.
    """

    chunk: int
    capacity: int
    take: int
    mesh: Mesh
    threads: int
    peak: int


def devices_for(options: Options, eagerly: bool) -> list:
    """Return the devices that a run may use."""
    if options.mesh is not None:
        return list(options.mesh.devices.flat)
    return jax.local_devices() if eagerly else jax.local_devices()[:1]


def piece_width(device: Any) -> int:
    """Return the most replicates that go through the pieces of a study together."""
    return 256 if device.platform == "cpu" else 1024


def plan_for(program: Program, count: int | None, options: Options, eagerly: bool) -> Plan:
    """Return the shape of a run of ``count`` replicates; or given None, one that suits any run."""
    return program.memo((count, options), lambda: make_plan(program, count, options, eagerly))


def make_plan(program: Program, count: int | None, options: Options, eagerly: bool) -> Plan:
    devices = devices_for(options, eagerly)
    local = [device for device in devices if device.process_index == jax.process_index()]
    if not local:
        raise ValueError("mesh holds no device of this process.")
    on_cpu = local[0].platform == "cpu"
    # A second dispatch for each core runs while the first one's results are collected.
    threads = 2 * cores() if on_cpu else 2
    # Several hosts must make the same calls in the same order.
    threads = threads if eagerly and len(local) == len(devices) else 1
    largest, peak, loops = program.memo("footprint", lambda: _footprint(program))

    chunk = options.chunk_size
    if chunk is None:
        chunk = max((options.max_memory or _default_memory(local[0])) // (peak * threads), 1)
        if on_cpu:
            # A batched loop runs until its slowest member stops, which favours small chunks.
            # Up to eight replicates may overrun the cache, since each operation has a fixed cost.
            cached = max(_CACHED_BYTES // largest, min(4 * _CACHED_BYTES // largest, 8), 1)
            chunk = min(chunk, cached, 32 if loops else 2048)
        chunk = 2 ** int(math.log2(chunk))
    at_hand = count or max(piece_width(local[0]), options.chunk_size or 0)
    chunk = min(chunk, -(-at_hand // len(devices)))

    if on_cpu:
        safe = program.memo("safe chunk", lambda: _safe_chunk(program.body))
        chunk = min(chunk, 2 ** int(math.log2(max(safe, 1))))
        if not safe:
            threads = 1
            devices = sorted(
                {device.process_index: device for device in devices[::-1]}.values(),
                key=lambda device: device.process_index,
            )

    if peak * chunk > SMALL:
        threads = int(np.clip(available(local[0]) / (peak * chunk), 1, threads))

    moved = sum(map(size_of, [*program.body.invars[: program.own], *program.body.outvars]))
    most = int(np.clip(_BLOCK_BYTES // (moved * chunk), 1, 64))
    mesh = Mesh(np.array(devices), (AXIS,))
    if count is None:
        take = chunk * min(2 ** int(math.log2(most)), at_hand // chunk)
        return Plan(chunk, take, take, mesh, threads, peak * chunk)
    per_thread = -(-count // (chunk * len(devices) * threads))
    wanted = min(max(-(-per_thread // _BLOCKS), _BLOCK_WORK // (peak * chunk)), per_thread)
    # Few sizes keep recompilation rare, while a short run still moves little padding.
    most = min(most, 4 ** math.ceil(math.log(max(wanted, 4), 4)))
    return Plan(chunk, chunk * most, chunk * min(most, wanted), mesh, threads, peak * chunk)


def _default_memory(device: Any) -> int:
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return limit // 4 if limit else _CPU_MEMORY


def _footprint(program: Program) -> tuple[int, int, bool]:
    """Return one replicate's largest array and peak memory, and whether it has an open loop."""
    body = program.body
    varying = set(body.invars[: program.own])
    equations = []
    for eqn in body.eqns:
        if any(atom in varying for atom in eqn.invars if isinstance(atom, core.Var)):
            varying.update(eqn.outvars)
            equations.append(eqn)
    own = body.replace(eqns=equations, outvars=[])
    made = [var for eqn in walk(own) for var in eqn.outvars]
    largest = max(map(size_of, [*made, *body.invars[: program.own]]))
    edges = sum(map(size_of, [*body.invars[: program.own], *body.outvars]))
    return largest, _peak(own) + edges, any(eqn.primitive.name == "while" for eqn in walk(own))


def _peak(jaxpr: core.Jaxpr) -> int:
    """Bound the bytes of intermediate arrays alive at once, as if XLA fused nothing."""
    alive: set[core.Var] = set()
    made = {var for eqn in jaxpr.eqns for var in eqn.outvars}
    peak = held = 0
    for eqn in reversed(jaxpr.eqns):
        atoms = [*eqn.invars, *eqn.outvars]
        new = {atom for atom in atoms if isinstance(atom, core.Var) and atom in made} - alive
        alive |= new
        held += sum(map(size_of, new))
        peak = max(peak, held + max(map(_peak, core.jaxprs_in_params(eqn.params)), default=0))
        alive -= set(eqn.outvars)
        held -= sum(map(size_of, eqn.outvars))
    return peak


def _safe_chunk(jaxpr: core.Jaxpr) -> int:
    """Return the largest chunk at which no LAPACK call of the user's own is split; 0 if none is."""
    safe = 2**30
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        # What has its own batching rule, as all of jaxreg's factorisations do, is left to that.
        if name != "custom_vmap_call":
            safe = min([safe, *map(_safe_chunk, inner_on_cpu(eqn))])
        if name not in FACTORISATIONS:
            continue
        if name == "fft":
            return 0
        shapes = [(1, 1, *type_of(atom).shape) for atom in (*eqn.invars, *eqn.outvars)]
        if name == "triangular_solve":
            flops = math.prod(shapes[1][-2:]) * shapes[0][-1]
        else:
            rank = len(shapes[0])
            area = max(math.prod(shape[-2:]) for shape in shapes if len(shape) == rank)
            flops = area * min(shapes[0][-2:]) * (1 if name in ("cholesky", "lu") else 4)
            flops *= 8 if name in ("eig", "eigh", "schur", "svd") else 1
        stacked = math.prod(shapes[0][:-2])
        safe = min(safe, max(int(_UNSPLIT_FLOPS // max(stacked * flops + 1, 1)), int(stacked == 1)))
    return safe
