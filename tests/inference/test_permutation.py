import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import jaxreg

KEY, RNG = jax.random.key(0), np.random.default_rng(0)


def test_permutations_are_freedman_and_lanes():
    """Enumerate them within two blocks, with weights, and a row that is left out."""
    X, y, w = RNG.normal(size=(8, 2)), RNG.normal(size=8), np.r_[RNG.uniform(1, 2, 7), 0]
    design, scaled = (np.sqrt(w) * np.c_[np.ones(8), X].T).T[:7], (np.sqrt(w) * y)[:7]
    fitted = design[:, :2] @ np.linalg.lstsq(design[:, :2], scaled)[0]
    ratios = []
    for first, second in itertools.product(*map(itertools.permutations, ([0, 2, 4, 6], [1, 3, 5]))):
        order = np.insert(first, [1, 2, 3], second)
        coef, rss, *_ = np.linalg.lstsq(design, fitted + (scaled - fitted)[order])
        ratios.append(coef[2] / np.sqrt(rss[0] / 4 * np.linalg.inv(design.T @ design)[2, 2]))
    y[7] = np.nan
    found = jaxreg.permutation_test(
        jaxreg.ols(X, y, weights=w), "x1", KEY, replicates=2999, within=np.arange(8) % 2
    )
    assert_allclose(
        np.unique(np.round(found.permuted, 8)), np.unique(np.round(ratios, 8)), atol=1e-7
    )
    assert abs(found.pvalue - np.mean(np.abs(ratios) >= abs(ratios[0]) - 1e-9)) < 0.03


@pytest.mark.parametrize(
    "ours, theirs", [("holm",) * 2, ("bonferroni",) * 2, ("bh", "fdr_bh"), ("by", "fdr_by")]
)
def test_adjustments_equal_statsmodels(ours, theirs):
    p = np.r_[RNG.random(9) ** 4, 0.02, 0.02, np.nan]
    found = jaxreg.adjust_pvalues(p.reshape(3, 4), ours).ravel()
    assert_allclose(found, np.r_[multipletests(p[:-1], method=theirs)[1], np.nan])


def test_max_t_steps_down():
    test = jaxreg.permutation_test(
        jaxreg.ols(*jaxreg.datasets.stackloss()), [3, 1, 2], KEY, replicates=499
    )
    t, sizes, want = np.abs(test.statistic), np.abs(test.permuted), np.zeros(3)
    for j in np.argsort(-t):
        want[j] = max(want.max(), (1 + np.sum(sizes[:, t <= t[j]].max(axis=1) >= t[j])) / 500)
    assert_allclose(jaxreg.adjust_pvalues(test, "max_t"), want)
    assert "x2" in test.summary()


@pytest.mark.slow
def test_the_level_holds_with_skewed_errors():
    def replicate(key):
        first, second, third = jax.random.split(key, 3)
        X = jaxreg.designs.regressors(first, 15, 3, 0.7)
        fit = jaxreg.ols(X, 2 * X[:, 0] + jaxreg.designs.errors(second, 15, "lognormal"))
        test = jaxreg.permutation_test(fit, [2, 3], third, replicates=39)
        return test.pvalue[0] <= 0.05, jaxreg.adjust_pvalues(test, "max_t").min() <= 0.05

    assert_allclose(np.mean(jaxreg.simulate(replicate, KEY, 2000), axis=1), 0.05, atol=0.015)
