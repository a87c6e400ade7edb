"""The backfitting equations of an additive model, and the choice of each term's parameter.

Terms with the same kind of smoother are stacked into a group and visited by one loop, so the
compiled program does not grow with their number. Arrays by term are ``(k, ...)``, group by group.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Matrix, Scalar, Vector, epsilon, scoped
from jaxreg._numerics import divide, loops
from jaxreg.smoothing._criteria import Minimum, Problem, between, complete, objective, pose, search
from jaxreg.smoothing._operator import Operator
from jaxreg.solvers import implicit
from jaxreg.solvers.internal import slope

Groups = Sequence[Operator]
Names = tuple[str | None, ...]
"""Each group's criterion, or None if its parameters are given."""

MAX_SELECTIONS = 100
_SPECKMAN = True
"""A term has no linear part, so either estimator of one would do."""


def sweep(fn: Callable[..., tuple], carry: Any, groups: Groups, *by_term: Array) -> tuple[Any, Any]:
    """Scan ``fn(carry, group number, operator, *entries)`` over all terms in turn."""

    def visit(number: int, carry: Any, entries: tuple) -> tuple[Any, Any]:
        return fn(carry, number, *entries)

    outputs, start = [], 0
    for number, group in enumerate(groups):
        stop = start + len(group.x)
        entries = group, *(array[start:stop] for array in by_term)
        carry, output = loops.scan(functools.partial(visit, number), carry, entries)
        outputs.append(output)
        start = stop
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), *outputs)


def each(fn: Callable[..., Any], groups: Groups, *by_term: Array) -> Any:
    """Stack ``fn(operator, *entries)`` over the terms."""
    return sweep(lambda _, __, *entries: (None, fn(*entries)), None, groups, *by_term)[1]


def tune(groups: Groups, parameters: Vector) -> Groups:
    """Set every term's parameter."""
    ends = list(itertools.accumulate(len(group.x) for group in groups))
    return [
        lax.map(lambda pair: pair[0].tuned(pair[1]), (group, part))
        for group, part in zip(groups, jnp.split(parameters, ends[:-1]), strict=True)
    ]


def centered(values: Vector, w: Vector) -> Vector:
    """Take off the weighted mean."""
    return values - divide(w @ values, jnp.sum(w))


def term(operator: Operator, partial: Vector) -> Vector:
    """Return the centred smooth of a partial residual."""
    return centered(operator.apply(partial[:, None]).values[:, 0], operator.w)


def share(operator: Operator) -> Vector:
    """Return the leverage that a term adds to the mean's."""
    return operator.apply(operator.x[:, None]).leverage - divide(operator.w, jnp.sum(operator.w))


def partials(y: Vector, terms: Matrix) -> Matrix:
    """Return the response less all other terms, for each term."""
    return (y - jnp.sum(terms, axis=0))[None] + terms


def backfit(groups: Groups, y: Vector, limits: tuple) -> tuple[Matrix, tuple[Scalar, Array]]:
    """Solve ``m[j] = term(y - sum of the other m)``; also return the cycles and convergence.

    The equations are linear, so a derivative is one more solve of them, or of their transpose.
    """
    used = groups[0].w[0] > 0
    max_iter, tol = lax.stop_gradient(limits)

    def left_side(terms: Matrix) -> Matrix:
        return terms + each(term, groups, jnp.sum(terms, axis=0)[None] - terms)

    def forward(total: Vector, _: int, operator: Operator, right: Vector, old: Vector) -> tuple:
        new = right - term(operator, total - old)
        return total + (new - old), (new, new)

    def backward(total: Vector, _: int, operator: Operator, right: Vector, old: Vector) -> tuple:
        new = right - (total - old)
        (passed,) = jax.vjp(functools.partial(term, operator), y)[1](new)
        return total + (passed - old), (new, passed)

    @scoped
    def gauss_seidel(update: Callable[..., tuple], _: Any, right: Matrix) -> tuple:
        def cycle(state: tuple) -> tuple:
            old, passed, count, _ = state
            new, passed = sweep(update, jnp.sum(passed, axis=0), groups, right, passed)[1]
            change, size = (jnp.max(jnp.abs(a) * used[None]) for a in (new - old, new))
            return new, passed, count + 1, ~(change > tol * size) & (count > 0)

        zeros = jnp.zeros_like(right)
        found, _, count, done = loops.iterate(
            lambda state: ~state.done & (state.count < max_iter),
            cycle,
            terms=zeros,
            passed=zeros,
            count=jnp.int32(0),
            done=jnp.bool_(False),
        )
        return found, (count.astype(y.dtype), done.astype(y.dtype))

    right = each(lambda operator: term(operator, y), groups)
    terms, (count, done) = lax.custom_linear_solve(
        jax.linearize(left_side, jnp.zeros_like(right))[1],
        right,
        functools.partial(gauss_seidel, forward),
        functools.partial(gauss_seidel, backward),
        has_aux=True,
    )
    return terms, (count.astype(jnp.int32), done > 0)


def select(
    names: Names, groups: Groups, given: Vector, y: Vector, limits: tuple
) -> tuple[Vector, Array, Array, Array]:
    """Return the parameters, and whether they settled, were all defined, and met a lower bound.

    Each term in turn minimises its criterion on its partial residuals, charged for the others'
    leverage, and the model is backfitted again, until a round changes nothing.
    """
    if not any(names):
        return given, jnp.ones((), bool), jnp.ones((), bool), jnp.zeros((), bool)
    chosen = np.repeat([name is not None for name in names], [len(group.x) for group in groups])

    def parameters(t: Vector, groups: Groups, given: Vector) -> Vector:
        return jnp.where(chosen, each(lambda op, t: between(t, op.bounds()), groups, t), given)

    def condition(t: Vector, params: tuple) -> Vector:
        groups, given, y, limits, stationary = params
        tuned = tune(groups, parameters(t, groups, given))
        terms, shares = backfit(tuned, y, limits)[0], each(share, tuned)

        def one(_: None, group: int, operator: Operator, t: Scalar, *context: Vector) -> tuple:
            name = names[group]
            if name is None:
                return None, t
            params = _problem(name, operator, *context), operator.bounds()
            return None, slope(functools.partial(objective, name, _SPECKMAN), t, params)

        others = jnp.sum(shares, axis=0)[None] - shares
        return jnp.where(stationary, sweep(one, None, groups, t, partials(y, terms), others)[1], t)

    frozen = lax.stop_gradient((groups, given, y, limits))
    t, stationary, found, settled = _alternate(names, *frozen)
    cut_short = jnp.any(chosen & (t == 0))
    t = implicit(condition, t, (groups, given, y, limits, stationary))
    return parameters(t, groups, given), settled, jnp.all(found), cut_short


def _problem(name: str, operator: Operator, partial: Vector, others: Vector) -> Problem:
    nothing = jnp.zeros((len(partial), 0), partial.dtype)
    return complete(name, _SPECKMAN, pose(operator, nothing, partial, others))


def _alternate(names: Names, groups: Groups, given: Vector, y: Vector, limits: tuple) -> tuple:
    used = groups[0].w[0] > 0

    def update(totals: tuple, group: int, operator: Operator, *own: Array) -> tuple:
        (fitted, leverage), (parameter, old, old_share) = totals, own
        partial, others, name = y - fitted + old, leverage - old_share, names[group]
        found = Minimum(jnp.zeros_like(parameter), stationary=jnp.bool(False), found=jnp.bool(True))
        if name is not None:
            bounds = operator.bounds()
            found = search(name, _SPECKMAN, _problem(name, operator, partial, others), bounds)
            parameter = between(found.t, bounds)
        operator = operator.tuned(parameter)
        new, new_share = term(operator, partial), share(operator)
        return (fitted + new - old, others + new_share), (parameter, new, new_share, found)

    def one_round(state: tuple) -> tuple:
        terms, shares, _, count, _ = state
        totals = jnp.sum(terms, axis=0), jnp.sum(shares, axis=0)
        parameters, moved, shares, found = sweep(update, totals, groups, given, terms, shares)[1]
        change, size = (jnp.max(jnp.abs(a) * used[None]) for a in (moved - terms, y[None]))
        settled = ~(change > epsilon(y) ** 0.5 * size)
        return backfit(tune(groups, parameters), y, limits)[0], shares, found, count + 1, settled

    zeros, no = jnp.zeros((len(given), len(y)), y.dtype), jnp.zeros(len(given), bool)
    end = loops.iterate(
        lambda state: ~state.settled & (state.count < MAX_SELECTIONS),
        one_round,
        terms=zeros,
        shares=zeros,
        found=Minimum(jnp.zeros_like(given), stationary=no, found=no),
        count=jnp.int32(0),
        settled=jnp.bool_(False),
    )
    return *end.found, end.settled
