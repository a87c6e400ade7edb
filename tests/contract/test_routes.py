"""Options that take another code path than their method's contract case lower as well."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from tests.contract.case import Case, regression
from tests.contract.test_contract import check_export

pytestmark = pytest.mark.slow


def system(**options):
    return lambda X, y, w, t: jaxreg.sur([X, X[:, 0]], jnp.stack([y, y * y], 1), **options)


def smoother(kind, criterion):
    return lambda X, y, w, t: jaxreg.smooth(X[:, 0], y, kind(criterion), weights=w)


def spline_deletion(X, y, w, t):
    fit = jaxreg.partial_linear(X[:, 1], X[:, 0], y, jaxreg.SmoothingSpline(t), weights=w)
    return jaxreg.influence(fit, exact=True)


def wide(rng):
    return regression(rng, k=12)


ROUTES = [
    Case("ols-wide", lambda X, y, w, t: jaxreg.ols(X, y, weights=w), "coef", data=wide),
    Case("sur-qr-var", system(method="qr", errors="var", lags=1), "coef"),
    Case(
        "sur-gqr-missing",
        system(method="gqr", observed=~np.eye(24, 2, dtype=bool)),
        "coef",
        weights="none",
    ),
    Case("smooth-local", smoother(jaxreg.LocalPolynomial, "cv"), "fitted"),
    Case("smooth-penalized", smoother(jaxreg.PenalizedSpline, "reml"), "fitted"),
    Case("influence-spline", spline_deletion, "cook"),
    Case("ridge-gcv", lambda X, y, w, t: jaxreg.ridge(X, y, "gcv", weights=w), "coef"),
    Case("lasso-cv", lambda X, y, w, t: jaxreg.lasso(X, y, "cv", key=jax.random.key(0)), "coef"),
    Case("m_estimate-l1", lambda X, y, w, t: jaxreg.m_estimate(X, y, "hampel", l1=t), "coef"),
    Case("m_estimate-absolute", lambda X, y, w, t: jaxreg.m_estimate(X, y, "absolute"), "coef"),
]


@pytest.mark.parametrize("case", ROUTES, ids=lambda case: case.name)
def test_lowers_for_accelerators(case):
    check_export(case)
