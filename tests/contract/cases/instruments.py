from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np

import jaxreg
from tests.contract.case import Case


def market(rng):
    """The columns are a control, an endogenous regressor and two instruments."""
    x, first, second, u, v = rng.normal(size=(5, 24))
    price = 2 * first + 2 * second + 0.5 * u + v
    return np.column_stack([x, price, first, second]), 1 + x - price + u


def iv(X, y, w, **options):
    return jaxreg.iv(X[:, 0], y, endogenous=X[:, 1], instruments=X[:, 2:], weights=w, **options)


def with_tests(X, y, w, t):
    fit = iv(X, y, w)
    tests = fit.first_stage(), fit.wu_hausman(), fit.sargan(), fit.anderson_rubin_test(-t)
    statistics = jnp.hstack([test.statistic for test in tests])
    found = fit.anderson_rubin(0.9 + t / 20)
    return SimpleNamespace(fit=fit, statistics=statistics, set=found, status=fit.status)


def absorbed(X, y, w, t):
    fit = iv(X, y, w, absorb=X[:, 0] * X[:, 2] > 0, cov_type="HC1")
    return SimpleNamespace(fit=fit, hansen=fit.hansen(), status=fit.status)


def robust_set(X, y, w, t):
    return iv(X, y, w, cov_type="HC0").anderson_rubin(0.9 + t / 20)


def three_stages(X, y, w, t):
    Xs, Y = [X[:, :2], X[:, 2:]], jnp.stack([y, X[:, 1]], axis=1)
    return jaxreg.sur(Xs, Y, instruments=jnp.delete(X, 1, axis=1), weights=w)


CASES = [
    Case(
        "iv",
        with_tests,
        "fit.coef fit.cov statistics set.low set.high",
        "fit.fitted",
        data=market,
        float32=2e-3,
    ),
    Case(
        "iv-absorbed", absorbed, "fit.coef fit.stderr hansen.statistic", data=market, float32=2e-3
    ),
    Case("iv-robust_set", robust_set, "low high", data=market, float32=2e-3),
    Case("sur-instruments", three_stages, "coef cov sigma", "fitted", data=market),
]
