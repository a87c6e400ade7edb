"""A grid of scenarios, summarised in one tidy table."""

import os
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxreg._base import Array, Data
from jaxreg._inputs import as_setting
from jaxreg.montecarlo.engine._job import as_options, own_mesh
from jaxreg.montecarlo.engine._summary import MonteCarloSummary, leaf_names
from jaxreg.montecarlo.studies import _performance
from jaxreg.montecarlo.studies._performance import as_columns
from jaxreg.montecarlo.studies._precision import of_means, of_measures
from jaxreg.montecarlo.studies._scenarios import Grid
from jaxreg.montecarlo.studies._simulate import drive
from jaxreg.montecarlo.studies._study import studies

_SUMMARY = "quantity", "mean", "stderr", "variance", "count", "failed"
_PERFORMANCE = "method", "quantity", "measure", "value", "mcse", "count", "failed"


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
    taken, rows, parts = _SUMMARY if reduce else ("replicate",), [], []
    with own_mesh():
        for one in studies(fn, key, replicates, grid, taken, static, options, checkpoint, mcse):
            result = drive(one.study, reduce, one.folder, of_means(mcse))
            if reduce:
                rows += [one.shown | record for record in result.records()]
            else:
                rows.append(one.shown)
                parts.append(_by_replicate(result, one.shown))
    if reduce:
        return as_columns(rows) or {name: np.array([]) for name in _SUMMARY}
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


def performance_grid(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    grid: Grid,
    truth: Data | Callable[..., Data],
    *,
    column: int | None = None,
    level: float = 0.95,
    null: Data = 0.0,
    baseline: str | None = None,
    eliminate_bias: bool = False,
    mcse: Mapping[str, float] | None = None,
    static: Collection[str] = (),
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> dict[str, np.ndarray]:
    """Stream ``performance`` through a grid of scenarios, in constant memory.

    See Morris, White and Crowther (2019).

    Args:
        fn: ``fn(key, **scenario)`` draws one data set, and returns a dict by method of fits, of
            estimates, or of dicts with ``estimate`` and any of ``stderr``, ``df`` and ``status``.
        truth: the true value, or ``truth(**scenario)``.
        column: the one entry of each estimate to judge, such as 1 for a slope.
        level, null, baseline: as for ``performance``.
        eliminate_bias: also give ``bias_eliminated_coverage``, which takes a second pass.
        mcse: Monte Carlo errors to reach, by measure; ``replicates`` is then the most to run.
        key, replicates, grid, static, chunk_size, max_memory, mesh, progress, checkpoint: as for
            ``simulate_grid``.

    Returns:
        Columns for a data frame: the scenario's values, then ``method``, ``quantity``, ``measure``,
        ``value``, ``mcse``, ``count`` and ``failed``.

    >>> def fits(key, n):
    ...     y = jax.random.normal(key, (n,))
    ...     return {"mean": y.mean(), "median": jnp.median(y)}
    >>> table = jaxreg.performance_grid(fits, jax.random.key(0), 4000, {"n": [25]}, truth=0.0)
    >>> print(table["value"][table["measure"] == "rmse"].round(2))
    [0.2  0.25]
    """
    options, methods = as_options(chunk_size, max_memory, mesh, progress), list[Any]()
    as_setting("level", level, float, above=0, below=1)

    def replicate(key: Array, _biases: Any = None, **scenario: Any) -> dict[str, Any]:
        results = fn(key, **scenario)
        several = isinstance(results, Mapping) and "estimate" not in results
        results = results if several else {"": results}
        methods[:] = dict.fromkeys([*methods, *results])
        if len(methods) != len(results):
            raise ValueError(f"fn must return the same methods in every scenario: {methods}.")
        found = [_entry(_performance.as_estimates(results[m]), column) for m in methods]
        target = truth(**scenario) if callable(truth) else truth
        target = jnp.asarray(target)[column] if column is not None and np.ndim(target) else target
        targets = _performance.as_targets(found, target, level, null, 0)
        place = _performance.baseline_place(methods, baseline)
        rows = _performance.contributions(found, *targets, _biases, place, 0)
        # Each method's failures are among its own numbers, so none counts for the others.
        return {"rows": rows, "status": jnp.int32(0)}

    def conclude(summary: MonteCarloSummary) -> _performance.Performance:
        parts = "mean", "variance", "count", "failed"
        rows = summary._replace(**{name: getattr(summary, name)["rows"] for name in parts})
        return _performance.conclude(rows, list(methods))

    def shortfall(summary: MonteCarloSummary) -> float:
        return of_measures(conclude(summary), mcse, int(summary.replicates))

    rows = []
    with own_mesh():
        for one in studies(
            replicate,
            key,
            replicates,
            grid,
            _PERFORMANCE,
            static,
            options,
            checkpoint,
            mcse or None,
        ):
            summary = drive(
                one.study, reduce=True, checkpoint=one.folder, shortfall=shortfall if mcse else None
            )
            if eliminate_bias:
                biases = [np.asarray(row["bias"]) for row in summary.mean["rows"]]
                count = int(summary.replicates)
                folder = one.folder and one.folder / f"centred-{count}"
                summary = drive(one.again(count, _biases=biases), reduce=True, checkpoint=folder)
            rows += [one.shown | record for record in conclude(summary).records()]
    return as_columns(rows)


def _entry(found: _performance.Estimates, column: int | None) -> _performance.Estimates:
    if column is None:
        return found
    if not found.estimate.ndim or not -len(found.estimate) <= column < len(found.estimate):
        raise ValueError(f"column is {column}, but an estimate has shape {found.estimate.shape}.")
    return jax.tree.map(lambda part: part[column] if part.ndim else part, found)
