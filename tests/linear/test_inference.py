"""Clusters, anova and Wald tests, against R and brute force."""

import itertools
import json
import pathlib

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxreg

STORED = json.loads((pathlib.Path(__file__).parents[1] / "reference/inference.json").read_text())
R = {name: np.array(values) for name, values in STORED.items()}
FRAME = pd.DataFrame({name: R[name] for name in "xzwy"}, index=[f"r{i}" for i in range(60)])
FRAME["f"], FRAME["g"] = np.array(list(" abc"))[R["f"]], [f"site {g}" for g in R["g"]]
X, Y, W, G, KEY = np.column_stack([R["x"], R["z"]]), R["y"], R["w"], R["g"], jax.random.key(0)


def fit(formula, **options):
    return jaxreg.formula.fit(jaxreg.ols, formula, FRAME, **options)


def test_covariances_equal_sandwich():
    for name, options in {
        "CR1": {"cov_type": "CR1", "clusters": "g"},
        "jackknife": {"cov_type": "CR3", "clusters": "g"},
        "HAC": {"cov_type": "HAC", "lags": 3},
    }.items():
        assert_allclose(np.ravel(fit("y ~ x + z", weights="w", **options).cov), R[name], 1e-9)


@pytest.mark.slow
def test_cr2_equals_club_sandwich():
    found = fit("y ~ x + z", cov_type="CR2", clusters="g")
    for ours, name in (found.cov, "CR2"), (found.df_coef, "df"), (found.pvalues, "p"):
        assert_allclose(np.ravel(ours), R[name], 1e-8)
    joint = found.wald(["x", "z"])
    assert_allclose([joint.statistic, joint.df_resid, joint.pvalue], R["joint"], 1e-8)
    assert_allclose(found.wald("z").pvalue, found.pvalues[2], 1e-9)
    fixed = fit("y ~ x + z + g", cov_type="CR2", clusters="g")
    assert_allclose(fixed.stderr[1:3], R["fixed_se"], 1e-8)
    assert_allclose(fixed.pvalues[1:3], R["fixed_p"], 1e-7)
    traced = jax.jit(lambda g: jaxreg.ols(X, Y, cov_type="CR2", clusters=g).pvalues)(7 * G)
    assert_allclose(traced, R["p"], 1e-8)


def test_bad_clusters_are_named():
    with pytest.raises(ValueError, match="go together"):
        jaxreg.ols(X, Y, clusters=G)
    with pytest.raises(ValueError, match="no label in row 0"):
        jaxreg.ols(X, Y, cov_type="CR1", clusters=[None, *FRAME.g[1:]])
    with pytest.warns(jaxreg.FitWarning, match="two clusters"):
        assert np.isnan(jaxreg.ols(X, Y, cov_type="CR1", clusters=0 * G).stderr).all()


@pytest.mark.slow
def test_cluster_influence_equals_refits():
    whole = fit("y ~ x + z", weights="w")
    found = jaxreg.influence(whole, clusters="g")
    refits = [jaxreg.ols(X, Y, weights=W * (G != g)).coef for g in np.unique(G)]
    assert_allclose(found.dfbeta, np.asarray(whole.coef) - np.array(refits), 1e-8)
    assert_allclose(jaxreg.loo(jaxreg.ols, X, Y, weights=W, clusters=FRAME.g).coef, refits, 1e-9)
    rows = pd.Series(jaxreg.influence(whole).leverage).groupby(G).sum()
    assert_allclose(found.leverage, rows)
    assert list(found.to_frame().index) == sorted(set(FRAME.g))
    with pytest.warns(jaxreg.FitWarning, match="clusters"):
        fixed = jaxreg.influence(fit("y ~ x + g"), clusters="g")
    assert np.isfinite(fixed.dfbeta[:, 1]).all() and np.isnan(fixed.cook).all()


def test_clusters_are_resampled_and_dealt_whole():
    def counts(g, weights):
        return jax.numpy.zeros(9).at[g].add(weights)

    sizes = np.bincount(G, minlength=9)
    with pytest.warns(UserWarning, match="count as one"):
        drawn = jaxreg.bootstrap(counts, G, KEY, replicates=400, clusters=G)[:, sizes > 0]
    copies = np.asarray(drawn) / sizes[sizes > 0]
    assert np.all(copies % 1 == 0) and np.all(copies.sum(axis=1) == np.sum(sizes > 0))
    assert_allclose(copies.mean(axis=0), 1, atol=0.2)
    kept = np.asarray(jaxreg.kfold(counts, G, KEY, folds=3, clusters=G))
    assert np.all((kept == 0) | (kept == sizes)) and np.all(kept.sum(axis=0) == 2 * sizes)


def test_the_wild_bootstrap_equals_refits_under_the_null():
    design, codes = np.column_stack([np.ones(60), X]), np.unique(G, return_inverse=True)[1]

    def t(y, null):
        gains = np.linalg.pinv(design)
        scores = np.bincount(codes, gains[1] * (y - design @ gains @ y))
        return abs(gains[1] @ y - null) / np.linalg.norm(scores)

    def pvalue(null):
        rest = design[:, [0, 2]]
        e = (np.eye(60) - rest @ np.linalg.pinv(rest)) @ (Y - null * X[:, 0])
        signs = np.array(list(itertools.product([1, -1], repeat=codes.max() + 1)))
        return np.mean([t(Y - e + v[codes] * e, null) >= t(Y, null) - 1e-10 for v in signs])

    test = jaxreg.wild_cluster_bootstrap(fit("y ~ x + z"), "x", KEY, clusters="g", null=0.5)
    assert test.enumerated and test.pvalue == pvalue(0.5)
    assert pvalue(test.low - 1e-5) <= 0.05 < pvalue(test.low + 1e-5)
    assert pvalue(test.high + 1e-5) <= 0.05 < pvalue(test.high - 1e-5)


def test_anova_equals_r_and_car():
    large = fit("y ~ x + f * z", weights="w")
    for kind, name in enumerate(["sequential", "type2", "type3"], 1):
        table = jaxreg.anova(large, type=kind)
        ours = np.column_stack([table.sum_squares, table.statistic, table.pvalue])
        assert_allclose(ours.ravel(), R[name], 1e-8)
    assert table.terms == ["x", "f", "z", "f:z"] and "total" in table.summary()
    assert_allclose(table.regression.statistic, large.fvalue)
    assert_allclose(large.wald("z:f").statistic, table.statistic[-1])
    nested = jaxreg.anova(fit("y ~ x + z", weights="w"), large)
    assert_allclose([nested.statistic, nested.pvalue], R["nested"], 1e-8)
    with pytest.raises(ValueError, match="not nested"):
        jaxreg.anova(fit("y ~ x + I(z**2)", weights="w"), large)
    factors = jaxreg.checks.vif(large)
    assert_allclose(np.column_stack([factors.generalized, factors.adjusted]).ravel(), R["gvif"])
    assert_allclose([large.loglik, large.aic, large.bic], R["criteria"])


@pytest.mark.slow
def test_frames_keep_their_names():
    found = fit("y ~ x + z")
    table = found.coef_frame()
    assert list(table.index) == ["intercept", "x", "z"]
    assert_allclose(table[["low", "high"]], found.conf_int())
    assert found.coef_frame("polars")["pvalue"].to_list() == table.pvalue.tolist()
    predicted = found.predict_frame(FRAME[5:8], level=0.9)
    assert list(predicted.index) == ["r5", "r6", "r7"]
    assert_allclose(predicted[["low", "high"]], found.predict_interval(X[5:8], 0.9))
    scaled = jaxreg.ols(X / X.std(axis=0), Y / Y.std())
    assert_allclose(found.standardized_coef[1:], scaled.coef[1:])
    stacked = jaxreg.formula.loo(jaxreg.ols, "y ~ x + z", FRAME).coef_frame()
    assert_allclose(stacked.loc[0, "coef"], jaxreg.ols(X[1:], Y[1:]).coef)
    options = {"key": KEY, "replicates": 9, "cov_type": "CR1", "clusters": "g"}
    assert np.isfinite(jaxreg.formula.bootstrap(jaxreg.ols, "y ~ x", FRAME, **options).stderr).all()


def test_checks_take_names():
    found, checks = fit("y ~ x + z"), jaxreg.checks
    dummies = pd.get_dummies(FRAME.f, drop_first=True).assign(w=W)
    assert_allclose(*(checks.breusch_pagan(found, Z).pvalue for Z in (["f", "w"], dummies)))
    assert checks.bartlett(found, "f").pvalue == checks.bartlett(found, FRAME.f).pvalue
    assert checks.runs(found, order_by="w").pvalue == checks.runs(found, order_by=W).pvalue
    squares = np.column_stack([W, W**2])
    assert_allclose(checks.white(found, "w").pvalue, checks.breusch_pagan(found, squares).pvalue)


def test_tables_escape_names():
    table = jaxreg.report.compare({"a|b_1": fit("y ~ x"), r"50% \x": fit("y ~ x + z")})
    assert r"| a\|b\_1 | 50% \\x |" in table.to_markdown()
    assert r"a\textbar{}b\_1 & 50\% \textbackslash{}x \\" in table.to_latex()
    assert [line.split()[0] for line in table.splitlines()[2:6]] == ["intercept", "x", "z", "Rows"]


def test_more_sign_patterns_than_memory_holds_are_refused(monkeypatch):
    monkeypatch.setattr("jaxreg._runtime.memory.available", lambda device: 2**30)
    fit = jaxreg.ols(*jaxreg.datasets.stackloss(), cov_type="CR1", clusters=np.arange(21))
    with pytest.raises(MemoryError, match="100,000,000 replicates"):
        jaxreg.wild_cluster_bootstrap(fit, 1, jax.random.key(0), replicates=10**8)
