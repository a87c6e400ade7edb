from types import SimpleNamespace

import numpy as np

import jaxreg
from tests.contract.case import Case


def one(X, y, w, t):
    fit = jaxreg.quantile_regression(X, y, 0.4 * t, weights=w)
    return SimpleNamespace(fit=fit, robust=fit.with_covariance("HC1"), status=fit.status)


def several(X, y, w, t):
    quantiles = t * np.array([0.3, 0.7], X.dtype)
    fits = jaxreg.quantile_regression(X, y, quantiles, density="ker", weights=w, weighting="loss")
    return SimpleNamespace(coef=fits.coef, stderr=fits.stderr, status=fits.status.max())


CASES = [
    Case(
        "quantile_regression",
        one,
        "fit.coef fit.stderr fit.scale fit.objective robust.stderr",
        "fit.fitted",
    ),
    Case("quantile_regression-several", several, "coef stderr"),
]
