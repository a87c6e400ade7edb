"""The studies of a grid's scenarios, which are traced and compiled ahead of their turn."""

import collections
import functools
import itertools
import pathlib
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax

from jaxreg._base import Array, is_eager
from jaxreg._inputs import as_count, as_key
from jaxreg._runtime.memory import SMALL
from jaxreg.montecarlo.engine._job import MOST_REPLICATES
from jaxreg.montecarlo.engine._plan import Options
from jaxreg.montecarlo.studies._scenarios import Grid, as_scenarios, label_folder, subfolder
from jaxreg.montecarlo.studies._simulate import Study, first_look

_AHEAD = 32


class Scenario(NamedTuple):
    """A study, with the scenario's ``values`` and how its row of the table shows them.

    ``again(fn, count, **more)`` traces another function on it, with further arguments.
    """

    study: Study
    values: dict[str, Any]
    shown: dict[str, Any]
    folder: pathlib.Path | None
    again: Callable[..., Study]


def studies(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    grid: Grid,
    columns: Collection[str],
    static: Collection[str],
    options: Options,
    checkpoint: Any,
    mcse: Any,
) -> Iterator[Scenario]:
    """Yield a study of ``fn(key, **scenario)`` for each scenario, in order."""
    if not is_eager():
        raise ValueError("A grid builds a table, so it cannot be traced; use simulate.")
    named = as_scenarios(grid, columns)
    key, count = as_key(key), as_count("replicates", replicates, at_most=MOST_REPLICATES)
    scenarios = [{name: level.value for name, level in one.items()} for one in named]
    fixed = {static} if isinstance(static, str) else set(static)
    if unknown := fixed.difference(*scenarios):
        raise ValueError(f"static names {sorted(unknown)}, which grid does not have.")

    def attempt(
        fn: Any, scenario: dict[str, Any], count: int, names: set[str], more: dict
    ) -> Study:
        bound = {name: value for name, value in scenario.items() if name in names}
        rest = {name: value for name, value in scenario.items() if name not in names}
        return Study(functools.partial(fn, **bound), key, count, rest | more, options)

    def trace(scenario: dict[str, Any], fn: Any, count: int, **more: Any) -> Study:
        floats = [
            name
            for name, value in scenario.items()
            if name not in fixed and any(isinstance(v, float) for v in jax.tree.leaves(value))
        ]
        # These are the errors that JAX raises when it needs a traced number's value.
        for names in [[], *([name] for name in floats)] if floats else ():
            try:
                study = attempt(fn, scenario, count, fixed.union(names), more)
            except (TypeError, IndexError):
                continue
            fixed.update(names)
            return study
        study = attempt(fn, scenario, count, fixed.union(floats), more)
        fixed.update(floats)
        return study

    taken, waiting = set[str](), collections.deque[Scenario]()
    places = itertools.count()

    def take() -> Scenario:
        one, place = waiting.popleft(), next(places)
        if one.folder is not None and jax.process_index() == 0:
            label_folder(one.folder, one.shown, place)
        return one

    for one, scenario in zip(named, scenarios, strict=True):
        folder = None if checkpoint is None else subfolder(pathlib.Path(checkpoint), one, taken)
        shown = {name: level.shown for name, level in one.items()}
        again = functools.partial(trace, scenario)
        waiting.append(Scenario(again(fn, count), scenario, shown, folder, again))
        # The next few compile in the background, as far as memory allows.
        waiting[-1].study.runner(first_look(count, mcse))
        while len(waiting) > _AHEAD or sum(one.study.held() for one in waiting) > SMALL:
            yield take()
    while waiting:
        yield take()
