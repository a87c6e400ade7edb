"""The random-start search that the high-breakdown estimators share.

Candidates lie side by side on the last axis, so a step over all of them is a few matrix
products. Many starts are screened with approximate order statistics, on a sample of the rows
if there are many; the best few are then followed to convergence, exactly and on all rows.
Nothing here has a derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Indices, Mask, Matrix, Scalar, Vector
from jaxreg._numerics import first_least, loops, tie_margin
from jaxreg._numerics.lanes import in_chunks
from jaxreg._numerics.sums import fold, padded
from jaxreg.robust.breakdown._subsets import present_rows, random_words

Step: TypeAlias = Callable[[Any], tuple[Vector, Any]]
"""Takes candidates to their objectives and to improved candidates."""

SAMPLE_ROWS = 1000
_SCREENING_STEPS = 2
"""After this many steps good starts stand out (Rousseeuw and Van Driessen, 1999)."""
_WORTHWHILE = 1e-4
"""The relative gain for which another round of nudges is tried."""
_PATIENCE = 10
"""Among many rows, a candidate more steps than this behind the best is not waited for."""


def run_search(search: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call ``search`` on constants; under ``vmap`` on a CPU, on one data set at a time.

    One search already fills the vector lanes and the cache, and alone it can stop early.
    An accelerator wants the whole batch at once.
    """
    return in_chunks(functools.partial(search, **options), 1)(*lax.stop_gradient(args))


def bounded(table: Matrix) -> Matrix:
    """Pull in entries whose products would overflow, and so spoil sums that give them weight 0."""
    limit = float(jnp.finfo(table.dtype).max) ** 0.5 / 1e5
    return jnp.clip(table, -limit, limit)


def sample_rows(key: Array, table: Matrix, present: Mask, h: Scalar) -> tuple[Matrix, Mask, Scalar]:
    """Return the rows for screening, one from each of equal strata, and ``h`` in proportion."""
    size = max(SAMPLE_ROWS, 20 * table.shape[1])
    if len(table) <= size:
        return table, present, h
    count = jnp.sum(present, dtype=jnp.int32)
    span, index = jnp.maximum(count, size), jnp.arange(size + 1, dtype=jnp.int32)
    edges = index * (span // size) + index * (span % size) // size
    words = random_words(jax.random.fold_in(key, 1), size)
    ranks = edges[:-1] + (words % jnp.diff(edges).astype(jnp.uint32)).astype(jnp.int32)
    share = jnp.ceil(h.astype(jnp.float32) * (size / span.astype(jnp.float32)))
    h = jnp.where(count > size, jnp.minimum(share.astype(jnp.int32), size), h)
    return table[present_rows(present)[ranks]], ranks < count, h


def finalist_count(table: Matrix, usual: int) -> int:
    """Return how many starts to follow; on many rows they differ less, and each costs more."""
    return usual if len(table) <= 5 * SAMPLE_ROWS else max(usual // 8, 3)


def screen(
    step: Step,
    candidates: Any,
    valid: Mask,
    *,
    count: int,
    steps: int = _SCREENING_STEPS,
    unit: float = 0,
) -> Any:
    """Take ``steps`` steps from every candidate, and return the best ``count`` that differ."""
    unknown = jnp.zeros(len(valid), jax.tree.leaves(candidates)[0].dtype)
    objective, candidates = loops.fori_loop(
        0, steps, lambda _, state: step(state[1]), (unknown, candidates)
    )
    return _select(candidates, best(objective, valid, count, unit=unit))


def _select(candidates: Any, places: Any) -> Any:
    return jax.tree.map(lambda a: a[..., places], candidates)


def best(
    objective: Vector, valid: Mask, count: int, *, distinct: bool = True, unit: float = 0
) -> Indices:
    """Return the places of the ``count`` least objectives, and then 0 if too few are distinct.

    Among objectives that tie, in the sense of ``tie_margin`` with this ``unit``, the first leads.
    """
    index = jnp.arange(len(objective), dtype=jnp.int32)

    def take(left: Vector, _: None) -> tuple[Vector, Scalar]:
        least = jnp.min(fold(jnp.minimum, padded(left, jnp.inf)))
        tied = left <= least + tie_margin(least, unit)
        place = jnp.min(jnp.where(tied, index, len(left)))
        return jnp.where(tied if distinct else index == place, jnp.inf, left), place

    values = jnp.where(valid & ~jnp.isnan(objective), objective, jnp.inf)
    return loops.scan(take, values, length=min(count, len(objective)))[1]


class _Round(NamedTuple):
    """The state of ``converge``.

    Attributes:
        record: each candidate's least objective since the last nudge.
        champion: the least objective at which all candidates last stalled.
        nudging: whether the next step is the one with other values of ``h``.
    """

    candidates: Any
    record: Vector
    champion: Scalar
    nudging: Scalar
    steps: Scalar
    done: Scalar


def converge(
    step: Callable[[Any, Indices], tuple[Vector, Any]],
    candidates: Any,
    present: Mask,
    h: Scalar,
    max_iter: Scalar,
    unit: float = 0,
) -> tuple[Any, Scalar, Scalar]:
    """Step until no candidate improves; return the best, the steps taken, and convergence.

    Better optima often lie a few rows from a good one. So the best is copied, each copy takes
    one step with a slightly different ``h``, and all converge again, for as long as that pays.
    """
    first = jax.tree.leaves(candidates)[0]
    index = jnp.arange(first.shape[-1], dtype=jnp.int32)
    count = jnp.sum(present, dtype=h.dtype)
    # The copies take h, h + 1, h - 1, h + 2 and so on.
    nudged = jnp.clip(h + (index + 1) // 2 * (index % 2 * 2 - 1), 1, count)
    few_rows = count <= 2 * SAMPLE_ROWS
    unknown = jnp.full(len(index), jnp.inf, first.dtype)

    def advance(state: _Round) -> _Round:
        objective, candidates = step(state.candidates, jnp.where(state.nudging, nudged, h))
        objective = jnp.where(state.nudging | jnp.isnan(objective), jnp.inf, objective)
        least, gain = jnp.min(objective), state.record - objective
        hopeful = gain > tie_margin(objective, unit)
        hopeful &= few_rows | (objective - least <= _PATIENCE * gain)
        stalled = ~state.nudging & ~jnp.any(hopeful)
        copy_best = stalled | (state.steps + 1 >= max_iter)
        return _Round(
            candidates=_select(
                candidates, jnp.where(copy_best, first_least(objective, unit), index)
            ),
            record=jnp.where(stalled, jnp.inf, jnp.minimum(objective, state.record)),
            champion=jnp.where(stalled, least, state.champion),
            nudging=stalled,
            steps=state.steps + 1,
            done=stalled & ~(least + _WORTHWHILE * jnp.abs(least) < state.champion),
        )

    no = jnp.bool_(False)
    start = _Round(
        candidates, record=unknown, champion=unknown[0], nudging=no, steps=jnp.int32(0), done=no
    )
    end = loops.while_loop(lambda state: ~state.done & (state.steps < max_iter), advance, start)
    return _select(end.candidates, 0), end.steps, end.done | (end.champion < jnp.inf)
