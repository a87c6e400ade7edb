"""What a newcomer waits for: each method's first eager call, with nothing traced or compiled."""

import jax
import numpy as np

import jaxreg
from benchmarks.harness import job, timed


def calls(n, k):
    rng, key = np.random.default_rng(0), jax.random.key(0)
    X = rng.normal(size=(n, k))
    y, x = X.sum(axis=1) + rng.normal(size=n), rng.uniform(size=n)
    fit, spline = jaxreg.ols(X, y), jaxreg.SmoothingSpline("gcv")
    omega = 0.5 ** np.abs(np.subtract.outer(np.arange(n), np.arange(n)))
    Xs, Y = [X, X * X], np.column_stack([y, y + x])
    groups = np.eye(10)[np.arange(n) % 10]
    random = "lts lms s_estimate mm_estimate gm_estimate outlier_map forward_search".split()
    return {
        **{
            name: lambda name=name: getattr(jaxreg, name)(X, y)
            for name in "ols huber stepwise_mean_shift hadi_simonoff lasso_path".split()
        },
        "influence": lambda: jaxreg.influence(fit),
        "calibrate": lambda: jaxreg.calibrate(fit, key),
        "influential_groups": lambda: jaxreg.influential_groups(fit, 2),
        "white": lambda: jaxreg.checks.white(fit),
        "durbin_watson": lambda: jaxreg.checks.durbin_watson(fit),
        "ridge": lambda: jaxreg.ridge(X, y, "gcv"),
        "lasso": lambda: jaxreg.lasso(X, y, 0.1),
        "mean_shift": lambda: jaxreg.mean_shift(X, y, [0, 1]),
        **{name: lambda name=name: getattr(jaxreg, name)(X, y, key=key) for name in random},
        "mcd": lambda: jaxreg.mcd(X, key=key),
        "mve": lambda: jaxreg.mve(X, key=key),
        "smooth": lambda: jaxreg.smooth(x, y, spline),
        "partial_linear": lambda: jaxreg.partial_linear(X, x, y, spline),
        "additive": lambda: jaxreg.additive(X, y, jaxreg.SmoothingSpline(1.0)),
        "mixed_model": lambda: jaxreg.mixed_model(X, y, groups),
        "gls": lambda: jaxreg.gls(X, y, omega),
        "sur": lambda: jaxreg.sur(Xs, Y),
    }


@job("first-call")
def first_call(run):
    for name, call in calls(100, 4).items():
        jax.clear_caches()
        first = timed(call)[1]
        later, cores = np.median([timed(call)[1:] for _ in range(5)], axis=0).tolist()
        run.record(name, later, cores, compiling=first - later)
