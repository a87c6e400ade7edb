import jax.numpy as jnp
import numpy as np

import jaxreg
from tests.contract.case import Case, regression


def gls(X, y, w, t):
    # Built from the rows themselves, so that it follows their deletion and their order.
    omega = jnp.exp(-t * (X[:, :1] - X[None, :, 0]) ** 2) + jnp.eye(len(y), dtype=y.dtype)
    return jaxreg.gls(X, y, omega, weights=w)


def two_equations(rng):
    X, y = regression(rng)
    return X, np.column_stack([y, y + regression(rng)[1]])


def sur(X, Y, w, t):
    restrictions = (np.array([0, 1, 0, 0, -1], X.dtype), t / 10)
    return jaxreg.sur([X, X[:, 0]], Y, weights=w, restrictions=restrictions, iterate=True)


CASES = [
    Case("gls", gls, "coef cov scale", "fitted"),
    Case("sur", sur, "coef cov sigma system_r2", "fitted", data=two_equations),
    Case(
        "ar1",
        lambda X, y, w, t: jaxreg.ar1(X, y, weights=w),
        "coef stderr rho",
        ordered=True,
        float32=2e-3,
        rtol=1e-7,
    ),
]
