"""When a study has run long enough."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxreg._core import as_setting
from jaxreg.montecarlo._summary import MonteCarloSummary, is_status, leaf_names

Shortfall: TypeAlias = Callable[[MonteCarloSummary], float]
"""Returns the largest ratio of a Monte Carlo error to its target."""

FIRST_LOOK = 256


def of_means(mcse: Any) -> Shortfall | None:
    """Hold the means of a study's outputs to a target, or to a dict of targets by name."""
    if mcse is None:
        return None

    def shortfall(summary: MonteCarloSummary) -> float:
        leaves = zip(*map(jax.tree.leaves, (summary.mean, summary.stderr)), strict=True)
        named = dict(zip(leaf_names(summary.mean), leaves, strict=True))
        named = {name: pair for name, pair in named.items() if not is_status(name)}
        return largest_ratio(named, mcse, int(summary.replicates))

    return shortfall


def largest_ratio(named: Mapping[str, tuple[Any, Any]], mcse: Any, replicates: int) -> float:
    """Compare ``(value, error)`` pairs with their targets; a name covers all that lies under it."""
    ratios = [0.0]
    for wanted, target in mcse.items() if isinstance(mcse, Mapping) else [(None, mcse)]:
        target = as_setting("mcse", target, float, above=0)
        chosen = [name for name in named if wanted is None or f"{name}.".startswith(f"{wanted}.")]
        if not chosen:
            raise ValueError(f"mcse names {wanted!r}, which is not among {', '.join(named)}.")
        for value, error in map(named.__getitem__, chosen):
            # An event that has not yet happened may still have a chance of 3 / replicates.
            unseen = (error == 0) & np.isin(value, (0, 1))
            error = np.where(unseen, 3**0.5 / replicates, error)
            ratios.append(np.max(np.nan_to_num(error / target, nan=np.inf), initial=0))
    return float(max(ratios))


def next_look(done: int, ratio: float, most: int) -> int:
    """Return the replicates after which to look again; it does not depend on the machine."""
    wanted = done * min(max(ratio * ratio, 1.1), 4)
    return min(64 * math.ceil(wanted / 64), most)
