"""The joint influence of a given group of rows."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxreg._base import Array, Data, Mask, Result, Scalar, Status, flag, has, nan_if_failed
from jaxreg._inputs import as_subset, clean, method
from jaxreg._numerics import distributions, divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.diagnostics.multirow._subset import fit_subset, to_mask
from jaxreg.linalg.internal import least_squares
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import as_least_squares


class GroupInfluence(Result):
    """What deleting a group D of m rows does to a least-squares fit.

    Below, (D) marks the fit without the group, and H is the group's block of the hat matrix.

    Attributes:
        cook: d' X'WX d / (p s^2), with d = ``dfbeta``.
        mdffits: d' X(D)'W X(D) d.
        covratio: (s(D) / s)^(2p) / det(I - H).
        fvaratio: (s(D) / s)^(2m) / det(I - H), the same ratio for the group's fitted values.
        andrews_pregibon: det(I - H) RSS(D) / RSS.
        tatlidil: RSS(D) / RSS.
        dfbeta: ``(p,)`` b - b(D).
        deleted_scale: s(D).
        fvalue: F statistic for a shift in the mean of each of the m rows.
        size: m, which counts rows of positive weight.
        df_resid: n - m - p.
        status: the fit's flags, with ``DEGENERATE`` if the other rows lose rank.
    """

    shown_fields: ClassVar[tuple[str, ...]] = (
        "cook",
        "mdffits",
        "covratio",
        "andrews_pregibon",
        "tatlidil",
    )

    cook: Float[Array, "*top"]
    mdffits: Float[Array, "*top"]
    covratio: Float[Array, "*top"]
    andrews_pregibon: Float[Array, "*top"]
    tatlidil: Float[Array, "*top"]
    dfbeta: Float[Array, "*top p"]
    deleted_scale: Float[Array, "*top"]
    fvalue: Float[Array, "*top"]
    size: Int[Array, "*top"]
    df_resid: Int[Array, "*top"]
    status: Scalar
    fvaratio: Float[Array, "*top"]

    @property
    def statistic(self) -> Array:
        """``fvalue``, by the name that it has in other tests."""
        return self.fvalue

    @property
    def pvalue(self) -> Array:
        """The p-value of ``fvalue``. It holds only for a group chosen without looking at y."""
        return distributions.f_sf(self.fvalue, self.size, self.df_resid)

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE:
            return "without the group the other rows do not determine every coefficient"
        if flag is Status.TOO_FEW_ROWS:
            return "deleting the group leaves no residual degrees of freedom; make it smaller"
        return None


@method
def group_influence(fit: OLSFit, rows: Data) -> GroupInfluence:
    """Measure what deleting ``rows`` together does to a least-squares fit.

    See Belsley, Kuh and Welsch (1980).

    Args:
        fit: the result of ``ols``.
        rows: row numbers, or an ``(n,)`` boolean mask. Masks let groups of different sizes
            share one batch.

    >>> fit = jaxreg.ols(*jaxreg.datasets.rent())
    >>> print(jaxreg.group_influence(fit, [15, 28, 34]).tatlidil.round(3))
    0.727
    """
    as_least_squares("group_influence", fit)
    return _group_influence(fit, as_subset("rows", rows, len(fit.y), of=fit))


@kernel()
def _group_influence(fit: OLSFit, rows: Array) -> GroupInfluence:
    group, valid = to_mask(rows, len(fit.y))
    result = delete_group(fit, group)
    invalid = flag(~valid, Status.INVALID_INPUT)
    return nan_if_failed(result._replace(status=result.status | invalid), Status.INVALID_INPUT)


def delete_group(fit: OLSFit, group: Mask) -> GroupInfluence:
    """Compute the measures by a refit in O(n p^2).

    Subtracting the group's share from RSS would lose every digit to a gross outlier.
    """
    (X, y, e), w, _ = clean(fit.weights, fit.X, fit.y, fit.residuals)
    others = (w > 0) & ~group
    rest = fit_subset(X, y, w, others, fit.intercept)
    kept = jnp.where(others, w, 0)
    # Regressing the residuals gives the change itself, not a difference of two similar fits.
    change = least_squares(rest.basis, X, e, kept)[0]
    moved = rest.basis.u @ ((kept * e) @ rest.basis.u)

    size = jnp.sum((w > 0) & group, dtype=jnp.int32)
    df_resid = fit.df_resid - size
    regular = rest.basis.rank == fit.rank
    scaled = regular & ~has(fit.status, Status.EXACT_FIT) & (fit.df_resid > 0)
    spare = scaled & (df_resid > 0)
    p, m = fit.rank.astype(y.dtype), size.astype(y.dtype)
    rss = jnp.where(rest.exact, 0, rest.rss)
    shrinkage = divide(jnp.diagonal(fit.design_basis().t), jnp.diagonal(rest.basis.t), 1)
    determinant = jnp.exp(2 * jnp.sum(jnp.log(shrinkage)))
    ratio = divide(rest.variance, fit.scale**2)
    fvalue = divide(fit.rss - rss, m * rest.variance, jnp.inf)
    return GroupInfluence(
        cook=nan_unless(scaled, divide(jnp.sum(w * moved * moved), p * fit.scale**2)),
        mdffits=nan_unless(regular, jnp.sum(kept * moved * moved)),
        covratio=nan_unless(spare, divide(ratio**p, determinant)),
        fvaratio=nan_unless(spare, divide(ratio**m, determinant)),
        andrews_pregibon=nan_unless(scaled, determinant * divide(rss, fit.rss)),
        tatlidil=nan_unless(scaled, divide(rss, fit.rss)),
        dfbeta=nan_unless(regular, -change),
        deleted_scale=nan_unless(regular & (df_resid > 0), safe_sqrt(rest.variance)),
        fvalue=nan_unless(spare & (size > 0), fvalue),
        size=size,
        df_resid=df_resid,
        status=fit.status
        | (rest.basis.status & Status.ILL_CONDITIONED.value)
        | flag(~regular, Status.DEGENERATE)
        | flag(df_resid <= 0, Status.TOO_FEW_ROWS),
    )
