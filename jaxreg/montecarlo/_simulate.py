"""Seeded simulation studies."""

import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxreg._core import Array, as_count, as_key, is_eager
from jaxreg.montecarlo._checkpoint import resume
from jaxreg.montecarlo._flags import INCLUDED, count_flags, warn_of_flags
from jaxreg.montecarlo._job import MOST_REPLICATES, Job, as_options, make_job, own_mesh, run
from jaxreg.montecarlo._plan import Options
from jaxreg.montecarlo._progress import progress_bar
from jaxreg.montecarlo._store import Block
from jaxreg.montecarlo._summary import finish, leaf_names, merge, moments, summarize


def simulate(
    fn: Callable[[Array], Any],
    key: Array,
    replicates: int,
    *,
    reduce: bool = False,
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """Stack ``fn(jax.random.fold_in(key, i))`` for each i below ``replicates``.

    ``fn`` runs as it is at the call. It compiles only if it computes something new.

    Args:
        fn: draws one data set from a key and returns what is wanted of it.
        key: the study's random key.
        replicates: how many to run.
        reduce: return their ``MonteCarloSummary`` instead; an eager call then needs constant
            memory.
        checkpoint: a folder for finished work. A rerun resumes from it, or extends it.
        chunk_size, max_memory, mesh, progress: as for ``batch``.

    >>> X, _ = jaxreg.datasets.stackloss()
    >>> def slope(key):
    ...     return jaxreg.ols(X, X[:, 0] + jax.random.normal(key, (21,))).coef[1]
    >>> study = jaxreg.simulate(slope, jax.random.key(0), 2000, reduce=True)
    >>> bool(abs(study.mean - 1) < 3 * study.stderr)
    True
    """
    options = as_options(chunk_size, max_memory, mesh, progress)
    return run_study(fn, key, replicates, {}, reduce, options, checkpoint)


def run_study(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    scenario: dict[str, Any],
    reduce: bool,
    options: Options,
    checkpoint: str | os.PathLike[str] | None,
) -> Any:
    """Simulate ``fn(key, **scenario)``."""
    key, count = as_key(key), as_count("replicates", replicates, at_most=MOST_REPLICATES)
    if checkpoint is not None and not is_eager():
        raise ValueError("checkpoint belongs to the outermost eager call; this one is traced.")
    if not is_eager() or (checkpoint is None and not reduce):
        stacked = run(_draw, fn, count, (key, scenario), options)
        return summarize(stacked) if reduce else stacked
    with own_mesh():
        return drive(study_job(fn, key, count, scenario, options), key, reduce, checkpoint)


def study_job(
    fn: Callable[..., Any], key: Array, count: int, scenario: dict[str, Any], options: Options
) -> Job:
    """Trace ``fn(key, **scenario)`` for an eager run."""
    return make_job(_draw, fn, count, (key, scenario), options)


def _draw(fn: Callable[..., Any], index: Array, arguments: Any) -> Any:
    key, scenario = arguments
    return fn(jax.random.fold_in(key, index), **scenario)


def drive(job: Job, key: Array, reduce: bool, checkpoint: Any) -> Any:
    """Run block by block, each one computed or read back, and stack or reduce them in order."""
    if not reduce:
        job.require_room()
    blocks, tree = job.blocks, job.program.tree
    _ = blocks.executable  # Compiles before the count of replicates is shown.
    flags, adding = count_flags(np.zeros(0, int)), threading.Lock()
    names = leaf_names(tree.unflatten(range(tree.num_leaves)))

    def digest(start: int, stop: int, arrays: list) -> Block:
        *arrays, statuses = arrays
        counts = count_flags(statuses)
        with adding:
            np.add(flags, counts, out=flags)
        return Block(start, stop, moments(arrays, names) if reduce else arrays)

    def compute(start: int, stop: int) -> Iterator[Block]:
        return blocks.stream(start, stop, digest)

    source = compute(0, job.count)
    if checkpoint is not None:
        source = resume(checkpoint, job, blocks, key, names, reduce, compute)
    result: list[np.ndarray] = [] if reduce else blocks.outputs(job.count)[:-1]
    try:
        with progress_bar(job.count, job.progress) as advance:
            for start, stop, arrays in source:
                if reduce:
                    result = merge(result, arrays) if result else arrays
                else:
                    for output, array in zip(result, arrays, strict=True):
                        output[start:stop] = array
                advance(stop - start)
    finally:
        source.close()  # type: ignore[attr-defined]
    if not job.program.reports:
        warn_of_flags(flags, INCLUDED)
    return finish(result, job.count, tree) if reduce else job.to_result(result)
