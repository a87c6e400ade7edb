"""Streaming, checkpoints and devices."""

import json
import subprocess
import sys
import tempfile

import jax
import numpy as np

import jaxreg
from benchmarks.harness import job, timed


def study():
    X = np.random.default_rng(0).normal(size=(100, 4)).astype(jax.dtypes.canonicalize_dtype(float))

    def replicate(key):
        fit = jaxreg.ols(X, jax.random.normal(key, (100,)))
        return {"coef": fit.coef, "cook": jaxreg.influence(fit).cook.max(), "status": fit.status}

    return lambda count, **options: jaxreg.simulate(replicate, jax.random.key(0), count, **options)


@job("streaming")
def streaming(run):
    simulate = study()
    for count in (100_000, 10_000_000):
        label = f"streamed study of {count:,} replicates"
        run.ours(label, lambda count=count: simulate(count, reduce=True), count)


@job("checkpoint")
def checkpoint(run):
    simulate, count, root = study(), 200_000, tempfile.TemporaryDirectory()
    for reduce in (False, True):

        def plain(reduce=reduce):
            return simulate(count, reduce=reduce)

        def saved(reduce=reduce):
            return simulate(count, reduce=reduce, checkpoint=tempfile.mkdtemp(dir=root.name))

        run.ours(f"study with checkpoint, reduce={reduce}", saved, count)
        # Alternating the two keeps the machine's drift out of a small difference.
        cost = np.median([timed(saved)[1] / timed(plain)[1] - 1 for _ in range(21)])
        run.note(f"checkpoint cost {cost:+.1%}")


_ON_CPUS = """
import json, os, jax
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", {devices})
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
from benchmarks import harness
from benchmarks.jobs.engine import study
run, simulate = harness.Run(), study()
run.ours("{devices} CPU device(s) on {cores} core(s)", lambda: simulate(200_000), 200_000)
print(json.dumps(run.records))
"""


@job("devices")
def devices(run):
    for devices, cores in ((1, 1), (1, 2), (2, 2)):
        if sys.platform == "linux":
            script = _ON_CPUS.format(devices=devices, cores=cores)
            run.records += json.loads(subprocess.check_output([sys.executable, "-c", script]))
            run.note(f"{run.records[0]['seconds'] / run.records[-1]['seconds']:.2f}x the first")
