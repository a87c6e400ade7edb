"""Paige's method: minimise ``|v|`` subject to ``z = A theta + C v``, without inverting C.

Throughout, ``rows`` is ``[A z]``, and an estimate is theta with a square factor of its
covariance. Nothing here has a derivative; ``_solution`` supplies one.
"""

from typing import TypeAlias

import jax.numpy as jnp

from jaxreg._base import Matrix, Vector
from jaxreg.linalg.internal import lapack, reflect

Estimate: TypeAlias = tuple[Vector, Matrix]


def paige(rows: Matrix, noise: Matrix) -> Estimate:
    """Solve for A of full rank and a square, regular C: QR of A, then RQ of ``Q'C``."""
    r, turned = reflect(rows[:, :-1], jnp.concatenate([noise, rows[:, -1:]], axis=1))
    t, z, p = jnp.flip(lapack.triangle(jnp.flip(turned[:, :-1]).T)).T, turned[:, -1], len(r)
    explained = z[:p] - t[:p, p:] @ lapack.solve_triangular(t[p:, p:], z[p:])
    return back_substitute(r, explained, t[:p, :p])


def back_substitute(r: Matrix, z: Vector, noise: Matrix) -> Estimate:
    """Solve the square problem ``z = r theta + noise v`` for triangular r."""
    both = lapack.solve_triangular(r, jnp.concatenate([noise, z[:, None]], axis=1))
    return both[:, -1], both[:, :-1]


def observe(estimate: Estimate, rows: Matrix, spread: Vector) -> Estimate:
    """Take in further rows with independent errors, whose standard deviations may be 0.

    Their misfit is ``[diag(spread), A F] v`` and holds no theta, so it is a block row of
    Paige's ``Q'C``. This is its step of the RQ factorisation, in O(K^2) for each row.
    """
    theta, factor = estimate
    a = rows[:, :-1]
    t, turned = reflect(
        jnp.concatenate([jnp.diag(spread), (a @ factor).T]),
        jnp.concatenate([jnp.zeros_like(a), factor.T]),
    )
    v = lapack.solve_triangular(t, rows[:, -1] - a @ theta, transpose=True)
    return theta + v @ turned[: len(a)], turned[len(a) :].T
