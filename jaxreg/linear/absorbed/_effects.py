"""The effects of rows and clusters on the slopes, from which every covariance follows."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxreg._base import Clusters, Mask, Matrix, Scalar
from jaxreg._model import CovType, Effects
from jaxreg._model.dependence import Dependence
from jaxreg._numerics import divide
from jaxreg.linear._effects import LEVERAGED, corrected_errors, exact_effects
from jaxreg.linear.absorbed._absorber import require_table
from jaxreg.linear.absorbed._clusters import cluster_deletions, has_closed_form, require_clusters
from jaxreg.linear.absorbed._counts import counted
from jaxreg.linear.absorbed._expanded import Places, expanded, nested_in
from jaxreg.linear.absorbed._factors import Factors
from jaxreg.linear.absorbed._rows import row_deletions
from jaxreg.linear.absorbed._slopes import Slopes


class Nesting(NamedTuple):
    """The factors that are known to be nested in each of the clusterings of a ``Dependence``."""

    clusters: Places = ()
    second: Places = ()
    cells: Places = ()

    @classmethod
    def checked(cls, factors: Factors, X: Matrix, dependence: Dependence | None) -> "Nesting":
        """Find those that the covariance needs, and refuse one that is beyond the limits."""
        if dependence is not None and dependence.cov_type in LEVERAGED:
            require_table(factors, dependence.cov_type, 'Use "HC1" or "CR1".')
        if dependence is None or dependence.cov_type not in ("CR2", "CR3"):
            return cls()
        found = {}
        for name in cls._fields:
            if (clusters := getattr(dependence, name)) is not None:
                found[name] = nested_in(factors, clusters)
                require_clusters(dependence.cov_type, factors, X, clusters, found[name])
        return cls(**found)


def clustered_df(fit: Slopes, clusterings: list[Clusters]) -> tuple[Mask, Scalar]:
    """Return the rows that CR1 counts, and the n - p by which it divides."""
    rows, parameters = counted(fit.absorber, clusterings)
    return rows, jnp.sum(rows, dtype=jnp.int32) - fit.basis.rank - parameters


def absorbed_effects(
    fit: Slopes,
    dependence: Dependence,
    nesting: Nesting,
    cov_type: CovType,
    clusters: Clusters | None,
    *,
    careful: bool,
) -> Effects:
    """Do as ``InferenceFit.effects``, for one of the clusterings of ``dependence``, if any."""
    w, e, basis, p = fit.w, fit.e, fit.basis, len(fit.coef)
    variance = divide(fit.rss, fit.df.astype(w.dtype))
    plain = Effects((w * e)[:, None] * basis.u, basis.transform, fit.df, spread=variance)
    if cov_type in LEVERAGED:
        rows = row_deletions(fit, None, careful)
        values = (w * corrected_errors(cov_type, rows, w, fit.rank))[:, None] * basis.u
        return plain._replace(values=values, heavy=rows.heavy, status=rows.status)
    if clusters is None:
        return plain
    if cov_type == "CR1":
        used, df = clustered_df(fit, dependence.ways)
        return plain._replace(values=clusters.totals(plain.values), df_resid=df, counted=used)
    named = nesting._asdict().items()
    nested = next(places for name, places in named if getattr(dependence, name) is clusters)
    if cov_type == "CR3" and not has_closed_form(fit.factors, p, clusters, nested):
        steps, determined, _, status = cluster_deletions(fit, clusters, nested, careful)
        return plain._replace(values=steps, known=jnp.all(determined, axis=0), status=status)
    whole = exact_effects(*expanded(fit, nested), fit.y, w, e, cov_type, clusters, careful=careful)
    own = None if whole.df is None else whole.df[-p:]
    return plain._replace(
        values=whole.values[:, -p:], heavy=whole.heavy, df=own, status=whole.status
    )
