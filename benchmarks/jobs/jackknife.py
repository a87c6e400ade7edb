"""Jackknife+ prediction intervals, against MAPIE."""

import functools

import jax
import numpy as np

import jaxreg
from benchmarks.harness import job


@job("jackknife-plus")
def jackknife_plus(run):
    rng = np.random.default_rng(0)
    X, new = rng.normal(size=(100, 5)), rng.normal(size=(20, 5))
    y = X.sum(axis=1) + rng.standard_t(4, 100)

    def limits(X, y, new):
        return jaxreg.jackknife_plus(jaxreg.ols(X, y), new, 0.9)

    def mapie():
        from mapie.regression import CrossConformalRegressor
        from sklearn.linear_model import LinearRegression
        from sklearn.model_selection import LeaveOneOut

        def predict():
            model = CrossConformalRegressor(
                LinearRegression(), 0.9, method="plus", cv=LeaveOneOut()
            )
            return model.fit_conformalize(X, y).predict_interval(new)[1][..., 0]

        return predict

    compiled, eager = (functools.partial(fn, X, y, new) for fn in (jax.jit(limits), limits))
    ours = run.ours("jackknife+ of ols under jit, 100 x 5, 20 new rows", compiled, single=eager)
    run.agree(ours, run.peer("MAPIE", mapie, floor=100), 1e-8)
