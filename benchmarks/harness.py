"""Timing of one job and its peers, on the same data in the same run."""

import json
import pathlib
import resource
import shutil
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np

JOBS = {}


def job(name):
    """Register ``fn(run)`` as a job; each runs in a process of its own."""

    def register(fn):
        JOBS[name] = fn
        return fn

    return register


def by_version(newest, oldest):
    """Return the floor for the JAX in use: the oldest one supported may be slower."""
    return oldest if jax.__version_info__ < (0, 12) else newest


def peak_megabytes():
    """Return this process's peak resident memory."""
    status = pathlib.Path("/proc/self/status")
    if status.exists():
        # Unlike ru_maxrss, this does not start from the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def timed(fn):
    """Return the result, the wall time and the cores used of one call, blocking on it."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(fn())
    wall = time.perf_counter() - wall
    return result, wall, (time.process_time() - cpu) / wall


def typical(fn, least=0.2):
    """Return the result and the median wall time and cores of warm calls.

    There are 7, or fewer if those pass 1.5 s, or as many as fill ``least`` seconds.
    """
    samples, spent = [], 0
    while spent < least or (len(samples) < 7 and spent < 1.5):
        result = None  # Frees the last result, which would count towards the peak.
        result, *sample = timed(fn)
        samples.append(sample)
        spent += sample[0]
    return result, *map(float, np.median(samples, axis=0))


class Run:
    """Collects the measurements of one job. Call ``ours`` first, then its peers."""

    def __init__(self):
        self.records, self.least = [], 0.2

    def ours(self, label, fn, count=1, *, single=None, max_megabytes=None):
        """Time ``fn()``, which handles ``count`` data sets, and return its result.

        ``single()`` is an eager call on one data set.
        """
        first = timed(fn)[1]
        # A shared machine changes speed by the second, so the headline jobs are watched longer.
        self.least = 0.2 if single is None else 3
        result, wall, cores = typical(fn, self.least)
        record = self.record(label, wall, cores, count, max(first - wall, 0), max_megabytes)
        memory = jax.local_devices()[0].memory_stats()
        if memory:
            record["notes"].append(f"device peak {memory['peak_bytes_in_use'] / 1e6:.0f} MB")
        if single is not None:
            record["single_first"] = timed(single)[1]
            record["single"] = typical(single)[1]
        return result

    def record(self, label, wall, cores, count=1, compiling=0, max_megabytes=None):
        """Add and return a measurement of jaxreg."""
        record = {
            "label": label,
            "count": count,
            "seconds": wall / count,
            "compile": compiling,
            "cores": cores,
            "megabytes": peak_megabytes(),
            "max_megabytes": max_megabytes,
            "peers": [],
            "notes": [],
        }
        self.records.append(record)
        return record

    def peer(self, label, make, count=1, *, floor=None, goal=None):
        """Time a Python peer on ``count`` of the data sets; return its result, None if absent.

        ``make()`` does the imports and returns the function to time.
        """
        try:
            fn = make()
        except ImportError:
            return self.add_peer(label, None, None, floor, goal)
        fn()
        result, wall, cores = typical(fn, self.least)
        self.add_peer(label, wall / count, cores, floor, goal)
        return result

    def r(self, label, code, data, count=1, *, packages=(), floor=None, goal=None):
        """Time R ``code`` on the first ``count`` data sets; return its values, None if absent.

        Each array in ``data`` has data sets on its first axis. The code sees one data set under
        the same names, and its value, flattened, is one row of the returned array.
        """
        if not shutil.which("Rscript"):
            return self.add_peer(label, None, None, floor, goal)
        with tempfile.TemporaryDirectory() as name:
            folder = pathlib.Path(name)
            shapes = {}
            for key, array in data.items():
                array = np.asarray(array[:count], np.float64)
                np.concatenate([one.ravel("F") for one in array]).tofile(folder / key)
                shapes[key] = array.shape[1:]
            (folder / "job.R").write_text(_r_script(code, shapes, count, packages))
            done = subprocess.run(["Rscript", "job.R"], cwd=folder, capture_output=True, text=True)
            if done.returncode == 3:
                return self.add_peer(label, None, None, floor, goal)
            if done.returncode:
                raise RuntimeError(f"R failed for {label}:\n{done.stderr}")
            wall, cpu = json.loads((folder / "time").read_text())
            self.add_peer(label, wall / count, cpu / wall, floor, goal)
            return np.fromfile(folder / "out").reshape(count, -1)

    def under_vmap(self, fn, batched, *data):
        """Note how the user's own ``jit(vmap(fn))`` compares with ``batched``, timed in turn."""
        both = jax.jit(jax.vmap(fn)), batched
        times = [[timed(lambda f=f: f(*data))[1] for f in both] for _ in range(22)]
        own, ours = np.median(times[1:], axis=0)
        self.note(f"plain `jit(vmap)` has {ours / own:.2f} of this throughput")

    def agree(self, ours, theirs, tolerance):
        """Check equal accuracy with the last peer, on as many data sets as it handled."""
        if theirs is not None:
            theirs = np.asarray(theirs)
            ours = np.asarray(ours)[: len(theirs)].reshape(theirs.shape)
            error = float(np.max(np.abs(ours - theirs)) / np.max(np.abs(theirs)))
            self.records[-1]["peers"][-1]["difference"] = error
            if not jax.config.jax_enable_x64:
                tolerance = max(tolerance, 1e-3)  # A TPU has only float32.
            if not error <= tolerance:
                raise AssertionError(f"results differ by {error:.1e}, above {tolerance:.0e}")

    def note(self, text):
        """Attach a remark to the last ``ours``."""
        self.records[-1]["notes"].append(text)

    def add_peer(self, label, seconds, cores, floor, goal):
        """Set a peer's time beside the last ``ours``; None if it is absent."""
        peer = {"label": label, "seconds": seconds, "cores": cores, "floor": floor, "goal": goal}
        self.records[-1]["peers"].append(peer)


def _r_script(code, shapes, count, packages):
    lines = [
        f"if (!suppressMessages(require({package}, quietly = TRUE))) quit(status = 3)"
        for package in packages
    ]
    for key, shape in shapes.items():
        size = int(np.prod(shape))
        one = f"array(all[, i], c{tuple(shape)})" if len(shape) > 1 else "all[, i]"
        lines += [
            f'all <- matrix(readBin("{key}", "double", {size * count}), {size})',
            f"all_{key} <- lapply(1:{count}, function(i) {one})",
        ]
    arguments = ", ".join(f"all_{key}[[i]]" for key in shapes)
    return "\n".join(lines) + (
        f"\njob <- function({', '.join(shapes)}) {{\n{code}\n}}\n"
        f"one <- function(i) job({arguments})\n"
        f"set.seed(1); invisible(lapply(1:{min(count, 3)}, one))\n"
        f"times <- replicate(3, system.time(out <<- lapply(1:{count}, one)))\n"
        'cat("[", median(times[3, ]), ",", median(times[1, ] + times[2, ]), "]", file = "time")\n'
        'writeBin(as.double(unlist(out, use.names = FALSE)), "out")\n'
    )
