from types import SimpleNamespace

import jax
import numpy as np

import jaxreg
from tests.contract.case import Case

KEY = jax.random.key(0)


def by_cluster(X, y, w, t):
    """The second column's quarters are the clusters, so they follow the rows."""
    clusters = jax.numpy.searchsorted(np.array([-0.6, 0, 0.6], X.dtype), X[:, 1])
    fit = jaxreg.ols(X, y, weights=w, cov_type="CR2", clusters=clusters)
    test = jaxreg.wild_cluster_bootstrap(fit, 1, KEY, replicates=16, level=0.7)
    return SimpleNamespace(fit=fit, test=test, status=test.status)


def tables(X, y, w, t):
    fit = jaxreg.ols(X, y, weights=w, cov_type="HAC", lags=2)
    step = jaxreg.solvers.one_step(X, w * t * fit.residuals, w)
    return SimpleNamespace(table=jaxreg.anova(fit, type=2), step=step, status=fit.status)


def sensitivity(X, y, w, t):
    return jaxreg.sensitivity(jaxreg.ols(X, y + X[:, 1], weights=w), 2, max_rows=8)


CASES = [
    Case(
        "wild_cluster_bootstrap",
        by_cluster,
        "fit.stderr fit.df_coef test.statistic test.pvalue test.low test.high",
        float32=2e-3,
        rtol=1e-7,
    ),
    Case("anova+one_step", tables, "table.statistic table.pvalue step.unit_stderr", ordered=True),
    Case("sensitivity", sensitivity, "coef stderr count lower_bound", "dropped"),
]
