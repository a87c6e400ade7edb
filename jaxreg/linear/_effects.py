"""The effects of rows and clusters on least squares, in closed form and in its basis."""

import jax.numpy as jnp

from jaxreg._base import Clusters, Matrix, Vector
from jaxreg._model import CovType, Effects
from jaxreg._model.effects import leverage_power
from jaxreg._numerics import divide, safe_sqrt
from jaxreg.linalg.internal import Basis
from jaxreg.linear._clusters import Moments, require_room, satterthwaite, spectra
from jaxreg.linear._heavy import deletions, precision_status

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
    if cov_type in ("HC2", "HC3", "HC4"):
        one_minus_h, errors, _, heavy, status = deletions(basis, X, y, w, e, None, careful)
        # The errors of prediction have been divided by 1 - h once, as HC3 asks.
        if cov_type == "HC2":
            errors *= safe_sqrt(one_minus_h)
        elif cov_type == "HC4":
            power = 1 - leverage_power(cov_type, 1 - one_minus_h, n, basis.rank) / 2
            errors *= jnp.where(one_minus_h > 0, one_minus_h, 1) ** power
        return plain._replace(values=(w * errors)[:, None] * basis.u, heavy=heavy, status=status)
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
