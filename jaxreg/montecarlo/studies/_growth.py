"""A scenario whose checkpoint can gain methods.

Each run stores, replicate by replicate, the outcomes of the methods that were new in it: a part,
which is an ordinary checkpoint. The keys are the same in all parts, so comparisons stay paired.
"""

import contextlib
import dataclasses
import functools
import hashlib
import json
import pathlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxreg.montecarlo.checkpoint._leader import Leader
from jaxreg.montecarlo.checkpoint._resume import resume
from jaxreg.montecarlo.checkpoint._store import Block, CheckpointError, Store
from jaxreg.montecarlo.engine._progress import compiling, progress_bar
from jaxreg.montecarlo.engine._summary import MonteCarloSummary, finish, leaf_names, merge, moments
from jaxreg.montecarlo.studies._precision import Shortfall, next_look, warn_if_short
from jaxreg.montecarlo.studies._simulate import Study, first_look
from jaxreg.montecarlo.studies._study import Scenario

PART = "methods-"
_ROWS = 4096
"""The replicates that are judged at a time; a fixed number gives the same sums in every run."""


def is_reduced(folder: pathlib.Path) -> bool:
    """Tell whether a scenario's folder holds one checkpoint of sums, as those of version 0.2 do."""
    return (folder / "manifest.json").exists()


def stored_parts(folder: pathlib.Path) -> list[tuple[pathlib.Path, list[str]]]:
    """List a scenario's parts with their methods, those with the most replicates first."""
    found = []
    for path in sorted(folder.glob(f"{PART}*"), key=lambda one: (-Store(one).finished(), one)):
        outputs = (Store(path).manifest() or {"outputs": []})["outputs"]
        names = (one["name"] for one in outputs if one["name"] != "status")
        methods = {name.removeprefix("method.").rpartition(".")[0] for name in names}
        found += [(path, sorted(methods))] if methods else []
    return found


def drive_parts(
    scenario: Scenario,
    methods: list[str],
    study_of: Callable[[list[str]], Study],
    judge: Callable[[dict[str, Any]], Any],
    count: int | None,
    shortfall: Shortfall | None,
) -> MonteCarloSummary:
    """Summarise what ``judge`` makes of the outcomes of ``count`` replicates, by default all."""
    folder, whole = scenario.folder, scenario.study
    assert folder is not None
    most, progress = count or whole.job.count, whole.job.options.progress
    leader = Leader(whole.runner(first_look(most, shortfall)).mesh)
    division = json.loads(leader.ask(lambda: json.dumps(_divide(folder, methods)).encode()))
    parts = [(whole if len(own) == len(methods) else study_of(own), own) for own in division]
    done, count = 0, first_look(most, shortfall)
    with progress_bar(most, progress) as advance:
        while done < count:
            streams = [_outcomes(study, count, folder, own) for study, own in parts]
            total: list[np.ndarray] = []
            with contextlib.ExitStack() as stack:
                for stream in streams:
                    stack.callback(stream.close)
                for start, found in zip(
                    range(0, count, _ROWS), zip(*streams, strict=True), strict=True
                ):
                    numbers = judge({name: one for part in found for name, one in part.items()})
                    arrays, tree = jax.tree.flatten(numbers)
                    more = moments(list(map(np.asarray, arrays)), leaf_names(numbers))
                    total = merge(total, more) if total else more
                    advance(max(min(start + _ROWS, count) - max(start, done), 0))
            done, summary = count, finish(total, count, tree)
            ratio = 0 if shortfall is None else shortfall(summary)
            count = next_look(done, ratio, most) if ratio > 1 else done
    warn_if_short(done, ratio)
    return summary


def _divide(folder: pathlib.Path, methods: list[str]) -> list[list[str]]:
    """Return the methods of each stored part that can be used, and then the others."""
    left, division = set(methods), []
    # A part with a method that is gone cannot be run again, and so cannot be vouched for.
    for _, own in stored_parts(folder):
        if left.issuperset(own):
            division.append(own)
            left -= set(own)
    return [*division, sorted(left)] if left else division


def _outcomes(study: Study, count: int, folder: pathlib.Path, methods: list[str]) -> Any:
    """Yield a part's outcomes by method, ``_ROWS`` replicates at a time."""
    tree, runner = study.job.program.tree, study.runner(count)
    with compiling(study.job.options.progress):
        runner.wait()
    names = leaf_names(tree.unflatten(range(tree.num_leaves)))
    compute = functools.partial(runner.stream, digest=lambda a, b, arrays: Block(a, b, arrays[:-1]))
    folder /= PART + hashlib.sha256(json.dumps(methods).encode()).hexdigest()[:16]
    job = dataclasses.replace(study.job, count=count)
    try:
        with contextlib.closing(
            resume(folder, job, runner, study.key, names, False, compute)
        ) as blocks:  # type: ignore[type-var]
            yield from (tree.unflatten(arrays)["method"] for arrays in _regrouped(blocks))
    except CheckpointError as error:
        error.add_note(f"It holds the methods {methods}. Give one that you have edited a new name.")
        raise


def _regrouped(blocks: Iterator[Block]) -> Iterator[list[np.ndarray]]:
    held: list[np.ndarray] = []
    for block in blocks:
        held = (
            [np.concatenate(pair) for pair in zip(held, block.arrays, strict=True)]
            if held
            else block.arrays
        )
        while len(held[0]) >= _ROWS:
            yield [x[:_ROWS] for x in held]
            held = [x[_ROWS:] for x in held]
    if len(held[0]):
        yield held
