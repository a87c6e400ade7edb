"""What is asked of a fit with absorbed effects is right, as with dummies, or refused."""

import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg import checks, plot
from tests.panels import N, P, dummies, panel

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")


def both(X, y, w, *factors, **options):
    fit = jaxreg.ols(X, y, weights=w, absorb=factors, **options)
    return fit, jaxreg.ols(np.column_stack([dummies(*factors), X]), y, weights=w, **options)


def two_way(**options):
    X, y, w, labels = panel()
    return both(X, y, w, labels["firm"], labels["year"], **options)


def test_the_influence_of_rows_is_that_with_dummies():
    ours, theirs = map(jaxreg.influence, two_way())
    assert_array_equal(ours.degenerate, theirs.degenerate)
    for name in {*ours.tails, "leverage", "mahalanobis", "leverage_f", "deleted_scale"}:
        found, expected = getattr(ours, name), getattr(theirs, name)
        expected = expected[:, -P:] if expected.ndim == 2 else expected
        assert_allclose(found, expected, rtol=1e-7, atol=1e-11, err_msg=name)
    assert_allclose(ours.cutoffs()["rstudent"], theirs.cutoffs()["rstudent"])


@pytest.mark.parametrize("by", ["firm", "state", "year", "batch"])
def test_the_influence_of_clusters_is_that_with_dummies(by):
    fits, labels = two_way(), panel()[3][by]
    ours, theirs = (jaxreg.influence(fit, clusters=labels) for fit in fits)
    for name in "dfbeta", "dfbetas", "partial_leverage":
        assert_allclose(getattr(ours, name), getattr(theirs, name)[:, -P:], rtol=1e-7, atol=1e-11)
    assert_allclose(ours.leverage, theirs.leverage, rtol=1e-9)
    assert_array_equal(ours.flags()["leverage"], theirs.flags()["leverage"])
    distances = np.sum(ours.dfbeta @ np.linalg.inv(fits[0].cov) * ours.dfbeta, axis=1)
    assert_allclose(ours.cook, distances / P, rtol=1e-7, atol=1e-14)
    assert ours.status == 0


@pytest.mark.parametrize("gross", ["x", "y", "weight"])
def test_deleting_a_gross_value_gives_the_true_refit(gross):
    X, y, w, labels = panel()
    {"x": X[:, 0], "y": y, "weight": w}[gross][5] = 1e9
    fit = jaxreg.ols(X, y, weights=w, absorb=(labels["firm"], labels["year"]))
    rows, refit = jaxreg.influence(fit), fit.refit(weights=w * (np.arange(N) != 5))
    assert_allclose(rows.deleted_scale[5], refit.scale, rtol=1e-6)
    assert_allclose(rows.dfbeta[5], fit.coef - refit.coef, rtol=1e-5)
    for by in "firm", "year":
        found = jaxreg.influence(fit, clusters=labels[by]).dfbeta[labels[by][5]]
        refit = fit.refit(weights=w * (labels[by] != labels[by][5]))
        assert_allclose(found, fit.coef - refit.coef, rtol=1e-5)


@pytest.mark.parametrize("by", ["firm", "year"])
def test_a_slope_that_one_cluster_determines_is_nan_without_it(by):
    X, y, w, labels = panel()
    X[:, 0] *= labels[by] == 2
    fit = jaxreg.ols(X, y, weights=w, absorb=(labels["firm"], labels["year"]))
    found = jaxreg.influence(fit, clusters=labels[by])
    assert_array_equal(np.flatnonzero(found.degenerate), [2])
    assert_array_equal(np.isnan(found.dfbeta[2]), [True, False])


def fewest_by_brute_force(fit, units, met, most):
    D = np.column_stack([np.ones(len(fit.y)), dummies(*np.asarray(fit.factors().codes).T)])
    Z, y, w = np.column_stack([D, fit.X]), np.asarray(fit.y), np.asarray(fit.weights)
    for size in range(1, most + 1):
        for gone in itertools.combinations(np.unique(units), size):
            root = np.sqrt(w * ~np.isin(units, gone))
            inverse, rank = np.linalg.pinv(root[:, None] * Z, 1e-10), np.linalg.matrix_rank
            if rank(root[:, None] * Z) == rank(root[:, None] * Z[:, :-1]):
                continue
            if met(inverse[-1] @ (root * y)):
                return size
    return -1


@pytest.mark.slow
@pytest.mark.parametrize("by_firm", [False, True])
def test_sensitivity_finds_and_proves_what_brute_force_does(by_firm):
    counts = []
    for seed in range(8):
        rng, firm, year = np.random.default_rng(seed), np.arange(18) // 3, np.arange(18) % 3
        x, w = rng.normal(size=18), rng.uniform(0.5, 2, 18)
        y = 0.5 * x + np.sin(firm) + year + rng.normal(size=18)
        x[0] *= 1e6 if seed % 4 == 3 else 1
        fit = jaxreg.ols(x, y, weights=w, absorb=(firm, year))
        found = jaxreg.sensitivity(fit, 0, max_rows=3, clusters=firm if by_firm else None)
        units, sign = firm if by_firm else np.arange(18), np.sign(fit.coef[0])
        counts.append(fewest_by_brute_force(fit, units, lambda b, s=sign: b * s < 0, 3))
        assert found.count == counts[-1]
        assert found.lower_bound == counts[-1] or (counts[-1] < 0 and found.lower_bound > 3)
    assert len(set(counts)) > 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "options"),
    [
        ("sign", {}),
        ("significance", {"cov_type": "HC1"}),
        ("significance", {"cov_type": "CR1", "clusters": panel()[3]["batch"]}),
    ],
)
def test_sensitivity_does_as_well_as_with_dummies(change, options):
    fit, full = two_way(**options)
    ours = jaxreg.sensitivity(fit, 0, change=change, max_rows=40)
    theirs = jaxreg.sensitivity(full, len(full.coef) - P, change=change, max_rows=40)
    assert ours.lower_bound <= ours.count <= theirs.count
    refit = full.refit(weights=full.weights * ~ours.dropped)
    assert_allclose([ours.coef, ours.stderr], [refit.coef[-P:], refit.stderr[-P:]], rtol=1e-7)


@pytest.mark.slow
def test_calibration_is_that_with_dummies():
    ours, theirs = (jaxreg.calibrate(fit, KEY, replicates=39) for fit in two_way())
    for name in "rstudent", "cook", "covratio":
        assert_allclose(ours.cutoffs[name], theirs.cutoffs[name], rtol=1e-7)


@pytest.mark.slow
def test_the_bootstrap_of_a_clustered_fit_counts_as_its_cr1_does():
    X, y, w, labels = panel()
    firm = labels["firm"]
    fit = jaxreg.ols(X, y, weights=w, absorb=firm, cov_type="CR1", clusters=firm)
    found = jaxreg.bootstrap_interval(
        lambda refit: refit.coef, fit, key=KEY, replicates=9999, method="percentile"
    )
    assert_allclose(found.stderr, fit.stderr, rtol=0.025)


@pytest.mark.slow
def test_each_copy_of_a_resampled_cluster_has_its_own_effect():
    X, y, _, labels = panel()
    frame = pd.DataFrame({"a": X[:, 0], "y": y, **labels})
    options = {"key": KEY, "replicates": 9, "clusters": "firm"}
    ours, theirs = (
        jaxreg.formula.bootstrap(jaxreg.ols, formula, frame, **options)
        for formula in ("y ~ a | firm + year", "y ~ C(firm) + C(year) + a")
    )
    assert_allclose(ours.coef[:, 0], theirs.coef[:, -1], rtol=1e-8)
    assert_allclose(ours.stderr[:, 0], theirs.stderr[:, -1], rtol=1e-8)


@pytest.mark.slow
def test_figures_are_those_with_dummies():
    fit, full = two_way()
    last = full.X.shape[1] - 1
    for draw in (
        lambda one, _: plot.residuals(one),
        lambda one, _: plot.normal(one, replicates=19),
        plot.added_variable,
        plot.component_residual,
    ):
        axes = draw(fit, 1), draw(full, last)
        points = [
            [c.get_offsets() for c in ax.collections if len(c.get_offsets()) > 1] for ax in axes
        ]
        assert points[0]
        for ours, theirs in zip(*points, strict=True):
            assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
        plt.close("all")


def test_what_needs_the_dummies_refuses():
    fit = two_way()[0]
    for call in (
        checks.durbin_watson,
        checks.breusch_godfrey,
        checks.reset,
        checks.anscombe,
        checks.lack_of_fit,
        checks.goldfeld_quandt,
        checks.recursive_residuals,
        checks.kianifard_swallow,
        checks.box_cox,
        jaxreg.classical_outlier_map,
        lambda fit: jaxreg.group_influence(fit, [0, 1]),
        lambda fit: jaxreg.influential_groups(fit, 2),
    ):
        with pytest.raises(TypeError, match="takes no absorbed effects"):
            call(fit)


def test_checks_of_residuals_are_those_with_dummies():
    fit, full = two_way()
    for check in checks.shapiro_wilk, checks.jarque_bera, lambda f: checks.breusch_pagan(f, fit.X):
        assert_allclose(check(fit).pvalue, check(full).pvalue, rtol=1e-7)
    within = jaxreg.ols(fit.design_columns(), fit.y, weights=fit.weights)
    assert_allclose(checks.vif(fit).factors, checks.vif(within).factors, rtol=1e-9)
