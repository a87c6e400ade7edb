"""Intervals from the profile likelihood."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Matrix, Scalar, Status, Vector, has
from jaxreg._numerics import divide, loops, nan_unless, safe_sqrt
from jaxreg._numerics.distributions import t_isf
from jaxreg._runtime import kernel
from jaxreg.generalized._design import Design
from jaxreg.generalized._firth import firth_system, penalty
from jaxreg.generalized._newton import (
    Ruler,
    Search,
    System,
    first_guess,
    likelihood_system,
    newton,
    restricted,
)
from jaxreg.generalized._problem import Problem, pose
from jaxreg.generalized._solve import is_free
from jaxreg.linalg.internal import invert_positive

_MOST_ROUNDS = 60


@kernel(rows="fit")
def profile_limits(fit: Any, level: Scalar) -> Matrix:
    """Return the ``(p, 2)`` limits; NaN where a coefficient has no standard error or no limit."""
    settings = fit._settings._replace(family=fit.family)
    problem, basis, _ = pose(fit.X, fit.y, fit.weights, fit.offset, settings)
    problem, center = problem.without(fit.separated), fit._span @ fit._z
    rise = fit.dispersion * t_isf((1 - level) / 2, fit.coef_df()) ** 2
    fixed, span, z, target, transform = lax.stop_gradient(
        (problem, fit._span, fit._z, rise, basis.transform)
    )
    system = restricted((firth_system if settings.firth else likelihood_system)(fixed), span)
    ruler = first_guess(fixed, ~is_free(span))[1]
    ruler = ruler._replace(reach=Design(columns=(fixed.design.u @ span).T).reach(fixed.rows.active))
    cov = invert_positive(system(z, jnp.bool_(False))[1])[0]
    wanted = (fit.stderr > 0) & jnp.isfinite(rise) & ~has(fit.status, Status.NOT_CONVERGED)

    def limit(question: tuple[Scalar, Scalar]) -> Scalar:
        column, side = question
        contrast = side * (transform[column] @ span)

        def excess(at: Vector) -> Scalar:
            return _excess(fixed, span @ at, span @ z)

        end, slope, found = _search(
            system, excess, z, contrast, cov, target, ruler, settings.max_iter * wanted[column]
        )
        # At the limit the other coefficients are at their best, and add nothing to its slope.
        x = span @ jnp.where(found, end, z)
        gap = _excess(problem, x, center) - rise
        shift = side * divide(gap - lax.stop_gradient(gap), jnp.where(found, slope, 0))
        return nan_unless(found, basis.transform[column] @ x - shift)

    p = len(z)
    columns, sides = jnp.repeat(jnp.arange(p), 2), jnp.tile(jnp.array([-1, 1], z.dtype), p)
    return lax.map(limit, (columns, sides)).reshape(p, 2)


def _excess(problem: Problem, x: Vector, center: Vector) -> Scalar:
    """Return how far the deviance at x, with any penalty, lies above that at the centre."""
    settings, rows = problem.settings, problem.rows
    own, least = (
        settings.family.deviance_at(settings.link, rows.y, problem.valid(problem.predictor(at)))
        for at in (x, center)
    )
    total = jnp.sum(rows.w * (own - least))
    return total - 2 * (penalty(problem, x) - penalty(problem, center)) if settings.firth else total


def _search(
    system: System,
    excess: Any,
    center: Vector,
    contrast: Vector,
    cov: Matrix,
    target: Scalar,
    ruler: Ruler,
    max_iter: Scalar,
) -> tuple[Vector, Scalar, Scalar]:
    """Raise ``contrast @ z`` until the least excess is the target, by Newton's steps on its root.

    Returns that z, the slope of the excess in the contrast, and whether it was found.
    """
    variance = contrast @ cov @ contrast
    path = divide(cov @ contrast, variance)
    # The other coordinates are free, and the one that counts most keeps the contrast as it is.
    held = jnp.arange(len(center)) == jnp.argmax(jnp.abs(contrast))
    free = jnp.diag(ruler.free) - held[:, None] * divide(contrast, jnp.sum(contrast * held))[None]
    ruler = ruler._replace(free=ruler.free & ~held)

    def one_round(state: Any) -> tuple:
        distance = state.distance
        base = center + distance * state.path
        inner = restricted(lambda move, exact: system(base + move, exact), free)
        search = newton(inner, Search.at(jnp.zeros_like(center)), ruler, max_iter)
        z = base + free @ search.x
        root, slope = safe_sqrt(excess(z)), -2 * system(z, jnp.bool_(False))[0] @ path
        solved = search.converged & jnp.isfinite(root + slope)
        short = solved & (root * root < target)
        low, high = jnp.where(short, distance, state.low), jnp.where(short, state.high, distance)
        aim = distance - 2 * root * (root - jnp.sqrt(target)) / slope
        found = solved & (jnp.abs(aim - distance) <= ruler.tol * distance)
        inside = solved & (aim > low) & (aim < jnp.minimum(high, 4 * distance))
        new = jnp.where(
            inside | found, aim, jnp.where(jnp.isinf(high), 4 * distance, (low + high) / 2)
        )
        chord = jnp.where(solved, (z - center) / distance, state.path)
        return new, chord, low, high, slope, found, state.rounds + 1

    zero = jnp.zeros_like(variance)
    end = loops.iterate(
        lambda state: ~state.found & (state.rounds < _MOST_ROUNDS) & (max_iter > 0),
        one_round,
        distance=jnp.sqrt(target * variance),
        path=path,
        low=zero,
        high=zero + jnp.inf,
        slope=zero,
        found=jnp.bool_(False),
        rounds=jnp.int32(0),
    )
    return center + end.distance * end.path, end.slope, end.found
