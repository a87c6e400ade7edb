"""Newton's method with step control, for any equations that are the gradient of some objective.

A step is judged by the slope and the curvature at its end, never by the objective. That spares a
logarithm a row, and serves robust and quasi fits, whose objective has no handy form.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from jaxreg._base import Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide, loops
from jaxreg.generalized._design import Parts
from jaxreg.generalized._problem import Problem, Rows
from jaxreg.linalg.internal import diagonal, solve_positive

System: TypeAlias = Callable[[Vector, Scalar], tuple[Vector, Matrix]]
"""``system(x, exact)`` gives the scores, and minus their derivative or else a definite stand-in."""

_FIRST_OVERSHOOT = 100
"""How much steeper than its own quadratic model the end of the first step may be."""


class Ruler(NamedTuple):
    """Measures a step by the most that it may move a linear predictor.

    Attributes:
        reach: the most that a step of length 1 moves any.
        free: ``(p,)`` marks the coordinates that count.
        unit: a change in the predictor that matters.
        tol: the share of that below which a step is the last.
    """

    reach: Scalar
    free: Mask
    unit: Scalar
    tol: Scalar

    def length(self, step: Vector) -> Scalar:
        """Bound the change in any row's predictor."""
        return self.reach * jnp.sum(jnp.abs(step))


class Search(NamedTuple):
    """The state of the method.

    Attributes:
        x: the last point that was accepted, or the solution.
        step: what to try next.
        slope: the scores at x times the step, which is positive.
        length: that of the last Newton step.
        exact: whether to ask for the exact derivative.
        guessing: whether the step is a first guess.
        health: the least pivot over the trace, which falls as the equations become singular.
        done: whether more steps would change nothing.
    """

    x: Vector
    step: Vector
    slope: Scalar
    length: Scalar
    exact: Scalar
    guessing: Scalar
    health: Scalar
    iterations: Scalar
    converged: Scalar
    done: Scalar

    @classmethod
    def at(cls, x: Vector) -> "Search":
        """Begin at a valid point."""
        no, far = jnp.bool_(False), jnp.full((), jnp.inf, x.dtype)
        return cls(
            x, jnp.zeros_like(x), far, far, ~no, no, jnp.ones_like(far), jnp.int32(0), no, no
        )


def likelihood_system(problem: Problem) -> System:
    """Return the equations of maximum likelihood."""

    def system(x: Vector, exact: Scalar) -> tuple[Vector, Matrix]:
        def by_row(rows: Rows, eta: Vector) -> Parts:
            terms = problem.terms(rows, eta)
            return terms.score, jnp.where(exact, terms.curvature, terms.information)

        return problem.sums(x, by_row)

    return system


def restricted(system: System, span: Matrix) -> System:
    """Return the equations in z, for ``x = span @ z``."""

    def inner(z: Vector, exact: Scalar) -> tuple[Vector, Matrix]:
        scores, hessian = system(span @ z, exact)
        return scores @ span, span.T @ hessian @ span

    return inner


def first_guess(problem: Problem, aliased: Mask) -> tuple[Search, Ruler]:
    """Aim from a constant predictor at the weighted fit to the family's starting means."""
    settings, rows = problem.settings, problem.rows
    eta = settings.link.predictor(settings.family.start(rows.y, rows.w))
    eta = jnp.where(jnp.isfinite(eta) & rows.active, eta, problem.anchor)
    offset = 0 if rows.offset is None else rows.offset
    terms = problem.terms(rows, eta)
    # The blocks of a tall design carry the working response in place of y.
    working = rows._replace(y=terms.score + terms.information * (eta - offset), w=terms.information)
    target, gram = problem._replace(rows=working).sums(None, lambda rows, _: (rows.y, rows.w))
    level = problem.anchor - divide(jnp.sum(rows.w * offset), jnp.sum(rows.w))
    x = level * problem.sums(None, lambda rows, _: (rows.w, None))[0]
    step = solve_positive(gram, target)[0] - x
    step = jnp.where(jnp.isfinite(step), step, 0)
    slope = _FIRST_OVERSHOOT * jnp.sum(gram * step[None] * step[:, None])

    unit = jnp.ones_like(slope)
    if not problem.can_separate():
        # Such a predictor has the units of the response, or some power of them.
        unit = divide(jnp.sum(terms.information * jnp.abs(eta)), jnp.sum(terms.information))
    search = Search.at(x)._replace(step=step, slope=slope, guessing=jnp.bool_(True))
    return search, Ruler(problem.design.reach(rows.active), ~aliased, unit, settings.tol)


def newton(system: System, search: Search, ruler: Ruler, limit: Scalar) -> Search:
    """Go on until convergence, or until ``search.iterations`` is ``limit``."""
    return loops.while_loop(
        lambda search: ~search.done & (search.iterations < limit),
        lambda search: _step(system, search, ruler),
        search,
    )


def _step(system: System, old: Search, ruler: Ruler) -> Search:
    x, eps = old.x + old.step, epsilon(old.x)
    scores, hessian = system(x, old.exact)
    step, pivots = solve_positive(hessian, scores)
    length, size = ruler.length(step), ruler.length(x)

    # The last step went too far if the objective now falls steeply, or if the way back is long.
    back = -jnp.sum(scores * old.step)
    bend = jnp.maximum(jnp.sum(hessian * old.step[None] * old.step[:, None]), 0)
    allowed = jnp.where(old.guessing, old.slope, jnp.minimum(old.slope, bend)) / 2
    slight = ruler.length(old.step) <= ruler.tol * ruler.unit + eps**0.5 * size
    accepted = jnp.isfinite(length + back + bend) & ((back <= allowed) | slight)
    shrink = jnp.clip(jnp.nan_to_num(old.slope / (old.slope + back), nan=0.5), 0.1, 0.5)

    health = jnp.min(jnp.where(ruler.free, divide(pivots, jnp.sum(diagonal(hessian))), 1))
    # Steps that are slight and no longer shrink are rounding.
    small = (length <= ruler.tol * ruler.unit) | (
        slight & (2 * length > old.length) & (length <= eps**0.4 * (ruler.unit + size))
    )
    converged = accepted & small & (health > 0) & old.exact
    hopeless = jnp.where(accepted, small & (health <= 0) & ~old.exact, slight)
    return Search(
        x=jnp.where(converged, x + step, jnp.where(accepted, x, old.x)),
        step=jnp.where(accepted, step, shrink * old.step),
        slope=jnp.where(
            accepted, jnp.sum(scores * step), jnp.where(old.guessing, 1, shrink) * old.slope
        ),
        length=jnp.where(accepted, length, old.length),
        exact=jnp.where(accepted, health > 0, old.exact),
        guessing=old.guessing & ~accepted,
        health=jnp.where(accepted, health, old.health),
        iterations=old.iterations + 1,
        converged=converged,
        done=converged | hopeless,
    )
