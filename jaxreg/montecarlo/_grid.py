"""A grid of scenarios, summarised in one tidy table."""

import itertools
import os
import pathlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxreg._core import Array, as_count, as_key, is_eager
from jaxreg.montecarlo._job import MOST_REPLICATES, Job, as_options, own_mesh
from jaxreg.montecarlo._scenarios import levels, subfolder
from jaxreg.montecarlo._schedule import schedule
from jaxreg.montecarlo._simulate import drive, study_job

_COLUMNS = ("quantity", "mean", "stderr", "variance", "count", "failed")


def simulate_grid(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    grid: Mapping[str, Sequence[Any]],
    *,
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> dict[str, np.ndarray]:
    """Simulate ``fn(key, **scenario)`` for every combination of the values in ``grid``.

    All scenarios use the same keys, which sharpens comparisons between them. Floats are traced
    and share a compilation; integers, strings and functions are static, so they may set shapes.
    The options are those of ``simulate``; each scenario has a subfolder of ``checkpoint``.

    Returns:
        Columns for a data frame, with a row for each scenario and each number that ``fn``
        returns: the scenario's values, then ``quantity``, ``mean``, ``stderr``, ``variance``,
        ``count`` and ``failed``, as in ``MonteCarloSummary``.

    >>> def reject(key, n, shift):
    ...     return {"power": (jax.random.normal(key, (n,)) + shift).sum() > 1.645 * n**0.5}
    >>> grid = {"n": [9], "shift": [0.0, 2.0]}
    >>> table = jaxreg.simulate_grid(reject, jax.random.key(0), 500, grid)
    >>> table["shift"], table["mean"].round()
    (array([0., 2.]), array([0., 1.]))
    """
    options = as_options(chunk_size, max_memory, mesh, progress)
    if not is_eager():
        raise ValueError("simulate_grid builds a table, so it cannot be traced; use simulate.")
    for name, values in grid.items():
        if name in _COLUMNS:
            raise ValueError(f"grid uses the name {name!r}, a column of the table; rename it.")
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise ValueError(f"grid[{name!r}] must be a list of at least one value.")
    axes = [np.asarray(v).tolist() if hasattr(v, "__array__") else v for v in grid.values()]
    key, count = as_key(key), as_count("replicates", replicates, at_most=MOST_REPLICATES)
    named = [dict(zip(grid, one, strict=True)) for one in itertools.product(*map(levels, axes))]
    scenarios = [{name: level.value for name, level in one.items()} for one in named]

    def trace(scenario: dict[str, Any]) -> Job:
        try:
            return study_job(fn, key, count, scenario, options)
        except jax.errors.JAXTypeError as error:
            error.add_note("simulate_grid traces floats; use an integer for what sets a shape.")
            raise

    rows, taken = [], set[str]()
    with own_mesh():
        # A checkpoint records the scenario's own trace, which must not depend on the others.
        chains = schedule(trace, scenarios, options, share=checkpoint is None)
        for one, (*earlier, last) in zip(named, chains, strict=True):
            folder = None if checkpoint is None else subfolder(pathlib.Path(checkpoint), one, taken)
            for job in earlier:
                job.fill()
            shown = {name: level.shown for name, level in one.items()}
            rows += [shown | record for record in drive(last, key, True, folder)._records()]
    return {name: _column([row[name] for row in rows]) for name in (*grid, *_COLUMNS)}


def _column(values: list[Any]) -> np.ndarray:
    eagerly = all(isinstance(v, str) for v in values) or all(
        isinstance(v, int | float) for v in values
    )
    return np.array(values) if eagerly else np.fromiter(values, object, len(values))
