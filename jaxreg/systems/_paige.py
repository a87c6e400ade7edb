"""Paige's method: minimise ``|v|`` subject to ``z = A theta + C v``, without inverting C.

Throughout, ``rows`` is ``[A z]``. Nothing here has a derivative; ``_solution`` supplies one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag, solve_triangular

from jaxreg._core import Mask, Matrix, Vector
from jaxreg.linalg._qr import reflect, triangle


class Reduced(NamedTuple):
    """A square problem ``z = r theta + noise v`` that says all that the rows so far say."""

    r: Matrix
    noise: Matrix
    z: Vector


def no_rows(aliased: Mask, like: Matrix) -> Reduced:
    """Start a problem; an aliased unknown gets a row of its own, which keeps ``r`` regular."""
    eye = jnp.eye(len(aliased), dtype=like.dtype)
    return Reduced(jnp.where(aliased[None], eye, 0), eye, jnp.zeros_like(eye[0]))


def absorb(state: Reduced, rows: Matrix, noise: Matrix) -> Reduced:
    """Take in rows with errors ``noise @ v`` by a generalised QR: QR of A, then RQ of ``Q'C``."""
    z = jnp.concatenate([state.z, rows[:, -1]])
    r, turned = reflect(
        jnp.concatenate([state.r, rows[:, :-1]]),
        jnp.concatenate([block_diag(state.noise, noise), z[:, None]], axis=1),
    )
    z, noise = condition(turned[:, -1], turned[:, :-1], len(r))
    return Reduced(r, noise, z)


def condition(z: Vector, noise: Matrix, p: int) -> tuple[Vector, Matrix]:
    """Return the first p entries of z, and their noise factor, given that the rest is all noise."""
    t = jnp.flip(triangle(jnp.flip(noise).T)).T
    return z[:p] - t[:p, p:] @ solve_triangular(t[p:, p:], z[p:]), t[:p, :p]


def estimate(state: Reduced) -> tuple[Vector, Matrix]:
    """Return theta and a square factor of its covariance."""
    both = solve_triangular(state.r, jnp.concatenate([state.noise, state.z[:, None]], axis=1))
    return both[:, -1], both[:, :-1]
