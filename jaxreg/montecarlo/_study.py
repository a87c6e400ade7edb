"""The jobs of a grid's scenarios, traced and scheduled together."""

import functools
import pathlib
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax

from jaxreg._core import Array, as_count, as_key, is_eager
from jaxreg.montecarlo._job import MOST_REPLICATES, Job
from jaxreg.montecarlo._plan import Options
from jaxreg.montecarlo._scenarios import Grid, as_scenarios, subfolder
from jaxreg.montecarlo._schedule import schedule
from jaxreg.montecarlo._simulate import study_job


class Study(NamedTuple):
    """One scenario, ready to run; ``again(count, **more)`` traces it with further arguments."""

    job: Job
    key: Array
    shown: dict[str, Any]
    folder: pathlib.Path | None
    again: Callable[..., Job]


def studies(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    grid: Grid,
    columns: Collection[str],
    static: Collection[str],
    options: Options,
    checkpoint: Any,
) -> Iterator[Study]:
    """Yield a study of ``fn(key, **scenario)`` for each scenario, in order."""
    if not is_eager():
        raise ValueError("A grid builds a table, so it cannot be traced; use simulate.")
    named = as_scenarios(grid, columns)
    key, count = as_key(key), as_count("replicates", replicates, at_most=MOST_REPLICATES)
    scenarios = [{name: level.value for name, level in one.items()} for one in named]
    fixed = {static} if isinstance(static, str) else set(static)
    if unknown := fixed.difference(*scenarios):
        raise ValueError(f"static names {sorted(unknown)}, which grid does not have.")

    def attempt(scenario: dict[str, Any], count: int, names: set[str], more: dict) -> Job:
        bound = {name: value for name, value in scenario.items() if name in names}
        rest = {name: value for name, value in scenario.items() if name not in names}
        return study_job(functools.partial(fn, **bound), key, count, rest | more, options)

    def trace(scenario: dict[str, Any], count: int = count, **more: Any) -> Job:
        floats = [
            name
            for name, value in scenario.items()
            if name not in fixed and any(isinstance(v, float) for v in jax.tree.leaves(value))
        ]
        # These are the errors that JAX raises when it needs a traced number's value.
        for names in [[], *([name] for name in floats)] if floats else ():
            try:
                job = attempt(scenario, count, fixed.union(names), more)
            except (TypeError, IndexError):
                continue
            fixed.update(names)
            return job
        job = attempt(scenario, count, fixed.union(floats), more)
        fixed.update(floats)
        return job

    taken = set[str]()
    # A checkpoint records the scenario's own trace, which must not depend on the others.
    chains = schedule(trace, scenarios, options, share=checkpoint is None)
    for one, scenario, (*earlier, last) in zip(named, scenarios, chains, strict=True):
        folder = None if checkpoint is None else subfolder(pathlib.Path(checkpoint), one, taken)
        for job in earlier:
            job.fill()
        shown = {name: level.shown for name, level in one.items()}
        yield Study(last, key, shown, folder, functools.partial(trace, scenario))
