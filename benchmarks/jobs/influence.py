"""Least-squares influence."""

import ctypes
import pathlib
import shutil
import subprocess
import tempfile

import jax
import numpy as np

import jaxreg
from benchmarks.harness import by_version, job


def regressions(count, n, k):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, n, k))
    return X, 1 + X.sum(2) + rng.normal(size=(count, n))


def measures(X, y):
    result = jaxreg.influence(jaxreg.ols(X, y))
    names = "leverage rstudent cook dffits dfbetas covratio".split()
    return [getattr(result, name) for name in names]


def by_numpy(X, y):
    count, n, k = X.shape
    p = k + 1
    q, r = np.linalg.qr(np.concatenate([np.ones((count, n, 1)), X], axis=2))
    inverse = np.linalg.inv(r)
    h = np.einsum("bnp,bnp->bn", q, q)
    e = y - (q @ (y[:, None] @ q).mT)[..., 0]
    rss = np.einsum("bn,bn->b", e, e)[:, None]
    press = e / (1 - h)
    variance, deleted = rss / (n - p), (rss - e * press) / (n - p - 1)
    t = e / np.sqrt(deleted * (1 - h))
    scaled = inverse / np.linalg.norm(inverse, axis=2, keepdims=True)
    dfbetas = q @ scaled.mT * (press / np.sqrt(deleted))[..., None]
    cook, covratio = press * press * h / (p * variance), (deleted / variance) ** p / (1 - h)
    return h, t, cook, t * np.sqrt(h / (1 - h)), dfbetas, covratio


CLOSED_FORMS = """D <- cbind(1, X); n <- nrow(D); p <- ncol(D)
fit <- .lm.fit(D, y); e <- fit$residuals
C <- chol2inv(fit$qr, p); direction <- D %*% C; h <- .rowSums(direction * D, n, p)
press <- e / (1 - h); rss <- sum(e * e); variance <- rss / (n - p)
deleted <- (rss - e * press) / (n - p - 1); t <- e / sqrt(deleted * (1 - h))
cook <- press * press * h / (p * variance); dffits <- t * sqrt(h / (1 - h))
covratio <- (deleted / variance)^p / (1 - h)
direction * tcrossprod(press / sqrt(deleted), 1 / sqrt(diag(C)))"""


def by_c(X, y):
    if not shutil.which("gcc"):
        raise ImportError("no C compiler")
    with tempfile.TemporaryDirectory() as folder:
        flags = "-O3 -march=native -ffast-math -fopenmp -fPIC".split()
        source, built = pathlib.Path(__file__).with_suffix(".c"), f"{folder}/influence"
        subprocess.run(["gcc", *flags, "-c", source, "-o", f"{built}.o"], check=True)
        # Linking with -ffast-math would change the rounding mode of the whole process.
        subprocess.run(
            ["gcc", "-shared", "-fopenmp", f"{built}.o", "-o", f"{built}.so"], check=True
        )
        library = ctypes.CDLL(f"{built}.so")

    def call():
        out = np.empty((len(X), 10, 100))
        library.influence(ctypes.c_long(len(X)), X.ctypes, y.ctypes, out.ctypes)
        return out

    return call


def by_statsmodels(X, y):
    import statsmodels.api as sm

    def one(X, y):
        i = sm.OLS(y, sm.add_constant(X)).fit().get_influence()
        t, cook = i.resid_studentized_external, i.cooks_distance[0]
        return i.hat_matrix_diag, t, cook, i.dffits[0], i.dfbetas, i.cov_ratio

    return lambda: [one(*data)[4] for data in zip(X, y, strict=True)]


@job("influence")
def influence(run):
    X, y = regressions(10_000, 100, 4)
    batched = jaxreg.batch(measures)
    label = "six influence measures, n = 100, p = 5"
    out = run.ours(label, lambda: batched(X, y), len(X), single=lambda: measures(X[0], y[0]))
    run.under_vmap(measures, batched, X, y)
    dfbetas = np.asarray(out[4])
    code = "influence.measures(lm(y ~ X))$infmat[, 1:5]"
    theirs = run.r(
        "R lm + influence.measures", code, {"X": X, "y": y}, 1000, floor=by_version(110, 80)
    )
    run.agree(dfbetas.mT, theirs, 1e-9)
    theirs = run.r("R .lm.fit + closed forms", CLOSED_FORMS, {"X": X, "y": y}, 5000)
    run.agree(dfbetas.mT, theirs, 1e-9)
    theirs = run.peer("C for this size, with no checks", lambda: by_c(X, y), len(X), goal=1 / 1.5)
    run.agree(dfbetas.mT, None if theirs is None else theirs[:, :5], 1e-9)

    def numpy_chunks():
        # Chunks that stay in cache are NumPy's fastest form.
        return [by_numpy(X[i : i + 100], y[i : i + 100]) for i in range(0, len(X), 100)]

    theirs = run.peer("NumPy, batched closed forms", lambda: numpy_chunks, len(X), floor=1.5)
    run.agree(dfbetas, np.concatenate([chunk[4] for chunk in theirs]), 1e-9)
    theirs = run.peer("statsmodels (refits n times)", lambda: by_statsmodels(X[:20], y[:20]), 20)
    run.agree(dfbetas, theirs, 1e-9)


@job("influence-large")
def large(run):
    (X,), (y,) = regressions(1, 1_000_000, 9)
    label = "every influence measure, n = 1,000,000, p = 10"
    run.ours(label, lambda: jaxreg.influence(jaxreg.ols(X, y)), max_megabytes=1500)


@job("influence-scaling")
def scaling(run):
    for count, n, p in ((2000, 100, 5), (20_000, 100, 5), (2000, 1000, 5), (2000, 100, 50)):
        X, y = regressions(count, n, p - 1)
        label = f"six influence measures, n = {n}, p = {p}"
        run.ours(label, lambda X=X, y=y: jaxreg.batch(measures)(X, y), count)


@job("calibrate")
def calibrate(run):
    fit = jaxreg.ols(*jaxreg.datasets.rent())
    key = jax.random.key(0)
    run.ours("calibrate, rent data", lambda: jaxreg.calibrate(fit, key, replicates=10_000), 10_000)
