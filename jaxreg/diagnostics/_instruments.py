"""Influence on two-stage least squares, where it differs from that on any fit.

Distances are measured in the covariance of the estimates, not in the fitted values, which weak
instruments let swing far more.
"""

import jax.numpy as jnp

from jaxreg._base import Clusters, Matrix, Vector
from jaxreg._inputs import clean, with_intercept
from jaxreg._model import Fit
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.diagnostics._clusters import ClusterInfluence
from jaxreg.diagnostics._deletion import ResidualInfluence
from jaxreg.diagnostics._influence import measure, measure_clusters
from jaxreg.linear import IVFit
from jaxreg.linear.internal import require_table


@measure.register
def _(fit: IVFit, exact: bool | None) -> ResidualInfluence:
    _require_leverages(fit)
    found: ResidualInfluence = measure.dispatch(Fit)(fit, exact)  # type: ignore[assignment]
    rstudent, dffits = _studentized(fit, found)
    return found._replace(rstudent=rstudent, dffits=dffits)


@measure_clusters.register
def _(fit: IVFit, clusters: Clusters) -> ClusterInfluence:
    _require_leverages(fit)
    found: ClusterInfluence = measure_clusters.dispatch(Fit)(fit, clusters)  # type: ignore[assignment]
    dffit, cook, rank = _by_slopes(fit, clusters, found.dfbeta)
    return found._replace(dffit=dffit, cook=cook, rank=rank)


def _require_leverages(fit: IVFit) -> None:
    if (factors := fit.factors()) is not None:
        require_table(factors, "influence", "Refit without each row or cluster by jaxreg.loo.")


@kernel()
def _studentized(fit: IVFit, found: ResidualInfluence) -> tuple[Vector, Vector]:
    """Define ``rstudent`` and ``dffits`` as R's ivreg does."""
    defined = jnp.isfinite(found.rstudent)
    h, cook, e, dffit = (
        jnp.where(defined, one, 0)
        for one in (found.leverage, found.cook, found.standardized, found.dffit)
    )
    ratio = fit.scale / jnp.where(defined, found.deleted_scale, 1)
    dffits = jnp.sign(dffit) * safe_sqrt(cook * found.rank.astype(h.dtype)) * ratio
    return nan_unless(defined, divide(e * ratio, safe_sqrt(1 - h))), nan_unless(defined, dffits)


@kernel()
def _by_slopes(fit: IVFit, clusters: Clusters, dfbeta: Matrix) -> tuple[Vector, ...]:
    """Return each cluster's ``dffit`` and Cook's distance, and the rank, from ``coef`` alone."""
    (X,), w, _ = clean(fit.weights, fit.X)
    basis, known = fit.design_basis(), jnp.all(jnp.isfinite(dfbeta), axis=1)
    dfbeta = jnp.where(known[:, None], dfbeta, 0)
    X = with_intercept(X, fit.intercept)
    X -= divide(w @ X, jnp.sum(w))[None] * bool(fit.absorbed)
    means = divide(
        clusters.totals((w > 0)[:, None] * X), clusters.sizes(w)[:, None].astype(w.dtype)
    )
    triangle = (w[:, None] * basis.u).T @ with_intercept(fit.design_columns(), fit.intercept)
    squares = jnp.sum((dfbeta @ triangle.T) ** 2, axis=1)
    cook = divide(squares, basis.rank.astype(w.dtype) * fit.scale**2, jnp.nan)
    return nan_unless(known, jnp.sum(means * dfbeta, axis=1)), nan_unless(known, cook), basis.rank
