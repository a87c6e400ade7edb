"""High-breakdown fits, with the 500 starts that robustbase uses."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks.harness import by_version, job

# Each peer returns the objective of its answer. Working that out costs under 2 % of its time.
LTS = """fit <- ltsReg(X, y, mcd = FALSE)
log(sum(sort.int(drop(y - cbind(1, X) %*% fit$raw.coefficients)^2)[1:fit$quan]))"""
MCD = "covMcd(X)$crit"
MM = "fit <- suppressWarnings(lmrob(y ~ X)); c(log(fit$scale), coef(fit))"


def data(count, n, k):
    """Return data sets in which a fifth of the rows are bad leverage points."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, n, k))
    y = 1 + X.sum(axis=2) + rng.normal(size=(count, n))
    X[:, : n // 5, 0] += 10
    return X, y


def lts(X, y, key):
    return jaxreg.lts(X, y, key=key)


def mcd(X, y, key):
    return jaxreg.mcd(X, key=key)


def mm(X, y, key):
    return jaxreg.mm_estimate(X, y, key=key)


def time_batch(run, label, fn, X, y, single=True):
    keys = jax.random.split(jax.random.key(0), len(y))
    batched, on_device = jaxreg.batch(fn), (jnp.asarray(X), jnp.asarray(y), keys)
    one = (lambda key=keys[0]: fn(X[0], y[0], key)) if single else None
    return run.ours(label, lambda: batched(*on_device), len(y), single=one)


def time_one(run, label, fn, X, y, **options):
    # Under jit, since NumPy runs the first eager calls.
    key, compiled = jax.random.key(0), jax.jit(fn)
    return run.ours(label, lambda: compiled(X[0], y[0], key), **options)


def compare(run, ours, theirs, slack=1e-9):
    """Random searches need not agree, but our log objective may not be worse in the median."""
    if theirs is not None:
        gap = np.atleast_1d(ours)[: len(theirs)] - theirs[:, 0]
        better, worse = np.sum(gap < -slack), np.sum(gap > slack)
        run.note(f"objective better in {better} and worse in {worse} of {len(gap)} data sets")
        if not np.median(gap) <= slack:
            raise AssertionError(f"the objective is worse than the peer's by {np.median(gap):.1e}")


def robustbase(run, label, code, X, y, count, **targets):
    return run.r(label, code, {"X": X, "y": y}, count, packages=["robustbase"], **targets)


@job("lts")
def trimmed_squares(run):
    X, y = data(200, 100, 4)
    ours = np.log(time_batch(run, "LTS, n = 100, 4 regressors", lts, X, y).objective)
    compare(run, ours, robustbase(run, "ltsReg", LTS, X, y, 100, floor=by_version(14, 5)))


@job("mcd")
def determinant(run):
    X, y = data(200, 100, 4)
    ours = time_batch(run, "MCD, n = 100, 4 columns", mcd, X, y).objective
    compare(run, ours, robustbase(run, "covMcd", MCD, X, y, 100, floor=by_version(12, 4)))


@job("mm")
def mm_estimate(run):
    X, y = data(200, 100, 4)
    ours = time_batch(run, "MM with standard errors, n = 100, 4 regressors", mm, X, y)
    theirs = robustbase(run, "lmrob", MM, X, y, 100, floor=3)
    compare(run, np.log(ours.scale), theirs, slack=1e-5)
    if theirs is not None:
        same = np.flatnonzero(np.abs(np.log(ours.scale)[:100] - theirs[:, 0]) < 1e-5)
        run.agree(np.asarray(ours.coef)[same], theirs[same, 1:], 1e-4)


@job("breakdown-large")
def large(run):
    X, y = data(1, 10_000, 9)
    ours = np.log(time_one(run, "LTS, n = 10,000, 9 regressors", lts, X, y).objective)
    compare(run, ours, robustbase(run, "ltsReg", LTS, X, y, 1, floor=1))
    ours = time_one(run, "MCD, n = 10,000, 9 columns", mcd, X, y).objective
    compare(run, ours, robustbase(run, "covMcd", MCD, X, y, 1, floor=1))


@job("breakdown-memory")
def memory(run):
    X, y = data(1, 100_000, 9)
    time_one(run, "LTS, n = 100,000, 9 regressors", lts, X, y, max_megabytes=2000)
    time_one(run, "MCD, n = 100,000, 9 columns", mcd, X, y, max_megabytes=2000)


@job("breakdown-scaling")
def scaling(run):
    for name, fn in (("LTS", lts), ("MCD", mcd), ("MM", mm)):
        for n, k in ((100, 4), (1000, 4), (1000, 49)):
            time_one(run, f"{name}, n = {n}, k = {k}", fn, *data(1, n, k))
