"""The sample size that gives a chosen power."""

import math
import os
import pathlib
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxreg._base import Array, Result, is_eager
from jaxreg._base.status import warn
from jaxreg._inputs import as_count, as_setting
from jaxreg.montecarlo.engine._job import as_options
from jaxreg.montecarlo.engine._summary import is_status, leaf_names
from jaxreg.montecarlo.studies._precision import fewest_usable
from jaxreg.montecarlo.studies._simulate import run_study


class SampleSize(Result):
    """The result of ``sample_size``.

    Attributes:
        n: the least size tried that reached the power; -1 if even the largest did not.
        power, mcse: the simulated power there, and its Monte Carlo error.
        sizes, powers: every size that was tried, in order, and its power. That is NaN where only
            a handful of replicates did not fail, and the size does not count as reaching the goal.
        failed, failures: the replicates that failed and were left out at ``n``, and at each size.

    >>> def reject(key, n):
    ...     return n + jax.random.uniform(key) >= 7
    >>> found = jaxreg.sample_size(reject, jax.random.key(0), low=5, replicates=2)
    >>> print(found.n, found.power)
    7 1.0
    """

    n: int
    power: float
    mcse: float
    sizes: np.ndarray
    powers: np.ndarray
    failed: int
    failures: np.ndarray


class _Trial(NamedTuple):
    power: float
    mcse: float
    failed: int


def sample_size(
    fn: Callable[..., Any],
    key: Array,
    power: float = 0.8,
    *,
    low: int = 10,
    high: int = 100_000,
    replicates: int = 4000,
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> SampleSize:
    """Find the least n, to within 1 %, at which ``fn(key, n=n)`` rejects with chance ``power``.

    Each size is a study of its own, so the search takes few: it interpolates the normal quantile of
    the power in ``sqrt(n)``, in which a z test is linear (Cohen, 1988).

    Args:
        fn: draws n rows and returns whether the test rejects, alone or beside a ``status``.
        key: the study's random key.
        power: the chance to reach.
        low, high: the sizes between which to search.
        replicates: how many to run at each size.
        chunk_size, max_memory, mesh, progress, checkpoint: as for ``simulate``.

    >>> def reject(key, n):
    ...     return jax.random.normal(key) + 0.5 * n**0.5 > 1.96
    >>> 30 <= jaxreg.sample_size(reject, jax.random.key(0)).n <= 33
    True
    """
    if not is_eager():
        raise ValueError("sample_size chooses shapes, so it cannot be traced.")
    options = as_options(chunk_size, max_memory, mesh, progress)
    goal = float(as_setting("power", power, float, above=0, below=1))
    low = as_count("low", low)
    high, tried = as_count("high", high, low), dict[int, _Trial]()

    def reaches(n: int) -> bool:
        folder = None if checkpoint is None else pathlib.Path(checkpoint) / f"n={n}"
        study = run_study(
            fn, key, replicates, {"n": n}, reduce=True, options=options, checkpoint=folder
        )
        parts = map(jax.tree.leaves, (study.mean, study.stderr, study.failed))
        leaves = zip(leaf_names(study.mean), *parts, strict=True)
        rates = [trial for name, *trial in leaves if not is_status(name)]
        if len(rates) != 1 or np.ndim(rates[0][0]) or rates[0][0] < 0 or rates[0][0] > 1:
            raise ValueError("fn must return one True or False, alone or beside a status.")
        rate, error, failed = rates[0]
        if replicates - failed < fewest_usable(replicates):
            rate = error = math.nan
        tried[n] = _Trial(float(rate), float(error), int(failed))
        return tried[n].power >= goal

    def crossing(a: int, b: int) -> float:
        edge = 0.5 / replicates
        za, zb, z = (
            NormalDist().inv_cdf(min(max(p, edge), 1 - edge))
            for p in np.nan_to_num([tried[a].power, tried[b].power, goal])
        )
        share = (z - za) / (zb - za) if zb > za else math.inf
        return (a**0.5 + share * (b**0.5 - a**0.5)) ** 2 if a < b else 0

    below, above = low, low
    while not (found := reaches(above)) and above < high:
        below, above = (
            above,
            min(int(np.clip(1.1 * crossing(below, above), 2 * above, 8 * above)), high),
        )
    while found and above - below > max(1, above // 100):
        margin = max((above - below) // 8, 1)
        n = int(np.clip(np.round(crossing(below, above)), below + margin, above - margin))
        below, above = (below, n) if reaches(n) else (n, above)
    if not found and not math.isnan(tried[high].power):
        warn(f"The power is only {tried[high].power:.3f} at n = {high}; raise high.", UserWarning)
    # These two sizes decide the answer.
    if counts := [
        f"{tried[n].failed} at n = {n}" for n in sorted({below, above}) if tried[n].failed
    ]:
        warn(
            f"Of {replicates} replicates, {' and '.join(counts)} failed. The power is that of the "
            "others, and NaN if they are a handful; to count a failure as no rejection, return "
            "False for it and a status of 0.",
            UserWarning,
        )
    sizes = sorted(tried)
    return SampleSize(
        n=above if found else -1,
        **tried[above]._asdict(),
        sizes=np.array(sizes),
        powers=np.array([tried[n].power for n in sizes]),
        failures=np.array([tried[n].failed for n in sizes]),
    )
