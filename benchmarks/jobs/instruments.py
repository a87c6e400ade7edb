"""Two-stage least squares."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxreg
from benchmarks.harness import job

IVREG = """
fit <- ivreg.fit(cbind(1, X, D), y, cbind(1, X, Z))
c(fit$coefficients, fit$sigma * sqrt(diag(fit$cov.unscaled)))
"""


def markets(count, n):
    """Return data sets with four controls, one endogenous regressor and two instruments."""
    rng = np.random.default_rng(0)
    X, Z = rng.normal(size=(count, n, 4)), rng.normal(size=(count, n, 2))
    u, v = rng.normal(size=(2, count, n))
    D = Z.sum(axis=2) + 0.5 * u + v
    return {"X": X, "y": 1 + X.sum(axis=2) - D + u, "D": D, "Z": Z}


def estimates(X, y, D, Z):
    fit = jaxreg.iv(X, y, endogenous=D, instruments=Z)
    return jnp.concatenate([fit.coef, fit.stderr])


@job("iv")
def two_stages(run):
    data = markets(20_000, 100)
    batched, arrays = jaxreg.batch(estimates), jax.device_put(list(data.values()))
    first = [array[0] for array in data.values()]
    ours = run.ours(
        "iv with standard errors, 100 x 5",
        lambda: batched(*arrays),
        len(arrays[0]),
        single=lambda: estimates(*first),
    )
    run.agree(ours, run.r("AER ivreg.fit", IVREG, data, 3000, packages=["AER"], floor=12), 1e-9)
