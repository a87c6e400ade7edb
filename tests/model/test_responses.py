import inspect
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model

import jaxreg
from tests.penalized.data import check_slope, tall, wide

FACTORS = np.array([1, 2, 1, 0.5, 0, 3])


def heads(data=tall, m=3):
    X, y, w = data()
    rng = np.random.default_rng(1)
    return X, y[:, None] * rng.normal(size=m) + 2 * rng.normal(size=(len(y), m)), w


@pytest.mark.parametrize(
    ("method", "data", "options", "fields"),
    [
        (jaxreg.ols, tall, {}, "stderr pvalues tvalues r2 fvalue"),
        (jaxreg.ols, tall, {"cov_type": "CR2", "clusters": np.arange(30) % 10}, "stderr pvalues"),
        (jaxreg.ridge, tall, {"penalty": 2.0, "penalty_factors": FACTORS}, "press gcv"),
        (jaxreg.ridge, wide, {"penalty": 2.0, "intercept": False}, "press"),
        (jaxreg.lasso, tall, {"penalty": 0.2, "standardize": True}, "nonzero objective"),
    ],
)
def test_each_column_is_its_own_fit(method, data, options, fields):
    X, Y, w = heads(data, m=7)
    fit = method(X, Y, weights=w, **options)
    for j in 0, 6:
        one = method(X, Y[:, j], weights=w, **options)
        for name in f"coef fitted residuals scale rss {fields}".split():
            assert_allclose(np.asarray(getattr(fit, name))[..., j], getattr(one, name), atol=1e-9)
            assert_allclose(getattr(fit.response(j), name), getattr(one, name))
        assert_allclose(np.asarray(fit.predict(X[:2]))[:, j], one.predict(X[:2]))
        if method is jaxreg.ols:
            assert_allclose(np.asarray(fit.conf_int(0.9))[:, j], one.conf_int(0.9))
    assert "7 responses" in str(fit.summary())
    assert max(leaf.size for leaf in jax.tree.leaves(fit)) <= max(X.size, Y.size, fit.coef.size)
    assert method(X, Y[:, :1], weights=w, **options).coef.ndim == 1


@pytest.mark.parametrize("data", [tall, wide])
def test_ridge_shares_the_penalty_that_scikit_learn_picks(data):
    X, Y, _ = heads(data)
    fit = jaxreg.ridge(X, Y, "loo")
    grid = float(fit.penalty) * np.geomspace(0.01, 100, 801)
    peer = linear_model.RidgeCV(grid).fit(X, Y)
    assert_allclose(fit.penalty, peer.alpha_)
    assert_allclose(fit.predict(X), peer.predict(X))
    assert_allclose(np.sum(fit.press), -peer.best_score_ * Y.size)


def test_ridges_other_rules_sum_over_the_responses():
    X, Y, w = heads()
    options = {"weights": w, "penalty_factors": FACTORS}
    fit = jaxreg.ridge(X, Y, "gcv", **options)
    for step in 0.99, 1.01:
        assert np.sum(fit.gcv) < np.sum(jaxreg.ridge(X, Y, step * fit.penalty, **options).gcv)
    norm = np.sum(FACTORS @ np.square(fit.coef[1:])) ** 0.5
    assert_allclose(jaxreg.ridge(X, Y, max_l2_norm=norm, **options).penalty, fit.penalty)
    noise = (np.sum(fit.rss) / Y.size) ** 0.5
    assert_allclose(jaxreg.ridge(X, Y, "discrepancy", noise=noise, **options).penalty, fit.penalty)
    with pytest.warns(jaxreg.FitWarning, match="INFEASIBLE: even least squares"):
        assert np.isnan(jaxreg.ridge(X, Y, max_residual_norm=0.1, **options).coef).all()


@pytest.mark.slow
def test_a_lasso_sums_its_held_out_errors():
    X, Y, _ = heads(m=2)
    options = {"key": jax.random.key(0), "folds": 3, "penalties": [1.0, 0.1, 0.01]}
    fit = jaxreg.lasso(X, Y, "cv", **options)
    summed = sum(np.asarray(jaxreg.lasso(X, y, "cv", **options).cv_error) for y in Y.T)
    assert_allclose(fit.cv_error, summed)
    peer = linear_model.Lasso(options["penalties"][summed.argmin()], tol=1e-13).fit(X, Y)
    assert_allclose(fit.predict(X), peer.predict(X), atol=1e-7)


def test_names_follow_the_frames():
    X, Y, _ = heads()
    X, Y = pd.DataFrame(X, columns=list("abcdef")), pd.DataFrame(Y, columns=list("uvw"))
    fit = pickle.loads(pickle.dumps(jaxreg.ols(X, Y)))
    assert "Least squares: v" in str(fit.response("v").summary())
    assert "residuals[w]" in fit.to_frame() and "prediction[u]" in fit.predict_frame(X)
    for which in "z", 3:
        with pytest.raises(ValueError, match="esponse"):
            fit.response(which)
    with pytest.warns(jaxreg.FitWarning, match="EXACT_FIT: for response w,"):
        jaxreg.ols(X, Y.assign(w=X.a))


@pytest.mark.slow
def test_a_bad_response_spoils_no_other():
    X, Y, _ = heads()
    good, Y[3, 0] = jaxreg.ridge(X, Y, 1.0), np.nan
    with pytest.raises(ValueError, match="y holds NaN in row 3, column 0"):
        jaxreg.ridge(X, Y, 1.0)
    fit = jax.jit(jaxreg.ridge)(X, Y, 1.0)
    assert fit.statuses.tolist() == [1, 0, 0] and fit.status == 1
    assert np.isnan(fit.coef[:, 0]).all()
    assert_allclose(fit.coef[:, 1:], good.coef[:, 1:])
    assert_allclose(fit.leverage, good.leverage)


def test_features_of_one_response_say_how_to_get_it():
    X, Y, _ = heads()
    fit, tried = jaxreg.ols(X, Y), 0
    for module in jaxreg, jaxreg.checks, jaxreg.plot, jaxreg.report, jaxreg.formula:
        for name in set(module.__all__) - {"predict_frame", "quantile_coefficients"}:
            fn = getattr(module, name)
            given = inspect.signature(fn).parameters if inspect.isfunction(fn) else {}
            if list(given)[:1] == ["fit"]:
                needed = [p for p in list(given.values())[1:] if p.default is p.empty]
                more = {
                    p.name: 1 for p in needed if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
                }
                with pytest.raises(TypeError, match=r"fit\.response\(j\)"):
                    fn(fit, **more)
                tried += 1
    assert tried > 20
    key = jax.random.key(0)
    for call in jaxreg.report.compare, lambda fit: jaxreg.bootstrap_interval(len, fit, key=key):
        with pytest.raises(TypeError, match=r"fit\.response\(j\)"):
            call(fit)
    with pytest.raises(AttributeError, match=r"fit\.response\(j\)"):
        fit.with_covariance("HC3")
    with pytest.raises(ValueError, match=r"y\[:, j\]"):
        jaxreg.ols(X, Y, absorb=np.arange(30) % 3)
    with pytest.raises(ValueError, match=r"y\[:, j\]"):
        jaxreg.lasso(X, Y, max_l1_norm=1.0)


@pytest.mark.slow
def test_gradients_pass_through_groups_of_responses():
    X, Y, w = heads(m=7)

    def loss(X, Y, factors):
        return (jaxreg.lasso(X, Y, 0.2, weights=w, penalty_factors=factors).coef ** 2).sum()

    check_slope(loss, (X, Y, FACTORS), jax.jit(jax.grad(loss, (0, 1, 2)))(X, Y, FACTORS))


@pytest.mark.slow
def test_the_gradient_of_a_large_ridge_head_needs_under_a_gibibyte():
    def loss(X, Y):
        return (jaxreg.ridge(X, Y, "loo").predict(X[:512]) ** 2).mean()

    arrays = [jax.ShapeDtypeStruct((8192, width), float) for width in (256, 100)]
    memory = jax.jit(jax.grad(loss, (0, 1))).lower(*arrays).compile().memory_analysis()
    parts = "temp", "argument", "output"
    assert sum(getattr(memory, f"{part}_size_in_bytes") for part in parts) < 2**30
