"""The influence of whole clusters."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxreg._base import (
    Array,
    Clusters,
    Scalar,
    Status,
    flag,
    is_eager,
    nan_if_failed,
    per_row,
    with_labels,
)
from jaxreg._inputs import clean
from jaxreg._model import Fit, flat
from jaxreg._numerics import by_row, divide, nan_unless
from jaxreg._runtime import kernel
from jaxreg.diagnostics._deletion import DeletionInfluence, distances, refits, stderr_ratios
from jaxreg.diagnostics._influence import measure, measure_clusters
from jaxreg.diagnostics._limits import linear_limits
from jaxreg.linear import AbsorbedFit, LeastSquaresFit, OLSFit
from jaxreg.linear.internal import (
    cluster_deletions,
    may_have_dummies,
    nested_in,
    require_clusters,
    require_room,
    require_table,
    row_leverages,
    spectra,
    with_care_if_needed,
)


class ClusterInfluence(DeletionInfluence):
    """What deleting each cluster does to a fit; every field by row is here by cluster.

    Clusters are in the order of their labels. ``leverage`` is the trace of a cluster's block of the
    hat matrix, ``dffit`` the mean drop in its fitted values, and ``rows`` their number. In
    least squares only the coefficients that a cluster takes with it are NaN. See MacKinnon, Nielsen
    and Webb (2023). A cluster may take absorbed effects with it, so there ``cook`` and ``rank``
    cover the slopes alone, and ``dffit`` is their part, about the mean of X.

    Attributes:
        size: ``(G,)`` the rows of positive weight in each.
        partial_leverage: ``(G, p)`` in least squares, each cluster's share of the information on
            each coefficient; otherwise None.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.influence(fit, clusters=np.arange(21) // 7).leverage.round(2))
    [1.27 1.3  1.43]
    """

    shown_fields = ("size", "leverage", "cook")

    size: Int[Array, " n"] = per_row()
    partial_leverage: Float[Array, "n p"] | None = per_row()

    def cutoffs(self) -> dict[str, tuple[Scalar, Scalar]]:
        """Return the ``(low, high)`` limits of least squares on as many rows as there are clusters.

        Cook's distance divides by the scale of all rows, so its limit is that of rows.
        """
        return super().cutoffs() | _own_limits(self)

    def explain(self, flag: Status) -> str | None:
        return (text := super().explain(flag)) and text.replace("rows", "clusters")


@measure_clusters.register
def _(fit: Fit, clusters: Clusters) -> ClusterInfluence:
    if isinstance(fit, OLSFit):
        cure = "Absorb the clusters in place of their dummies, or use fewer clusters."
        require_room(clusters, len(fit.coef), fit.weights, "influence", cure)
    if isinstance(fit, AbsorbedFit):
        nested = nested_in(fit.factors(), clusters)
        require_table(fit.factors(), "influence", "Refit without each cluster by jaxreg.loo.")
        require_clusters("influence", fit.factors(), fit.X, clusters, nested)
        result = with_care_if_needed(functools.partial(_influence, nested=nested), fit, clusters)
    elif isinstance(fit, OLSFit) and not may_have_dummies(clusters, len(fit.coef)):
        result = with_care_if_needed(_influence, fit, clusters)
    else:
        result = _influence(fit, clusters, careful=True)
    if not is_eager():
        return result
    return with_labels(result, dataclasses.replace(fit.derived_labels(), rows=clusters.labels.rows))


@kernel()
def _own_limits(result: ClusterInfluence) -> dict[str, tuple[Scalar, Scalar]]:
    n, p = jnp.sum(result.size, axis=-1), jnp.maximum(result.rank, 1)
    n, p, count = (one.astype(result.cook.dtype) for one in (n, p, result.rows))
    # The leverages include those of absorbed effects, which the rank leaves out.
    total = jnp.maximum(p, jnp.round(jnp.sum(result.leverage, axis=-1)))
    return {
        "cook": linear_limits(n, p)["cook"],
        "leverage": linear_limits(count, total)["leverage"],
    }


@kernel("careful", "nested")
def _influence(
    fit: Any, clusters: Clusters, careful: bool, nested: tuple[int, ...] = ()
) -> ClusterInfluence:
    _, w, _ = clean(fit.weights)
    size = clusters.sizes(w)
    present, partial, extra = size > 0, None, jnp.int32(0)
    rank = fit.dimension()
    if isinstance(fit, LeastSquaresFit):
        (X, e), _, _ = clean(w, fit.X, fit.residuals)
        basis, transform = fit.design_basis(), fit.design_basis().transform
        if isinstance(fit, AbsorbedFit):
            slopes, rank = fit.slopes(leverages=True), basis.rank
            step, determined, _, extra = cluster_deletions(slopes, clusters, nested, careful)
            h, rows = row_leverages(slopes), (X - divide(w @ X, jnp.sum(w))[None]) @ transform
        else:
            parts = spectra(basis, X, w, e, clusters, careful)
            step, extra, determined = (
                parts.adjusted_scores(-1),
                parts.status,
                parts.determines(transform),
            )
            h, rows = w * jnp.sum(basis.u**2, axis=1), basis.u
        carried = clusters.totals(w[:, None] * (basis.u @ transform.T) ** 2)
        dfbeta, partial = step @ transform.T, divide(carried, jnp.sum(transform**2, axis=1)[None])
        dffit = jnp.sum(clusters.totals((w > 0)[:, None] * rows) * step, axis=1)
        leverage, stalled = clusters.totals(h), jnp.zeros_like(present)
        squares = jnp.sum(step * step, axis=1)
    else:
        dfbeta, dffit, squares, _, stalled = refits(fit, clusters)
        determined = jnp.isfinite(dfbeta)
        dfbeta, dffit, squares = map(jnp.nan_to_num, (dfbeta, dffit, squares))
        leverage = clusters.totals(jnp.where(w > 0, measure(fit, None).leverage, 0))  # type: ignore[attr-defined]
    determined &= present[:, None]
    whole = present & jnp.all(determined, axis=1)
    cook = distances(fit, dfbeta, squares) / jnp.maximum(rank, 1).astype(w.dtype)
    stderr = flat(fit.stderr) if hasattr(fit, "stderr") else jnp.full_like(w[:1], jnp.nan)
    result = ClusterInfluence(
        size=size,
        leverage=leverage,
        partial_leverage=partial,
        dfbeta=nan_unless(determined & ~jnp.isnan(flat(fit.coef))[None], dfbeta),
        dfbetas=nan_unless(determined, stderr_ratios(dfbeta, stderr[None])),
        dffit=nan_unless(whole, divide(dffit, by_row(size, dffit).astype(w.dtype))),
        cook=nan_unless(whole, cook),
        degenerate=present & ~whole,
        rows=jnp.sum(present, dtype=jnp.int32),
        rank=rank,
        status=fit.status | flag(clusters.invalid(w), Status.INVALID_INPUT),
    )
    extra |= flag(jnp.any(result.degenerate & ~stalled), Status.DEGENERATE)
    extra |= flag(jnp.any(stalled & present), Status.NOT_CONVERGED)
    return nan_if_failed(result, outcome=extra)
