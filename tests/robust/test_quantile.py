"""Quantile regression against quantreg, a linear program and brute force."""

import json
import pathlib

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import jaxreg
from jaxreg import FitWarning, Status, quantile_regression

R = json.loads((pathlib.Path(__file__).parents[1] / "reference" / "quantile.json").read_text())
X, Y, W = (np.array(R["weighted"][name]) for name in ("X", "y", "weights"))
DESIGN = np.column_stack([np.ones(len(Y)), X])
flags_allowed = pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")


def test_engel_is_as_published():
    data = sm.datasets.engel.load_pandas().data
    fit = jaxreg.formula.fit(quantile_regression, "foodexp ~ income", data, 0.5)
    assert_allclose(fit.coef, [81.48225, 0.56018], atol=5e-6)
    assert_allclose(fit.stderr, [19.25066, 0.02828], atol=5e-6)
    assert fit.summary().startswith("Quantile regression: foodexp")


@flags_allowed
@pytest.mark.parametrize("density", ["nid", "ker"])
@pytest.mark.parametrize("case", ["plain", "weighted", "rounded", "copies"])
def test_estimates_and_errors_equal_rq(case, density):
    data = R[case]
    options = {"weights": data["weights"], "weighting": "loss", "density": density}
    for quantile, theirs in zip(R["quantiles"], data["fits"], strict=True):
        fit = quantile_regression(np.array(data["X"]), np.array(data["y"]), quantile, **options)
        assert_allclose(fit.coef, theirs["coef"], 1e-9)
        assert_allclose(fit.objective, theirs["objective"], 1e-10)
        assert_allclose(fit.stderr, np.array(theirs[density], float), 1e-5)
        assert int(fit.status) == Status.DEGENERATE * (theirs[density] is None)


@flags_allowed
def test_heavy_ties_reach_the_minimum_of_rq():
    X, y = (np.array(R["ratings"][name], float) for name in "Xy")
    fits = quantile_regression(X, y, R["quantiles"], density=None)
    assert_allclose(fits.objective, [one["objective"] for one in R["ratings"]["fits"]], 1e-10)


@flags_allowed
@pytest.mark.parametrize("seed", range(24))
def test_awkward_data_reach_the_minimum_of_a_linear_program(seed):
    rng, n = np.random.default_rng(seed), 60
    X, w = rng.normal(size=(n, 3)), rng.integers(0, 4, n) * 1.0 if seed % 2 else np.ones(n)
    y, quantile = X.sum(axis=1) + rng.standard_cauchy(n), rng.choice([1e-4, 0.1, 0.5, 0.75, 0.999])
    X = [X, np.sign(X), X.round() + 2000, X[:, [0, 1, 0]]][seed // 2 % 4]
    y = [y, y.round(), np.where(np.arange(n) == 0, 99999, y)][seed // 8]
    fit = quantile_regression(X, y, quantile, weights=w, weighting="loss", density=None)
    equations = np.column_stack([np.ones(n), X, np.eye(n), -np.eye(n)])
    costs = np.r_[np.zeros(4), quantile * w, (1 - quantile) * w]
    best = linprog(costs, A_eq=equations, b_eq=y, bounds=[(None, None)] * 4 + [(0, None)] * 2 * n)
    assert_allclose(fit.objective, best.fun, 1e-7)
    assert not fit.status & Status.NOT_CONVERGED
    assert_allclose(np.sum(fit.scores(), axis=0), 0, atol=1e-6)


@pytest.mark.parametrize("weighting", ["precision", "loss"])
def test_the_median_is_the_absolute_loss(weighting):
    options = {"weights": W, "weighting": weighting}
    for design in (X, 1.0 * (X[:, 1] > 0)):
        ours = quantile_regression(design, Y, **options)
        assert_allclose(ours.coef, jaxreg.m_estimate(design, Y, "absolute", **options).coef, 1e-12)


def test_a_flat_minimum_gives_an_inner_point_in_any_order():
    y = np.array([1.0, 7, 2, 4, 9, 0])
    found = [quantile_regression(y[:, None][:, :0], v, density=None).coef[0] for v in (y, y[::-1])]
    assert 2.1 < found[0] < 3.9 and found[0] == pytest.approx(found[1])


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_do_not_matter(unit):
    fit, scaled = (
        quantile_regression(X, Y, 0.25),
        quantile_regression(X * [1, unit], Y * unit, 0.25),
    )
    assert_allclose(scaled.stderr, fit.stderr * np.array([unit, unit, 1]), 1e-9)


def test_several_quantiles_are_a_batch_with_names():
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": Y, "g": np.arange(90) % 15})
    fits = jaxreg.formula.fit(quantile_regression, "y ~ a + b", frame, [0.25, 0.9])
    one = quantile_regression(X, Y, 0.9)
    assert_allclose(fits.conf_int()[1], one.conf_int(), 1e-9)
    assert_allclose(fits.predict(frame[:3])[1], one.fitted[:3], 1e-9)
    assert_allclose(fits.by_quantile()[0.9].predict(frame[:3]), one.fitted[:3], 1e-9)
    assert_allclose(fits.coef_frame().loc[(0.9, "b"), "stderr"], one.stderr[2], 1e-9)
    assert fits.summary().splitlines()[2].split() == ["0.25", "0.9"]
    clustered = one.with_covariance("CR1", clusters=frame.g)
    assert_allclose(fits.with_covariance("CR1", clusters="g").stderr[1], clustered.stderr, 1e-6)


def test_clustered_errors_are_the_sandwich_of_scores_and_bread():
    fit, groups = quantile_regression(X, Y, 0.25, density="ker"), np.arange(90) % 15
    off = np.abs(fit.residuals) > 1e-9
    slopes = np.where(off, 0.25 - (np.asarray(fit.residuals) < 0), 0)
    slopes[~off] = np.linalg.solve(DESIGN[~off].T, -slopes @ DESIGN)
    bread = np.linalg.inv((DESIGN.T * np.asarray(fit.densities)) @ DESIGN)
    sums = np.eye(15)[groups].T @ (slopes[:, None] * DESIGN) @ bread
    assert_allclose(fit.bread(), bread, 1e-9)
    found = fit.with_covariance("CR1", clusters=groups)
    assert_allclose(found.cov, 15 / 14 * 89 / 87 * sums.T @ sums, 1e-6)


@pytest.mark.slow
def test_influence_is_true_deletion():
    fit = quantile_regression(X, Y, 0.25)
    refits = [quantile_regression(np.delete(X, i, 0), np.delete(Y, i), 0.25) for i in range(10)]
    expected = [fit.coef - one.coef for one in refits]
    assert_allclose(jaxreg.influence(fit).dfbeta[:10], expected, atol=1e-10)


def test_clean_data_have_the_fit_as_their_quantile():
    fit = quantile_regression(X, Y, 0.25, weights=W)
    below = [fit.draw(jax.random.key(i)) < fit.fitted for i in range(40)]
    assert np.mean(below) == pytest.approx(0.25, abs=0.025)


def test_flags_name_their_cause():
    with pytest.warns(FitWarning, match="EXACT_FIT.*scale is 0.*positive density"):
        fit = quantile_regression(X, X @ [1, 2] + (np.arange(90) < 9))
    assert_allclose(fit.coef, [0, 1, 2], atol=1e-12)
    with pytest.warns(FitWarning, match=r"at 0.3, 0.6, aliased.*x2"):
        fits = quantile_regression(X[:, [0, 1, 0]], Y, [0.3, 0.6])
    assert_allclose(fits.stderr[0, :3], quantile_regression(X, Y, 0.3).stderr, 1e-8)
    with pytest.warns(FitWarning, match="NOT_CONVERGED"):
        quantile_regression(X, Y, max_iter=1)


@pytest.mark.parametrize("quantile", [0, 1, 50, np.nan, [], [0.5, 0.5], [[0.5]], [0.5, 1.0]])
def test_a_bad_quantile_is_refused(quantile):
    with pytest.raises(ValueError, match="quantile must"):
        quantile_regression(X, Y, quantile)


@pytest.mark.slow
def test_intervals_hold_their_level():
    def replicate(key):
        table = jax.random.normal(key, (100, 3))
        X = table[:, 1:]
        fit = quantile_regression(X, X.sum(axis=1) + table[:, 0], 0.5)
        return abs(fit.coef[1] - 1) < 1.985 * fit.stderr[1]

    covered = jax.jit(jax.vmap(replicate))(jax.random.split(jax.random.key(0), 1000))
    assert 0.9 < np.mean(covered) < 0.97
