"""The linear solve inside a Newton or reweighting step."""

from collections.abc import Callable

import jax.numpy as jnp

from jaxreg._base import Array, Matrix, epsilon
from jaxreg.linalg.internal import lapack


def damped(gram: Matrix) -> Matrix:
    """Raise the diagonal of a semidefinite matrix just enough to make it definite.

    Steps are taken from freshly computed gradients, so this changes the path to a solution and
    not the solution.
    """
    eps, diagonal = epsilon(gram), jnp.diagonal(gram)
    least = eps * jnp.max(diagonal)
    return gram + jnp.diag(jnp.where(diagonal > 0, 2 * len(gram) * eps * diagonal, least + eps))


def cholesky_solver(gram: Matrix) -> Callable[[Array], Array]:
    """Factorise a positive definite matrix once, and return the function that solves with it."""
    factor = lapack.cholesky(gram)
    return lambda right: lapack.solve_cholesky(factor, right)
