"""The effects of rows and clusters on least squares, in closed form and in its basis."""

import jax.numpy as jnp

from jaxreg._base import Clusters, Matrix, Scalar, Vector
from jaxreg._model import CovType, Effects
from jaxreg._model.effects import leverage_power
from jaxreg._numerics import divide, safe_sqrt
from jaxreg.linalg.internal import Basis
from jaxreg.linear._clusters import Moments, require_room, satterthwaite, spectra
from jaxreg.linear._heavy import Deletions, deletions, precision_status

LEVERAGED = "HC2", "HC3", "HC4"
NO_ROOM = 'Use "CR1", or absorb the clusters in place of their dummies.'


def exact_effects(
    basis: Basis,
    X: Matrix,
    y: Vector,
    w: Vector,
    e: Vector,
    cov_type: CovType,
    clusters: Clusters | None,
    *,
    careful: bool,
) -> Effects:
    """Do as ``InferenceFit.effects`` for residuals ``e``; here the bread is the identity."""
    n = jnp.sum(w > 0, dtype=jnp.int32)
    df = n - basis.rank
    variance = divide((w * e) @ e, df.astype(e.dtype))
    plain = Effects((w * e)[:, None] * basis.u, basis.transform, df, spread=variance)
    if cov_type in LEVERAGED:
        rows = deletions(basis, X, y, w, e, None, careful)
        values = (w * corrected_errors(cov_type, rows, w, basis.rank))[:, None] * basis.u
        return plain._replace(values=values, heavy=rows.heavy, status=rows.status)
    if clusters is None:
        return plain
    if cov_type == "CR1":
        return plain._replace(values=clusters.totals(plain.values))
    require_room(clusters, len(basis.t), w, cov_type, NO_ROOM)
    parts = spectra(basis, X, w, e, clusters, careful)
    if cov_type == "CR3":
        values = parts.adjusted_scores(-1)
        return plain._replace(values=values, heavy=parts.heavy, status=parts.status)
    # The term of a pair of clusters divides by the remainders of both.
    least = jnp.min(jnp.where(parts.values > 0, parts.values, 1), axis=1)
    others = jnp.where(jnp.arange(len(least)) == jnp.argmin(least), 1, least)
    return plain._replace(
        values=parts.adjusted_scores(-0.5),
        heavy=parts.heavy,
        df=satterthwaite(Moments.of(parts), basis.transform),
        status=parts.status | precision_status(jnp.min(least) * jnp.min(others)),
    )


def corrected_errors(cov_type: CovType, rows: Deletions, w: Vector, rank: Scalar) -> Vector:
    """Return the residuals as a ``LEVERAGED`` kind counts them."""
    # The errors of prediction have been divided by 1 - h once, as HC3 asks.
    if cov_type != "HC4":
        return rows.errors * safe_sqrt(rows.one_minus_h) if cov_type == "HC2" else rows.errors
    n = jnp.sum(w > 0, dtype=jnp.int32)
    power = 1 - leverage_power(cov_type, 1 - rows.one_minus_h, n, rank) / 2
    return rows.errors * jnp.where(rows.one_minus_h > 0, rows.one_minus_h, 1) ** power
