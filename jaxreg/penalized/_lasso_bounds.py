"""The bounded forms of the elastic net: a search for the penalty that meets the bound."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Scalar, Status, Vector, epsilon, flag
from jaxreg._numerics import divide, loops, safe_sqrt
from jaxreg.penalized._lasso_problem import (
    Point,
    Problem,
    differentiable,
    largest_penalty,
    penalty_term,
)
from jaxreg.penalized._lasso_solver import Limits, Solved, solve
from jaxreg.penalized._shared import Centered

_MAX_PENALTIES = 200
_LEAP = 100
"""Lowering the penalty by no more than this factor keeps each warm start useful."""


class _State(NamedTuple):
    """The last solve, its ``excess`` over the target, the next penalty to try, and the bracket."""

    solved: Solved
    penalty: Scalar
    proposal: Scalar
    low: Scalar
    high: Scalar
    excess: Scalar
    done: Scalar
    tries: Scalar


def solve_bounded(
    data: Centered, problem: Problem, rule: str, bound: Scalar, ratio: Scalar, limits: Limits
) -> tuple[Vector, Scalar, Solved]:
    """Return the differentiable slopes and penalty, and the solver's report."""
    on_norm, largest = rule == "max_l1_norm", largest_penalty(data, ratio)
    target = bound if on_norm else divide(bound**2, jnp.sum(data.w))
    frozen = lax.stop_gradient((target, ratio, largest, limits))
    end, floor = _search(problem, on_norm, *frozen)
    slack = end.penalty <= floor
    binding = ~slack & jnp.any(end.solved.b != 0)

    def pin(point: Point, known: tuple[Scalar, ...]) -> Scalar:
        bound, binding, otherwise = known
        met = penalty_term(point.slopes, point.ratio) - bound if on_norm else point.rss - bound**2
        return jnp.where(binding, met, point.penalty - otherwise)

    known = jnp.where(binding, bound, 0), binding, jnp.where(slack, 0, largest)
    slopes = end.solved.b * problem.unit
    slopes, penalty = differentiable(data, slopes, end.penalty, ratio, pin, known)
    reachable = safe_sqrt(target) + 100 * epsilon(bound) ** 0.75 * jnp.sqrt(problem.total)
    infeasible = (not on_norm) & slack & (safe_sqrt(end.excess + target) > reachable)
    status = flag(~end.done, Status.NOT_CONVERGED) | flag(infeasible, Status.INFEASIBLE)
    return slopes, penalty, end.solved._replace(status=end.solved.status | status)


def _search(
    problem: Problem, on_norm: bool, target: Scalar, ratio: Scalar, largest: Scalar, limits: Limits
) -> tuple[_State, Scalar]:
    """Run Newton's method on the penalty, inside a bracket; it is exact on a LASSO's segment."""
    unit, tol = problem.unit, jnp.maximum(limits.tol, 4 * epsilon(target))
    # Below this penalty no column feels it. With more columns than rows the search ends there,
    # since 0 itself would lose the interpolant of least norm.
    floor = epsilon(target) ** 0.75 * divide(jnp.sqrt(problem.total), jnp.max(unit))
    last = jnp.where(jnp.sum(unit > 0) <= problem.rank, 0, floor)
    empty = (target == 0) if on_norm else (target >= problem.total)

    def step(state: _State) -> _State:
        penalty, spent = state.proposal, state.solved.iterations
        solved = solve(
            problem, penalty, ratio, Limits(limits.max_iter - spent, limits.tol), state.solved.b
        )
        b, l2 = solved.b, problem.penalties(penalty, ratio)[1]
        gradient = unit * (ratio * jnp.sign(b) + (1 - ratio) * unit * b)
        rate = gradient @ problem.newton(b != 0, l2)[0](gradient)
        if on_norm:
            excess = target - penalty_term(b * unit, ratio)
            newton = penalty - divide(excess, rate, jnp.inf)
        else:
            excess = problem.descent(b, l2)[1] - target
            newton = safe_sqrt(penalty**2 - divide(excess, rate, jnp.inf))
        low = jnp.where(excess > 0, state.low, penalty)
        high = jnp.where(excess > 0, penalty, state.high)
        fallback = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / _LEAP)
        proposal = jnp.where((newton > low) & (newton < high), newton, fallback)
        proposal = jnp.maximum(proposal, penalty / _LEAP)
        close = jnp.minimum(jnp.abs(newton - penalty), high - low) <= tol * penalty
        done = close | (jnp.abs(excess) < 4 * tol * target) | (penalty <= floor) | empty
        solved = solved._replace(iterations=spent + solved.iterations)
        proposal = jnp.where(proposal <= floor, last, proposal)
        return _State(solved, penalty, proposal, low, high, excess, done, state.tries + 1)

    zero, count = jnp.zeros_like(target), jnp.int32(0)
    start = _State(
        solved=Solved(jnp.zeros_like(unit), gap=zero, iterations=count, status=count),
        penalty=largest,
        proposal=jnp.where(empty, largest, largest / 2),
        low=zero,
        high=largest,
        excess=zero,
        done=jnp.isnan(target + largest),
        tries=count,
    )

    def running(state: _State) -> Scalar:
        stuck = (state.solved.status & Status.NOT_CONVERGED.value) != 0
        return ~state.done & ~stuck & (state.tries < _MAX_PENALTIES)

    return loops.while_loop(running, step, start), floor
