"""Options that give the numbers of a source where it departs from the usual."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxreg
from tests.contract.case import regression

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
X, Y = regression(np.random.default_rng(0))


def test_the_options_that_give_the_sources_numbers():
    fits = [jaxreg.lms(X, Y, KEY, correction=False, extra_df=extra) for extra in (False, True)]
    assert_allclose(fits[1].raw_scale / fits[0].raw_scale, (1 + 5 / 20) / (1 + 5 / 21))
    fit = jaxreg.hadi_simonoff(X, Y, count_intercept=False)
    size = int(fit.subset.sum())
    assert_allclose(fit.cutoff, stats.t.isf(0.025 / (size + 1), size - 2))
    data = tuple(jaxreg.datasets.diabetes())
    fit = jaxreg.partial_linear(data[0][:, 1], data[0][:, 0], data[1], jaxreg.LocalPolynomial(5.6))
    found = jaxreg.influence(fit)
    r2 = fit.residuals**2 / (fit.rss / 40 * (1 - found.leverage_linear))
    assert_allclose(found.covratio_linear, (40 - r2) / 39 / (1 - found.leverage_linear))
    assert np.all(found.published_flags()["covratio"] == (found.covratio_linear < 1))
