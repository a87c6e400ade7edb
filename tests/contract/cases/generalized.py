from types import SimpleNamespace

import jax
import numpy as np

import jaxreg
from tests.contract.case import Case, regression

KEY = jax.random.key(0)


def shares(rng):
    """Stay inside (0, 1), so that finite differences in y are valid responses."""
    X, y = regression(rng)
    return X, 0.02 + 0.96 / (1 + np.exp(-y / 3 - rng.normal(size=len(y))))


def counts(rng):
    X, y = regression(rng)
    return X, 0.5 + rng.poisson(np.exp(1.5 + y / 6) * rng.gamma(2, 1 / 2, len(y)))


def logit(X, y, w, t):
    fit = jaxreg.glm(X, y, "binomial", offset=t * X[:, 0] ** 2 / 4, weights=w)
    more = {"influence": jaxreg.influence(fit, one_step=True), "profile": fit.profile_interval()}
    return SimpleNamespace(fit=fit, status=fit.status, **more)


def negative_binomial(X, y, w, t):
    return jaxreg.glm(X, t * y, "negative_binomial", weights=w)


def firth(X, y, w, t):
    return jaxreg.glm(X, y, "binomial", link="probit", firth=True, weights=t * w)


def envelope(X, y, w, t):
    found = jaxreg.residual_envelope(jaxreg.glm(X, t * y, weights=w), KEY, replicates=39)
    ranks = {name: getattr(found, name)[:20] for name in ("observed", "high")}
    return SimpleNamespace(found=found, status=found.status, **ranks)


CASES = [
    Case("residual_envelope", envelope, "observed high found.pvalue", ordered=True),
    Case(
        "glm+influence",
        logit,
        "fit.coef fit.stderr fit.deviance fit.aic profile",
        "fit.fitted influence.cook influence.delta_deviance",
        data=shares,
        float32=1e-3,
    ),
    Case("glm-shape", negative_binomial, "coef stderr family.shape aic", "fitted", data=counts),
    Case("glm-firth", firth, "coef stderr", data=shares),
    Case(
        "robust_glm",
        lambda X, y, w, t: jaxreg.robust_glm(
            X, y, "poisson", k=1.345 * t, x_weights="hat", weights=w
        ),
        "coef stderr",
        "robust_weights",
        data=counts,
    ),
]
