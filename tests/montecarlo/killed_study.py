"""Kill a checkpointed study at 20 random moments, then finish it; see test_checkpoint.py.

Children are forked before JAX starts its backend, which saves importing it each time.
"""

import json
import os
import pathlib
import random
import signal
import sys
import threading
import time

import jax
import numpy as np

import jaxreg
from jaxreg.montecarlo.checkpoint import _store
from jaxreg.montecarlo.engine import _pieces


def draw(key):
    return jax.random.bits(key, (2,)) / 3.0


def child(folder, reduce, output=None, kill_after=None):
    if kill_after is not None:
        compute, save = _pieces.Pieces.compute, _store.Store.save
        timer = threading.Timer(kill_after, os.kill, (os.getpid(), signal.SIGKILL))
        once = threading.Lock()

        def slowly(self, start, stop):
            time.sleep(0.004 * self.threads)
            return compute(self, start, stop)

        def save_and_count_down(*args):
            if once.acquire(blocking=False):
                timer.start()
            save(*args)

        _pieces.Pieces.compute, _store.Store.save = slowly, save_and_count_down
    key = jax.random.key(0)
    result = jaxreg.simulate(draw, key, 100_003, chunk_size=4, reduce=reduce, checkpoint=folder)
    if output:
        np.save(output, np.stack([result.mean, result.variance]) if reduce else result)


def in_child(*args, **options):
    pid = os.fork()
    if pid == 0:
        try:
            child(*args, **options)
        except BaseException:
            sys.excepthook(*sys.exc_info())
            os._exit(1)
        os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def main(root):
    os.sched_getaffinity = lambda pid: {0, 1}  # The same pace on any machine.
    jax.config.update("jax_compilation_cache_dir", str(root / "cache"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    rng, progress = random.Random(0), {"stacked": [], "reduced": []}
    for kind, finished in progress.items():
        folder, reduce = root / kind, kind == "reduced"
        assert in_child(None, reduce, root / f"{kind}-unbroken.npy") == 0
        for _ in range(20):
            assert in_child(folder, reduce, kill_after=rng.uniform(0, 0.06)) == -signal.SIGKILL
            finished.append(max((stop for _, stop in _store.Store(folder).ranges()), default=0))
        assert in_child(folder, reduce, root / f"{kind}-resumed.npy") == 0
    print(json.dumps(progress))


if __name__ == "__main__":
    main(pathlib.Path(sys.argv[1]))
