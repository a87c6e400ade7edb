"""What a device's compiler makes of each case: its time, memory and kernels."""

import functools
import itertools
import math
import pathlib
import re
import sys
import time

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks import depth
from benchmarks.compilers.isolation import require_isolation
from jaxreg.montecarlo.engine._job import as_options, make_job
from tests.accelerator import as_accelerator
from tests.contract.case import Case, all_cases, regression
from tests.contract.test_routes import ROUTES
from tests.contract.test_tracing import with_gradient

MOST_OVER_PLAN = 1.5
MEMORY = {"gpu": 60 * 2**30, "tpu": 63 * 2**28}
"""About what JAX may allocate: three quarters of an H100's memory, and nearly all of a v5e's."""
H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "fpus_per_core": 128,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
}


def absent_device(platform):
    """Return a device to compile for."""
    require_isolation()
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    figures = " ".join(f"{name}: {value}" for name, value in H100.items())
    config = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {figures} }}'
    topology = topologies.get_topology_desc("", "cuda", topology="1x1x1", target_config=config)
    return topology.devices[0]


def cases(names, columns):
    """Return the contract's cases, its other routes, and the plain calls that ``depth`` counts."""
    every, data = all_cases() + ROUTES, functools.partial(regression, k=columns)
    for name, (fn, _) in depth.METHODS.items():
        name = f"{name.replace(' ', '_')}-plain"
        every.append(Case(name, lambda X, y, w, t, fn=fn: fn(X, y), data=data))
    known = {case.name.split("+")[0]: case for case in every}
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"No case is named {', '.join(unknown)}. The cases are: {', '.join(known)}")
    return [known[name] for name in names] or every


def one_replicate(case, dtype, rows):
    """Return a case's inputs, with that many rows if it has any."""
    *data, t = (np.asarray(a, dtype) for a in case.inputs(0))
    if case.weights != "none":
        data = [np.resize(a, (rows, *a.shape[1:])) for a in data]
    return [*data, t]


def engine_plan(fn, inputs, device, chunk=None):
    """Return the chunk, by default the engine's on ``device``, and the bytes it plans for it."""
    batch, options = [a[None] for a in inputs], as_options(1, None, None, False)
    peak = make_job(lambda fn, _, args: fn(*args), fn, 1, batch, options, [0] * 4).plan.peak
    # On an accelerator two chunks are in flight, and together get a quarter of its memory.
    chunk = chunk or 2 ** int(math.log2(max(MEMORY[device.platform] / 8 / peak, 1)))
    return chunk, chunk * peak


def count_kernels(text):
    """Count the fusions, library calls, sorts and copies in an optimised program, each once."""
    fused = set(re.findall(r" fusion\(.*calls=(%[\w.-]+)", text))
    computations = re.findall(r"^(?:ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
    launched = "".join(body for name, body in computations if name not in fused)
    return len(re.findall(r" (?:fusion|custom-call|sort|copy)\(", launched))


def compile_batch(fn, inputs, device, chunk):
    """Return the figures of one program, and its text."""
    chunk, planned = engine_plan(fn, inputs, device, chunk)
    sharding = jax.sharding.make_single_device_sharding(device)
    batch = [jax.ShapeDtypeStruct((chunk, *a.shape), a.dtype, sharding=sharding) for a in inputs]
    lowered = jax.jit(jax.vmap(fn)).lower(*batch)
    start = time.process_time()
    compiled = lowered.compile()
    seconds, usage = time.process_time() - start, compiled.memory_analysis()
    text = compiled.as_text()
    edges = usage.argument_size_in_bytes + usage.output_size_in_bytes
    figures = {
        "chunk": chunk,
        "seconds": seconds,
        "kernels": count_kernels(text),
        "over input": usage.temp_size_in_bytes / (chunk * (inputs[0].nbytes + inputs[1].nbytes)),
        "over plan": (usage.temp_size_in_bytes + edges) / planned,
    }
    return figures, text


def report(platform, names, dtypes, programs, rows, columns, chunk, folder):
    """Print a line for each program; return whether all compiled, and within their plans."""
    chosen, device, passed = cases(names, columns), absent_device(platform), True
    print(f"{device.device_kind}, JAX {jax.__version__}: processor seconds; memory as a multiple")
    print(f"{'':46}{'chunk':>9}{'seconds':>9}{'kernels':>9}{'of input':>10}{'of plan':>9}")
    for case, dtype, program in itertools.product(chosen, dtypes, programs):
        name = case.name.split("+")[0]
        print(f"{name:29} {dtype} {program:8}", end="", flush=True)
        fn = case if program == "value" else with_gradient(case)
        try:
            with as_accelerator(platform), jax.enable_x64(dtype == "float64"):
                figures, text = compile_batch(fn, one_replicate(case, dtype, rows), device, chunk)
        except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
            passed = False
            print(f" FAILED: {str(error).splitlines()[0][:400]}", flush=True)
            continue
        fits = figures["over plan"] <= MOST_OVER_PLAN
        passed &= fits
        line = "{:9,}{:9.1f}{:9,}{:10.1f}{:9.2f}".format(*figures.values())
        print(line if fits else f"{line} FAILED: over the plan", flush=True)
        if folder:
            path = pathlib.Path(folder, f"{platform}-{name}-{dtype}-{program}.txt")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
    return passed
