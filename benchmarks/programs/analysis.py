"""An analyst's first minutes: fit, diagnose and print, then drop a row and repeat, twice."""

import jax
import numpy as np

import jaxreg

jax.config.update("jax_enable_x64", True)

X, y = jaxreg.datasets.rent()
for _ in range(3):
    fit = jaxreg.ols(X, y)
    print(fit.summary())
    influence = jaxreg.influence(fit)
    print(influence.summary())
    print(jaxreg.checks.breusch_pagan(fit).summary())
    print(jaxreg.huber(X, y).summary())
    print(jaxreg.mm_estimate(X, y, key=jax.random.key(0)).summary())
    worst = np.nanargmax(influence.cook)
    X, y = np.delete(X, worst, axis=0), np.delete(y, worst)
