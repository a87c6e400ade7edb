"""Residual checks over many data sets."""

import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks.harness import job
from jaxreg import checks


def data(count, n, p):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, n, p - 1))
    return X, 1 + X.sum(axis=2) + rng.normal(size=(count, n))


def three_checks(X, y):
    fit = jaxreg.ols(X, y)
    pagan, white = checks.breusch_pagan(fit), checks.white(fit)
    values = pagan.statistic, pagan.pvalue, white.statistic, white.pvalue
    return jnp.stack([*values, checks.durbin_watson(fit).statistic])


def exact_durbin_watson(X, y):
    return checks.durbin_watson(jaxreg.ols(X, y)).pvalue


def time_batch(run, label, fn, X, y, single=True):
    batched, on_device = jaxreg.batch(fn), (jnp.asarray(X), jnp.asarray(y))
    one = (lambda: fn(X[0], y[0])) if single else None
    return run.ours(label, lambda: batched(*on_device), len(y), single=one)


@job("checks")
def variance_and_serial(run):
    X, y = data(10_000, 100, 5)
    label = "Breusch-Pagan, White and the Durbin-Watson statistic, n = 100, p = 5"
    ours = time_batch(run, label, three_checks, X, y)

    def statsmodels():
        from statsmodels.regression.linear_model import OLS
        from statsmodels.stats.diagnostic import het_breuschpagan, het_white
        from statsmodels.stats.stattools import durbin_watson

        designs = np.concatenate([np.ones((200, 100, 1)), X[:200]], axis=2)

        def one(design, response):
            e = OLS(response, design).fit().resid
            return *het_breuschpagan(e, design)[:2], *het_white(e, design)[:2], durbin_watson(e)

        return lambda: np.array([one(*pair) for pair in zip(designs, y, strict=False)])

    run.agree(ours, run.peer("statsmodels loop", statsmodels, 200, floor=20), 1e-6)


@job("durbin-watson")
def durbin_watson(run):
    # lmtest's algorithm loses digits at 100 rows, and at its default of 15 iterations.
    X, y = data(1000, 50, 5)
    ours = time_batch(run, "exact Durbin-Watson p-value, n = 50, p = 5", exact_durbin_watson, X, y)
    code = "dwtest(y ~ X, iterations = 100)$p.value"
    run.agree(ours, run.r("lmtest::dwtest", code, {"X": X, "y": y}, 200, packages=["lmtest"]), 1e-6)


@job("checks-scaling")
def scaling(run):
    def others(X, y):
        fit = jaxreg.ols(X, y)
        tests = checks.breusch_pagan, checks.reset, checks.breusch_godfrey, checks.shapiro_wilk
        return [test(fit).pvalue for test in tests]

    for n, p in (100, 5), (1000, 5), (1000, 50):
        X, y = data(16 if p == 5 else 2, n, p)
        size = f"n = {n}, p = {p}"
        time_batch(run, f"Breusch-Pagan, RESET, Breusch-Godfrey, W, {size}", others, X, y, False)
        time_batch(run, f"exact Durbin-Watson, {size}", exact_durbin_watson, X, y, False)
