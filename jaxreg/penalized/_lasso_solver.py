"""The elastic-net solver: accelerated proximal gradient, then an active-set method if needed.

Gradient steps are cheap and settle a well-conditioned problem. What they leave, because columns
are strongly correlated or outnumber the rows, Newton steps on the nonzero coefficients finish.
Both stop on the duality gap. On wide data both work on a few columns at a time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Scalar, Status, Vector, epsilon, flag
from jaxreg._numerics import divide, loops
from jaxreg._numerics.branching import only_if
from jaxreg._runtime import kernel
from jaxreg.penalized._lasso_problem import Problem, foremost, is_wide, take

_BLOCK = 8
"""Gradient steps between two evaluations of the gap."""
_GRADIENT_STEPS = 320
_SETS = 12
_REFINEMENTS = 8

_CROWDED = 0.9
"""A working set whose columns are in the fit beyond this share has no room for new ones."""
_STRIDES = (1, 1.5, 3, 10, 100, 1e4)
"""The multiples, tried in a line search, of the step at which the first coefficient reaches 0."""


class Limits(NamedTuple):
    """When the solver stops: after so many steps, or at this duality gap."""

    max_iter: Scalar
    tol: Scalar


class Solved(NamedTuple):
    """Coefficients in the problem's units, and their duality gap over the objective."""

    b: Vector
    gap: Scalar
    iterations: Scalar
    status: Scalar


class State(NamedTuple):
    """Where the solver stands."""

    b: Vector
    entering: Vector
    """Signs of columns that are still 0 but on trial."""
    settled: Scalar
    """Whether the last step reached the minimum for its signs."""
    gap: Scalar
    refinements: Scalar
    doubtful: Scalar
    done: Scalar
    iterations: Scalar


def solve(
    problem: Problem, penalty: Scalar, ratio: Scalar, limits: Limits, start: Vector | None = None
) -> Solved:
    """Solve from ``start``, or from 0. Nothing here has a derivative."""
    return _solve(problem, *lax.stop_gradient((penalty, ratio, limits)), start)


@kernel()
def _solve(
    problem: Problem, penalty: Scalar, ratio: Scalar, limits: Limits, start: Vector | None
) -> Solved:
    state = descend(problem, penalty, ratio, limits, start)
    return conclude(problem, penalty, ratio, finish(problem, penalty, ratio, limits, state))


def in_sets(n: int, k: int) -> bool:
    """Tell whether there are so many columns that the solver takes a few at a time."""
    return is_wide(n, k) and k > max(4 * _set_size(n), 500)


def descend(
    problem: Problem, penalty: Scalar, ratio: Scalar, limits: Limits, start: Vector | None
) -> State:
    """Take the gradient steps, which often leave nothing to ``finish``."""
    l1, l2 = problem.penalties(penalty, ratio)
    method = _by_working_sets if in_sets(len(problem.y), len(l1)) else _accelerate
    limits = _allowed(problem, penalty + ratio, limits)
    return _after_descent(penalty, limits.tol, *method(problem, l1, l2, limits, start))


def finish(problem: Problem, penalty: Scalar, ratio: Scalar, limits: Limits, state: State) -> State:
    """Go on from ``descend`` until the solution is reached."""
    (l1, l2), n = problem.penalties(penalty, ratio), len(problem.y)
    most, tol = _allowed(problem, penalty + ratio, limits)

    def on_all() -> State:
        b, gap, steps = _accelerate(problem, l1, l2, Limits(most - state.iterations, tol), state.b)
        return _after_descent(penalty, tol, b, gap, state.iterations + steps)

    if in_sets(n, len(l1)):
        state = only_if(_crowded(state.b, n) & (state.gap > tol), on_all, state)
    if problem.wide:
        # A LASSO has at most n nonzero slopes, and Newton steps would shed the rest one by one.
        largest = foremost(divide(jnp.abs(state.b), jnp.sqrt(problem.total)), n)[1]
        few = jnp.zeros_like(l1).at[largest].set(take(state.b, largest))
        state = state._replace(b=jnp.where(state.done | (ratio < 1), state.b, few))
    return loops.while_loop(
        lambda state: ~state.done & (state.iterations < most),
        lambda state: _newton_step(problem, l1, l2, tol, state),
        state,
    )


def conclude(problem: Problem, penalty: Scalar, ratio: Scalar, end: State) -> Solved:
    """Turn the last state into the solution and its status."""
    l1, l2 = problem.penalties(penalty, ratio)
    status = flag(~end.done, Status.NOT_CONVERGED)
    status |= flag((end.done & end.doubtful) | _overflows(problem), Status.ILL_CONDITIONED)
    # At the very penalty where a column enters, rounding alone can move it off 0.
    b = jnp.where(jnp.abs(end.b) * (1 + l2) <= 16 * epsilon(l1) * l1, 0, end.b)
    return Solved(b, end.gap, end.iterations, status)


def _overflows(problem: Problem) -> Scalar:
    return ~jnp.isfinite(problem.total + jnp.sum(problem.curvature))


def _allowed(problem: Problem, settings: Scalar, limits: Limits) -> Limits:
    """Allow no step where none could help."""
    hopeless = _overflows(problem) | jnp.isnan(settings + limits.tol)
    return limits._replace(max_iter=jnp.where(hopeless, 0, limits.max_iter))


def _after_descent(penalty: Scalar, tol: Scalar, b: Vector, gap: Scalar, steps: Scalar) -> State:
    # Without a penalty only a factorisation can tell whether the solution is unique.
    done, no = (gap <= tol) & ((penalty > 0) | ~jnp.any(b != 0)), jnp.asarray(False)
    return State(
        b=b,
        entering=jnp.zeros_like(b),
        settled=no,
        gap=gap,
        refinements=jnp.int32(0),
        doubtful=no,
        done=done,
        iterations=steps,
    )


def _accelerate(
    problem: Problem, l1: Vector, l2: Vector, limits: Limits, start: Vector | None
) -> tuple[Vector, Scalar, Scalar]:
    """Run FISTA with restarts. The step is known and the gap is the stop, so none is searched."""
    if problem.wide:
        rows = problem.design @ problem.design.T
        bound = jnp.minimum(jnp.linalg.norm(rows), jnp.max(jnp.sum(jnp.abs(rows), axis=1)))

    def assess(b: Vector, product: Vector) -> tuple[Vector, Scalar]:
        rss = problem.total - jnp.sum(b * (2 * problem.cross - product))
        descent = problem.cross - product - l2 * b
        return descent, problem.gap(b, descent, rss, l1, l2)

    def block(state: tuple) -> tuple:
        b, ahead, age, descent, _, steps = state
        # Columns that would not move sit the block out, which lets the others take longer steps.
        moving = (b != 0) | (ahead != 0) | (jnp.abs(descent) > l1)
        curvature = jnp.maximum(
            bound if problem.wide else jnp.abs(problem.gram) @ moving.astype(b.dtype), 1
        )
        step = jnp.where(moving, 1 / curvature, 0)
        threshold, damping = step * l1, 1 / (1 + step * l2)

        def advance(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            b, ahead, age = state
            target = ahead + step * (problem.cross - problem.times_gram(ahead))
            new = (target - jnp.clip(target, -threshold, threshold)) * damping
            turn = (new - ahead) * (new - b) * curvature
            uphill = jnp.sum(turn) < 0
            age = jnp.where(uphill, 0, age + 1)
            return new, new + age / (age + 3) * (new - b), age

        b, ahead, age = loops.fori_loop(0, _BLOCK, advance, (b, ahead, age))
        return b, ahead, age, *assess(b, problem.times_gram(b)), steps + _BLOCK

    zero = jnp.zeros_like(problem.total)
    if start is None:
        start, descent, gap = jnp.zeros_like(l1), problem.cross, zero + jnp.inf
    else:
        descent, gap = assess(start, problem.times_gram(start))
    budget = jnp.minimum(limits.max_iter, _GRADIENT_STEPS)
    end = loops.iterate(
        lambda state: (state.gap > limits.tol) & (state.steps + _BLOCK <= budget),
        block,
        b=start,
        ahead=start,
        age=zero,
        descent=descent,
        gap=gap,
        steps=jnp.int32(0),
    )
    return end.b, end.gap, end.steps


def _by_working_sets(
    problem: Problem, l1: Vector, l2: Vector, limits: Limits, start: Vector | None
) -> tuple[Vector, Scalar, Scalar]:
    """Run ``_accelerate`` on the columns in the fit and those nearest to entering, and repeat.

    Only the choice reads all columns. This stops early if the fit comes to have too many for a set.
    """
    n = len(problem.y)

    def assess(b: Vector) -> tuple[Vector, Scalar]:
        descent, rss = problem.descent(b, l2)
        return descent, problem.gap(b, descent, rss, l1, l2)

    def one_set(state: _Sets) -> _Sets:
        excess = divide(jnp.abs(state.descent) - l1, jnp.sqrt(problem.total))
        excess = jnp.where(state.b != 0, jnp.inf, jnp.where(problem.unit > 0, excess, -jnp.inf))
        highest, chosen = foremost(excess, _set_size(n))
        part = problem.restrict(chosen)
        # While columns that would enter are left out, a rough solution is enough to choose again.
        tol = jnp.where(jnp.all(highest > 0), jnp.minimum(state.gap, 1) / 100, limits.tol / 2)
        own, own_l1, own_l2 = (take(a, chosen) for a in (state.b, l1, l2))
        own, gap, steps = _accelerate(
            part, own_l1, own_l2, Limits(limits.max_iter - state.steps, tol), own
        )
        b = jnp.zeros_like(l1).at[chosen].set(own, mode="drop")
        return _Sets(b, *assess(b), state.steps + steps, state.sets + 1, gap > tol)

    def going(state: _Sets) -> Scalar:
        spare = (state.sets < _SETS) & (state.steps + _BLOCK <= limits.max_iter)
        return (state.gap > limits.tol) & spare & ~state.stalled & ~_crowded(state.b, n)

    start, zero = jnp.zeros_like(l1) if start is None else start, jnp.int32(0)
    first = _Sets(start, *assess(start), steps=zero, sets=zero, stalled=zero > 0)
    end = loops.while_loop(going, one_set, first)
    return end.b, end.gap, end.steps


def _set_size(n: int) -> int:
    """A LASSO has at most n columns in the fit, and with many rows seldom half as many."""
    return max(min(n * 5 // 4, 256), n // 2, 32)


def _crowded(b: Vector, n: int) -> Scalar:
    return jnp.sum(b != 0) > _CROWDED * _set_size(n)


class _Sets(NamedTuple):
    b: Vector
    descent: Vector
    gap: Scalar
    steps: Scalar
    sets: Scalar
    stalled: Scalar
    """Whether gradient steps failed to solve the last set, which calls for Newton's."""


def _newton_step(problem: Problem, l1: Vector, l2: Vector, tol: Scalar, state: State) -> State:
    b, eps = state.b, epsilon(l1)
    descent, rss = problem.descent(b, l2)
    gap = problem.gap(b, descent, rss, l1, l2)
    violation = jnp.where(b == 0, jnp.abs(descent) - l1 - problem.noise(b) / 2, 0)
    invited = state.settled & (gap > tol) & (violation > jnp.max(violation, initial=0) / 2)
    signs = jnp.sign(jnp.where(invited, descent, b + state.entering))

    solver, singular = problem.newton(signs != 0, l2)
    slope = jnp.where(signs != 0, descent - l1 * signs, 0)
    direction = solver(slope)
    direction = jnp.where(jnp.all(jnp.isfinite(direction)), direction, slope / problem.curvature)
    # A new column that would take the wrong sign is sent back, and the rest try again.
    refused = (b == 0) & (signs * direction < 0) & (l1 > 0)
    retry = jnp.any(refused)
    new = jnp.where(retry, b, _line_search(problem, l1, l2, b, descent, direction))

    # A small gap does not make ill-determined coefficients accurate; further steps may.
    size = divide(jnp.max(jnp.abs(direction)), jnp.max(jnp.abs(b)) + jnp.sqrt(problem.total))
    refinements = state.refinements + (gap <= tol)
    return State(
        b=new,
        entering=jnp.where(retry & (b == 0) & ~refused, signs, 0),
        settled=~retry & jnp.all((jnp.sign(new) == signs) | (l1 == 0)),
        gap=gap,
        refinements=refinements,
        doubtful=singular | (size > eps ** (1 / 3)),
        done=(gap <= tol) & ((size <= eps**0.5) | (refinements >= _REFINEMENTS)),
        iterations=state.iterations + 1,
    )


def _line_search(
    problem: Problem, l1: Vector, l2: Vector, b: Vector, descent: Vector, direction: Vector
) -> Vector:
    """Return the best of a few points along a Newton step.

    Stopping where the first coefficient reaches 0 always gains. Going further, with those that
    reach 0 held there, often gains more and drops many columns at once.
    """
    crossing = (jnp.sign(b) * direction < 0) & (l1 > 0)
    to_zero = jnp.where(crossing, -b / direction, jnp.inf)
    first = jnp.minimum(jnp.min(to_zero), 1)
    lengths = jnp.minimum(first * jnp.array(_STRIDES, b.dtype), 1)[:, None]
    moves = jnp.where(to_zero[None] <= lengths, -b[None], lengths * direction[None])
    moves = jnp.concatenate([moves, direction[None]])
    # Changes of the objective are taken term by term, since they can be far below its rounding.
    points, signs = b[None] + moves, jnp.sign(b)[None]
    growth = jnp.where(points * signs > 0, signs * moves, jnp.abs(points) - jnp.abs(b)[None])
    terms = growth * l1[None] + moves * (moves * l2[None] / 2 - descent[None])
    change = jnp.sum(terms, axis=1) + jnp.sum(problem.fitted(moves) ** 2, axis=1) / 2
    return points[jnp.argmin(jnp.where(jnp.isnan(change), jnp.inf, change))]
