"""Systems with nested regressors, gaps in serial errors, or few periods."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg

import jaxreg
from tests.contract.case import regression

pytestmark = pytest.mark.slow

X, Y = regression(np.random.default_rng(0))
DESIGN = sm.add_constant(X)
YS = np.column_stack([Y, Y + X[:, 0] + np.sin(np.arange(24))])


def test_nested_regressors_equal_distinct_ones():
    distinct = jaxreg.sur([jax.numpy.asarray(X[:, :1]), X], YS)
    for fit in (
        jaxreg.sur([X[:, :1], X], YS),
        jax.jit(lambda X: jaxreg.sur(X, YS, nested=[1, 2]))(X),
    ):
        assert fit._recipe.argument("layout").sources == (0, 0)
        assert_allclose(fit.cov, distinct.cov, atol=1e-13)
        assert_allclose(fit.predict([X[:, :1], X]), distinct.fitted)
    assert_allclose(distinct.residual_sigma, distinct.residuals.T @ distinct.residuals / 24)
    total = np.trace(np.linalg.solve(distinct.residual_sigma, np.cov(YS.T, bias=True)))
    assert_allclose(distinct.residual_system_r2, 1 - 2 / total)


@pytest.mark.parametrize("start", ["stationary", "zero"])
def test_serial_errors_with_missing_rows_equal_dense_gls(start):
    seen = np.ones((24, 2), bool)
    seen[[0, 7, 8], 0] = seen[[8, 23], 1] = False
    fit = jaxreg.sur(
        [X, X[:, 0]], np.where(seen, YS, np.nan), observed=seen, errors="ar1", start=start
    )
    steps = np.subtract.outer(np.arange(24), np.arange(-300 * (start != "zero"), 24))
    filters = linalg.block_diag(
        *(np.where(steps >= 0, rho ** np.abs(steps), 0) for rho in np.asarray(fit.ar))
    )
    omega, rows = filters @ np.kron(fit.sigma, np.eye(steps.shape[1])) @ filters.T, seen.T.ravel()
    design = linalg.block_diag(DESIGN, DESIGN[:, :2])[rows]
    peer = sm.GLS(YS.T.ravel()[rows], design, omega[rows][:, rows]).fit()
    assert_allclose(np.concatenate(fit.coef), peer.params)
    assert_allclose(fit.cov, peer.normalized_cov_params, atol=1e-12)
    e = np.full((24, 2), np.nan)
    for i, own in enumerate([DESIGN, DESIGN[:, :2]]):
        e[seen[:, i], i] = sm.OLS(YS[seen[:, i], i], own[seen[:, i]]).fit().resid
    pairs = np.stack([e[1:], e[:-1]])[:, np.all(seen[1:] & seen[:-1], axis=1)]
    assert_allclose(fit.ar, np.sum(pairs[0] * pairs[1], 0) / np.sum(pairs[1] ** 2, 0))


def test_too_few_periods_leave_standard_errors_undefined():
    with pytest.warns(jaxreg.FitWarning, match="standard errors are undefined"):
        fit = jaxreg.sur(X[:5], np.random.default_rng(0).normal(size=(5, 4)))
    assert np.isnan(fit.stderr).all()
