"""What a bootstrap leaves out, how it treats the copies of a cluster, and when it is unsure."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import jaxreg
from jaxreg import FitWarning, Status

pytestmark = pytest.mark.slow

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
G = np.repeat(np.arange(6), 4)
FRAME = pd.DataFrame({"x": RNG.normal(size=24), "y": RNG.normal(size=24) + 3 * G, "g": G})
x, y = FRAME.x.to_numpy(), FRAME.y.to_numpy()


def drawn_rows(replicates, **options):
    rows = jaxreg.bootstrap(lambda i: i, np.arange(24), KEY, replicates=replicates, **options)
    return np.asarray(rows)


def solve(X, y):
    """Least squares, with NaN for every coefficient that the null space touches."""
    design = np.column_stack([np.ones(len(X)), X])
    free = np.abs(linalg.null_space(design)).max(axis=1, initial=0) > 1e-8
    return np.where(free, np.nan, np.linalg.lstsq(design, y, rcond=None)[0])


def test_each_number_keeps_the_resamples_that_determine_it():
    """The first level is rare too, and the last column is a copy that the model does without."""
    level = np.r_[0:5, np.full(19, 5)]
    X = np.column_stack([x + 2020, np.eye(6)[level][:, 1:], x + 2020])

    def statistic(X, y):
        fit = jaxreg.ols(X, y)
        return fit.coef[:-1], fit.predict(np.array([[2020, 0, 0, 0, 0, 1, 2020.0]]))[0]

    with pytest.warns(FitWarning):
        coef, mean = jaxreg.bootstrap(statistic, X, y, KEY, replicates=40)
    rows = drawn_rows(40)
    assert_allclose(coef, [solve(X[i, :-1], y[i]) for i in rows], 1e-6)
    assert np.isfinite(mean).all() and np.isnan(coef).any(axis=1).mean() > 0.8


def test_the_copies_of_a_cluster_have_their_own_dummies():
    def kept(fit):
        return fit.coef, fit.scale

    options = {"key": KEY, "replicates": 20, "clusters": "g", "statistic": kept}
    coef, scale = jaxreg.formula.bootstrap(jaxreg.ols, "y ~ x + C(g)", FRAME, **options)
    dummies, rows = np.eye(6)[G], drawn_rows(20, clusters=G)
    assert_allclose(coef, [solve(np.c_[x, dummies[:, 1:]][i], y[i]) for i in rows])
    rss = [np.linalg.lstsq(np.c_[x[i], dummies], y[i], rcond=None)[1][0] for i in rows]
    assert_allclose(scale**2, np.array(rss) / (24 - 7))


def test_the_copies_of_a_cluster_have_their_own_random_effects():
    options = {"key": KEY, "replicates": 20, "statistic": lambda fit: fit.scale**2}
    found = jaxreg.formula.bootstrap(
        jaxreg.mixed_model, "y ~ 1 + (1 | g)", FRAME, clusters="g", **options
    )
    # In a balanced design REML's error variance is the mean of the groups' own.
    within = y[drawn_rows(20, clusters=G)].reshape(20, 6, 4).var(axis=2, ddof=1)
    assert_allclose(found, within.mean(axis=1), 1e-6)


@pytest.mark.parametrize("labels", [G, np.eye(6)[G]])
def test_copies_that_would_share_a_label_are_warned_of(labels):
    with pytest.warns(UserWarning, match="count as one"):
        jaxreg.bootstrap(lambda a: a[0], labels, KEY, replicates=2, clusters=G)


def test_the_residual_bootstrap_has_the_standard_errors_of_a_clustered_fit():
    fit = jaxreg.ols(G + 0.1 * x, y + np.sin(5 * G) * 5, cov_type="CR1", clusters=G)
    found = jaxreg.bootstrap_interval(lambda fit: fit.coef, fit, KEY, method="percentile")
    assert_allclose(found.stderr, fit.stderr, 0.05)


@pytest.mark.parametrize(("a", "b"), [(0.1, 0.2), (-0.15, 0.85), (1000.1, 1000.2)])
def test_bca_takes_ties_as_ties(a, b):
    """The count is Binomial(20, 0.15), whose exact BCa limits are 1 and 7."""
    data = np.where(np.arange(20) < 3, b, a)
    found = jaxreg.bootstrap_interval(jnp.mean, data, KEY, replicates=20_000)
    assert_allclose((np.array([found.low, found.high]) - a) / (b - a) * 20, [1, 7])


def test_what_the_replicates_cannot_tell_is_flagged():
    def statistics(a):
        rare = jnp.where(jnp.sum(a == 0) > 3, a[0], jnp.nan)
        return jnp.stack([1 / jnp.mean(a == 0), jnp.where(jnp.all(jnp.diff(a) > 0), 1, rare)])

    data = np.arange(20.0)
    with pytest.warns(UserWarning, match="failed counts"), pytest.warns(FitWarning, match="NaN"):
        found = jaxreg.bootstrap_interval(statistics, data, KEY, replicates=500)
    assert found.status == Status.DEGENERATE and found.stderr[0] == np.inf
    assert_array_equal([found.low, found.high], np.nan)
    with pytest.warns(FitWarning, match="width 0"):
        found = jaxreg.bootstrap_interval(jnp.median, 1.0 * (data > 0), KEY, replicates=500)
    assert found.low == found.high == 1
    assert jaxreg.bootstrap_interval(jnp.median, 0 * data, KEY, replicates=500).status == 0
