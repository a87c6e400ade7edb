"""Seeded simulation studies."""

import contextlib
import dataclasses
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxreg._core import Array, as_count, as_key, is_eager
from jaxreg._core.status import warn
from jaxreg.montecarlo._checkpoint import resume
from jaxreg.montecarlo._flags import INCLUDED, count_flags, warn_of_flags
from jaxreg.montecarlo._job import MOST_REPLICATES, Job, as_options, make_job, own_mesh, run
from jaxreg.montecarlo._plan import Options
from jaxreg.montecarlo._precision import FIRST_LOOK, Shortfall, next_look, of_means
from jaxreg.montecarlo._progress import progress_bar
from jaxreg.montecarlo._store import Block
from jaxreg.montecarlo._summary import finish, leaf_names, merge, moments, summarize


def simulate(
    fn: Callable[[Array], Any],
    key: Array,
    replicates: int,
    *,
    reduce: bool = False,
    mcse: Any = None,
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Any:
    """Stack ``fn(jax.random.fold_in(key, i))`` for each i below ``replicates``.

    ``fn`` runs as it is at the call. It compiles only if it computes something new. See Morris,
    White and Crowther (2019).

    Args:
        fn: draws one data set from a key and returns what is wanted of it.
        key: the study's random key.
        replicates: how many to run.
        reduce: return their ``MonteCarloSummary`` instead; an eager call then needs constant
            memory.
        mcse: stop once every mean has at most this Monte Carlo error, or those that a dict names
            have; ``replicates`` is then the most to run, and a warning says if it was too few.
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
    return run_study(fn, key, replicates, {}, reduce, options, checkpoint, of_means(mcse))


def run_study(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    scenario: dict[str, Any],
    reduce: bool,
    options: Options,
    checkpoint: str | os.PathLike[str] | None,
    shortfall: Shortfall | None = None,
) -> Any:
    """Simulate ``fn(key, **scenario)``."""
    key, count = as_key(key), as_count("replicates", replicates, at_most=MOST_REPLICATES)
    if checkpoint is not None and not is_eager():
        raise ValueError("checkpoint belongs to the outermost eager call; this one is traced.")
    if shortfall is not None and not is_eager():
        raise ValueError("mcse sets the number of replicates, so it cannot be traced.")
    if not is_eager() or (checkpoint is None and shortfall is None and not reduce):
        stacked = run(_draw, fn, count, (key, scenario), options)
        return summarize(stacked) if reduce else stacked
    with own_mesh():
        return drive(
            study_job(fn, key, count, scenario, options), key, reduce, checkpoint, shortfall
        )


def study_job(
    fn: Callable[..., Any], key: Array, count: int, scenario: dict[str, Any], options: Options
) -> Job:
    """Trace ``fn(key, **scenario)`` for an eager run."""
    return make_job(_draw, fn, count, (key, scenario), options)


def _draw(fn: Callable[..., Any], index: Array, arguments: Any) -> Any:
    key, scenario = arguments
    return fn(jax.random.fold_in(key, index), **scenario)


def drive(
    job: Job, key: Array, reduce: bool, checkpoint: Any, shortfall: Shortfall | None = None
) -> Any:
    """Run block by block, each one computed or read back, and stack or reduce them in order.

    Given a ``shortfall``, stop at the first look at which it is at most 1.
    """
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

    stacked = [] if reduce else blocks.outputs(job.count)[:-1]
    total: list[np.ndarray] = []
    done, count = 0, job.count if shortfall is None else min(job.count, FIRST_LOOK)
    with progress_bar(job.count, job.progress) as advance:
        while done < count:
            source = compute(done, count)
            if checkpoint is not None:
                part = dataclasses.replace(job, count=count)
                source, total = resume(checkpoint, part, blocks, key, names, reduce, compute), []
            with contextlib.closing(source):  # type: ignore[type-var]
                for start, stop, arrays in source:
                    for output, array in zip(stacked, arrays, strict=False):
                        output[start:stop] = array
                    if reduce or shortfall is not None:
                        more = arrays if reduce else moments(arrays, names)
                        total = merge(total, more) if total else more
                    advance(max(stop - max(start, done), 0))
            done, ratio = count, 0 if shortfall is None else shortfall(finish(total, count, tree))
            count = next_look(done, ratio, job.count) if ratio > 1 else done
    if ratio > 1:
        message = f"After all {done:,} replicates a Monte Carlo error is {ratio:.3g} times mcse"
        warn(f"{message}; raise replicates.", UserWarning)
    if not job.program.reports:
        warn_of_flags(flags, INCLUDED)
    return finish(total, done, tree) if reduce else job.to_result([x[:done] for x in stacked])
