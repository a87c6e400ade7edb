"""Densities in the plane, against SciPy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxreg
from tests.contract.case import regression

pytestmark = pytest.mark.slow

X, Y = regression(np.random.default_rng(0))


def test_a_density_in_two_dimensions():
    assert_allclose(
        jaxreg.kernel_density_2d(X, "covariance").predict(X + 1), stats.gaussian_kde(X.T)(X.T + 1)
    )
    peer = sm.nonparametric.KDEMultivariate(X, "cc", [0.5, 0.8], rng=0)
    assert_allclose(jaxreg.kernel_density_2d(X, [0.5, 0.8]).density, peer.pdf(X))
