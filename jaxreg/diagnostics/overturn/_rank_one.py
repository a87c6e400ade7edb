"""The search among the rows of least squares, where one row's removal or return is exact in O(np).

Rows leave greedily (Kuschnig, Zens and Crespo Cuaresma, 2021). A set is then shortened by dropping
some rows too many and bringing as many back, which finds rows that mask each other.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Indices, Mask, Scalar, Vector
from jaxreg._numerics import loops, nan_unless, safe_sqrt
from jaxreg._numerics.branching import only_if
from jaxreg._runtime.platform import materialize
from jaxreg._runtime.tpu import pick
from jaxreg.diagnostics.overturn._goal import Found, Goal, Ranking, needed
from jaxreg.diagnostics.overturn._gross import gross_groups
from jaxreg.diagnostics.overturn._subset import Design, Subset
from jaxreg.linear.internal import least_remainder

_OVERSHOOTS = 1, 2, 4, 16
_SINGLE_STEP_ENTRIES = 2**28
"""Rows leave in batches until single steps would pass over at most this many entries in all."""
_SHORTLIST_ENTRIES = 2**20


def needs_refits(design: Design) -> Scalar:
    """Tell whether there are rows that no update can remove."""
    groups = gross_groups(jnp.concatenate([design.X.T, design.y[None]]), design.used)
    return jnp.any(groups) | jnp.any(design.heavy_rows())


def search_rows(design: Design, goal: Goal, best: Found, most: int, careful: bool) -> Found:
    """Return a set with fewer rows than ``best``, or else that; ``most`` bounds its size.

    Updates cannot remove a heavy row, or the last of a gross group, so refits judge those. The
    search also starts anew without the gross values of X. Both are left out unless ``careful``.
    """
    if not careful:
        return _by_updates(design, design.aim(goal), best, most)
    in_X = gross_groups(design.X.T, design.used)
    gross = jnp.any(in_X, axis=0)
    groups = jnp.concatenate([in_X, gross_groups(design.y[None], design.used), gross[None]])
    best = _by_refits(design, goal, best, groups)

    # The basis does not come to depend on y, so a batch of responses still shares it.
    def start(state: Any) -> tuple[Scalar, Found]:
        gone = gross & (state.round > 0)
        first = _found(gone)
        rest = only_if(state.round > 0, lambda: design.refitted(design.used & ~gone), design)
        bar = state.best.size - first.size
        more = _by_updates(rest, rest.aim(goal), Found(0 * first.steps, bar), most)
        steps = first.steps + jnp.where(more.steps > 0, first.size + more.steps, 0)
        both = Found(steps, first.size + more.size)
        return state.round + 1, state.best.unless(more.size < bar, both)

    rounds = 1 + jnp.any(gross).astype(jnp.int32)
    return loops.iterate(lambda s: s.round < rounds, start, round=jnp.int32(0), best=best).best


def _found(gone: Mask) -> Found:
    return Found(gone * jnp.cumsum(gone, dtype=jnp.int32), jnp.sum(gone, dtype=jnp.int32))


def _by_refits(design: Design, goal: Goal, best: Found, groups: Array) -> Found:
    """Try each of the ``groups`` of rows, and each heavy row."""
    index = jnp.arange(len(design.e), dtype=jnp.int32)

    def attempt(state: Any) -> tuple[Array, Found]:
        place = jnp.argmax(state.left).astype(jnp.int32)
        gone = jnp.where(place < len(groups), groups[place], index == place - len(groups))
        rest, found = design.refitted(design.used & ~gone), _found(gone)
        shorter = (rest.outcome(goal, rest.whole())[2] < 0) & (found.size < state.best.size)
        return state.left.at[place].set(False), state.best.unless(shorter, found)

    left = jnp.concatenate([jnp.any(groups, axis=1), design.heavy_rows()])
    return loops.iterate(lambda state: jnp.any(state.left), attempt, left=left, best=best).best


def _by_updates(design: Design, goal: Goal, best: Found, most: int) -> Found:
    single_steps = min(max(_SINGLE_STEP_ENTRIES // design.basis.size, 8), 1024)

    ways = goal.attempts(emphases=(1, 0))
    batches = np.repeat([False, True][: 1 + (most > single_steps)], len(ways[1]))

    def attempt(best: Found, way: tuple[Ranking, Scalar, Scalar]) -> tuple[Found, None]:
        ranking, applies, in_batches = way
        fit, steps, bar = design.whole(), jnp.zeros_like(best.steps), best.size
        if most > single_steps:
            # Batches miss rows that mask each other, so they serve only if single steps fell short.
            applies &= ~in_batches | (bar > single_steps + 1)
            bar = jnp.where(in_batches, bar, jnp.minimum(bar, single_steps + 1))
            size = jnp.where(applies & in_batches, bar - 1, 0)
            fit, steps = _in_batches(design, goal, ranking, size, single_steps)
        found = _one_by_one(design, goal, ranking, fit, steps, Found(best.steps, bar), applies)
        return best.unless(found.size < bar, found), None

    ways = jax.tree.map(lambda a: jnp.resize(a, batches.shape), ways)
    return loops.scan(attempt, best, (*ways, batches))[0]


def _toggled(design: Design, fit: Subset, row: Scalar, stays: Any = False) -> Subset:
    """Drop a row that is kept, or bring it back."""
    kept, h, r, z = (pick(column, row) for column in (fit.kept, fit.h, fit.r, fit.z))
    leaving = jnp.where(stays, 0, jnp.where(kept, 1, -1)).astype(h.dtype)
    direction, overlap, levels = design.moved(fit, row, leaving)
    gain, r, z = materialize(jnp.stack([leaving / (1 - leaving * h), r, z]))
    return Subset(
        kept=fit.kept ^ ((jnp.arange(len(overlap)) == row) & (leaving != 0)),
        inverse=fit.inverse + gain * jnp.outer(direction, direction),
        r=fit.r + gain * r * overlap,
        z=fit.z + gain * z * overlap,
        h=fit.h + gain * overlap * overlap,
        estimate=fit.estimate - gain * z * r,
        rss=fit.rss - gain * r * r,
        unit_variance=fit.unit_variance + gain * z * z,
        df=fit.df - leaving,
        levels=levels,
    )


def _prospects(design: Design, goal: Goal, fit: Subset, dropping: Any) -> tuple[Vector, Any]:
    """Return the estimate and the half-width after each row's move; NaN where it may not move.

    Under a sandwich the half-width is a first guess. A heavy row stays.
    """
    leaving = jnp.where(dropping, 1, -1).astype(fit.h.dtype)
    one_minus_h = 1 - leaving * fit.h
    spare = one_minus_h - least_remainder(fit.h)
    free = design.used & (fit.kept == dropping) & (spare > 0)
    if design.cov_type is not None:
        free &= spare * fit.rss >= leaving * fit.r**2
    gain, df = nan_unless(free, leaving / one_minus_h), fit.df - leaving
    stderr = None
    if design.cov_type == "classical":
        rss = fit.rss - gain * fit.r**2
        stderr = safe_sqrt((fit.unit_variance + gain * fit.z**2) * rss / df)
    elif design.cov_type is not None:
        terms = design.variance_terms(fit)
        stderr = safe_sqrt(jnp.sum(terms, where=fit.kept) - leaving * terms)
    return fit.estimate - gain * fit.z * fit.r, goal.half_width(stderr, df)


def _score(ranking: Ranking, estimate: Array, half: Any) -> Array:
    score = ranking.score(estimate, half)
    return jnp.where(jnp.isnan(score), jnp.inf, score)


def _best_move(
    design: Design, goal: Goal, ranking: Ranking, fit: Subset, dropping: Scalar
) -> tuple[Scalar, Scalar]:
    """Return the row to move and the margin after it, which is infinite if none may move."""
    estimate, half = _prospects(design, goal, fit, dropping)
    if design.cov_type is None:
        margins = goal.margin(estimate, half)
        least = jnp.min(margins := materialize(margins))
        index = jnp.arange(len(margins), dtype=jnp.int32)
        return jnp.min(jnp.where(margins == least, index, len(index))), least
    rows = jnp.arange(len(estimate))
    if design.cov_type != "classical":
        if (count := max(_SHORTLIST_ENTRIES // design.basis.size, 8)) < len(rows):
            unit = jnp.abs(design.estimate) + goal.slack
            guess = (_score(ranking, estimate, half) / unit).astype(jnp.float32)
            rows = lax.top_k(-guess, count)[1]
        moved = jax.vmap(functools.partial(_toggled, design, fit))(rows)
        estimate, half = estimate[rows], goal.half_width(jax.vmap(design.stderr)(moved), moved.df)
    margins = goal.margin(estimate, half)
    scores = jnp.where(jnp.min(margins) < 0, margins, _score(ranking, estimate, half))
    place = jnp.argmin(scores)
    return rows[place], margins[place]


class _Moves(NamedTuple):
    """Where a search by single moves stands.

    Attributes:
        fit: the fit to the rows that are kept.
        steps, out: when each row left, as in ``Found``, and how many are out.
        time: the number of the last move.
        target: the count to head for; rows leave below it, and return above it.
        tried: how many of the overshoots have failed to shorten ``best``.
    """

    fit: Subset
    steps: Indices
    out: Scalar
    time: Scalar
    target: Scalar
    tried: Scalar
    best: Found
    done: Scalar


def _one_by_one(
    design: Design,
    goal: Goal,
    ranking: Ranking,
    fit: Subset,
    steps: Indices,
    best: Found,
    applies: Scalar,
) -> Found:
    overshoots = jnp.array(_OVERSHOOTS, jnp.int32)

    def move(state: _Moves) -> _Moves:
        dropping = state.out < state.target
        row, margin = _best_move(design, goal, ranking, state.fit, dropping)
        stuck, time = jnp.isinf(margin), state.time + 1
        fit = _toggled(design, state.fit, row, stuck)
        steps = state.steps.at[row].set(jnp.where(stuck, state.steps[row], time * dropping))
        count = state.out + jnp.where(stuck, 0, jnp.where(dropping, 1, -1)).astype(jnp.int32)
        shorter = (margin < 0) & (count < state.best.size)
        best = state.best.unless(shorter, Found(steps, count))
        size, arrived = best.size - 1, stuck | (count == state.target)
        turning = arrived & ~shorter & (count <= size)
        target = jnp.where(shorter | arrived, size, state.target)
        target = jnp.where(turning, size + overshoots[state.tried], target)
        tried = jnp.where(shorter, 0, state.tried + turning)
        done = (size == 0) | (tried > len(overshoots)) | (stuck & ((count < size) | ~dropping))
        return _Moves(fit, steps, count, time, target, tried, best, done)

    start = _Moves(
        fit=fit,
        steps=steps,
        out=jnp.sum(steps > 0, dtype=jnp.int32),
        time=jnp.max(steps),
        target=best.size - 1,
        tried=jnp.int32(0),
        best=best,
        done=~applies | (best.size <= 1),
    )
    return loops.while_loop(lambda state: ~state.done, move, start).best


def _in_batches(
    design: Design, goal: Goal, ranking: Ranking, size: Scalar, single_steps: int
) -> tuple[Subset, Indices]:
    """Drop a third of the rows that still seem needed, again and again, but never enough."""

    def drop(state: Any) -> tuple:
        fit, count = state.fit, jnp.sum(state.steps > 0, dtype=jnp.int32)
        estimate, half, margin = design.outcome(goal, fit)
        now = _score(ranking, estimate, half)
        gains = now - _score(ranking, *_prospects(design, goal, fit, dropping=True))
        ranks, wanted = needed(gains, margin, size - count)
        batch = jnp.minimum(wanted, state.most)
        leaving = (ranks < batch // 3) & (gains > -jnp.inf)
        trial, clear = design.fit(fit.kept & ~leaving)
        after = design.outcome(goal, trial)[2]
        taken = (batch > single_steps) & (after >= 0) & (after < jnp.inf) & (trial.df > 1)
        taken &= clear & jnp.any(leaving)
        return (
            jax.tree.map(functools.partial(jnp.where, taken), trial, fit),
            jnp.where(taken & leaving, count + 1 + ranks, state.steps),
            jnp.where(taken, batch, batch // 2),
        )

    end = loops.iterate(
        lambda state: state.most > single_steps,
        drop,
        fit=design.whole(),
        steps=jnp.zeros(len(design.e), jnp.int32),
        most=size,
    )
    return end.fit, end.steps
