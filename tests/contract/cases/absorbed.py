from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np

import jaxreg
from jaxreg._base import Clusters
from tests.contract.case import Case, regression


def stripes(values, count):
    """Return labels that follow the rows, and whose number is known under any transform."""
    return Clusters(codes=jnp.floor(16 * values).astype(np.int32) % count, count=count)


def clustered(X, y, w, t):
    """The labels are traced, as a user's may be."""
    firm, year = stripes(X[:, 0], 5).codes, stripes(X[:, 1], 3).codes
    return jaxreg.ols(X, y, weights=w, absorb=(firm, year), cov_type="CR1", clusters=firm)


def deleted(X, y, w, t):
    factors = stripes(X[:, 0], 4), stripes(X[:, 1], 3)
    fit = jaxreg.ols(X, y, weights=w, absorb=factors, cov_type="HC3")
    effects = fit.absorbed_effects()["factor 1"]
    return SimpleNamespace(fit=fit, rows=jaxreg.influence(fit), effects=effects, status=fit.status)


def longer(rng):
    return regression(rng, 40)


CASES = [
    Case("ols-absorbed", clustered, "coef stderr within_r2 df_resid", "fitted", data=longer),
    Case(
        "influence-absorbed",
        deleted,
        "fit.stderr effects.effect",
        "rows.leverage rows.dfbeta rows.cook rows.pena",
        data=longer,
        float32=2e-3,
    ),
]
