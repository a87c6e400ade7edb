"""Fits to the groups and rolling windows of a frame."""

import numpy as np
import pandas as pd

import jaxreg
from benchmarks.harness import job, timed

FORMULA = "y ~ a + b + c"


def ragged(sizes):
    """Return a frame with groups of these sizes, in shuffled rows."""
    rng, n = np.random.default_rng(0), np.sum(sizes)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    frame["y"] = frame.sum(axis=1) + rng.normal(size=n)
    return frame.assign(g=rng.permutation(np.repeat(np.arange(len(sizes)), sizes)))


def estimates(frame, **options):
    fits = jaxreg.formula.fit(jaxreg.ols, FORMULA, frame, **options)
    return np.hstack([fits.coef, fits.stderr])


def loop(frame):
    def make():
        from statsmodels.formula.api import ols

        def one(part):
            result = ols(FORMULA, part).fit()
            return np.concatenate([result.params, result.bse])

        return lambda: np.array([one(part) for _, part in frame.groupby("g")])

    return make


@job("by-group")
def groups(run):
    count, first = 10_000, 300
    frame = ragged(np.random.default_rng(1).integers(10, 201, count))
    ours, wall, cores = timed(lambda: estimates(frame, by="g"))
    run.record("ols by 10,000 groups of 10 to 200 rows, with compilation", wall, cores, count)
    run.agree(ours, run.peer("statsmodels", loop(frame[frame.g < first]), first, floor=5), 1e-9)


@job("by-group-uneven")
def uneven(run):
    frame = ragged([20] * 10_000 + [200_000])
    run.ours("ols by 10,000 groups of 20 rows and one of 200,000", lambda: estimates(frame, by="g"))


@job("rolling")
def rolling(run):
    frame, window = ragged([20_000]), 60

    def make():
        from statsmodels.regression.rolling import RollingOLS

        def fit():
            result = RollingOLS.from_formula(FORMULA, frame, window=window).fit()
            return np.hstack([result.params, result.bse])[window:]

        return fit

    label = "ols in 20,000 windows of 60 rows"
    ours = run.ours(label, lambda: estimates(frame, window=window)[window:])
    run.agree(ours, run.peer("statsmodels", make), 1e-8)
