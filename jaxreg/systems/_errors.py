"""The error structures of a system, and their estimation from residuals."""

import dataclasses
from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide, loops, nan_unless, safe_sqrt
from jaxreg.linalg.internal import lapack, orthonormalize, own_units, pivoted
from jaxreg.systems._panel import Panel, residuals

Dof: TypeAlias = Literal["none", "geomean", "max"]
Serial: TypeAlias = Literal["independent", "ar1", "var"]

Start: TypeAlias = Literal["stationary", "zero"]

# Sums 2**30 terms of the stationary covariance, enough for roots up to 1 - 1e-7.
_DOUBLINGS = 30


@dataclasses.dataclass(frozen=True)
class Structure:
    """The form of the errors, and the rule for the divisor of their covariance."""

    serial: Serial
    lags: int
    ordered: bool
    dof: Dof
    start: Start = "stationary"


class ErrorProcess(NamedTuple):
    """``u[t] = sum(ar[l] @ u[t - 1 - l]) + innovation[t]``, with innovations of ``sigma``."""

    sigma: Matrix
    ar: Array


class Known(NamedTuple):
    """The parts of ``ErrorProcess`` that the user gave, and None for those to estimate."""

    sigma: Matrix | None
    ar: Array | None


def estimate(panel: Panel, e: Array, known: Known, structure: Structure) -> ErrorProcess:
    """Estimate what is not known from (m, q + 1, G) residuals."""
    ar = _autoregression(e, complete_weights(panel), structure) if known.ar is None else known.ar
    if known.sigma is not None:
        return ErrorProcess(known.sigma, ar)
    shocks, counts = innovations(e, ar), divisors(panel, structure.dof)
    if structure.dof == "max":
        divisor = jnp.minimum(counts[:, None], counts[None])
    else:
        divisor = safe_sqrt(jnp.outer(counts, counts))
    sigma = divide((complete_weights(panel)[:, None] * shocks).T @ shocks, divisor)
    if structure.ordered:
        steps = jnp.diff(jnp.diff(jnp.pad(sigma, ((1, 0), (1, 0))), axis=0), axis=1)
        return ErrorProcess(cumulative(jnp.maximum(jnp.diagonal(steps), 0)), ar)
    return ErrorProcess((sigma + sigma.T) / 2, ar)


def cumulative(increments: Vector) -> Matrix:
    """Return the covariance of partial sums of independent terms with these variances."""
    index = np.arange(len(increments))
    return jnp.cumsum(increments)[np.minimum.outer(index, index)]


def lagged_residuals(panel: Panel, theta: Vector) -> tuple[Array, Mask]:
    """Return (m, q + 1, G) residuals, zeroed in the equations that fit exactly, and those."""
    e = residuals(panel.data if panel.structural is None else panel.structural, theta, panel.layout)
    exact = jnp.sum(panel.w[:, None] * e[:, 0] ** 2, axis=0) <= panel.floor
    return jnp.where(exact[None, None], 0, e), exact


def with_exact_relations(panel: Panel, e: Array) -> Array:
    """Project restricted residuals on the exact relations that the unrestricted ones obey.

    Least squares under restrictions on some equations spoils relations such as adding-up,
    which would leave ``sigma`` nearly singular and the relation unnoticed.
    """
    free = lagged_residuals(panel, jnp.zeros(panel.layout.size, e.dtype))[0][:, 0]
    w, G = complete_weights(panel), e.shape[-1]
    gram = (w[:, None] * free).T @ free
    parts = pivoted(gram, own_units(gram))
    # With fewer periods than this, a relation may be due to their number alone.
    real = ~parts.kept & (jnp.sum(w > 0) - jnp.max(ranks(panel)) >= G)
    null = jnp.where(real[:, None], parts.decorrelate(jnp.eye(G, dtype=e.dtype)), 0)
    # Each equation gives way in proportion to its variance, so units do not matter.
    variance = jnp.diagonal(gram)
    moves = null * jnp.where(variance > 0, variance, parts.unit**2)[None]
    return e - e @ null.T @ lapack.solve(null @ moves.T + jnp.diag(~real).astype(e.dtype), moves)


def innovations(e: Array, ar: Array) -> Matrix:
    """Filter (m, q + 1, G) residuals by the autoregression."""
    return e[:, 0] - jnp.einsum("lij,tlj->ti", ar, e[:, 1:]) if len(ar) else e[:, 0]


def complete_weights(panel: Panel) -> Vector:
    """Return the weights, zero in periods that miss an equation.

    Pairwise covariances would use more of the data, but need not be semidefinite.
    """
    if panel.observed is None:
        return panel.w if panel.complete is None else panel.w * panel.complete
    return jnp.where(jnp.all(panel.observed, axis=1), panel.w, 0)


def ranks(panel: Panel) -> Array:
    """Return each equation's number of coefficients that are not aliased."""
    columns = jnp.sum(panel.layout.pad(~panel.aliased), axis=1, dtype=jnp.int32)
    return columns if panel.gaps is None else columns - panel.gaps


def divisors(panel: Panel, dof: Dof) -> Vector:
    """Return what each equation's residual sum of squares is divided by."""
    periods = jnp.sum(complete_weights(panel) > 0, dtype=jnp.int32)
    return (periods - ranks(panel) * (dof != "none")).astype(panel.w.dtype)


def stationary_covariance(
    errors: ErrorProcess, unit: Vector, from_zero: bool = False
) -> tuple[Matrix, Scalar]:
    """Return the covariance of q periods in a row, latest first, and whether it exists.

    ``from_zero`` gives that of the first q periods after errors of 0.
    """
    q, G, _ = errors.ar.shape
    scaled = errors.ar * (unit[None] / unit[:, None])[None]
    shift = jnp.eye((q - 1) * G, q * G, dtype=unit.dtype)
    companion = jnp.concatenate([scaled.swapaxes(0, 1).reshape(G, q * G), shift])
    limit = loops.fori_loop(0, _DOUBLINGS, lambda _, a: a @ a, lax.stop_gradient(companion))
    stationary = jnp.all(jnp.abs(limit) < epsilon(unit))

    def double(_: Scalar, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        total, power = state
        return total + power @ total @ power.T, power @ power

    first = jnp.pad(errors.sigma / jnp.outer(unit, unit), (0, (q - 1) * G))
    total, _ = loops.fori_loop(0, _DOUBLINGS, double, (first, jnp.where(stationary, companion, 0)))
    if from_zero:
        total = loops.fori_loop(1, q, lambda _, a: first + companion @ a @ companion.T, first)
        stationary = jnp.ones_like(stationary)
    units = jnp.tile(unit, q)
    return total * jnp.outer(units, units), stationary


def marginal_covariance(process: ErrorProcess) -> Matrix:
    """Return the ``(G, G)`` covariance of one period's errors; NaN if they are not stationary."""
    if not len(process.ar):
        return process.sigma
    covariance, stationary = stationary_covariance(process, own_units(process.sigma))
    return nan_unless(stationary, covariance[: len(process.sigma), : len(process.sigma)])


def simulate_errors(process: ErrorProcess, noise: Matrix, used: Mask) -> Matrix:
    """Turn ``(M, (q + 1) G)`` independent noise into errors that start out stationary."""

    def correlate(covariance: Matrix, noise: Matrix) -> Matrix:
        parts = pivoted(covariance, own_units(covariance))
        return noise @ jnp.where(parts.kept[None], parts.factor(), 0).T

    G = len(process.sigma)
    shocks = correlate(process.sigma, noise[:, :G])
    if not len(process.ar):
        return shocks
    covariance = stationary_covariance(process, own_units(process.sigma))[0]
    start = correlate(covariance, noise[jnp.argmax(used), G:][None]).reshape(-1, G)

    def advance(past: Matrix, row: tuple[Vector, Scalar]) -> tuple[Matrix, Vector]:
        shock, in_use = row
        now = jnp.einsum("lij,lj->i", process.ar, past) + shock
        return jnp.where(in_use, jnp.concatenate([now[None], past[:-1]]), past), now

    return loops.scan(advance, start, (shocks, used))[1]


def filtered(ar: Array, values: Array, used: Mask) -> Array:
    """Apply the autoregression's filter to ``(M, G, ...)`` values, over the periods in use."""
    order = jnp.argsort(~used, stable=True)
    packed = result = values[order]
    for lag, matrix in enumerate(ar, 1):
        result = result.at[lag:].add(-jnp.einsum("ij,tj...->ti...", matrix, packed[:-lag]))
    return result[jnp.argsort(order)]


def _autoregression(e: Array, w: Vector, structure: Structure) -> Array:
    """Regress residuals on their lags: each on its own for AR(1), on all for a VAR."""
    m, _, G = e.shape
    if structure.serial == "independent":
        return jnp.zeros((0, G, G), e.dtype)
    if structure.serial == "ar1":
        return jnp.diag(divide(w @ (e[:, 0] * e[:, 1]), w @ (e[:, 1] * e[:, 1])))[None]
    basis = orthonormalize(e[:, 1:].reshape(m, -1), w, False)
    coef = basis.t @ (basis.u.T @ (w[:, None] * e[:, 0]))
    return coef.reshape(-1, G, G).swapaxes(1, 2)
