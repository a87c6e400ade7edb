"""The random-start search that the high-breakdown estimators share.

Candidates lie side by side on the last axis, so a step over all of them is a few matrix
products. Many starts are screened with approximate order statistics, on a sample of the rows
if there are many; the best few are then followed to convergence, exactly and on all rows.
Nothing here has a derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._core import (
    Array,
    Indices,
    Mask,
    Matrix,
    Scalar,
    Vector,
    loops,
)
from jaxreg._core.lanes import in_chunks
from jaxreg._core.order import to_keys
from jaxreg._core.platform import cpu_or
from jaxreg.robust.breakdown._subsets import present_rows, random_words

Step: TypeAlias = Callable[[Any], tuple[Vector, Any]]
"""Takes candidates to their objectives and to improved candidates."""

SAMPLE_ROWS = 1000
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


def screen(step: Step, candidates: Any, valid: Mask, steps: int, count: int) -> Any:
    """Take ``steps`` steps from every candidate, and return the best ``count`` that differ."""
    unknown = jnp.zeros(len(valid), candidates.dtype)
    objective, candidates = loops.fori_loop(
        0, steps, lambda _, s: step(s[1]), (unknown, candidates)
    )
    return candidates[..., best(objective, valid, count)]


def best(objective: Vector, valid: Mask, count: int, distinct: bool = True) -> Indices:
    """Return the places of the ``count`` least objectives, and then 0 if too few are distinct."""
    count = min(count, len(objective))

    def take(left: Indices, _: None) -> tuple[Indices, Scalar]:
        index, least = jnp.arange(len(left), dtype=jnp.int32), left == jnp.min(left)
        place = jnp.min(jnp.where(least, index, len(left)))
        taken = least if distinct else index == place
        return jnp.where(taken, jnp.iinfo(left.dtype).max, left), place

    def in_turn(values: Vector) -> Indices:
        return loops.scan(take, to_keys(values), length=count)[1]

    def by_sorting(values: Vector) -> Indices:
        values, places = lax.sort_key_val(values, jnp.arange(len(values), dtype=jnp.int32))
        repeated = jnp.pad(values[1:] == values[:-1], (1, 0)) & distinct
        return lax.sort_key_val(repeated, jnp.where(repeated, 0, places))[1][:count]

    return cpu_or(in_turn, by_sorting, jnp.where(valid & ~jnp.isnan(objective), objective, jnp.inf))


def converge(
    step: Callable[[Any, Indices], tuple[Vector, Any]],
    candidates: Any,
    present: Mask,
    h: Scalar,
    max_iter: Scalar,
) -> tuple[Any, Scalar, Scalar]:
    """Step until no candidate improves; return the best, the steps taken, and convergence.

    Better optima often lie a few rows from a good one. So the best is copied, each copy takes
    one step with a slightly different ``h``, and all converge again, for as long as that pays.
    """
    first = jax.tree.leaves(candidates)[0]
    index = jnp.arange(first.shape[-1], dtype=jnp.int32)
    count = jnp.sum(present, dtype=h.dtype)
    nudged = jnp.clip(h + (index + 1) // 2 * (index % 2 * 2 - 1), 1, count)
    few_rows = count <= 2 * SAMPLE_ROWS
    unknown = jnp.full(len(index), jnp.inf, first.dtype)

    def advance(state: tuple) -> tuple:
        candidates, record, champion, nudging, steps, _ = state
        objective, candidates = step(candidates, jnp.where(nudging, nudged, h))
        objective = jnp.where(nudging | jnp.isnan(objective), jnp.inf, objective)
        least, gain = jnp.min(objective), record - objective
        hopeful = (gain > 0) & (few_rows | (objective - least <= _PATIENCE * gain))
        stalled = ~nudging & ~jnp.any(hopeful)
        source = jnp.where(stalled | (steps + 1 >= max_iter), jnp.argmin(objective), index)
        return (
            jax.tree.map(lambda a: a[..., source], candidates),
            jnp.where(stalled, jnp.inf, jnp.minimum(objective, record)),
            jnp.where(stalled, least, champion),
            stalled,
            steps + 1,
            stalled & ~(least + _WORTHWHILE * jnp.abs(least) < champion),
        )

    no = jnp.bool_(False)
    candidates, _, champion, _, steps, done = loops.iterate(
        lambda state: ~state.done & (state.steps < max_iter),
        advance,
        candidates=candidates,
        record=unknown,
        champion=unknown[0],
        nudging=no,
        steps=jnp.int32(0),
        done=no,
    )
    return jax.tree.map(lambda a: a[..., 0], candidates), steps, done | (champion < jnp.inf)
