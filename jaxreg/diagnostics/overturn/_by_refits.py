"""The search for any fit: first-order effects rank the units, and true refits choose among them.

The ranking is that of Broderick, Giordano and Meager (2020), made anew after every step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Indices, Mask, Scalar, Status, Vector, has
from jaxreg._inputs import clean
from jaxreg._model import LinearFit
from jaxreg._model.estimable import is_determined
from jaxreg._model.sandwich import with_same_covariance
from jaxreg._numerics import loops, nan_unless
from jaxreg._numerics.branching import only_if
from jaxreg.diagnostics.overturn._centred import design_of, has_design
from jaxreg.diagnostics.overturn._goal import (
    Found,
    Goal,
    Ranking,
    by_unit,
    is_ratio,
    needed,
    reading,
    rows_of,
)
from jaxreg.diagnostics.overturn._gross import gross_groups
from jaxreg.linalg.internal import refactorized
from jaxreg.linear import OLSFit

_SHORTLIST = 8
_SINGLE_STEPS = 32
"""While more units than this seem needed, they leave in batches."""
_RETURNS = 64
"""The most units of a set whose return is tried."""
_SURPLUSES = 2, 4, 8
"""How many units too many leave in each attempt to shorten a set."""


def refitted(fit: Any, column: Scalar, kept: Mask, most: int = 0) -> tuple[Any, Scalar]:
    """Return the fit to the ``kept`` rows, and whether it still determines the coefficient.

    ``most``, if it is known, bounds the number of the other rows.
    """
    w = jnp.where(kept, fit.weights, 0)
    refit = (
        fit.without_rows(~kept, most or len(w)) if isinstance(fit, OLSFit) else fit.fit_to(fit.y, w)
    )
    lost = fit.is_lost_in(refit)
    if isinstance(fit, LinearFit) and len(fit.coef) < len(w):
        # Other coefficients may go, as when a cluster takes its own dummy with it.
        def own_is_lost() -> Scalar:
            (X,), left, _ = lax.stop_gradient(clean(w, refit.design_columns()))
            basis = refactorized(X, left, fit.intercept)
            return (
                ~is_determined(basis, X, left, fit.aliased_coef(), column)
                | refit.aliased_coef()[column]
            )

        lost = only_if(
            jnp.sum(refit.aliased_coef()) > jnp.sum(fit.aliased_coef()), own_is_lost, lost
        )
    sound = ~lost & ~has(refit.status, Status.NOT_CONVERGED | Status.INVALID_INPUT)
    return with_same_covariance(refit, fit), sound & ~_separates(fit, refit)


def _separates(fit: Any, refit: Any) -> Scalar:
    """Tell whether a refit predicts rows perfectly that the fit does not."""
    already = has(fit.status, Status.SEPARATED)
    return has(refit.status, Status.SEPARATED) & (~already | fit.is_lost_in(refit))


def judge(fit: Any, column: Scalar, goal: Goal) -> Callable[[Mask], tuple]:
    """Return the function that gives the estimate, the half-width and the margin for any rows.

    Its last result tells whether those rows are separated, which makes the margin infinite.
    """
    if has_design(fit, goal):
        design = design_of(fit, column, inference=goal.change != "sign")
        return lambda kept: (*design.judge(goal, kept & design.used), jnp.bool_(False))

    def by_refit(kept: Mask) -> tuple:
        refit, sound = refitted(fit, column, kept)
        estimate, stderr, df = reading(refit, column)
        estimate, half = nan_unless(sound, estimate), goal.half_width(stderr, df)
        return estimate, half, goal.margin(estimate, half), _separates(fit, refit)

    return by_refit


def _effects(
    fit: Any, column: Scalar, goal: Goal, ranking: Ranking, kept: Mask
) -> tuple[Vector, Any]:
    """Return how much each row's removal would lower the score, and the present margin."""

    def score(w: Vector) -> tuple[Scalar, tuple]:
        refit = (fit.fit_to if goal.quantiles is None else fit.refitted)(fit.y, w)
        (estimate, stderr, df), step = reading(refit, column), lax.stop_gradient(refit).one_step()
        half = goal.half_width(stderr, lax.stop_gradient(df))
        margin, local = goal.margin(estimate, half), ranking.near(estimate, half)
        # For a robust fit, one step is much nearer to deletion than the derivative in a weight.
        if step is None:
            return local.score(estimate, half), (0, margin)
        return local.half * half, (local.estimate * step.dfbeta[:, column], margin)

    w = jnp.where(kept, fit.weights, 0)
    slopes, (stepped, margin) = jax.grad(score, has_aux=True)(w)
    return jnp.nan_to_num(w * slopes) + jnp.nan_to_num(stepped * (w > 0)), margin


class _State(NamedTuple):
    """Where a search among units stands.

    Attributes:
        steps: when each unit left, as in ``Found``.
        met: whether the goal has been met, after which units are tried for return.
        skipped: how many of the best-ranked units have been tried in vain since the last move.
        separating: the smallest set so far without which the data are separated.
    """

    steps: Indices
    met: Scalar
    skipped: Scalar
    best: Found
    separating: Found
    done: Scalar


def search_units(
    fit: Any, column: Scalar, goal: Goal, clusters: Any, best: Found
) -> tuple[Found, Found]:
    """Return a set with fewer rows or clusters than ``best``, or else that.

    The second result is the same for the sets that were found to separate the data.
    """
    present = by_unit((fit.weights > 0).astype(jnp.int32), clusters) > 0
    evaluate, units = judge(fit, column, goal), jnp.arange(len(present), dtype=jnp.int32)
    slots = jnp.arange(min(_SHORTLIST, len(units)), dtype=jnp.int32)
    gross = jnp.zeros_like(present)
    if isinstance(fit, LinearFit):
        (X, y), w, _ = clean(fit.weights, fit.X, fit.y)
        groups = gross_groups(jnp.concatenate([X.T, y[None]]), w > 0)
        gross = by_unit(jnp.sum(groups, axis=0, dtype=jnp.int32), clusters) > 0

    def attempt(sets: tuple[Found, Found], way: tuple[Ranking, Scalar]) -> tuple[tuple, None]:
        (best, separating), (ranking, applies) = sets, way

        def step(state: _State) -> _State:
            gone, count = state.steps > 0, jnp.sum(state.steps > 0, dtype=jnp.int32)
            effects, margin = _effects(fit, column, goal, ranking, rows_of(~gone, clusters))
            # Once the goal is met, the candidates are the units that left, latest first.
            movable = jnp.where(state.met, gone, present & ~gone)
            gains = jnp.where(
                state.met, state.steps.astype(margin.dtype), by_unit(effects, clusters)
            )
            ranks, wanted = needed(
                jnp.where(movable, gains, -jnp.inf), margin, state.best.size - 1 - count
            )
            # A derivative does not see what gross rows hide, so the first step tries them too.
            at_once = (count + state.skipped == 0) & jnp.any(gross)
            at_once &= jnp.sum(gross, dtype=jnp.int32) < state.best.size
            batches = ~state.met & (wanted > _SINGLE_STEPS) & (state.skipped == 0) & ~at_once

            def trial(slot: Scalar) -> tuple[Mask, Scalar, Scalar, Scalar]:
                moved = jnp.where(
                    batches, ranks <= wanted >> (2 + slot), ranks == slot + state.skipped
                )
                moved = jnp.where(at_once & (slot == slots[-1]), gross, moved) & movable
                estimate, half, margin, separates = evaluate(rows_of(gone == moved, clusters))
                margin = jnp.where(jnp.any(moved), margin, jnp.inf)
                return moved, margin, ranking.score(estimate, half), separates

            moved, margins, scores, separates = lax.map(trial, slots)
            tried = gone[None] != moved
            sizes = jnp.where(separates, jnp.sum(tried, axis=1, dtype=jnp.int32), len(units) + 1)
            least = Found(tried[jnp.argmin(sizes)].astype(jnp.int32), jnp.min(sizes))
            separating = state.separating.unless(least.size < state.separating.size, least)
            meets = margins < 0
            # The largest batch that falls short, or else the best single unit.
            scores = jnp.where(batches, slots.astype(scores.dtype), scores)
            scores = jnp.where(jnp.isinf(margins) | meets, jnp.inf, scores)
            finishing = jnp.any(meets) & (~batches | jnp.all(jnp.isinf(scores)))
            place = jnp.where(
                finishing,
                jnp.where(batches, jnp.argmax(meets * (1 + slots)), jnp.argmin(margins)),
                jnp.argmin(scores),
            )
            taken = finishing | (~state.met & jnp.isfinite(scores[place]))
            times = jnp.where(gone, 0, jnp.max(state.steps) + 1 + ranks)
            steps = jnp.where(taken & moved[place], times, state.steps)
            count, met = jnp.sum(steps > 0, dtype=jnp.int32), state.met | finishing
            best = state.best.unless(finishing & (count < state.best.size), Found(steps, count))
            skipped = jnp.where(taken, 0, state.skipped + len(slots))
            spent = skipped >= jnp.minimum(jnp.sum(movable, dtype=jnp.int32), _RETURNS)
            done = spent | jnp.where(met, count <= 1, count >= best.size - 1)
            return _State(steps, met, skipped, best, separating, done)

        start = _State(
            steps=jnp.zeros_like(units),
            met=jnp.bool_(False),
            skipped=jnp.int32(0),
            best=best,
            separating=separating,
            done=~applies | (best.size <= 1),
        )
        end = loops.while_loop(lambda state: ~state.done, step, start)
        return (end.best, end.separating), None

    ways = goal.attempts(emphases=(1,), ratio=is_ratio(fit))
    found, separating = loops.scan(attempt, (best, best), ways)[0]
    return _shortened(fit, column, goal, clusters, found) if is_ratio(fit) else found, separating


def _shortened(fit: Any, column: Scalar, goal: Goal, clusters: Any, best: Found) -> Found:
    """Drop a few units too many by their t, and bring back all that the goal can spare."""
    present = by_unit((fit.weights > 0).astype(jnp.int32), clusters) > 0
    evaluate, side = judge(fit, column, goal), goal.sign
    if goal.change == "significance":
        gained = -jnp.sign(evaluate(rows_of(best.steps == 0, clusters))[0])
        side = jnp.where(goal.width > 0, gained, side)
    ranking = Ranking(side, jnp.zeros_like(side), jnp.bool_(True))

    def move(state: Any) -> tuple[Indices, Scalar, Found, Scalar]:
        gone, dropping = state.steps > 0, state.surplus > 0
        movable = jnp.where(dropping, present & ~gone, gone)
        effects = _effects(fit, column, goal, ranking, rows_of(~gone, clusters))[0]
        order = jnp.argsort(jnp.where(movable, -by_unit(effects, clusters), jnp.inf))
        units = jnp.arange(len(gone))

        def trial(slot: Scalar, chosen: tuple[Scalar, Mask]) -> tuple[Scalar, Mask]:
            moved = units == order[slot]
            estimate, half, margin, _ = evaluate(rows_of(gone == moved, clusters))
            score = ranking.score(estimate, half)
            better = (margin < 0) & (score < chosen[0])
            return jnp.where(better, score, chosen[0]), jnp.where(better, moved, chosen[1])

        tried = jnp.minimum(
            jnp.sum(movable, dtype=jnp.int32), jnp.where(dropping, _SHORTLIST, _RETURNS)
        )
        moved = loops.fori_loop(
            0, tried, trial, (jnp.full_like(side, jnp.inf), jnp.zeros_like(gone))
        )[1]
        steps = jnp.where(moved, dropping * (jnp.max(state.steps) + 1), state.steps)
        count = jnp.sum(steps > 0, dtype=jnp.int32)
        shorter = state.best.unless(count < state.best.size, Found(steps, count))
        return steps, state.surplus - 1, shorter, dropping | jnp.any(moved)

    def attempt(best: Found, surplus: Scalar) -> tuple[Found, None]:
        going = jnp.any(best.steps > 0) & (best.size > 1) & (best.size + surplus <= _RETURNS)
        start = {"steps": best.steps, "surplus": surplus, "best": best, "going": going}
        return loops.iterate(lambda state: state.going, move, **start).best, None

    return loops.scan(attempt, best, jnp.array(_SURPLUSES, jnp.int32))[0]
