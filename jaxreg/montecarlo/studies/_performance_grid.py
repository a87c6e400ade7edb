"""The performance of methods over a grid of scenarios."""

import dataclasses
import functools
import os
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxreg._base import Array, Data
from jaxreg._inputs import as_setting
from jaxreg.montecarlo.engine._job import as_options, own_mesh
from jaxreg.montecarlo.engine._summary import MonteCarloSummary
from jaxreg.montecarlo.studies._growth import drive_parts, is_reduced
from jaxreg.montecarlo.studies._outcome import (
    Outcome,
    as_outcome,
    is_one_method,
    one_entry,
    place_of,
)
from jaxreg.montecarlo.studies._performance import (
    Performance,
    as_columns,
    as_targets,
    baseline_place,
    conclude,
    contributions,
    null_is_true,
)
from jaxreg.montecarlo.studies._precision import of_measures
from jaxreg.montecarlo.studies._scenarios import Grid
from jaxreg.montecarlo.studies._simulate import drive
from jaxreg.montecarlo.studies._study import Scenario, studies

_COLUMNS = "method", "quantity", "measure", "value", "mcse", "count", "failed"


def performance_grid(
    fn: Callable[..., Any],
    key: Array,
    replicates: int,
    grid: Grid,
    truth: Data | str | Callable[..., Data],
    *,
    column: int | str | None = None,
    level: float = 0.95,
    null: Data = 0.0,
    baseline: str | None = None,
    eliminate_bias: bool = False,
    relative: bool = False,
    mcse: Mapping[str, float] | None = None,
    static: Collection[str] = (),
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> dict[str, np.ndarray]:
    """Stream ``performance`` through a grid of scenarios, in constant memory.

    With a ``checkpoint``, a later run may add methods, scenarios and replicates, or change
    ``truth``, ``level``, ``null`` or ``baseline``, and computes only what is new. See Morris,
    White and Crowther (2019).

    Args:
        fn: ``fn(key, **scenario)`` draws one data set, and returns a dict by method of what
            ``performance`` takes: fits, tests, intervals, estimates, or dicts of their fields.
        truth: the true value, or ``truth(**scenario)``, or the name of the entry of ``fn``'s dict
            that holds each replicate's.
        column: the one entry of each estimate to judge, such as 1 for a slope, or a coefficient's
            name. A method that gives a single number keeps it.
        level, null, baseline, relative: as for ``performance``.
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
    options = as_options(chunk_size, max_memory, mesh, progress)
    as_setting("level", level, float, above=0, below=1)
    judge = _Judge(fn, truth, column, level, null, baseline, relative, mcse)
    # Without a checkpoint nothing need be kept, so each replicate is judged as it runs.
    first = judge.outcomes if checkpoint is not None else judge.numbers
    rows = []
    with own_mesh():
        for one in studies(
            first, key, replicates, grid, _COLUMNS, static, options, checkpoint, mcse or None
        ):
            streamed = one.folder is None or is_reduced(one.folder)
            run = functools.partial(judge.streamed if streamed else judge.stored, one)
            summary = run(None, None)
            if eliminate_bias:
                summary = run(
                    int(summary.replicates), [row.get("bias") for row in summary.mean["rows"]]
                )
            size = not isinstance(truth, str) and null_is_true(judge.truth_in(one.values), null)
            rows += [one.shown | record for record in judge.conclude(summary, size).records()]
    return as_columns(rows)


@dataclasses.dataclass
class _Judge:
    """The question that ``performance_grid`` asks of each scenario.

    Attributes:
        methods, place: their names, and the index that ``column`` means, once ``fn`` is traced.
    """

    fn: Callable[..., Any]
    truth: Any
    column: int | str | None
    level: float
    null: Data
    baseline: str | None
    relative: bool
    mcse: Mapping[str, float] | None
    methods: list[Any] = dataclasses.field(default_factory=list)
    place: int | None = None

    def outcomes(self, key: Array, _only: Any = None, **scenario: Any) -> dict[str, Any]:
        """Run a replicate; return the outcomes of all methods, or of those that ``_only`` names."""
        results, own = self.fn(key, **scenario), None
        if isinstance(self.truth, str):
            if not isinstance(results, Mapping) or self.truth not in results:
                raise ValueError(
                    f"truth names {self.truth!r}, which is no entry of what fn returns."
                )
            own, results = (
                results[self.truth],
                {k: v for k, v in results.items() if k != self.truth},
            )
        results = {"": results} if is_one_method(results) else results
        self.methods[:] = dict.fromkeys([*self.methods, *results])
        if len(self.methods) != len(results):
            raise ValueError(f"fn must return the same methods in every scenario: {self.methods}.")
        self.place = place_of(self.column, list(results.values()))
        found = {
            str(name): one_entry(as_outcome(results[name], truth=own), self.place)
            for name in self.methods
            if _only is None or str(name) in _only
        }
        # Each method's failures are among its own numbers, so none counts for the others.
        return {"method": found, "status": np.int32(0)}

    def numbers(self, key: Array, _biases: Any = None, **scenario: Any) -> dict[str, Any]:
        """Run a replicate, and return the numbers whose moments give the measures."""
        return self._judged(self.outcomes(key, **scenario)["method"], scenario, _biases, axes=0)

    def streamed(self, one: Scenario, count: int | None, biases: Any) -> MonteCarloSummary:
        """Reduce a scenario as it runs; a second pass has the first's ``count`` and ``biases``."""
        if count is not None:
            folder = one.folder and one.folder / f"centred-{count}"
            return drive(one.again(self.numbers, count, _biases=biases), True, folder)
        study = one.study if one.folder is None else one.again(self.numbers, one.study.job.count)
        return drive(study, True, one.folder, self._shortfall if self.mcse else None)

    def stored(self, one: Scenario, count: int | None, biases: Any) -> MonteCarloSummary:
        """Do the same from the outcomes in a checkpoint, which gains those that it lacks."""

        def study_of(names: list[str]) -> Any:
            return one.again(functools.partial(self.outcomes, _only=names), one.study.job.count)

        judged = functools.partial(self._judged, scenario=one.values, biases=biases, axes=1)
        shortfall = self._shortfall if self.mcse and count is None else None
        return drive_parts(one, list(map(str, self.methods)), study_of, judged, count, shortfall)

    def truth_in(self, scenario: dict[str, Any]) -> Any:
        """Return the true value of a scenario; 0 stands in where each replicate has its own."""
        if isinstance(self.truth, str):
            return 0.0
        target = self.truth(**scenario) if callable(self.truth) else self.truth
        return (
            jnp.asarray(target)[self.place]
            if self.place is not None and np.ndim(target)
            else target
        )

    def conclude(self, summary: MonteCarloSummary, size: bool = False) -> Performance:
        """Turn a scenario's summary into its measures."""
        parts = "mean", "variance", "count", "failed"
        rows = summary._replace(**{name: getattr(summary, name)["rows"] for name in parts})
        return conclude(rows, list(self.methods), size)

    def _judged(
        self, outcomes: dict[str, Outcome], scenario: dict[str, Any], biases: Any, axes: int
    ) -> dict[str, Any]:
        found = [outcomes[str(name)] for name in self.methods]
        targets = as_targets(found, self.truth_in(scenario), self.level, self.null, axes)
        place = baseline_place(self.methods, self.baseline)
        rows = contributions(found, *targets, biases, baseline=place, relative=self.relative)
        return {"rows": rows, "status": np.zeros(found[0].main.shape[:axes], np.int32)[()]}

    def _shortfall(self, summary: MonteCarloSummary) -> float:
        # Where the null is true, a target for the size is one for the power.
        return of_measures(
            self.conclude(summary, "size" in (self.mcse or ())), self.mcse, int(summary.replicates)
        )
