"""Chosen parameters and variances on awkward designs."""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import Status

pytestmark = pytest.mark.slow

SMOOTHERS = [jaxreg.SmoothingSpline, jaxreg.PenalizedSpline, jaxreg.LocalPolynomial]


@pytest.mark.filterwarnings("ignore:.*DEGENERATE:jaxreg.FitWarning")
@pytest.mark.parametrize("kind", SMOOTHERS)
def test_a_dose_ladder_gets_the_criterions_minimum(kind):
    for seed, (ratio, doses) in enumerate([(3, 8), (2, 12), (10, 6), (2, 24)]):
        x = np.repeat(float(ratio) ** np.arange(doses), 96 // doses)
        y = 3 * x / (x + 5) + 0.2 * np.random.default_rng(seed).normal(size=96)
        fit = jaxreg.smooth(x, y, kind("gcv"))
        wide = np.geomspace(fit.bounds[0] / 1000, fit.bounds[1], 300)
        assert fit.criterion() <= 1.001 * np.nanmin(fit.criterion("gcv", wide)), (ratio, doses)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: jaxreg.smooth(x, np.sin(9 * x), SMOOTHERS[0]("gcv")), "nearly interpolates"),
        (lambda x: jaxreg.smooth(x, np.sin(20 * x), SMOOTHERS[2]("gcv")), "least smoothing"),
        (lambda x: jaxreg.additive(x, np.sin(9 * x), SMOOTHERS[0]("gcv")), "nearly interpolates"),
        (lambda x: jaxreg.kernel_density(x.round(1), "cv"), "least bandwidth"),
    ],
    ids=["spline", "local", "additive", "density"],
)
def test_a_choice_at_a_bound_or_near_interpolation_is_flagged(call, message):
    with pytest.warns(jaxreg.FitWarning, match=message):
        assert call(np.linspace(0, 1, 96)).status == Status.DEGENERATE


GROUP = np.repeat(np.arange(6), 5)
Z = np.eye(6)[GROUP]


@pytest.mark.parametrize("size", [3, 1e5, 1e6])
def test_groups_that_differ_far_more_than_rows_match_the_analysis_of_variance(size):
    rng = np.random.default_rng(0)
    y = size * rng.normal(size=6)[GROUP] + rng.normal(size=30)
    within = y.reshape(6, 5).var(axis=1, ddof=1).mean()
    between = y.reshape(6, 5).mean(axis=1).var(ddof=1) - within / 5
    fit = jaxreg.mixed_model(np.empty((30, 0)), y, Z)
    np.testing.assert_allclose([fit.scale**2, *fit.variances], [within, between], 1e-6)
    np.testing.assert_allclose(fit.stderr**2, (between + within / 5) / 6, 1e-6)


def test_satterthwaites_degrees_of_freedom_are_those_of_a_split_plot():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=6)[GROUP], np.arange(30) % 5 - 2])

    def one(key):
        a, b = jax.random.split(key)
        fit = jaxreg.mixed_model(X, Z @ jax.random.normal(a, (6,)) + jax.random.normal(b, (30,)), Z)
        low, high = fit.conf_int().T
        return fit.df_coef, (low < 0) & (0 < high)

    df, covered = jaxreg.simulate(one, jax.random.key(0), 2000)
    np.testing.assert_allclose(df, np.tile([4, 4, 23], (2000, 1)), 1e-6)
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.955) < 0.02)
