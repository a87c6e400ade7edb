"""The covariances of least squares, for the coordinates in its orthonormal basis."""

from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp
from jax import lax

from jaxreg._base import (
    Array,
    Clusters,
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    is_eager,
)
from jaxreg._inputs import as_choice, as_clusters, as_setting
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg.linalg.internal import Basis
from jaxreg.linear._clusters import Moments, satterthwaite, spectra
from jaxreg.linear._heavy import deletions, precision_status, split_heavy

CovType = Literal["classical", "HC0", "HC1", "HC2", "HC3", "CR1", "CR2", "CR3", "HAC"]
HETEROSCEDASTIC = "HC0", "HC1", "HC2", "HC3"
CLUSTERED = "CR1", "CR2", "CR3"


class Covariance(NamedTuple):
    """The covariance ``matrix + root.T @ root``.

    Attributes:
        root: the scores of heavy rows or clusters, if the kind magnifies those.
        noise: ``(p,)`` in a sandwich, the variance that rounding may give each coordinate.
    """

    matrix: Matrix
    root: Matrix | None = None
    noise: Vector | None = None

    def of(self, contrasts: Matrix) -> Matrix:
        """Return the ``(q, q)`` covariance of ``(q, p)`` contrasts."""
        cov = contrasts @ self.matrix @ contrasts.T
        if self.root is None:
            return cov
        scores = self.root @ contrasts.T
        return cov + scores.T @ scores

    def variances(self, contrasts: Matrix) -> Vector:
        """Return the diagonal of that."""
        variances = jnp.sum((contrasts @ self.matrix) * contrasts, axis=1)
        if self.root is None:
            return variances
        return variances + jnp.sum((contrasts @ self.root.T) ** 2, axis=1)

    def vanishes(self, contrasts: Matrix, variances: Vector) -> Mask:
        """Mark the contrasts whose scores cancel, as they do for any y with one cluster an arm."""
        if self.noise is None:
            return jnp.zeros(len(contrasts), bool)
        floor = contrasts**2 @ self.noise
        return (variances < floor) & (floor > 0)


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


def squared_residual_factors(cov_type: str, one_minus_h: Vector, inflation: Scalar) -> Any:
    """Return what a sandwich over single rows multiplies each squared residual by."""
    if cov_type in ("HC0", "HC1"):
        return inflation if cov_type == "HC1" else 1
    return divide(1, one_minus_h if cov_type == "HC2" else one_minus_h * one_minus_h)


def covariance(
    basis: Basis,
    X: Matrix,
    y: Vector,
    w: Vector,
    e: Vector,
    variance: Scalar,
    cov_type: CovType,
    clusters: Clusters | None,
    lags: Scalar | None,
    careful: bool,
) -> tuple[Covariance, Vector | None, Any]:
    """Estimate the covariance from residuals ``e`` of that ``variance``.

    Also return the ``(p,)`` degrees of freedom if they are not n - p, and a status.
    """
    if cov_type == "classical":
        return Covariance(variance * jnp.eye(len(basis.t), dtype=e.dtype)), None, 0
    score, n = (w * e)[:, None] * basis.u, jnp.sum(w > 0, dtype=e.dtype)
    df, eps = n - basis.rank.astype(e.dtype), epsilon(e)
    root, df_coef, status = None, None, jnp.int32(0)
    if clusters is not None:
        matrix, root, df_coef, status = _clustered(basis, X, w, e, clusters, cov_type, careful)
        matrix *= divide(n - 1, df) if cov_type == "CR1" else 1
    elif cov_type == "HAC":
        lags = jnp.floor(4 * (n / 100) ** (2 / 9)) if lags is None else lags
        matrix, status = _newey_west(score, w > 0, lags)
    elif cov_type in ("HC0", "HC1"):
        matrix = (score.T @ score) * (divide(n, df) if cov_type == "HC1" else 1)
    else:
        one_minus_h, errors, _, heavy, status = deletions(basis, X, y, w, e, None, careful)
        errors *= safe_sqrt(one_minus_h) if cov_type == "HC2" else 1
        matrix, root = split_heavy((w * errors)[:, None] * basis.u, heavy)
    # Rounding enters in the product of the scores, and in sums over a cluster or the residuals.
    noise = 32 * eps * jnp.diagonal(matrix)
    noise += ((8 * eps) ** 2 if clusters is None else eps) * variance
    return Covariance(matrix, root, lax.stop_gradient(noise)), df_coef, status


def _clustered(
    basis: Basis, X: Matrix, w: Vector, e: Vector, clusters: Clusters, cov_type: str, careful: bool
) -> tuple[Matrix, Matrix | None, Vector, Array]:
    count = jnp.sum(clusters.sizes(w) > 0, dtype=w.dtype)
    df, root = jnp.full_like(basis.t[0], count - 1), None
    status = flag(clusters.invalid(w), Status.INVALID_INPUT) | flag(count < 2, Status.DEGENERATE)
    if cov_type == "CR1":
        scores = clusters.totals((w * e)[:, None] * basis.u)
        matrix = divide(count, count - 1) * (scores.T @ scores)
    else:
        parts = spectra(basis, X, w, e, clusters, careful)
        if cov_type == "CR2":
            scores = parts.adjusted_scores(-0.5)
            df = satterthwaite(Moments.of(parts), basis.transform)
            # The term of a pair of clusters divides by the remainders of both.
            least = jnp.min(jnp.where(parts.values > 0, parts.values, 1), axis=1)
            others = jnp.where(jnp.arange(len(least)) == jnp.argmin(least), 1, least)
            status |= precision_status(jnp.min(least) * jnp.min(others))
        else:
            scores = safe_sqrt(divide(count - 1, count)) * parts.adjusted_scores(-1)
        matrix, root = split_heavy(scores, parts.heavy)
        status |= parts.status
    return nan_unless(count > 1, matrix), root, df, status


def _newey_west(score: Matrix, used: Mask, lags: Scalar) -> tuple[Matrix, Scalar]:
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
    return matrix, flag(invalid, Status.INVALID_INPUT)
