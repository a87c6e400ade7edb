"""The covariances of least squares, for the coordinates in its orthonormal basis."""

from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp

from jaxreg._core import (
    Clusters,
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    as_choice,
    as_clusters,
    as_setting,
    divide,
    epsilon,
    flag,
    is_eager,
    kernel,
    nan_unless,
)
from jaxreg.linalg.internal import Basis, combine
from jaxreg.linear._clusters import complement_power, satterthwaite, shares

CovType = Literal["classical", "HC0", "HC1", "HC2", "HC3", "CR1", "CR2", "CR3", "HAC"]
HETEROSCEDASTIC = "HC0", "HC1", "HC2", "HC3"
CLUSTERED = "CR1", "CR2", "CR3"


class Covariance(NamedTuple):
    """A covariance, the ``(p,)`` degrees of freedom if they are not n - p, and a status."""

    matrix: Matrix
    df: Vector | None = None
    status: Any = 0


def as_dependence(
    cov_type: CovType, clusters: Data | None, lags: Data | None, weights: Vector, of: Any
) -> tuple[Clusters | None, Scalar | None]:
    """Check the kind of covariance together with the option that it needs."""
    as_choice("cov_type", cov_type, get_args(CovType))
    if (cov_type in CLUSTERED) != (clusters is not None):
        raise ValueError('clusters and cov_type="CR1", "CR2" or "CR3" go together; pass both.')
    if lags is not None and cov_type != "HAC":
        raise ValueError('lags is for cov_type="HAC".')
    if lags is not None:
        lags = as_setting("lags", lags, weights.dtype, at_least=0)
        if is_eager() and lags % 1:
            raise ValueError(f"lags must be a whole number, but is {lags:g}.")
    return None if clusters is None else as_clusters(clusters, weights, of), lags


@kernel()
def leverages(basis: Basis, w: Vector) -> tuple[Vector, Mask]:
    """Return the hat matrix's diagonal, and a mask of the rows where it is 1 to rounding."""
    h = w * combine(jnp.ones_like(basis.t[0]), basis.u.T**2)
    unit_leverage = h > 1 - 32 * epsilon(h)
    return jnp.where(unit_leverage, 1, h), unit_leverage


def squared_residual_factors(cov_type: str, one_minus_h: Vector, inflation: Scalar) -> Any:
    """Return what a sandwich over single rows multiplies each squared residual by."""
    if cov_type in ("HC0", "HC1"):
        return inflation if cov_type == "HC1" else 1
    return divide(1, one_minus_h if cov_type == "HC2" else one_minus_h * one_minus_h)


def covariance(
    basis: Basis,
    e: Vector,
    w: Vector,
    variance: Scalar,
    cov_type: CovType,
    clusters: Clusters | None,
    lags: Scalar | None,
) -> Covariance:
    """Estimate the covariance from residuals ``e`` of that ``variance``."""
    if cov_type == "classical":
        return Covariance(variance * jnp.eye(len(basis.t), dtype=e.dtype))
    score, n = (w * e)[:, None] * basis.u, jnp.sum(w > 0, dtype=e.dtype)
    df = n - basis.rank.astype(e.dtype)
    if clusters is not None:
        return _clustered(basis, clusters.totals(score), w, clusters, divide(n - 1, df), cov_type)
    if cov_type == "HAC":
        return _newey_west(
            score, w > 0, jnp.floor(4 * (n / 100) ** (2 / 9)) if lags is None else lags
        )
    factors = squared_residual_factors(cov_type, 1 - leverages(basis, w)[0], divide(n, df))
    return Covariance((score * (factors * jnp.ones_like(w))[:, None]).T @ score)


def _clustered(
    basis: Basis, scores: Matrix, w: Vector, clusters: Clusters, inflation: Scalar, cov_type: str
) -> Covariance:
    count = jnp.sum(clusters.sizes(w) > 0, dtype=w.dtype)
    df, factor = jnp.full_like(basis.t[0], count - 1), divide(count, count - 1) * inflation
    if cov_type != "CR1":
        own = shares(basis.u, w, clusters)
        powers = complement_power(own, -0.5 if cov_type == "CR2" else -1)
        scores = jnp.einsum("gab,gb->ga", powers, scores)
        factor = divide(count - 1, count) if cov_type == "CR3" else jnp.ones_like(count)
        if cov_type == "CR2":
            df = satterthwaite(own, powers, basis.transform)
    status = flag(clusters.invalid(w), Status.INVALID_INPUT) | flag(count < 2, Status.DEGENERATE)
    return Covariance(nan_unless(count > 1, factor * (scores.T @ scores)), df, status)


def _newey_west(score: Matrix, used: Mask, lags: Scalar) -> Covariance:
    """Sum the scores over every window of ``lags + 1`` rows, which gives Bartlett's weights."""
    n, index = len(score), jnp.arange(len(score), dtype=jnp.int32)
    invalid = ~(lags == jnp.round(lags))
    width = jnp.where(invalid, 1, jnp.round(lags) + 1)
    steps = jnp.minimum(width, n).astype(jnp.int32)
    # A removed row leaves no gap: its neighbours become adjacent.
    places = jnp.where(used, jnp.cumsum(used, dtype=jnp.int32) - 1, n)
    sums = jnp.cumsum(jnp.zeros_like(score).at[places].add(score, mode="drop"), axis=0)
    windows = sums - jnp.where((index >= steps)[:, None], sums[index - steps], 0)
    last = jnp.where((index >= n - steps)[:, None], sums[-1:] - sums, 0)
    matrix = (windows.T @ windows + last.T @ last) / width
    return Covariance(matrix, None, flag(invalid, Status.INVALID_INPUT))
