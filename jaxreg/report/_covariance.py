"""What a summary says of a robust covariance."""

from collections.abc import Collection
from typing import Any

import numpy as np

from jaxreg._model import InferenceFit
from jaxreg._model.few_clusters import FEWEST_CLUSTERS


def covariance_facts(fit: Any) -> dict[str, Any]:
    """Name the kind, with its clusters or lags; nothing for an estimator's own covariance."""
    dependence = fit.dependence() if isinstance(fit, InferenceFit) else None
    if dependence is None:
        return {}
    facts: dict[str, Any] = {"Covariance": dependence.cov_type}
    if counts := dependence.counts(fit.weights):
        facts["Clusters"] = " and ".join(map(str, counts)) if len(counts) > 1 else counts[0]
    if dependence.lags is not None and np.isfinite(dependence.lags):
        facts["Lags"] = int(dependence.lags)
    return facts


def doubtful_tests(fit: Any, among: Collection[str] | None = None) -> str | None:
    """Name the coefficients whose robust standard errors rest on next to nothing."""
    if not isinstance(fit, InferenceFit) or fit.dependence() is None:
        return None
    if fit.cov_type in FEWEST_CLUSTERS:
        few = np.asarray(fit.effective_clusters()) < FEWEST_CLUSTERS[fit.cov_type]
        cause = "One or two clusters carry most of"
    else:
        basis = fit.design_basis()
        w, u, contrasts = map(np.asarray, (fit.weights, basis.u, basis.transform))
        alone = w * np.sum(u**2, axis=1) > 1 - 1e-6
        carried = w[alone] @ (u[alone] @ contrasts.T) ** 2
        few = carried > 0.25 * np.sum(contrasts**2, axis=1)
        cause = "Rows of leverage 1, which have no residual, carry much of"
    if among is not None:
        few &= np.isin(fit.coef_names(), list(among))
    names = np.array(fit.coef_names())[few & np.isfinite(np.asarray(fit.stderr))]
    if not len(names):
        return None
    listed = ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
    return f"{cause} {listed}, so those p-values may be far too small."
