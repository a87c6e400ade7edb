import types

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from tests.contract.case import Case, regression


def contaminated(rng):
    X, y = regression(rng)
    y[[4, 12]] += 8
    return X, y


def groups(X, y, w, t):
    """Both functions, on groups named by their content, so that row numbers may change."""
    fit = jaxreg.ols(X, y, weights=w)
    given = jaxreg.group_influence(fit, jnp.asarray(X)[:, 0] > 1)
    found = jaxreg.influential_groups(fit, 2, top=3)
    return types.SimpleNamespace(given=given, found=found, status=given.status | found.status)


def searched(X, y, w, t):
    """The last steps of the search, wherever zero weights put them."""
    search = jaxreg.forward_search(X, y, weights=w, key=jax.random.key(0), starts=50)
    frozen = jax.lax.stop_gradient(search)
    bands = jaxreg.forward_envelopes(frozen, jax.random.key(1), replicates=3, quantiles=[0.5])
    last = jnp.sum(jnp.asarray(w) > 0) - 3 - np.arange(1, 9)
    return types.SimpleNamespace(
        tvalues=search.tvalues[last],
        series=[search.atkinson[last], search.min_deletion_residual[last]],
        envelope=bands.max_studentized_residual[0, last],
        residuals=search.scaled_residuals[last].T,
        status=bands.status,
    )


def verdict(X, y, w, t):
    key = jax.random.key(0)
    search = jaxreg.forward_search(X, y, key, weights=w, starts=20)
    return jaxreg.forward_verdict(search, key, replicates=19)


CASES = [
    Case(
        "group_influence+influential_groups",
        groups,
        "given.cook given.covratio given.dfbeta given.fvalue found.mdffits found.andrews_pregibon",
    ),
    Case(
        "forward_search+forward_envelopes",
        searched,
        "tvalues series envelope",
        "residuals",
        ordered=True,
        smooth="tvalues series residuals",
    ),
    Case(
        "hadi_simonoff",
        lambda X, y, w, t: jaxreg.hadi_simonoff(X, y, weights=w, level=0.05 * t),
        "coef scale cutoff",
        "distances outliers",
        data=contaminated,
    ),
    Case("forward_verdict", verdict, "pvalue size", "outliers", ordered=True, smooth="pvalue"),
]
