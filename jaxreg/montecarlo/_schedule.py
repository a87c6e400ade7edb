"""The order of a grid's work: which scenarios share their kernels, and what compiles meanwhile."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

from jaxreg._core.memory import SMALL
from jaxreg._core.padding import as_one_size
from jaxreg.montecarlo._job import Job
from jaxreg.montecarlo._plan import Options
from jaxreg.montecarlo._stages import cut

_AHEAD, _MOST_PADDED = 8, 256


def schedule(
    trace: Callable[[dict], Job], scenarios: list[dict[str, Any]], options: Options, share: bool
) -> Iterator[list[Job]]:
    """Yield for each scenario the jobs to run in turn; the last gives the function's outputs."""
    sizes = _shared_sizes(trace, scenarios) if share else set()
    return _compiled_ahead(_chain(trace, scenario, sizes, options) for scenario in scenarios)


def _shared_sizes(trace: Callable[[dict], Job], scenarios: list[dict[str, Any]]) -> set[int]:
    """Return the levels of an axis that counts rows, if padding lets them share their kernels."""
    for name in scenarios[0]:
        values = [scenario[name] for scenario in scenarios]
        if not all(type(n) is int and n <= _MOST_PADDED for n in values) or len(set(values)) < 2:
            continue
        sizes = set(values)
        with as_one_size(sizes):
            large, small = (trace(scenarios[0] | {name: n}) for n in (max(sizes), min(sizes)))
        first = cut(large)
        if first and first.pay(large, len(values) // len(sizes)) and (second := cut(small)):
            if first.kernels is second.kernels:
                return sizes
    return set()


def _chain(
    trace: Callable[[dict], Job], scenario: dict[str, Any], sizes: set[int], options: Options
) -> list[Job]:
    with as_one_size(sizes):
        job = trace(scenario)
    stages = cut(job) if sizes else None
    return stages.chain(job, options) if stages and stages.pay(job, 1) else [job]


def _compiled_ahead(chains: Iterator[list[Job]]) -> Iterator[list[Job]]:
    """Yield each chain once the next few, as far as memory allows, have begun to compile."""
    waiting: collections.deque[list[Job]] = collections.deque()
    for chain in chains:
        for job in chain:
            job.blocks.lowered.start()
        waiting.append(chain)
        while len(waiting) > _AHEAD or sum(map(_held, waiting)) > SMALL:
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()


def _held(chain: list[Job]) -> int:
    arrays = [x for job in chain for x in (*job.mapped, *job.shared, *job.blocks.prepared)]
    return sum(getattr(x, "nbytes", 0) for x in arrays)
