"""When a study has run long enough."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxreg._base.status import warn
from jaxreg._inputs import as_setting
from jaxreg.montecarlo.engine._summary import MonteCarloSummary, is_status, leaf_names
from jaxreg.montecarlo.studies._performance import Performance

Shortfall: TypeAlias = Callable[[MonteCarloSummary], float]
"""Returns the largest ratio of a Monte Carlo error to its target."""

FIRST_LOOK = 256


def of_means(mcse: Any) -> Shortfall | None:
    """Hold the means of a study's outputs to a target, or to a dict of targets by name."""
    if mcse is None:
        return None

    def shortfall(summary: MonteCarloSummary) -> float:
        parts = summary.mean, summary.stderr, summary.count
        leaves = zip(*map(jax.tree.leaves, parts), strict=True)
        named = dict(zip(leaf_names(summary.mean), leaves, strict=True))
        named = {name: one for name, one in named.items() if not is_status(name)}
        return _largest_ratio(named, mcse, int(summary.replicates))

    return shortfall


def of_measures(result: Performance, mcse: Any, replicates: int) -> float:
    """Return the shortfall of a performance by method, for targets by measure."""
    named = {
        f"{measure}.{method}": (value, result.mcse[measure][method], result.used[measure][method])
        for measure, values in result.value.items()
        for method, value in values.items()
    }
    return _largest_ratio(named, mcse, replicates)


def fewest_usable(replicates: int) -> float:
    """Return how many replicates must survive for their own Monte Carlo error to be believed."""
    return min(replicates, FIRST_LOOK) / 2


def _largest_ratio(named: Mapping[str, tuple], mcse: Any, replicates: int) -> float:
    """Compare each ``(value, error, count)`` with its target; a name covers all under it."""
    ratios = [0.0]
    for wanted, target in mcse.items() if isinstance(mcse, Mapping) else [(None, mcse)]:
        target = as_setting("mcse", target, float, above=0)
        chosen = [name for name in named if wanted is None or f"{name}.".startswith(f"{wanted}.")]
        if not chosen:
            raise ValueError(f"mcse names {wanted!r}, which is not among {', '.join(named)}.")
        for value, error, count in map(named.__getitem__, chosen):
            # An event that has not yet happened may still have a chance of 3 / count.
            unseen, count = (error == 0) & np.isin(value, (0, 1)), np.maximum(count, 1)
            ratio = np.nan_to_num(np.where(unseen, 3**0.5 / count, error) / target, nan=np.inf)
            scarcity = np.sqrt(fewest_usable(replicates) / count)
            ratios.append(np.max(np.maximum(ratio, scarcity), initial=0))
    return float(max(ratios))


def warn_if_short(done: int, ratio: float) -> None:
    """Say so if a study has used up its replicates before it reached its target."""
    if ratio > 1:
        message = f"After all {done:,} replicates a Monte Carlo error is {ratio:.3g} times mcse"
        warn(f"{message}; raise replicates.", UserWarning)


def next_look(done: int, ratio: float, most: int) -> int:
    """Return the replicates after which to look again; it does not depend on the machine."""
    wanted = done * min(max(ratio * ratio, 1.1), 4)
    return min(64 * math.ceil(wanted / 64), most)
