"""Rounding decides no tie and counts no row, so it cannot show which route a call took."""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import checks
from jaxreg._numerics import coarse, first_least

pytestmark = pytest.mark.slow

KEY = jax.random.key(3)
SEARCHES = {
    "lms": lambda X, y: jaxreg.lms(X, y, key=KEY, starts=100).outliers,
    "lts": lambda X, y: jaxreg.lts(X, y, key=KEY, starts=40).outliers,
    "stepwise": lambda X, y: jaxreg.stepwise_mean_shift(X, y, level=0.9, max_steps=2).outliers,
    "groups": lambda X, y: jaxreg.influential_groups(jaxreg.ols(X, y), 2, top=3).rows,
    "largest": lambda X, y: jaxreg.influence(jaxreg.ols(X, y)).largest("cook", 9),
    "suspects": lambda X, y: checks.kianifard_swallow(jaxreg.ols(X, y)).tvalues,
}


def ratings(seed):
    X = np.column_stack([np.arange(24) % 2, np.arange(24) // 2 % 3]) * 1.0
    return X, np.round(X @ [1, 0.5] + 1.5 * np.random.default_rng(seed).normal(size=24))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_first_of_values_a_few_bits_apart_wins(dtype):
    up = 1 + 4 * np.finfo(dtype).eps
    x = jax.numpy.array([np.nan, np.inf, 3.001, 3 * up, 3, 3 / up], dtype)
    assert first_least(x) == 3
    assert np.argsort(coarse(x), stable=True).tolist() == [3, 4, 5, 2, 1, 0]


@pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
@pytest.mark.parametrize("name", SEARCHES)
def test_a_change_of_units_leaves_a_search_alone(name):
    for seed in range(5):
        X, y = ratings(seed)
        first, second = SEARCHES[name](X, y), SEARCHES[name](X / 3, y / 7)
        np.testing.assert_allclose(first, second, atol=1e-9)


def test_equal_fitted_values_keep_the_order_of_their_rows():
    X, y = ratings(0)
    fit = jaxreg.ols(X, y + np.random.default_rng(0).normal(size=24))
    by_hand = checks.recursive_residuals(fit, X @ np.asarray(fit.coef)[1:])
    np.testing.assert_array_equal(checks.recursive_residuals(fit, "fitted"), by_hand)


def test_a_subnormal_weight_removes_its_row():
    X, y = ratings(0)
    w = np.where(np.arange(24) < 4, 1e-310, 1)
    expected = jaxreg.ols(X[4:], y[4:])
    for fit in jaxreg.ols(X, y, weights=w), jax.jit(jaxreg.ols)(X, y, weights=w):
        assert fit.df_resid == 17
        np.testing.assert_allclose(fit.stderr, expected.stderr, 1e-12)
    with pytest.raises(ValueError, match=r"at least 2\.2e-308"):
        jaxreg.ols(X, y, weights=w * (w < 1))
