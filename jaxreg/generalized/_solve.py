"""Maximum likelihood, or its limit if the data are separated.

Newton's equations say that the scores, less the curvatures times the step, are orthogonal to the
design. After a short step these still have the signs of the scores. By Stiemke's lemma, no
direction then separates the data. So only a fit that is slow to converge needs the program.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxreg._base import Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._model.estimable import is_determined
from jaxreg._numerics import nan_unless
from jaxreg._numerics.branching import only_if
from jaxreg._numerics.lanes import in_chunks
from jaxreg.generalized._design import Design, TallDesign
from jaxreg.generalized._newton import (
    Ruler,
    Search,
    first_guess,
    likelihood_system,
    newton,
    restricted,
)
from jaxreg.generalized._problem import Problem
from jaxreg.generalized._separation import find_separation
from jaxreg.linalg.internal import Basis, invert_positive, is_tall, refactorized

_PATIENCE = 10
"""The steps after which separation is suspected."""
_SAMPLE, _SAMPLE_PER_COLUMN, _LEAST_STRIDE = 2**14, 200, 4
"""The rows from which a tall design starts, and how many times more it must have."""
_CACHED = 2**14
"""The entries of designs that a CPU solves side by side within its cache."""


class Found(NamedTuple):
    """A solution.

    Attributes:
        z, span: the coordinates in the basis are ``span @ z``. Without separation the span is the
            identity; columns of 0 stand for what the other rows do not determine.
        separated: ``(n,)`` marks the rows that are predicted perfectly.
        infinite: ``(p,)`` marks the coefficients that have no finite estimate.
        direction: ``(p,)`` the signs with which those go to infinity.
        health, iterations, converged: as in ``Search``.
    """

    z: Vector
    span: Matrix
    separated: Mask
    infinite: Mask
    direction: Vector
    health: Scalar
    iterations: Scalar
    converged: Scalar

    @classmethod
    def of(cls, search: Search, problem: Problem, basis: Basis) -> "Found":
        """Keep the end of a search that found no separation."""
        return cls(
            z=search.x,
            span=jnp.diag(~basis.aliased).astype(search.x.dtype),
            separated=jnp.zeros_like(problem.rows.active),
            infinite=jnp.zeros_like(basis.aliased),
            direction=jnp.zeros_like(search.x),
            health=search.health,
            iterations=search.iterations,
            converged=search.converged,
        )

    def after(self, search: Search) -> "Found":
        """Take the end of a search in z."""
        return self._replace(
            z=search.x,
            health=search.health,
            iterations=search.iterations,
            converged=search.converged,
        )


def by_chunks(solve: Callable, problem: Problem, basis: Basis, X: Matrix) -> Any:
    """Call ``solve`` without derivatives; under ``vmap``, on a few problems at a time."""
    most = 1 if is_tall(X) else min(max(_CACHED // max(X.size, 1), 4), 32)
    return in_chunks(solve, most)(*jax.lax.stop_gradient((problem, basis._replace(u=None), X)))


def is_free(span: Matrix) -> Mask:
    """Mark the entries of z that count."""
    return jnp.any(span != 0, axis=0)


def scores_in(z: Vector, known: tuple[Problem, Matrix]) -> Vector:
    """Return what is 0 at a solution."""
    problem, span = known
    scores = problem.sums(span @ z, lambda rows, eta: (problem.terms(rows, eta).score, None))[0]
    return jnp.where(is_free(span), scores @ span, z)


def unit_covariance(problem: Problem, found: Found) -> Matrix:
    """Return the inverse of the expected information in z; NaN if that is singular."""
    x, span = found.span @ found.z, found.span
    gram = problem.sums(x, lambda rows, eta: (None, problem.terms(rows, eta).information))[1]
    inverse, pivots = invert_positive(span.T @ gram @ span)
    return nan_unless(jnp.all((pivots > 0) | ~is_free(span)), inverse)


def maximize(problem: Problem, basis: Basis, X: Matrix) -> tuple[Found, Ruler]:
    """Solve a problem that carries no derivative, and return the ruler of its z too."""
    start, ruler = _start(problem, basis)
    system, limit = likelihood_system(problem), problem.settings.max_iter
    if not problem.can_separate():
        return Found.of(newton(system, start, ruler, limit), problem, basis), ruler
    search = newton(system, start, ruler, jnp.minimum(limit, _PATIENCE))
    # No curvature is more than this many times its score, short of underflow.
    steepest = -math.log(jnp.finfo(X.dtype).tiny)
    proved = search.converged & (2 * steepest * search.length < 1)
    proved &= search.health > epsilon(X) ** 0.5
    doubtful = ~proved & (limit > 0)
    return only_if(
        doubtful,
        lambda: _with_care(problem, basis, X, search, ruler, doubtful),
        (Found.of(search, problem, basis), ruler),
    )


def _start(problem: Problem, basis: Basis) -> tuple[Search, Ruler]:
    """Aim a tall design at the fit to a sample of its rows, if that exists."""
    design, rows = problem.design, problem.rows
    stride = len(rows.w) // max(_SAMPLE, _SAMPLE_PER_COLUMN * len(basis.t))
    if not isinstance(design, TallDesign) or stride < _LEAST_STRIDE:
        return first_guess(problem, basis.aliased)
    rows = jax.tree.map(lambda column: column[::stride], rows)
    sample = problem._replace(design=design.every(stride), rows=rows._replace(w=stride * rows.w))
    start, ruler = first_guess(sample, basis.aliased)
    end = newton(
        likelihood_system(sample), start, ruler, jnp.minimum(problem.settings.max_iter, _PATIENCE)
    )
    sound = end.converged & (end.health > epsilon(end.x) ** 0.5)
    aimed = start._replace(step=end.x - start.x), ruler
    return only_if(~sound, lambda: first_guess(problem, basis.aliased), aimed)


def _with_care(
    problem: Problem, basis: Basis, X: Matrix, search: Search, ruler: Ruler, needed: Scalar
) -> tuple[Found, Ruler]:
    """Set aside the rows that are separated, if any, and go on with the others."""
    X, w, u = jnp.where(jnp.isfinite(X), X, 0), problem.rows.w, problem.design.u
    design = jnp.where(basis.aliased[None], 0, basis.centered(X))
    center = jnp.pad(basis.center, (int(basis.intercept), 0))
    separation = find_separation(design, center, problem.sides(), w > 0, needed)
    rest = problem.without(separation.rows)
    kept, own = rest.rows.w, refactorized(X, rest.rows.w, basis.intercept)
    span = jnp.where((own.aliased | basis.aliased)[None], 0, (w[:, None] * u).T @ own.u)
    columns = jnp.arange(len(span), dtype=jnp.int32)
    determined = jax.vmap(lambda j: is_determined(own, X, kept, basis.aliased, j))(columns)
    infinite = ~determined & ~basis.aliased & jnp.any(separation.rows)

    def coordinates(x: Vector) -> Vector:
        return (kept * (u @ x)) @ own.u

    afresh = Search.at(coordinates(search.x))._replace(iterations=search.iterations)
    # A search that has yet to find a valid point keeps its aim.
    start = jax.tree.map(
        lambda a, b: jnp.where(search.guessing, a, b),
        search._replace(x=afresh.x, step=coordinates(search.step)),
        afresh,
    )
    ruler = ruler._replace(
        reach=Design(columns=own.u.T).reach(rest.rows.active), free=is_free(span)
    )
    system = restricted(likelihood_system(rest), span)
    end = newton(system, start._replace(done=~needed), ruler, problem.settings.max_iter)
    return Found(
        z=end.x,
        span=span,
        separated=separation.rows,
        infinite=infinite,
        direction=jnp.where(infinite, jnp.sign(basis.uncenter(separation.direction)), 0),
        health=end.health,
        iterations=end.iterations,
        converged=end.converged & separation.decided,
    ), ruler
