"""Least squares with absorbed effects, against the fit with dummies and against pyfixest."""

import json
import pathlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg import FitWarning
from tests.panels import P, dummies, panel, quietly

STORED = json.loads((pathlib.Path(__file__).parents[1] / "reference/absorbed.json").read_text())
FRAME = pd.DataFrame(STORED["data"])
KEY = jax.random.key(0)


def both(names=("firm", "year"), **options):
    """Return the absorbed fit and the one with dummies, whose last coefficients are the slopes."""
    X, y, w, labels = panel()
    factors = tuple(labels[name] for name in names)
    if isinstance(named := options.get("clusters"), str):
        options["clusters"] = labels[named]
    fit = jaxreg.ols(X, y, weights=w, absorb=factors, **options)
    with quietly():
        return fit, jaxreg.ols(np.column_stack([dummies(*factors), X]), y, weights=w, **options)


@pytest.mark.parametrize("names", [("firm",), ("year", "firm"), ("firm", "year", "state")])
def test_the_fit_is_that_with_dummies(names):
    fit, full = both(names)
    used = np.asarray(fit.weights) > 0
    for name in "coef", "stderr", "pvalues":
        assert_allclose(getattr(fit, name), getattr(full, name)[-P:], rtol=1e-9)
    for name in "scale rss rank df_resid r2 adj_r2 loglik aic bic".split():
        assert_allclose(getattr(fit, name), getattr(full, name), rtol=1e-10)
    assert_allclose(fit.fitted[used], full.fitted[used], rtol=1e-9)
    assert_allclose(fit.leverages(), full.leverages(), atol=1e-12)
    assert_allclose(fit.bread(), full.bread()[-P:, -P:], rtol=1e-9)
    slopes = full.wald(np.eye(len(full.coef))[-P:])
    assert_allclose([fit.fvalue, fit.f_pvalue], [slopes.statistic, slopes.pvalue], rtol=1e-8)
    assert fit.absorbed == tuple(f"factor {j}" for j in range(len(names)))


@pytest.mark.parametrize(
    ("cov_type", "clusters"),
    [
        *((kind, None) for kind in ("HC0", "HC1", "HC2", "HC3", "HC4", "HAC")),
        ("CR1", "batch"),
        *((kind, by) for kind in ("CR2", "CR3") for by in ("firm", "state", "year", "batch")),
    ],
)
def test_each_covariance_is_that_with_dummies(cov_type, clusters):
    fit, full = both(cov_type=cov_type, clusters=clusters)
    assert_allclose(fit.cov, full.cov[-P:, -P:], rtol=1e-7)
    assert_allclose(fit.df_coef, full.df_coef[-P:], rtol=1e-7)
    if clusters in ("state", "batch"):
        with quietly():
            ours, theirs = fit.wald(np.eye(P)), full.wald(np.eye(len(full.coef))[-P:])
        assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-6)


@pytest.mark.slow
def test_a_covariance_can_come_later_and_in_two_ways():
    (fit, full), labels = both(), panel()[3]
    ways = labels["state"], labels["batch"]
    later = fit.with_covariance("CR3", clusters=ways)
    with quietly():
        expected = full.with_covariance("CR3", clusters=ways).cov[-P:, -P:]
    assert_allclose(later.cov, expected, rtol=1e-7)
    assert_allclose(later.refit(2 * fit.y).cov, 4 * expected, rtol=1e-7)
    assert_allclose(later.with_covariance("classical").cov, fit.cov)


@pytest.mark.parametrize("stored", STORED["fits"], ids=lambda s: f"{s['factors']}-{s['clusters']}")
def test_clustered_errors_are_pyfixests(stored):
    fit = jaxreg.formula.fit(
        jaxreg.ols,
        "y ~ a + b | " + " + ".join(stored["factors"]),
        FRAME,
        weights="w" if stored["weighted"] else None,
        cov_type="CR1",
        clusters=stored["clusters"],
    )
    for name in "coef", "stderr", "pvalues", "within_r2":
        assert_allclose(getattr(fit, name), stored[name], rtol=1e-7)
    assert fit.absorbed == tuple(stored["factors"])
    assert stored["clusters"] == "batch" or len(FRAME) - fit.singletons == stored["rows"]


def test_singletons_are_counted_until_none_is_left():
    # Row 0 is alone in its firm, and without it row 1 is alone in its year.
    firm, year = np.array([0, 1, 1, 1, 2, 2, 1, 2]), np.array([0, 0, 1, 2, 1, 2, 1, 2])
    x, y = np.random.default_rng(0).normal(size=(2, 8))
    fit = jaxreg.ols(x, y, absorb=(firm, year))
    assert (fit.singletons, fit.absorbed_rank, fit.df_resid) == (2, 5, 2)
    assert_allclose(fit.stderr, jaxreg.ols(x[2:], y[2:], absorb=(firm[2:], year[2:])).stderr)


def test_a_regressor_that_the_effects_explain_is_named():
    frame = FRAME.assign(size=1e6 + np.sin(FRAME.firm) / 3, age=FRAME.year - FRAME.firm / 7)
    frame["shifted"] = frame.a + 50 * np.cos(frame.firm)
    expected = jaxreg.formula.fit(jaxreg.ols, "y ~ a + b | firm + year", frame)
    message = r"effects of firm and year.*: size \(coef\[0\]\), age .*earlier columns.*: shifted"
    with pytest.warns(FitWarning, match=message):
        fit = jaxreg.formula.fit(
            jaxreg.ols, "y ~ size + a + age + shifted + b | firm + year", frame
        )
    assert_array_equal(fit.aliased, [True, False, True, True, False])
    assert_allclose(fit.stderr[~fit.aliased], expected.stderr, rtol=1e-9)
    assert_allclose(fit.predict(frame), expected.fitted, rtol=1e-8)
    with pytest.warns(FitWarning, match="cannot determine"):
        assert np.isnan(fit.predict(frame[:2].assign(age=0.0))).all()


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_and_offsets_cost_no_digits(unit):
    X, y, w, labels = panel()
    X, factors = np.round(X * 1024) / 1024, (labels["firm"], labels["year"])
    fit = jaxreg.ols(X, y, weights=w, absorb=factors, cov_type="HC3")
    far = X + 2.0**31 + 1024 * labels["firm"][:, None]
    moved = jaxreg.ols(far, y * unit, weights=w / unit, absorb=factors, cov_type="HC3")
    assert_allclose([moved.coef, moved.stderr], unit * np.stack([fit.coef, fit.stderr]), rtol=1e-10)


def test_an_exact_fit_is_flagged():
    X, _, w, labels = panel()
    y = X @ [0.3, 1.7] + 100 * np.sin(labels["firm"]) + np.cos(labels["year"])
    with pytest.warns(FitWarning, match="EXACT_FIT"):
        jaxreg.ols(X, y, weights=w, absorb=(labels["firm"], labels["year"]))


def test_the_effects_are_the_coefficients_of_dummies():
    frame = FRAME.assign(firm="f" + FRAME.firm.astype(str))
    effects = jaxreg.ols(frame[["a"]], frame.y, absorb=frame[["year", "firm"]]).absorbed_effects()
    full = jaxreg.formula.fit(jaxreg.ols, "y ~ 0 + C(year) + C(firm) + a", frame)
    years, firms = effects["year"].to_frame(), effects["firm"].to_frame()
    assert_allclose(years.effect, full.coef[:6], rtol=1e-9)
    assert_allclose(firms.effect, [0, *full.coef[6:-1]], rtol=1e-8)
    assert firms["size"].to_dict() == frame.firm.value_counts().to_dict()


def test_predictions_are_those_with_dummies():
    new = FRAME[:30].assign(a=1.0, year=FRAME.year[30:60].to_numpy(), w=2.0)
    fit = jaxreg.formula.fit(jaxreg.ols, "y ~ a + b | firm + year", FRAME, weights="w")
    full = jaxreg.formula.fit(jaxreg.ols, "y ~ a + b + C(firm) + C(year)", FRAME, weights="w")
    assert_allclose(fit.predict(new), full.predict(new), rtol=1e-9)
    assert_allclose(fit.predict_frame(new, level=0.9), full.predict_frame(new, level=0.9), 1e-9)
    limits = [one.predict_interval(new, kind="confidence") for one in (fit, full)]
    assert_allclose(*limits, rtol=1e-8)

    plain = jaxreg.ols(FRAME[["a", "b"]], FRAME.y, weights=FRAME.w, absorb=FRAME[["firm", "year"]])
    assert_allclose(plain.predict(new), full.predict(new), rtol=1e-9)
    assert_allclose(plain.predict(new[["a", "b"]], absorb=(new.year, new.firm)), plain.predict(new))
    rows, levels = new[["a", "b"]].to_numpy(), (new.firm.to_numpy(), new.year.to_numpy())
    traced = jax.jit(lambda fit, levels: fit.predict(rows, absorb=levels))(plain, levels)
    assert_allclose(traced, full.predict(new), rtol=1e-9)
    with pytest.raises(ValueError, match="level of firm and year"):
        plain.predict(rows)
    with pytest.raises(ValueError, match="covers the slopes"):
        fit.with_covariance("HC1").predict_interval(new)


def test_what_the_levels_do_not_determine_is_nan():
    # Firms 0 and 1 share years 0 and 1, and firms 2 and 3 share years 2 and 3.
    firm = np.arange(24) % 4
    year, (x, y) = (
        firm // 2 * 2 + np.arange(24) // 12,
        np.random.default_rng(0).normal(size=(2, 24)),
    )
    fit = jaxreg.ols(x, y, absorb=(firm, year))
    assert fit.absorbed_rank == 6
    with pytest.warns(FitWarning, match=r"new rows \[1, 2, 3\]"):
        means = fit.predict(np.zeros(4), absorb=([0, 0, 9, None], [1, 2, 1, 1]))
    assert_array_equal(np.isnan(means), [False, True, True, True])
    without = fit.refit(weights=(firm != 3) & (np.arange(24) != 0))
    assert_array_equal(np.isnan(without.fitted), firm == 3)


def test_labels_of_any_kind_give_one_fit():
    X, y, firm = FRAME[["a", "b"]].to_numpy(), FRAME.y.to_numpy(), FRAME.firm
    expected, text = jaxreg.ols(X, y, absorb=firm), "f" + firm.astype(str)
    dates = pd.to_datetime(firm, unit="D")
    for labels in text, text.astype("category"), list(text), dates, pl.Series(firm), firm * 10**12:
        fit = jaxreg.ols(X, y, absorb=labels)
        assert_allclose(fit.predict(X[:5], absorb=labels[:5]), expected.fitted[:5], rtol=1e-10)


def test_bad_factors_are_refused():
    X, y, firm = FRAME[["a"]], FRAME.y, FRAME.firm
    for absorb, message in [
        (firm.where(firm.index != 7), "absorb has no label in row 7"),
        (firm[:9].to_numpy(), "absorb must have a label for each of the 400 rows"),
        (firm[::-1], "other row labels"),
        ((), "no factor"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxreg.ols(X, y, absorb=absorb)


@pytest.mark.parametrize("clusters", ["state", "year", "batch"])
def test_the_wild_bootstrap_is_that_with_dummies(clusters):
    (fit, full), labels = both(), panel()[3][clusters]
    ours = jaxreg.wild_cluster_bootstrap(fit, 1, KEY, clusters=labels, replicates=199, level=0.8)
    with quietly():
        theirs = jaxreg.wild_cluster_bootstrap(
            full, len(full.coef) - 1, KEY, clusters=labels, replicates=199, level=0.8
        )
    for name in "pvalue", "low", "high":
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)
    assert_allclose(ours.stderr, fit.with_covariance("CR1", clusters=labels).stderr[1])


@pytest.mark.slow
def test_anova_is_that_with_dummies():
    def fitted(formula):
        return jaxreg.formula.fit(jaxreg.ols, formula, FRAME, weights="w")

    fit, full = fitted("y ~ a + C(product) | firm"), fitted("y ~ C(firm) + a + C(product)")
    for kind in 1, 2:
        ours, theirs = jaxreg.anova(fit, type=kind), jaxreg.anova(full, type=kind)
        assert_allclose(ours.sum_squares, theirs.sum_squares[1:], rtol=1e-9)
        assert_allclose(ours.pvalue, theirs.pvalue[1:], rtol=1e-7)
    for small, with_dummies in [
        ("y ~ a | firm", "y ~ a + C(firm)"),
        ("y ~ a | state", "y ~ a + C(state)"),
        ("y ~ a", "y ~ a"),
    ]:
        ours, theirs = jaxreg.anova(fitted(small), fit), jaxreg.anova(fitted(with_dummies), full)
        assert ours.df == theirs.df
        assert_allclose(ours.statistic, theirs.statistic, rtol=1e-9)
    for other in "y ~ b | firm", "y ~ a | year":
        with pytest.raises(ValueError, match="not nested"):
            jaxreg.anova(fitted(other), fit)


@pytest.mark.slow
def test_two_huge_factors_are_fitted_but_have_no_exact_leverage():
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    rng, n = np.random.default_rng(0), 20_000
    worker = np.arange(n) // 4
    firm = np.where(rng.random(n) < 0.3, rng.integers(0, 2500, n), worker // 2)
    x = rng.normal(size=n) + np.sin(firm)
    y = x + np.cos(worker) + np.sin(firm) + rng.normal(size=n)
    fit = jaxreg.ols(x, y, absorb=(worker, firm), cov_type="CR1", clusters=firm % 7)
    D = sparse.hstack([sparse.coo_array((np.ones(n), (np.arange(n), f))) for f in (worker, firm)])
    within = [v - D @ lsqr(D, v, atol=1e-14, btol=1e-14)[0] for v in (x, y)]
    assert_allclose(fit.coef, within[0] @ within[1] / (within[0] @ within[0]), rtol=1e-10)
    islands = sparse.csgraph.connected_components(D.T @ D)[0]
    assert fit.absorbed_rank == D.shape[1] - islands
    for call in lambda: jaxreg.influence(fit), lambda: fit.with_covariance("HC3"), fit.leverages:
        with pytest.raises(ValueError, match=r"5,000 and 2,500 levels\. The limit is 2,048"):
            call()
    with pytest.raises(ValueError, match="CR2 is too costly"):
        fit.with_covariance("CR2", clusters=firm % 7)

    def slope(w):
        return jaxreg.ols(x, y, weights=w, absorb=(worker, firm)).coef[0]

    expected = within[0] * fit.residuals / (within[0] @ within[0])
    assert_allclose(jax.jit(jax.grad(slope))(jnp.ones(n)), expected, atol=1e-12)


def test_the_summary_names_the_factors():
    fit = jaxreg.formula.fit(
        jaxreg.ols, "y ~ a + b | firm + year", FRAME, cov_type="CR1", clusters="firm"
    )
    text = str(fit.summary())
    assert len(text.splitlines()) < 35
    for phrase in "firm", "year", "Within R-squared", "Singletons", "nested in the clusters":
        assert phrase in text


@pytest.mark.slow
def test_intervals_hold_their_level():
    firm, year = np.arange(120) % 30, np.arange(120) // 30

    def covered(key):
        noise, trends = jax.random.split(key)
        x, e = jax.random.normal(noise, (2, 120))
        a, b = jax.random.normal(trends, (2, 30))[:, firm] * year / 3
        plain = jaxreg.ols(x, e + np.sin(firm), absorb=(firm, year))
        serial = jaxreg.ols(x + a, e + b, absorb=(firm, year), cov_type="CR1", clusters=firm)
        return jnp.concatenate([plain.pvalues, serial.pvalues]) > 0.05

    assert_allclose(jaxreg.simulate(covered, KEY, 4000).mean(axis=0), 0.95, atol=0.015)
