"""A grid of scenarios, summarised in one tidy table."""

import os
from collections.abc import Callable, Collection, Iterable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxreg._base import Array
from jaxreg.montecarlo.engine._job import as_options, own_mesh
from jaxreg.montecarlo.engine._summary import leaf_names
from jaxreg.montecarlo.studies._performance import as_columns
from jaxreg.montecarlo.studies._precision import of_means
from jaxreg.montecarlo.studies._scenarios import Grid
from jaxreg.montecarlo.studies._simulate import drive
from jaxreg.montecarlo.studies._study import studies

_SUMMARY = "quantity", "mean", "stderr", "variance", "count", "failed"


def simulate_grid(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    grid: Grid,
    *,
    reduce: bool = True,
    mcse: Any = None,
    static: Collection[str] = (),
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> dict[str, np.ndarray]:
    """Simulate ``fn(key, **scenario)`` for every scenario in ``grid``.

    All scenarios use the same keys, which sharpens comparisons between them. Floats are traced
    and share a compilation, unless ``fn`` needs their values, as for a shape; integers, strings
    and functions are static. The other options are those of ``simulate``; each scenario has a
    subfolder of ``checkpoint``, and reaches ``mcse`` by itself. See Morris, White and Crowther
    (2019).

    Args:
        grid: a dict of settings, whose values are all combined; each is a list, or a dict that
            names its levels. Or a list of scenarios, each a dict of single values.
        reduce: whether to summarise the replicates, or to return them.
        static: names of floats that are never to be traced.

    Returns:
        Columns for a data frame. The scenario's values come first. A summary has a row for each
        number that ``fn`` returns: ``quantity``, ``mean``, ``stderr``, ``variance``, ``count`` and
        ``failed``, as in ``MonteCarloSummary``. Otherwise there is a row for each ``replicate``,
        and a column for each such number.

    >>> def reject(key, n, shift):
    ...     return {"power": (jax.random.normal(key, (n,)) + shift).sum() > 1.645 * n**0.5}
    >>> grid = {"n": [9], "shift": [0.0, 2.0]}
    >>> table = jaxreg.simulate_grid(reject, jax.random.key(0), 500, grid)
    >>> table["shift"], table["mean"].round()
    (array([0., 2.]), array([0., 1.]))
    """
    options = as_options(chunk_size, max_memory, mesh, progress)
    taken = _SUMMARY if reduce else ("replicate",)
    with own_mesh():
        found = studies(fn, key, replicates, grid, taken, static, options, checkpoint, mcse)
        return as_table(
            ((one.shown, drive(one.study, reduce, one.folder, of_means(mcse))) for one in found),
            reduce,
        )


def as_table(results: Iterable[tuple[dict[str, Any], Any]], reduced: bool) -> dict[str, np.ndarray]:
    """Join the scenarios' values with their summaries, or else with their replicates."""
    if reduced:
        rows = [shown | record for shown, summary in results for record in summary.records()]
        return as_columns(rows) or {name: np.array([]) for name in _SUMMARY}
    rows, parts = [], []
    for shown, result in results:
        rows.append(shown)
        parts.append(_by_replicate(result, shown))
    sizes = [len(part["replicate"]) for part in parts]
    table = {name: np.repeat(column, sizes) for name, column in as_columns(rows).items()}
    for name in dict.fromkeys(name for part in parts for name in part):
        blocks = zip(parts, sizes, strict=True)
        table[name] = np.concatenate([part.get(name, np.full(n, np.nan)) for part, n in blocks])
    return table


def _by_replicate(result: Any, settings: Collection[str]) -> dict[str, np.ndarray]:
    leaves = list(map(np.asarray, jax.tree.leaves(result)))
    columns = {"replicate": np.arange(len(leaves[0]))}
    for name, array in zip(leaf_names(result), leaves, strict=True):
        if name in settings or name == "replicate":
            raise ValueError(f"fn returns {name!r}, which is already a column; rename one of them.")
        for index in np.ndindex(array.shape[1:]):
            columns[name + (str(list(index)) if index else "")] = array[:, *index]
    return columns
