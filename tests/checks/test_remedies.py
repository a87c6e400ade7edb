"""Variance functions, Box-Cox powers and AR(1) errors."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxreg
from jaxreg import checks
from tests.contract.case import regression
from tests.linear.test_inference import R

pytestmark = pytest.mark.slow

X, Y = regression(np.random.default_rng(0))
DESIGN = sm.add_constant(X)
FIT = jaxreg.ols(X, Y)


def test_remedies():
    logs = sm.OLS(np.log(FIT.residuals**2), DESIGN).fit().fittedvalues
    assert_allclose(checks.variance_function(FIT).weights, np.exp(logs.mean() - logs))
    both, y = np.column_stack([R["x"], R["z"]]), np.exp(R["y"] / 4)
    found = checks.box_cox(jaxreg.ols(both, y, weights=R["w"]))
    assert_allclose(checks.box_cox(jaxreg.ols(both, y)).power, R["box_cox"][0], atol=1e-5)
    low = jaxreg.ols(both, (y**found.low - 1) / found.low, weights=R["w"]).loglik
    assert_allclose(
        low + (found.low - 1) * np.log(y).sum(), found.loglik - stats.chi2.isf(0.05, 1) / 2
    )
    with pytest.raises(ValueError, match="positive"):
        checks.box_cox(FIT)
    serial = jaxreg.ar1(R["x"], np.cumsum(R["z"]))
    assert_allclose([*serial.coef, serial.rho, serial.loglik], R["ar1"], 1e-5)
