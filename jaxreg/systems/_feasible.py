"""Feasible GLS: estimate the errors, solve, and repeat until they settle."""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Scalar, Vector
from jaxreg._numerics import loops
from jaxreg.solvers import implicit
from jaxreg.systems._errors import ErrorProcess, Known, Structure, estimate, lagged_residuals
from jaxreg.systems._panel import Panel
from jaxreg.systems._routes import Route, solve
from jaxreg.systems._solution import Solution, differentiable, unconstrained
from jaxreg.systems._system import Restrictions, System, make_system, products

Limits: TypeAlias = tuple[Scalar, Scalar]
"""``max_iter`` and ``tol``."""


class Problem(NamedTuple):
    """What stays the same in every iteration."""

    panel: Panel
    known: Known
    restrictions: Restrictions | None


class Outcome(NamedTuple):
    """The last solve, with the errors that it used."""

    errors: ErrorProcess
    solution: Solution
    contradicted: Scalar
    iterations: Scalar
    converged: Scalar


def feasible_gls(
    problem: Problem,
    errors: ErrorProcess,
    structure: Structure,
    route: Route,
    limits: Limits | None,
) -> tuple[System, Outcome]:
    """Solve from first estimates of the errors: once, or repeatedly within ``limits``."""
    if limits is None:
        system = make_system(problem.panel, errors, problem.restrictions)
        solution, contradicted = solve(lax.stop_gradient(system), route)
        outcome = Outcome(
            errors, solution, contradicted, iterations=jnp.int32(1), converged=jnp.array(True)
        )
    else:
        outcome = _iterate(*lax.stop_gradient((problem, errors, limits)), structure, route)
        condition = functools.partial(_unsettled, structure)
        errors = implicit(condition, outcome.errors, (problem, outcome.solution))
        system = make_system(problem.panel, errors, problem.restrictions)
    solution = differentiable(products, system, outcome.solution)
    return system, outcome._replace(errors=errors, solution=solution)


def _iterate(
    problem: Problem,
    first: ErrorProcess,
    limits: Limits,
    structure: Structure,
    route: Route,
) -> Outcome:
    max_iter, tol = limits

    def step(state: tuple[Outcome, ErrorProcess]) -> tuple[Outcome, ErrorProcess]:
        last, errors = state
        system = make_system(problem.panel, errors, problem.restrictions)
        solution, contradicted = solve(system, route)
        new = _reestimate(problem, system, solution, structure)
        # A failure is reported by its own flag, and must not hold up the rest of a batch.
        failed = contradicted | ~system.valid | (system.singular & (route == "qr"))
        settled = failed | ~(_distance(errors, new, system.unit) > tol)
        return Outcome(errors, solution, contradicted, last.iterations + 1, settled), new

    def going(state: tuple[Outcome, ErrorProcess]) -> Scalar:
        last, _ = state
        return ~last.converged & (last.iterations < jnp.fmax(max_iter, 1))

    zeros = jnp.zeros(problem.panel.layout.size, first.sigma.dtype)
    start = Outcome(
        first,
        unconstrained(zeros, jnp.diag(zeros)),
        contradicted=jnp.array(False),
        iterations=jnp.int32(0),
        converged=jnp.array(False),
    )
    return loops.while_loop(going, step, (start, first))[0]


def _distance(old: ErrorProcess, new: ErrorProcess, unit: Vector) -> Scalar:
    sigma = jnp.abs(new.sigma - old.sigma) / unit[:, None] / unit[None]
    ar = jnp.abs(new.ar - old.ar) * (unit[None] / unit[:, None])[None]
    return jnp.maximum(jnp.max(sigma), jnp.max(ar, initial=0))


def _unsettled(structure: Structure, errors: ErrorProcess, params: Any) -> ErrorProcess:
    """Return the change that one more iteration would make; the solve itself is known."""
    problem, solution = params
    system = make_system(problem.panel, errors, problem.restrictions)
    new = _reestimate(problem, system, differentiable(products, system, solution), structure)
    return jax.tree.map(jnp.subtract, new, errors)


def _reestimate(
    problem: Problem, system: System, solution: Solution, structure: Structure
) -> ErrorProcess:
    e, _ = lagged_residuals(problem.panel, solution.theta * system.theta_unit)
    return estimate(problem.panel, e, problem.known, structure)
