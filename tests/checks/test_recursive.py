"""Recursive residuals, and the outlier test on them."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.stats.diagnostic import recursive_olsresiduals

import jaxreg
from jaxreg import checks
from tests.contract.case import regression

pytestmark = pytest.mark.slow

X, Y = regression(np.random.default_rng(0))
DESIGN = sm.add_constant(X)
FIT = jaxreg.ols(X, Y)


def test_recursive_residuals_equal_statsmodels():
    def theirs(order):
        return recursive_olsresiduals(sm.OLS(Y[order], DESIGN[order]).fit())[4][3:]

    assert_allclose(checks.recursive_residuals(FIT)[3:], theirs(np.arange(24)), 1e-7)
    order = np.argsort(np.abs(jaxreg.influence(FIT).rstudent))
    r = theirs(np.asarray(order))
    assert_allclose(
        checks.kianifard_swallow(FIT).tvalues[order][3:], r / np.sqrt((FIT.rss - r * r) / 20), 1e-7
    )
    late = jaxreg.ols(np.column_stack([X, np.arange(24) > 9]), Y)
    assert np.flatnonzero(np.isnan(checks.recursive_residuals(late))).tolist() == [0, 1, 2, 10]
