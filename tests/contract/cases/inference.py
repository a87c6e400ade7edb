from types import SimpleNamespace

import jax
import numpy as np

import jaxreg
from tests.contract.case import Case

KEY = jax.random.key(0)


def clustered(X, y, w, cov_type):
    """Stripes of the second column are the clusters, so they follow the rows."""
    clusters = jax.numpy.floor(16 * X[:, 1]).astype(np.int32) % 7
    return jaxreg.ols(X, y, weights=w, cov_type=cov_type, clusters=clusters)


def joint_test(cov_type):
    def fn(X, y, w, t):
        fit = clustered(X, y, w, cov_type)
        test = fit.wald(np.eye(3)[1:], t * np.array([2, -1], X.dtype))
        return SimpleNamespace(fit=fit, test=test, status=test.status)

    return Case(f"wald-{cov_type}", fn, "test.statistic test.pvalue fit.stderr", float32=2e-3)


def sandwiches(X, y, w, t):
    """Each row's second column gives its panel unit and its period."""
    fit, codes = jaxreg.huber(X, y, k=1.345 * t, weights=w), jax.numpy.floor(64 * X[:, 1])
    panel = fit.with_covariance("HAC", lags=3, time=codes // 2 % 9, clusters=codes % 2)
    rows = fit.with_covariance("HC4")
    found = {
        "contrast": jaxreg.contrast(panel, t * np.array([0, 1, -1], X.dtype)),
        "ratio": jaxreg.delta_method(rows, lambda coef: coef[1] / coef[2]),
    }
    return SimpleNamespace(**found, status=panel.status | rows.status)


def interval(X, y, w, t):
    def slope(X, y, weights):
        return jaxreg.ols(X, y, weights=weights).coef[1]

    return jaxreg.bootstrap_interval(slope, X, y, weights=w, key=KEY, replicates=39, level=0.7 * t)


def performance(X, y, w, t):
    """Each row is a replicate, and one of weight 0 has failed."""
    estimates, status = {"a": y, "b": X[:, 0]}, (w == 0).astype(np.int32)
    return jaxreg.performance(estimates, t, stderr=1 + X[:, 1] ** 2, status=status)


def by_cluster(X, y, w, t):
    fit = clustered(X, y, w, "CR2")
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
    joint_test("CR1"),
    joint_test("CR3"),
    Case(
        "with_covariance+contrast+delta_method",
        sandwiches,
        "contrast.estimate contrast.stderr contrast.low ratio.estimate ratio.stderr ratio.pvalue",
        float32=2e-3,
        rtol=1e-7,
    ),
    Case(
        "bootstrap_interval", interval, "estimate stderr bias low high", ordered=True, retraces=True
    ),
    Case("performance", performance, "count value mcse", weights="binary"),
    Case("anova+one_step", tables, "table.statistic table.pvalue step.unit_stderr", ordered=True),
    Case("sensitivity", sensitivity, "coef stderr count lower_bound", "dropped"),
]
