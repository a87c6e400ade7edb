"""The protocol of a fit: every kind has influence and calibration, and so has one from outside."""

import pathlib
import re

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxreg
from examples.logistic import logistic
from jaxreg._model import flat
from tests.contract.case import regression

pytestmark = pytest.mark.slow

KEY, N = jax.random.key(0), 24
X, Y = regression(np.random.default_rng(0))
Y[5] += 6
W = np.random.default_rng(1).uniform(0.5, 2, N) * (np.arange(N) != 2)
OMEGA = 0.5 ** np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
GROUPS, CURVE = np.eye(4)[np.arange(N) % 4], jaxreg.LocalPolynomial(1.5)
YS = np.column_stack([Y, Y + X[:, 0] + np.sin(np.arange(N))])
FITS = {
    "ols": lambda w: jaxreg.ols(X, Y, weights=w),
    "ridge": lambda w: jaxreg.ridge(X, Y, 2.0, weights=w),
    "lasso": lambda w: jaxreg.lasso(X, Y, 0.05, weights=w),
    "huber": lambda w: jaxreg.huber(X, Y, weights=w),
    "mean_shift": lambda w: jaxreg.mean_shift(X, Y, [5], weights=w),
    "stepwise_mean_shift": lambda w: jaxreg.stepwise_mean_shift(X, Y, max_steps=3, weights=w),
    **{
        name: lambda w, name=name: getattr(jaxreg, name)(X, Y, KEY, weights=w)
        for name in ("s_estimate", "mm_estimate", "tau_estimate", "gm_estimate", "lts", "lms")
    },
    "hadi_simonoff": lambda w: jaxreg.hadi_simonoff(X, Y, weights=w),
    "gls": lambda w: jaxreg.gls(X, Y, OMEGA, weights=w),
    "ar1": lambda w: jaxreg.ar1(X, Y, weights=w),
    "sur": lambda w: jaxreg.sur([X, X[:, 0]], YS, weights=w),
    "mixed_model": lambda w: jaxreg.mixed_model(X, Y + GROUPS @ [2, 0, -2, 1], GROUPS, weights=w),
    "smooth": lambda w: jaxreg.smooth(X[:, 0], Y, jaxreg.PenalizedSpline(1.0, 1, [0.0]), weights=w),
    "partial_linear": lambda w: jaxreg.partial_linear(X[:, 1], X[:, 0], Y, CURVE, weights=w),
    "additive": lambda w: jaxreg.additive(X, Y, CURVE, weights=w),
}


def documented():
    text = (pathlib.Path(__file__).parents[2] / "docs/influence.md").read_text()
    table = text.split("## The error of one step")[0]
    rows = [line.split(" | ") for line in table.splitlines() if line.startswith("| `")]
    return {name: row[1:] for row in rows for name in re.findall(r"`(\w+)`", row[0])}


def works(call):
    try:
        return bool(np.isfinite(call().stderr).all())
    except (TypeError, AttributeError):
        return False


@pytest.mark.parametrize("name", FITS)
def test_exact_influence_equals_refits_and_the_docs_are_right(name):
    fit = FITS[name](W)
    found = jaxreg.influence(fit, exact=True)
    for row in (0, 5, 23):
        weights = W * (np.arange(N) != row)
        refit = FITS[name](weights)
        assert_allclose(found.dfbeta[row], flat(fit.coef) - flat(refit.coef), 1e-6, 1e-8)
        moved = fit.regression_values() - refit.regression_values()
        assert_allclose(found.dffit[row], W[row] ** 0.5 * moved[row], 1e-6, 1e-8)
        assert_allclose(flat(fit.refit(weights=weights).coef), flat(refit.coef), 1e-7, 1e-10)
    assert np.isnan(found.cook[2]) and np.isfinite(np.delete(found.cook, 2)).all()
    assert len(found.to_frame()) == N and "cook" in found.summary()
    assert list(fit.coef_frame().index) == fit.coef_names()

    default, errors, sandwich, interval = (cell.strip(" |") for cell in documented()[name])
    shapes = jax.eval_shape(jaxreg.influence, fit)
    assert getattr(shapes, "exact", True) == default.startswith(("closed form", "refits"))
    assert (errors == "yes") == hasattr(fit, "stderr") == hasattr(fit, "wald")
    assert (errors == "yes") == works(lambda: jaxreg.contrast(fit, np.ones(len(flat(fit.coef)))))
    assert (sandwich == "yes") == works(lambda: fit.with_covariance("HC1"))
    assert (interval == "yes") == hasattr(fit, "predict_interval")
    assert jax.eval_shape(fit.draw, KEY).shape == fit.y.shape
    if name in ("lasso", "mean_shift", "lts", "gls", "sur", "mixed_model", "additive"):
        assert jax.eval_shape(lambda f: jaxreg.calibrate(f, KEY).flags["cook"], fit).shape == (N,)


@pytest.mark.parametrize("name", ["ols", "ridge", "lasso", "mean_shift"])
def test_one_step_is_exact_for_a_squared_loss(name):
    fit = FITS[name](W)
    exact = jaxreg.influence(fit, exact=True).dfbeta
    assert_allclose(fit.one_step().dfbeta[W > 0], exact[W > 0], 1e-6, 1e-9)


@pytest.mark.filterwarnings("ignore:gls:jaxreg.FitWarning")
def test_one_step_is_exact_at_known_variances():
    rows, singular = np.flatnonzero(W)[:4], np.diag(1.0 * (np.arange(N) != 1))
    for make in (
        lambda w: jaxreg.sur([X, X[:, 0]], YS, sigma=np.eye(2) + 1, weights=w),
        lambda w: jaxreg.mixed_model(X, Y, GROUPS, ratios=0.7, weights=w),
        lambda w: jaxreg.gls(X, Y, singular, weights=w),
    ):
        fit, refits = make(W), [flat(make(W * (np.arange(N) != i)).coef) for i in rows]
        assert_allclose(fit.one_step().dfbeta[rows], flat(fit.coef)[None] - np.array(refits), 1e-6)


def test_an_m_fit_has_no_limit_on_rows():
    X, y = regression(np.random.default_rng(0), 25_000)
    fit = jaxreg.huber(X, y, scale=0.6)
    found = jaxreg.influence(fit)
    row = int(found.largest())
    true = fit.coef - fit.refit(weights=np.arange(len(y)) != row).coef
    assert not found.exact
    assert_allclose(found.dfbeta[row], true, 0.01)


@pytest.mark.parametrize("name", ["gls", "mixed_model", "sur"])
def test_clean_data_have_the_fitted_covariance(name):
    fit = FITS[name](np.ones(N))
    if name == "sur":
        fit = jaxreg.sur([X, X[:, 0]], YS, errors="ar1", ar=[0.5, 0.5], sigma=np.eye(2) + 1)
    drawn = np.asarray(jaxreg.simulate(fit.draw, KEY, 20_000)).reshape(20_000, -1)
    if name == "mixed_model":
        expected = fit.variances[0] * GROUPS @ GROUPS.T + fit.scale**2 * np.eye(N)
    else:
        expected = fit.scale**2 * OMEGA if name == "gls" else np.kron(OMEGA / 0.75, np.eye(2) + 1)
    assert_allclose(np.cov(drawn.T), expected, atol=0.05 * np.max(expected))


def test_prediction_intervals():
    new, white = X[:3] + 1, jaxreg.ols(X, Y, weights=W).predict_interval(X[:3] + 1)
    assert_allclose(jaxreg.gls(X, Y, 3 * np.eye(N), weights=W).predict_interval(new), white)
    system = jaxreg.sur(X, YS, dof="geomean", weights=W)
    assert_allclose(system.predict_interval(new)[:, 0], white)
    mixed = FITS["mixed_model"](W)
    both = np.column_stack([np.ones(N), X, GROUPS])
    precision = both.T * W @ both + np.diag([0, 0, 0, *[1 / mixed.ratios[0]] * 4])
    spread = np.sqrt(1 + np.diag(both @ np.linalg.solve(precision, both.T)))
    ratio = np.diff(mixed.predict_interval(X, Z=GROUPS))[:, 0] / (2 * mixed.scale * spread)
    assert_allclose(ratio, stats.t.isf(0.025, mixed.df_resid))
    partial = FITS["partial_linear"](W)
    band = partial.band(new[:, 0], Z=new[:, 1], kind="prediction")
    assert_allclose(partial.predict_interval(new[:, 1], new[:, 0]), band)


def test_a_fit_from_outside_matches_statsmodels():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(size=80), "b": rng.choice(["u", "v"], 80)})
    frame["y"] = 1.0 * (rng.logistic(size=80) < frame.a)
    fit = jaxreg.formula.fit(logistic, "y ~ a + b", frame)
    peer = sm.GLM(frame.y, sm.add_constant(np.asarray(fit.X)), sm.families.Binomial()).fit(
        tol=1e-12
    )
    assert_allclose(fit.coef_frame().iloc[:, :4], peer.summary2().tables[1].iloc[:, :4], 1e-5)
    found, theirs = jaxreg.influence(fit), peer.get_influence()
    assert_allclose(found.cook, theirs.cooks_distance[0], 1e-4)
    assert_allclose(found.leverage, theirs.hat_matrix_diag, 1e-5)
    assert "odds_ratio" in fit.summary() and "dfbeta[b[T.v]]" in found.to_frame()
    assert not np.any(jaxreg.calibrate(fit, KEY, replicates=39).flags["cook"])
    with pytest.raises(TypeError, match="no additive errors"):
        fit.predict_interval(frame)


def test_nothing_defaults_to_normal_noise():
    class Bare(jaxreg.Fit):
        pass

    fit = Bare(coef=Y[:1], fitted=Y, residuals=Y, scale=1.0, weights=W, status=0)
    with pytest.raises(TypeError, match="does not define draw"):
        fit.draw(KEY)


def test_names_agree_across_families():
    assert jaxreg.ridge(X, Y, "cv").penalty == jaxreg.ridge(X, Y, "loo").penalty
    assert jaxreg.SmoothingSpline("loo").criterion == "cv"
    assert FITS["smooth"](W).penalty == 1 and FITS["partial_linear"](W).bandwidth == 1.5
    for limits in ({"max_iter": 0}, {"max_iter": 2.5}, {"tol": 0}):
        with pytest.raises(ValueError, match=next(iter(limits))):
            jaxreg.additive(X, Y, CURVE, **limits)


@pytest.mark.parametrize("name", ["ols", "smooth", "partial_linear", "additive", "sur"])
def test_weights_of_new_rows_in_another_order_are_refused(name):
    new = pd.DataFrame(X)
    special = {"smooth": [new[0]], "partial_linear": [new[1], X[:, 0]], "sur": [[new, new[0]]]}
    with pytest.raises(ValueError, match="weights has other row labels"):
        FITS[name](W).predict_interval(*special.get(name, [new]), weights=pd.Series(W + 1)[::-1])


def test_an_interval_for_no_equations_names_the_cause():
    with pytest.raises(ValueError, match="Xs is empty"):
        FITS["sur"](W).predict_interval([])
