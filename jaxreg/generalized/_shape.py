"""The shape of a negative binomial, by maximum likelihood.

The unknown is its reciprocal, the excess, so that the Poisson is the ordinary point 0. It is
orthogonal to the coefficients, so solving for each in turn converges fast (Lawless, 1987).
"""

from typing import Any

import jax.numpy as jnp

from jaxreg._base import Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide, loops
from jaxreg.families import NegativeBinomial
from jaxreg.families.internal import overdispersion_loglik, with_slope
from jaxreg.generalized._newton import Ruler, Search, likelihood_system, newton, restricted
from jaxreg.generalized._problem import Problem
from jaxreg.generalized._solve import Found, maximize
from jaxreg.linalg.internal import Basis

_MOST_STEPS = 100


def with_excess(problem: Problem, excess: Scalar) -> Problem:
    """Return the problem whose shape is ``1 / excess``."""
    return problem.with_family(NegativeBinomial(divide(1, excess, jnp.inf)))


def excess_score(problem: Problem, mean: Vector, excess: Scalar) -> Scalar:
    """Return the derivative of the log likelihood in the excess."""
    rows = problem.rows
    return with_slope(lambda at: jnp.sum(rows.w * overdispersion_loglik(rows.y, mean, at)), excess)[
        1
    ]


def means(problem: Problem, x: Vector) -> Vector:
    """Return the means, with a stand-in where a row is not active."""
    return problem.settings.link.inverse(problem.valid(problem.predictor(x)))


def maximize_with_shape(problem: Problem, basis: Basis, X: Matrix) -> tuple[Found, Ruler, Scalar]:
    """Do as ``maximize``, from a geometric fit, which no gross count can pull far."""
    one = jnp.ones((), X.dtype)
    found, ruler = maximize(with_excess(problem, one), basis, X)
    rest, limit = problem.without(found.separated), problem.settings.max_iter
    tol = jnp.maximum(ruler.tol**2, 64 * epsilon(X))

    def one_round(state: Any) -> tuple:
        mean = means(rest, found.span @ state.found.z)
        excess, unit = _best_excess(rest, mean, state.excess, ruler.tol)
        system = restricted(likelihood_system(with_excess(rest, excess)), found.span)
        search = newton(system, Search.at(state.found.z), ruler, limit)
        change = jnp.abs(excess - state.excess) / unit
        # A slight change that no longer shrinks is rounding.
        settled = (change <= tol) | ((change <= ruler.tol) & (change >= state.change))
        search = search._replace(iterations=state.found.iterations + search.iterations)
        return state.found.after(search), excess, change, settled, state.rounds + 1

    end = loops.iterate(
        lambda state: ~state.settled & state.found.converged & (state.rounds < limit),
        one_round,
        found=found,
        excess=one,
        change=one * jnp.inf,
        settled=jnp.bool_(False),
        rounds=jnp.int32(0),
    )
    return end.found._replace(converged=end.found.converged & end.settled), ruler, end.excess


def _best_excess(
    problem: Problem, mean: Vector, start: Scalar, tol: Scalar
) -> tuple[Scalar, Scalar]:
    """Find the root of the score at fixed means; return it, and a change in it that matters."""
    w, y = problem.rows.w, problem.rows.y
    least = divide(jnp.sum(w), jnp.sum(w * (mean + 1)), 1)
    # This is twice the score at 0.
    overdispersed = jnp.sum(w * ((y - mean) ** 2 - y)) > 0

    def step(state: Any) -> tuple:
        at = state.excess
        score, slope = with_slope(lambda at: excess_score(problem, mean, at), at)
        low, high = jnp.where(score > 0, at, state.low), jnp.where(score > 0, state.high, at)
        # Newton's step for the score times (at + least)^2, which is nearly a straight line.
        slope += 2 * score / (at + least)
        aim = at - score / slope
        inside = (slope < 0) & (aim >= low) & (aim <= high)
        to_zero = (low == 0) & ~overdispersed & (at < least)
        split = jnp.where(
            jnp.isinf(high), 4 * at + least, jnp.where(low > 0, (low + high) / 2, high / 4)
        )
        new = jnp.where(inside, aim, jnp.where(to_zero, 0, split))
        going = jnp.abs(new - at) > jnp.where(inside, tol, tol * tol) * (at + least)
        return new, low, high, state.count + 1, going

    end = loops.iterate(
        lambda state: state.going & (state.count < _MOST_STEPS),
        step,
        excess=start,
        low=jnp.zeros_like(start),
        high=jnp.full_like(start, jnp.inf),
        count=jnp.int32(0),
        going=jnp.any(w > 0),
    )
    return jnp.where(end.going, jnp.nan, end.excess), end.excess + least
