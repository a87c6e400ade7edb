import functools
import json
import pathlib

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import Status
from tests.model.poisson import poisson

R = json.loads((pathlib.Path(__file__).parents[1] / "reference" / "covariances.json").read_text())
PANEL = pd.DataFrame(R["data"])
X, Y = PANEL[["a", "b"]].to_numpy(), PANEL.y.to_numpy()
KINDS = {f"HC{i}": (f"HC{i}", {}) for i in range(5)} | {
    "CR1": ("CR1", {"clusters": "firm"}),
    "CR3": ("CR3", {"clusters": "firm"}),
    "two_way": ("CR1", {"clusters": ("firm", "year")}),
    "HAC": ("HAC", {"lags": 3}),
    "auto": ("HAC", {"lags": "auto"}),
    "panel": ("HAC", {"lags": 2, "clusters": "firm", "time": "year"}),
    "across_panel": ("HAC", {"lags": 2, "time": "year"}),
}


@functools.cache
def fitted(name):
    method, options = {
        "ols": (jaxreg.ols, {}),
        "wls": (jaxreg.ols, {"weights": "w"}),
        "huber": (jaxreg.huber, {}),
        "mm": (jaxreg.mm_estimate, {"key": jax.random.key(0)}),
        "poisson": (poisson, {}),
    }[name]
    response = "count" if name == "poisson" else "y"
    return jaxreg.formula.fit(method, f"{response} ~ a + b", PANEL, **options)


@pytest.mark.parametrize("kind", list(KINDS))
@pytest.mark.parametrize("name", ["ols", "wls", "huber", "mm", "poisson"])
def test_equals_r_sandwich(name, kind):
    cov_type, options = KINDS[kind]
    fit = fitted(name).with_covariance(cov_type, **options)
    want = np.array(R[name][kind])
    # rlm's MAD has the constant 0.6745, and lmrob rounds that of its S-scale.
    tolerance = {"huber": 1e-4, "mm": 1e-4, "poisson": 1e-6}.get(name, 1e-10)
    assert_allclose(fit.cov, want, rtol=0, atol=tolerance * want.max())
    assert fit.cov_type == cov_type and fit.coef_names() == ["intercept", "a", "b"]
    if kind == "auto":
        assert fit.dependence().lags == R[name]["auto_lags"]


@pytest.mark.parametrize("kind", list(KINDS))
def test_ols_takes_the_same_options(kind):
    cov_type, options = KINDS[kind]
    columns = jax.tree.map(lambda name: PANEL[name] if name in PANEL else name, options)
    fit = jaxreg.ols(X, Y, cov_type=cov_type, **columns)
    assert_allclose(fit.cov, R["ols"][kind], rtol=1e-9, atol=1e-13)


@pytest.mark.slow
def test_refits_tests_and_intervals_keep_the_covariance():
    fit = fitted("huber").with_covariance("CR1", clusters="firm")
    kept = (PANEL.firm != 3).to_numpy()
    again = jaxreg.huber(X[kept], Y[kept]).with_covariance("CR1", clusters=PANEL.firm.values[kept])
    assert_allclose(fit.refit(weights=kept).conf_int(), again.conf_int(), rtol=1e-7)
    assert_allclose(again.coef_df(), 10)
    assert_allclose(fit.wald("a").pvalue, fit.pvalues[1], rtol=1e-9)
    assert_allclose(jaxreg.anova(fit, type=3).pvalue, fit.pvalues[1:], rtol=1e-9)
    assert_allclose(
        fit.predict_interval({"a": [0], "b": [0]}, kind="confidence"), fit.conf_int()[:1]
    )
    assert "CR1" in fit.summary() and "Wald" in jaxreg.anova(fit).summary()
    assert_allclose(fit.with_covariance("classical").stderr, fitted("huber").stderr)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["huber", "poisson"])
def test_sensitivity_follows_the_covariance(name):
    fit = fitted(name).with_covariance("CR1", clusters="firm")
    found = jaxreg.sensitivity(fit, "b", change="significance", max_rows=60)
    refit = fit.refit(weights=~np.asarray(found.dropped))
    assert found.found and (refit.pvalues[2] < 0.05) != (fit.pvalues[2] < 0.05)
    assert_allclose(found.stderr, refit.stderr, rtol=1e-6)


def brute_newey_west(fit, time, units, lags):
    weights = np.maximum(1 - np.abs(time[:, None] - time) / (lags + 1), 0)
    effects = np.asarray(fit.scores() @ fit.bread())
    return effects.T @ (weights * (units[:, None] == units)) @ effects


@pytest.mark.parametrize("lags", [0, 2, 40])
@pytest.mark.filterwarnings("ignore:lags passes")
def test_gaps_count_in_any_order_of_the_rows(lags):
    rng = np.random.default_rng(lags)
    rows = PANEL.iloc[rng.permutation(120)[:90]]
    w = (rng.random(90) > 0.1) * 1.0
    fit = jaxreg.huber(rows[["a", "b"]], rows.y, weights=w)
    want = brute_newey_west(fit, rows.year.values, rows.firm.values, lags)
    months = pd.Series(
        pd.date_range("1999-12-31", periods=10, freq="QE")[rows.year - 2001], rows.index
    )
    for time in rows.year, months, months.dt.to_period("Q"), months.dt.date, rows.year.where(w > 0):
        found = fit.with_covariance("HAC", lags=lags, time=time, clusters=rows.firm)
        assert_allclose(found.cov, want, rtol=1e-8, atol=1e-14)


def test_units_without_a_time_index_take_their_rows_in_turn():
    rows = PANEL.sort_values(["year", "firm"])
    fit = jaxreg.ols(rows[["a", "b"]], rows.y, cov_type="HAC", lags=2, clusters=rows.firm)
    assert_allclose(fit.cov, R["ols"]["panel"], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["two_way", "panel"])
def test_labels_may_be_traced(kind):
    def cov(firm, year):
        options = {"clusters": (firm, year)}
        if kind == "panel":
            options = {"clusters": firm, "time": year, "lags": 2}
        return jaxreg.ols(X, Y).with_covariance(KINDS[kind][0], **options).cov

    assert_allclose(jax.jit(cov)(PANEL.firm.values, PANEL.year.values), R["ols"][kind], rtol=1e-9)


def test_two_way_jackknife_adds_up():
    fit, cells = fitted("ols"), PANEL.firm * 10 + PANEL.year // 3
    one = [fit.with_covariance("CR3", clusters=g).cov for g in (PANEL.firm, PANEL.year // 3, cells)]
    both = fit.with_covariance("CR3", clusters=(PANEL.firm, PANEL.year // 3))
    assert_allclose(both.cov, one[0] + one[1] - one[2], rtol=1e-9)


def test_a_negative_two_way_variance_is_flagged():
    checkered = np.tile([1.0, -1, -1, 1], 5)
    ways = np.tile([0, 0, 1, 1], 5), np.tile([0, 1, 0, 1], 5)
    with pytest.warns(jaxreg.FitWarning, match="two-way variance"):
        fit = jaxreg.ols(np.ones(20), checkered, intercept=False, cov_type="CR1", clusters=ways)
    assert np.isnan(fit.stderr).all()
    assert fit.with_covariance("HC0").status == Status.OK


def test_a_jackknife_by_refits_blanks_only_what_a_cluster_takes_with_it():
    data = PANEL.assign(first=PANEL.firm == 1)
    fit = jaxreg.formula.fit(jaxreg.huber, "y ~ a + first", data)
    with pytest.warns(jaxreg.FitWarning, match="no standard error for first"):
        fit = fit.with_covariance("CR3", clusters="firm")
    assert np.isfinite(fit.stderr[:2]).all() and fit.wald("a").status == Status.OK
    assert fit.wald("a = first").status == Status.DEGENERATE


def test_one_cluster_an_arm_has_no_variance_in_any_fit():
    arm = np.arange(120) % 2
    with pytest.warns(jaxreg.FitWarning, match="0 to rounding"):
        assert np.isnan(jaxreg.huber(arm, Y).with_covariance("CR1", clusters=arm).stderr).all()


@pytest.mark.parametrize("method", ["ar1", "gls"])
def test_correlated_errors_use_their_innovations(method):
    omega = 0.6 ** np.abs(np.subtract.outer(np.arange(120), np.arange(120))) / (1 - 0.36)
    fit = jaxreg.ar1(X, Y, rho=0.6) if method == "ar1" else jaxreg.gls(X, Y, omega)
    white = np.linalg.solve(np.linalg.cholesky(omega), np.column_stack([np.ones(120), X, Y]))
    plain = jaxreg.ols(white[:, :3], white[:, 3], intercept=False, cov_type="HC3")
    assert_allclose(fit.with_covariance("HC3").cov, plain.cov, rtol=1e-8)
    assert_allclose(fit.standardized_residuals(), plain.residuals / plain.scale, rtol=1e-8)
    assert_allclose(
        jaxreg.checks.jarque_bera(fit).pvalue, jaxreg.checks.jarque_bera(plain.residuals).pvalue
    )


@pytest.mark.parametrize(
    "cov_type, options, error, message",
    [
        ("CR2", {"clusters": "firm"}, TypeError, "defined for least squares"),
        ("CR1", {}, ValueError, "go together"),
        ("HC1", {"time": "year"}, ValueError, "time is for"),
        ("CR1", {"clusters": ("firm", "year", "count")}, ValueError, "one or two"),
        ("HAC", {"time": "a"}, ValueError, "whole numbers or dates"),
        ("HAC", {"time": PANEL.year.astype(str)}, ValueError, "holds text"),
        ("HAC", {"time": PANEL.year.where(PANEL.index != 4)}, ValueError, "missing in row 4"),
        ("HAC", {"lags": "best"}, ValueError, "auto"),
    ],
)
def test_bad_options_are_named(cov_type, options, error, message):
    with pytest.raises(error, match=message):
        fitted("huber").with_covariance(cov_type, **options)


def test_type_2_tests_of_any_fit_equal_r():
    fit = jaxreg.formula.fit(poisson, "count ~ a * b", PANEL)
    assert_allclose(jaxreg.anova(fit, type=2).statistic, R["poisson"]["type_2"], rtol=1e-5)


def test_the_delta_method_equals_r():
    fit = fitted("ols").with_covariance("CR1", clusters="firm")
    found = jaxreg.delta_method(fit, lambda b: {"ratio": b[1] / b[2], "a": b[1]})
    assert_allclose([found.estimate[0], found.stderr[0]], R["ols"]["ratio"], rtol=1e-9)
    assert_allclose(found.to_frame().loc["a", ["low", "high"]], fit.conf_int()[1], rtol=1e-9)


@pytest.mark.slow
def test_intervals_cover():
    groups = np.arange(200) % 40

    def replicate(key):
        x, e = jax.random.normal(key, (2, 200))
        shared = jax.random.normal(jax.random.fold_in(key, 1), (2, 40))[:, groups]
        uneven = jaxreg.huber(x, e * (1 + abs(x))).with_covariance("HC4")
        grouped = jaxreg.huber(x + shared[0], e + shared[1]).with_covariance("CR1", clusters=groups)
        growth = jaxreg.delta_method(grouped, lambda b: jax.numpy.exp(b[1]), 1.0)
        return (
            uneven.pvalues[1] > 0.05,
            jaxreg.contrast(grouped, [0, 1]).pvalue > 0.05,
            growth.pvalue > 0.05,
        )

    assert_allclose(
        np.mean(jaxreg.simulate(replicate, jax.random.key(0), 2000), axis=1), 0.945, atol=0.02
    )


@pytest.mark.parametrize("cov_type", ["classical", "HC1"])
def test_years_in_float32_cost_a_joint_test_no_restriction(cov_type):
    post = (PANEL.firm <= 2).to_numpy()
    design = np.column_stack([PANEL.year, post, post * PANEL.year])
    want, found = (
        jaxreg.ols(design.astype(kind), Y.astype(kind), cov_type=cov_type).wald("x1, x2, x1 = x2")
        for kind in ("f8", "f4")
    )
    assert found.df == want.df == 2 and np.isclose(found.statistic, want.statistic, rtol=1e-2)
    with pytest.warns(jaxreg.FitWarning, match="ILL_CONDITIONED"):
        assert np.isnan(jaxreg.huber(design.astype("f4"), Y.astype("f4")).wald("x1, x2").pvalue)


def test_timestamps_cost_none_in_float64():
    want = jaxreg.ols(PANEL.year, Y).wald(np.eye(2)).statistic
    assert_allclose(jaxreg.ols(1.7e9 + 60 * PANEL.year, Y).wald(np.eye(2)).statistic, want, 1e-6)


def test_changing_the_frame_later_changes_no_fit():
    frame = PANEL.copy()
    fit = jaxreg.formula.fit(jaxreg.ols, "y ~ a + b", frame)
    frame["firm"] = frame.firm.sample(frac=1, random_state=0).to_numpy()
    assert_allclose(fit.with_covariance("CR1", clusters="firm").cov, R["ols"]["CR1"], rtol=1e-9)


@pytest.mark.parametrize(
    "start, step, zone",
    [
        ("2000", "BME", None),
        ("2021-03-01", "D", "Europe/Berlin"),
        ("2021-10-29", "h", "Europe/Berlin"),
    ],
)
def test_regular_dates_have_no_gaps(start, step, zone):
    dates = pd.Series(pd.date_range(start, periods=120, freq=step, tz=zone))
    for time in dates, pl.Series(dates):
        assert_allclose(
            fitted("ols").with_covariance("HAC", lags=3, time=time).cov, R["ols"]["HAC"]
        )


def test_lags_in_other_units_are_warned_of():
    with pytest.warns(UserWarning, match="5 apart"):
        fitted("ols").with_covariance("HAC", lags=3, time=5 * PANEL.year)
    assert_allclose(fitted("ols").with_covariance("HAC", time="year").coef_df(), 9)


def test_a_robust_fit_with_clusters_has_no_residual_bootstrap():
    fit = fitted("huber").with_covariance("CR1", clusters="firm")
    with pytest.raises(ValueError, match="too narrow"):
        jaxreg.bootstrap_interval(lambda one: one.coef, fit, key=jax.random.key(0))
