"""Deleting a row of a generalised least-squares fit, or a period of a system, in closed form."""

import jax
import jax.numpy as jnp

from jaxreg._base import Array, Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._inputs import clean
from jaxreg._model import OneStep
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import invert_positive, magnitude, orthonormalize, own_units, pivoted


@kernel("intercept")
def without_rows(
    X: Matrix, residuals: Vector, weights: Vector, omega: Matrix, intercept: bool
) -> OneStep:
    """Delete each row by giving it a mean shift of its own (Martin, 1992).

    Adding ``U U'`` to omega, for a basis U of the design, changes no estimate (Rao, 1973). What is
    singular then only repeats other rows, so it can be left out.
    """
    (X, e), w, _ = clean(weights, X, residuals)
    used, root, identity = w > 0, safe_sqrt(w), jnp.eye(len(w), dtype=w.dtype)
    basis = orthonormalize(X, w, intercept)
    u, both = root[:, None] * basis.u, used[:, None] & used[None]
    total = jnp.where(both, omega / magnitude(jnp.where(both, omega, 0)) + u @ u.T, identity)
    parts = pivoted(total, own_units(total), try_unpivoted=True)
    combinations = parts.decorrelate(identity)
    whitener = jnp.where(parts.kept[:, None], combinations / parts.spread[:, None], 0)
    white = orthonormalize(whitener @ u, jnp.ones_like(w), intercept=False)
    explained = white.u.T @ whitener
    rest = whitener - white.u @ explained
    information, repeated = jnp.sum(rest * rest, axis=0), parts.dependent(combinations)
    defined = information > 256 * epsilon(w) * jnp.sum(whitener * whitener, axis=0)
    shift = divide((whitener @ (root * e)) @ rest, jnp.where(defined & ~repeated, information, 0))
    gain = (white.t @ explained).T
    step = gain * shift[:, None]
    return OneStep(
        dfbeta=nan_unless(defined | repeated, step @ basis.transform.T),
        dffit=nan_unless(defined | repeated, jnp.sum(step * basis.u, axis=1)),
        leverage=jnp.sum(gain * u, axis=1),
    )


def without_periods(
    moves: Array, factor: Matrix, sigma: Matrix, residuals: Matrix, w: Vector, observed: Array
) -> OneStep:
    """Delete each period at a fixed ``sigma``; ``factor @ factor.T`` is the covariance.

    ``moves`` (M, G, K) holds each period's design times ``factor``.
    """

    def one(moves: Matrix, e: Vector, w: Scalar, seen: Mask) -> tuple[Array, ...]:
        known = jnp.where(seen[:, None] & seen[None], sigma, 0)
        moves, e = jnp.where(seen[:, None], moves, 0), jnp.where(seen, e, 0)
        fitted = w * (moves @ moves.T)
        (precision, before), (inverse, after) = map(invert_positive, (known, known - fitted))
        defined = jnp.all((after > 256 * epsilon(w) * jnp.diagonal(sigma)) | (before == 0))
        step = nan_unless(defined, w * (inverse @ e) @ moves)
        return factor @ step, moves @ step, jnp.sum(precision * fitted)

    return OneStep(*jax.vmap(one)(moves, residuals, w, observed))
