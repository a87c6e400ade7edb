"""Quantile regression."""

import numpy as np

import jaxreg
from benchmarks.harness import job
from benchmarks.jobs.m import heavy_tailed

QUANTREG = {"packages": ["quantreg"]}


@job("quantile")
def quantile(run):
    X, y = heavy_tailed(2000, 100, 5)
    # R gets its column of ones for nothing.
    data = {"X": np.insert(X, 0, 1, axis=2), "y": y}

    def coef(X, y, quantile):
        return jaxreg.quantile_regression(X, y, quantile, density=None).coef

    batched = jaxreg.batch(coef)
    for tau in (0.5, 0.9):
        label = f"quantile regression at {tau}, n = 100, p = 5"
        ours = run.ours(label, lambda tau=tau: batched(X, y, np.full(len(y), tau)), len(y))
        code = f"rq.fit.br(X, y, {tau})$coefficients"
        run.agree(ours, run.r("rq.fit.br", code, data, 1000, **QUANTREG, floor=2, goal=5), 1e-9)

    errors = jaxreg.batch(lambda X, y: jaxreg.quantile_regression(X, y, 0.5).stderr)
    ours = run.ours(
        "median regression with standard errors, n = 100, p = 5",
        lambda: errors(X, y),
        len(y),
        single=lambda: jaxreg.quantile_regression(X[0], y[0], 0.5).stderr,
    )
    code = 'suppressWarnings(summary(rq(y ~ X - 1), se = "nid"))$coefficients[, 2]'
    run.agree(ours, run.r("rq and summary", code, data, 200, **QUANTREG), 1e-4)


@job("quantile-large")
def large(run):
    X, y = heavy_tailed(1, 100_000, 10)
    ours = run.ours(
        "quantile regression at 0.9, n = 100,000, p = 10",
        lambda: jaxreg.quantile_regression(X[0], y[0], 0.9, density=None).coef,
    )
    code = "rq.fit.fnb(cbind(1, X), y, 0.9)$coefficients"
    run.agree([ours], run.r("rq.fit.fnb", code, {"X": X, "y": y}, **QUANTREG), 1e-6)
