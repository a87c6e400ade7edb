"""Seeded simulation studies."""

import contextlib
import dataclasses
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxreg._base import Array, is_eager
from jaxreg._inputs import as_count, as_key
from jaxreg.montecarlo.checkpoint._resume import resume
from jaxreg.montecarlo.checkpoint._store import Block
from jaxreg.montecarlo.engine._blocks import Runner
from jaxreg.montecarlo.engine._flags import INCLUDED, count_flags, warn_of_flags
from jaxreg.montecarlo.engine._job import MOST_REPLICATES, Job, as_options, make_job, own_mesh, run
from jaxreg.montecarlo.engine._pieces import Pieces, pieces_pay
from jaxreg.montecarlo.engine._plan import Options
from jaxreg.montecarlo.engine._progress import compiling, progress_bar
from jaxreg.montecarlo.engine._summary import finish, leaf_names, merge, moments, summarize
from jaxreg.montecarlo.studies._frozen import warn_if_key_is_unused, watch_generators
from jaxreg.montecarlo.studies._precision import (
    FIRST_LOOK,
    Shortfall,
    next_look,
    of_means,
    warn_if_short,
)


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


def replay(fn: Callable[..., Any], key: Array, replicate: int, /, **scenario: Any) -> Any:
    """Return one replicate of a study for inspection: ``fn(fold_in(key, replicate), **scenario)``.

    The call is eager, so results have their summaries, and a failed fit says why.

    >>> draws = jaxreg.simulate(jax.random.normal, jax.random.key(0), 20)
    >>> bool(jnp.isclose(jaxreg.replay(jax.random.normal, jax.random.key(0), 7), draws[7]))
    True
    """
    index = as_count("replicate", replicate, 0, MOST_REPLICATES)
    return fn(jax.random.fold_in(as_key(key), index), **scenario)


def run_study(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    scenario: dict[str, Any],
    reduce: bool,
    options: Options,
    checkpoint: str | os.PathLike[str] | None,
    shortfall: Shortfall | None = None,
    owner: Any = None,
) -> Any:
    """Simulate ``fn(key, **scenario)``; given an ``owner``, ``make_job`` keeps the trace."""
    key, count = as_key(key), as_count("replicates", replicates, at_most=MOST_REPLICATES)
    if checkpoint is not None and not is_eager():
        raise ValueError("checkpoint belongs to the outermost eager call; this one is traced.")
    if shortfall is not None and not is_eager():
        raise ValueError("mcse sets the number of replicates, so it cannot be traced.")
    if not is_eager():
        stacked = run(_draw, fn, count, (key, scenario), options, None, owner)
        return summarize(stacked) if reduce else stacked
    with own_mesh():
        study = Study(fn, key, count, scenario, options, owner)
        # A resumed run must take the route of an unbroken one.
        study.earlier = study.job.program.ran if checkpoint is None else 0
        study.job.program.ran += count
        return drive(study, reduce, checkpoint, shortfall)


class Study:
    """``fn(key, **scenario)``, traced for an eager run of at most ``count`` replicates."""

    def __init__(
        self,
        fn: Callable[..., Any],
        key: Array,
        count: int,
        scenario: dict,
        options: Options,
        owner: Any = None,
    ) -> None:
        self.key, self.runners = key, dict[int, Runner]()
        self.earlier: int | None = None
        self.trace = functools.partial(
            make_job, _draw, fn, count, (key, scenario), options, None, owner
        )
        self.job = self.trace(padded=True)
        warn_if_key_is_unused(self.job.program)

    def runner(self, count: int) -> Runner:
        """Return what runs the first ``count`` replicates; it begins to compile at once."""
        job = self.job
        if count not in self.runners:
            if job.home is None and pieces_pay(job.program, count, job.options, self.earlier):
                shared = [*job.given, *job.constants]
                self.runners[count] = Pieces(job.program, count, shared, job.options)
            else:
                self.runners[count] = self.whole.blocks
        return self.runners[count]

    def held(self) -> int:
        """Return the bytes of the values that its replicates share."""
        arrays = [*self.job.constants, *(x for one in self.runners.values() for x in one.prepared)]
        return sum(getattr(x, "nbytes", 0) for x in arrays)

    @functools.cached_property
    def whole(self) -> Job:
        """The job without padding."""
        return self.job if self.job.program.filled is None else self.trace()


def first_look(count: int, shortfall: Any) -> int:
    """Return how many replicates are run before anything is decided."""
    return count if shortfall is None else min(count, FIRST_LOOK)


def _draw(fn: Callable[..., Any], index: Array, arguments: Any) -> Any:
    key, scenario = arguments
    with watch_generators(fn, scenario):
        return fn(jax.random.fold_in(key, index), **scenario)


def drive(study: Study, reduce: bool, checkpoint: Any, shortfall: Shortfall | None = None) -> Any:
    """Run block by block, each one computed or read back, and stack or reduce them in order.

    Given a ``shortfall``, stop at the first look at which it is at most 1.
    """
    job, tree, progress = study.job, study.job.program.tree, study.job.options.progress
    if not reduce:
        job.require_room()
    done, count = 0, first_look(job.count, shortfall)
    with compiling(progress):
        study.runner(count).wait()
    flags, adding = count_flags(np.zeros(0, int)), threading.Lock()
    names = leaf_names(tree.unflatten(range(tree.num_leaves)))

    def digest(start: int, stop: int, arrays: list) -> Block:
        *arrays, statuses = arrays
        counts = count_flags(statuses)
        with adding:
            np.add(flags, counts, out=flags)
        return Block(start, stop, moments(arrays, names) if reduce else arrays)

    def compute(start: int, stop: int) -> Iterator[Block]:
        return runner.stream(start, stop, digest)

    stacked = [] if reduce else job.empty()[:-1]
    total: list[np.ndarray] = []
    with progress_bar(job.count, progress) as advance:
        while done < count:
            (runner := study.runner(count)).wait()
            source = compute(done, count)
            if checkpoint is not None:
                part = dataclasses.replace(job, count=count)
                source = resume(checkpoint, part, runner, study.key, names, reduce, compute)
                total = []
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
    warn_if_short(done, ratio)
    if not job.program.reports:
        warn_of_flags(flags, INCLUDED)
    return finish(total, done, tree) if reduce else job.to_result([x[:done] for x in stacked])
