"""Firth's fit: the maximum of the log likelihood plus half the log determinant of the information.

For a canonical link this takes the leading term off the bias (Firth, 1993). For binomial links the
estimate is always finite (Kosmidis and Firth, 2021).
"""

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Matrix, Scalar, Vector
from jaxreg._numerics import divide
from jaxreg.families.internal import with_slope
from jaxreg.generalized._newton import Ruler, System, first_guess, newton
from jaxreg.generalized._problem import Problem
from jaxreg.generalized._solve import Found
from jaxreg.linalg.internal import Basis, invert_positive

_EXACT_WORK, _EXACT_ENTRIES = 2**32, 2**24
"""Up to this n p^3, steps take the exact derivative; and up to this n p^2, all at once."""


def penalty(problem: Problem, x: Vector) -> Scalar:
    """Return half the log determinant of the information, in the basis."""
    gram = problem.sums(x, lambda rows, eta: (None, problem.terms(rows, eta).information))[1]
    (inverse, pivots), used = (
        invert_positive(lax.stop_gradient(gram)),
        jnp.diagonal(gram) != 0,
    )
    # The pivots carry no derivative; the second term has that and the value 0.
    moved = jnp.sum(inverse * (gram - lax.stop_gradient(gram)))
    return (jnp.sum(jnp.log(jnp.where(used, pivots, 1))) + moved) / 2


def firth_system(problem: Problem) -> System:
    """Return the penalised equations."""
    u, rows = problem.design.u, problem.rows
    n, p = u.shape

    def information(eta: Vector) -> Vector:
        return problem.terms(rows, eta).information

    def system(x: Vector, exact: Scalar) -> tuple[Vector, Matrix]:
        eta = problem.valid(problem.predictor(x))
        terms = problem.terms(rows, eta)
        (weight, rise), (_, bend) = with_slope(lambda at: with_slope(information, at), eta)
        inverse, pivots = invert_positive((u * weight[:, None]).T @ u)
        v = u @ inverse
        variance = jnp.sum(v * u, axis=1)
        # Where the information is singular the penalty is minus infinity.
        singular = jnp.any((pivots <= 0) & jnp.any(u != 0, axis=0))
        scores = jnp.where(singular, jnp.nan, (terms.score + variance * rise / 2) @ u)
        # The stand-in is the curvature of the data with h / 2 more successes and failures.
        rough = weight + variance * jnp.maximum(rise * divide(rise, weight) - bend, 0) / 2
        if not _is_exact(problem):
            return scores, (u * rough[:, None]).T @ u
        changes = lax.map(
            lambda column: (v * (rise * column)[:, None]).T @ u,
            u.T,
            batch_size=p if n * p * p <= _EXACT_ENTRIES else None,
        )
        curvature = jnp.where(exact, terms.curvature - variance * bend / 2, rough)
        coupling = jnp.einsum("jab,kba->jk", changes, changes) / 2
        return scores, (u * curvature[:, None]).T @ u + jnp.where(exact, coupling, 0)

    return system


def maximize_penalized(problem: Problem, basis: Basis, X: Matrix) -> tuple[Found, Ruler]:
    """Do as ``maximize``."""
    start, ruler = first_guess(problem, basis.aliased)
    if not _is_exact(problem):
        # Steps then shrink by a constant factor, so the last must itself be as small as the error.
        ruler = ruler._replace(tol=ruler.tol**1.75)
    start = start._replace(exact=jnp.bool_(False))
    search = newton(firth_system(problem), start, ruler, problem.settings.max_iter)
    return Found.of(search, problem, basis), ruler


def _is_exact(problem: Problem) -> bool:
    n, p = problem.design.u.shape
    return n * p**3 <= _EXACT_WORK
