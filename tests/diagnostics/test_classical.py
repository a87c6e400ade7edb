"""The power to find a shift, and measures that rest on least squares alone."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxreg
from tests.contract.case import regression

pytestmark = pytest.mark.slow

X, Y = regression(np.random.default_rng(0))
DESIGN = sm.add_constant(X)
FIT = jaxreg.ols(X, Y)


@pytest.mark.parametrize(("shift", "level"), [(0.0, 0.05), (2.0, 0.05), (25.0, 1e-20)])
def test_shift_power_equals_the_noncentral_f(shift, level):
    centrality = shift**2 * (1 - jaxreg.influence(FIT).leverage) / FIT.scale**2
    limit = stats.t.isf(level / 2, 20) ** 2
    expected = stats.ncf.sf(limit, 1, 20, centrality) if shift else level
    assert_allclose(jaxreg.shift_power(FIT, shift, level=level), expected, 1e-7)


def test_group_fvaratio_and_the_classical_map():
    rest = jaxreg.ols(X[2:], Y[2:])
    volumes = [np.linalg.det(DESIGN[:2] @ fit.cov @ DESIGN[:2].T) for fit in (rest, FIT)]
    assert_allclose(jaxreg.group_influence(FIT, [0, 1]).fvaratio, volumes[0] / volumes[1])
    found, measures = jaxreg.classical_outlier_map(FIT), jaxreg.influence(FIT)
    assert_allclose(
        [found.distances, found.standardized], [measures.mahalanobis, measures.standardized]
    )
