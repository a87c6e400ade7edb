"""A missing-value code left in the data: closed forms equal refits, in either precision."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import Status

N = 30
G = np.arange(N) // 5
PRECISIONS = [("f4", (999, 9999, 99999), 0.02), ("f8", (999, 999999, 1e11), 1e-4)]


def problems(dtype, codes):
    """The code is in x, in y, in two rows, in both columns or in a weight; with a rare dummy."""
    for seed, (code, kind) in enumerate((code, kind) for code in codes for kind in range(6)):
        rng = np.random.default_rng(seed)
        X, w = rng.normal(size=(N, 3)), rng.uniform(0.5, 2, N)
        y = 0.3 * X[:, 0] + rng.normal(size=N)
        X[0, 0] = code if kind not in (1, 4) else 1
        y[0] = code if kind == 1 else y[0]
        X[1, 0] = code if kind == 2 else X[1, 0]
        X[7, 1] = -code if kind == 3 else X[7, 1]
        w[0] = min(code, 1e6) if kind == 4 else w[0]
        X[:, 2] = G == 0 if kind == 5 else X[:, 2]
        yield X.astype(dtype), y.astype(dtype), w.astype(dtype)


def refit(X, y, w):
    """Return NumPy's coefficients, NaN for an empty column, and the residual sum of squares."""
    rows = np.sqrt(w.astype(float))[:, None] * np.column_stack([np.ones(N), X, y])
    norms = np.linalg.norm(rows[:, :-1], axis=0)
    design = rows[:, :-1][:, norms > 0] / norms[norms > 0]
    solved, coef = np.linalg.lstsq(design, rows[:, -1], rcond=1e-15)[0], np.full(4, np.nan)
    coef[norms > 0] = solved / norms[norms > 0]
    return coef, np.sum((rows[:, -1] - design @ solved) ** 2)


def assert_near(found, truth, tolerance):
    """Compare with an allowance for entries that are small in their column."""
    typical = np.nanmedian(np.abs(truth), axis=0)
    assert_allclose(found / typical, truth / typical, tolerance, 5 * tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "codes", "tolerance"), PRECISIONS)
def test_rows_are_deleted_as_by_refits(dtype, codes, tolerance):
    for X, y, w in problems(dtype, codes):
        fit = jaxreg.ols(X, y, weights=w, cov_type="HC3")
        found = jaxreg.influence(fit)
        coefs, rss = zip(*(refit(X, y, w * (np.arange(N) != i)) for i in range(N)), strict=True)
        dfbeta = refit(X, y, w)[0] - np.array(coefs)
        assert_near(found.dfbeta[0], dfbeta[0], tolerance)
        assert_allclose(found.deleted_scale, np.sqrt(np.array(rss) / (N - 5)), tolerance)
        assert_allclose(fit.stderr, np.linalg.norm(dfbeta, axis=0), tolerance)
        moves = (np.column_stack([np.ones(N), X]) @ dfbeta.T) ** 2 * w[:, None] / fit.scale**2
        assert_allclose(found.cook[0], moves[:, 0].sum() / 4, tolerance)
        assert_allclose(found.pena, moves.sum(axis=1) / (4 * found.leverage), 5 * tolerance)


@pytest.mark.filterwarnings("ignore:influence. DEGENERATE")
@pytest.mark.parametrize(("dtype", "codes", "tolerance"), PRECISIONS)
def test_clusters_are_deleted_as_by_refits(dtype, codes, tolerance):
    for X, y, w in problems(dtype, codes):
        fit = jaxreg.ols(X, y, weights=w, cov_type="CR3", clusters=G)
        dfbeta = refit(X, y, w)[0] - np.array([refit(X, y, w * (G != g))[0] for g in range(6)])
        assert_near(jaxreg.influence(fit, clusters=G).dfbeta, dfbeta, tolerance)
        jackknife = np.sqrt(5 / 6) * np.linalg.norm(dfbeta, axis=0)
        assert_allclose(fit.stderr[:3], jackknife[:3], tolerance)


def bell_mccaffrey(X, y, w):
    """Return CR2's errors and Satterthwaite's df, from an orthonormal basis of the residuals."""
    rows = np.sqrt(w.astype(float))[:, None] * np.column_stack([np.ones(N), X, y])
    q, r = np.linalg.qr(rows[:, :-1], "complete")
    gains, rest, terms = np.linalg.solve(r[:4], q[:, :4].T), q[:, 4:], []
    for g in range(6):
        left, values, right = np.linalg.svd(rest[G == g], full_matrices=False)
        terms.append(gains[:, G == g] @ (left * (values > 1e-13)) @ right)
    grams = np.einsum("gja,hja->jgh", terms, terms)
    df = np.trace(grams, axis1=1, axis2=2) ** 2 / np.sum(grams**2, axis=(1, 2))
    return np.linalg.norm(np.array(terms) @ (rest.T @ rows[:, -1]), axis=0), df


@pytest.mark.filterwarnings("ignore:ols. ILL_CONDITIONED")
@pytest.mark.parametrize(("dtype", "codes", "tolerance"), PRECISIONS)
def test_cr2_keeps_every_real_direction(dtype, codes, tolerance):
    for X, y, w in problems(dtype, codes):
        fit = jaxreg.ols(X, y, weights=w, cov_type="CR2", clusters=G)
        stderr, df = bell_mccaffrey(X, y, w)
        assert_allclose(fit.stderr, stderr, tolerance)
        if fit.status == 0:
            assert_allclose(fit.df_coef, df, tolerance)
        else:
            assert X[7, 1] < -999


@pytest.mark.parametrize("cov_type", ["HC3", "CR3"])
def test_a_code_beyond_the_precision_is_flagged(cov_type):
    for code in 1e9, 1e15:
        X, y, w = next(problems("f4", [code]))
        with pytest.warns(jaxreg.FitWarning, match="ILL_CONDITIONED"):
            jaxreg.ols(X, y, weights=w, cov_type=cov_type, clusters=G if "R" in cov_type else None)


@pytest.mark.slow
def test_derivatives_pass_through_the_refits():
    X, y, w = next(problems("f8", [99999]))

    def stderr(step):
        options = {"weights": w + step * G, "cov_type": "CR3", "clusters": G}
        return jaxreg.ols(X + step * y[:, None], y, **options).stderr.sum()

    difference = (stderr(1e-4) - stderr(-1e-4)) / 2e-4
    assert_allclose(jax.jit(jax.jacfwd(stderr))(0.0), difference, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("cov_type", ["CR1", "CR2", "CR3", "HC0", "HC3", "HAC"])
def test_a_variance_that_is_0_by_design_is_nan(cov_type, dtype):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        y, w = (
            (10.0**seed * rng.normal(5, size=N)).astype(dtype),
            rng.uniform(1, 3, N).astype(dtype),
        )
        # The first two arms have one unit each, and the third has several.
        arm = np.minimum(G if "R" in cov_type else np.arange(N), 2)
        X, clusters = np.eye(3, dtype=dtype)[arm][:, 1:], G if "R" in cov_type else None
        with pytest.warns(jaxreg.FitWarning, match="no standard error for intercept, x0:"):
            fit = jaxreg.ols(X, y, weights=w, cov_type=cov_type, clusters=clusters)
        assert np.isnan(fit.pvalues[:2]).all() and fit.stderr[2] > 0.01 * 10.0**seed
        assert np.isnan(fit.predict_interval(X[:1], kind="confidence")).all()
        for R in [0, 1, 0], [[0, 0, 1], [0, 1, -1]]:
            with warnings.catch_warnings(action="ignore"):
                test = fit.wald(R)
            assert np.isnan(test.pvalue) and test.status != 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
def test_wald_tests_know_the_rank_of_their_clusters():
    def tests(X, y):
        fit = jaxreg.ols(X, y, cov_type="CR1", clusters=G)
        # Only four clusters inform the slopes of these regressors, and their scores add up to 0.
        fewer = jaxreg.ols(X * (G < 4)[:, None], y, intercept=False, cov_type="CR1", clusters=G)
        return fit.wald(np.eye(7)[1:]), fewer.wald(np.eye(6)[:4])

    data = np.random.default_rng(0).normal(size=(1000, N, 7))
    for test, rank in zip(
        jax.jit(jax.vmap(tests))(data[..., 1:], data[..., 0]), (5, 3), strict=True
    ):
        assert np.all(test.df <= rank) and np.mean(test.status == Status.INFEASIBLE) > 0.9
        assert np.all(test.status != 0)


@pytest.mark.slow
def test_tests_on_too_few_clusters_warn():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(N, 6)), rng.normal(size=N)
    fit = jaxreg.ols(X, y, cov_type="CR3", clusters=G)
    with pytest.warns(jaxreg.FitWarning, match="too few clusters"):
        assert fit.wald(np.eye(7)[1:]).pvalue > 0
    with pytest.warns(jaxreg.FitWarning, match="too few clusters"):
        jaxreg.anova(fit, terms={"all": range(6)})
    assert "NaN" not in jaxreg.influence(fit, clusters=G).summary()
    X[:, 0] = G == 0
    treated = jaxreg.ols(X[:, :1], y, cov_type="CR2", clusters=G)
    assert "One or two clusters carry most of x0," in treated.summary()
    with pytest.warns(jaxreg.FitWarning, match="too few clusters"):
        treated.wald("x0")


def test_what_one_cluster_or_row_alone_determines_is_named():
    x, y = np.random.default_rng(0).normal(size=(2, 60))
    arms = np.arange(60) % 4
    X = np.column_stack([x, np.eye(4)[arms][:, 1:]])
    fit = jaxreg.ols(X, y, cov_type="CR2", clusters=arms)
    assert "carry most of intercept, x1, x2, x3, so" in fit.summary()
    assert fit.wald("x0").status == 0
    with pytest.warns(jaxreg.FitWarning, match="too few clusters"):
        fit.wald("x1")
    lone = jaxreg.ols(np.column_stack([x, np.arange(60) == 7]), y, cov_type="HC3")
    assert "no residual, carry much of x1, so" in lone.summary()


@pytest.mark.slow
def test_counts_whose_product_passes_32_bits():
    x, y = np.random.default_rng(0).normal(size=(2, 70_000))
    fit = jaxreg.ols(x, y, cov_type="CR1", clusters=np.arange(70_000) // 2)
    test = jaxreg.wild_cluster_bootstrap(fit, 1, jax.random.key(0), replicates=2)
    assert_allclose(test.stderr, fit.stderr[1])


def test_more_cluster_matrices_than_memory_holds_are_refused(monkeypatch):
    monkeypatch.setattr("jaxreg._runtime.memory.available", lambda device: 2**30)
    pairs = np.arange(800) // 2
    with pytest.raises(MemoryError, match="400 clusters and 400 coefficients"):
        jaxreg.ols(np.eye(400)[pairs][:, 1:], pairs, cov_type="CR3", clusters=pairs)


OMEGA = 0.4 ** np.abs(np.arange(N)[:, None] - np.arange(N))
CLOSED_FORMS = {
    "gls": lambda X, y, w: jaxreg.gls(X, y, OMEGA.astype(X.dtype), weights=w),
    "mixed": lambda X, y, w: jaxreg.mixed_model(
        X, y, np.eye(6, dtype=X.dtype)[G], weights=w, ratios=[0.5]
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
@pytest.mark.parametrize("name", CLOSED_FORMS)
@pytest.mark.parametrize(("dtype", "code", "tolerance"), [("f4", 9999, 1e-2), ("f8", 1e9, 1e-6)])
def test_other_closed_forms_equal_refits(name, dtype, code, tolerance):
    fit_with, rng = CLOSED_FORMS[name], np.random.default_rng(0)
    X, y, w = rng.normal(size=(N, 3)), rng.normal(size=N), np.ones(N)
    X[3, 0], X[:, 2] = code, np.arange(N) == 7
    whole, rest = fit_with(X, y, w), fit_with(X, y, w * (np.arange(N) != 3))
    fit = fit_with(X.astype(dtype), y.astype(dtype), w)
    for found in jaxreg.influence(fit), jax.jit(jaxreg.influence)(fit):
        assert_allclose(found.dfbeta[3], whole.coef - rest.coef, tolerance)
        assert_allclose(found.dffit[3], whole.fitted[3] - rest.fitted[3], tolerance)
        assert np.flatnonzero(found.degenerate).tolist() == [7]
        assert found.status == Status.DEGENERATE


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mm_estimate", "tau_estimate", "gm_estimate"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("intercept", [True, False])
def test_an_arm_of_equal_responses_has_no_robust_standard_error(name, dtype, intercept):
    arm = np.arange(N) % 3
    y = np.where(arm == 0, 100.3, 100 + np.random.default_rng(0).normal(size=N)).astype(dtype)
    X = np.eye(3, dtype=dtype)[arm, int(intercept) :]
    method, options = getattr(jaxreg, name), {"key": jax.random.key(0), "intercept": intercept}
    with pytest.warns(jaxreg.FitWarning, match="no standard error for (intercept|x0): the rows"):
        fit = method(X, y, starts=40, **options)
    untied = method(X.astype(float), y + 1e-6 * np.cos(np.arange(N)), starts=40, **options)
    assert np.isnan(fit.stderr[0]) and untied.status == 0
    # With ties MM's published covariance is singular, and gives way to the plain sandwich.
    assert_allclose(fit.stderr[1:], untied.stderr[1:], 0.1 if name == "mm_estimate" else 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mm_estimate", "tau_estimate"])
def test_two_arms_of_equal_responses_cannot_be_compared(name):
    X = np.eye(6)[np.arange(2 * N) % 6, 1:3]
    for seed in range(4):
        y = np.where(X.any(axis=1), X @ [0.3, 0.7], np.random.default_rng(seed).normal(size=2 * N))
        fit = getattr(jaxreg, name)(X, y, key=jax.random.key(0), starts=40)
        assert_allclose(fit.wald([0, 1, 0]).pvalue, fit.pvalues[1])
        with pytest.warns(jaxreg.FitWarning):
            assert np.isnan(fit.wald([0, 1, -1]).pvalue)
