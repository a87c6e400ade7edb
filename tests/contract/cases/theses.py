from types import SimpleNamespace

import jax
import jax.numpy as jnp

import jaxreg
from jaxreg import checks, linalg
from tests.contract.case import Case

KEY = jax.random.key(0)


def after_least_squares(X, y, w, t):
    fit = jaxreg.ols(X, y, weights=w)
    return SimpleNamespace(
        cox=checks.box_cox(jaxreg.ols(X, jnp.exp(jnp.arctan(y / 4)), weights=w), bounds=(-4, 4)),
        variance=checks.variance_function(fit),
        test=checks.kianifard_swallow(fit),
        recursive=checks.recursive_residuals(fit, X[:, 0]),
        power=jaxreg.shift_power(fit, t),
        map=jaxreg.classical_outlier_map(fit),
        status=fit.status,
    )


def serial_and_density(X, y, w, t):
    fit, density = jaxreg.ar1(X, y, weights=w), jaxreg.kernel_density_2d(X, "covariance", weights=w)
    return SimpleNamespace(fit=fit, density=density, status=fit.status | density.status)


def blocks(X, y, w, t):
    q, r = linalg.qr_remove_columns(*linalg.qr_add_columns(*linalg.householder_qr(X), y), [0])
    triangle = linalg.rq_remove_rows(*linalg.rq_add_rows(*linalg.rq(X.T), y), [1])[0]
    return r, linalg.rq_remove_columns(linalg.rq_add_columns(triangle, X.T), X.T[:, :2]), q[0]


def verdict(X, y, w, t):
    search = jaxreg.forward_search(X, y, KEY, weights=w, starts=20)
    return jaxreg.forward_verdict(search, KEY, replicates=19)


CASES = [
    Case(
        "box_cox+variance_function+kianifard_swallow+shift_power+classical_outlier_map",
        after_least_squares,
        "cox.power cox.low cox.loglik variance.slopes test.pvalue",
        "variance.weights recursive power map.distances",
        float32=2e-3,
        rtol=1e-7,
    ),
    Case(
        "ar1+kernel_density_2d",
        serial_and_density,
        "fit.coef fit.stderr fit.rho density.bandwidth",
        "density.density",
        ordered=True,
        float32=2e-3,
        rtol=1e-7,
    ),
    Case("qr_add_columns+rq_add_rows", blocks, weights="none"),
    Case(
        "choose_huber",
        lambda X, y, w, t: jaxreg.choose_huber(X, y, jnp.stack([t, 2 * t]), weights=w),
        "coef variance k",
    ),
    Case(
        "tau_estimate",
        lambda X, y, w, t: jaxreg.tau_estimate(X, y, KEY, c=6.08 * t, weights=w, starts=50),
        "coef scale stderr",
        "robust_weights",
        float32=1e-3,
    ),
    Case("forward_verdict", verdict, "pvalue size", "outliers", ordered=True, smooth="pvalue"),
]
