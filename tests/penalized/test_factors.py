import json
import pathlib

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxreg
from tests.penalized.data import check_slope, tall

GLMNET = json.loads(
    (pathlib.Path(__file__).parents[1] / "reference/penalty_factors.json").read_text()
)
shapes = pytest.mark.parametrize("shape", ["tall", "wide"])


def example(shape):
    return [np.array(GLMNET[shape][name], float) for name in ("X", "y", "weights", "factors")]


def closed_form(X, y, w, penalties):
    """Return the coefficients, GCV and PRESS from the normal equations."""
    design = np.column_stack([np.ones(len(y)), X])
    solver = np.linalg.solve(design.T * w @ design + np.diag([0, *penalties]), design.T * w)
    h, e = np.diag(design @ solver), y - design @ solver @ y
    return solver @ y, w @ e**2 / (1 - h.mean()) ** 2, w @ (e / (1 - h)) ** 2


@shapes
def test_fits_are_glmnets(shape):
    X, y, w, f = example(shape)
    options, known = {"weights": w, "penalty_factors": f}, GLMNET[shape]
    assert_allclose(jaxreg.lasso(X, y, 0.03, **options).coef, known["lasso"], atol=1e-7)
    net = jaxreg.lasso(X, y, 0.03, l1_ratio=0.4, standardize=True, **options)
    assert_allclose(net.coef, known["net"], atol=1e-7)
    ridge = jaxreg.ridge(X, y, 0.03 * w.sum(), standardize=True, **options)
    assert_allclose(ridge.coef, known["ridge"], atol=1e-7)
    path = jaxreg.lasso_path(X, y, 5, **options)
    assert_allclose(path.penalties[0], known["largest"], 1e-6)
    assert path.nonzero[0] == 2 < path.nonzero[1]


@shapes
@pytest.mark.parametrize(("rule", "place"), [("gcv", 1), ("loo", 2)])
def test_a_chosen_ridge_penalty_has_the_least_criterion(shape, rule, place):
    X, y, w, f = example(shape)
    fit = jaxreg.ridge(X, y, rule, weights=w, penalty_factors=f)
    found = fit.gcv if rule == "gcv" else fit.press
    penalties = [*np.geomspace(1e-2, 1e4, 200), *(fit.penalty * np.array([0.99, 1.01]))]
    others = [closed_form(X, y, w, one * f)[place] for one in penalties if one >= 1e-2]
    assert found <= min(others) * (1 + 1e-7)
    assert_allclose(fit.coef, closed_form(X, y, w, float(fit.penalty) * f)[0], 1e-5, 1e-7)


@shapes
def test_ridge_bounds_measure_the_penalised_slopes(shape):
    X, y, w, f = example(shape)
    options = {"weights": w, "penalty_factors": f}
    fit = jaxreg.ridge(X, y, 7.0, **options)
    norm = np.sqrt(f @ np.square(fit.coef[1:]))
    assert_allclose(jaxreg.ridge(X, y, max_l2_norm=norm, **options).penalty, 7)
    assert_allclose(jaxreg.ridge(X, y, max_residual_norm=fit.rss**0.5, **options).penalty, 7)
    free = jaxreg.ridge(X, y, max_l2_norm=0.0, **options)
    assert_allclose(free.fitted, jaxreg.ols(X[:, f == 0], y, weights=w).fitted)


@shapes
def test_influence_and_refits_keep_the_factors(shape):
    X, y, w, f = example(shape)
    fit = jaxreg.ridge(X, y, 3.0, weights=w, penalty_factors=f)
    measures, without = jaxreg.influence(fit), w * (np.arange(len(y)) != 4)
    refit = fit.refit(weights=without)
    assert_allclose(refit.coef, closed_form(X, y, without, 3 * f)[0], atol=1e-10)
    assert_allclose(measures.dfbeta[4], fit.coef - refit.coef, atol=1e-10)
    assert_allclose(measures.deleted_scale[4], refit.scale)
    assert_allclose(fit.one_step().dfbeta, measures.dfbeta, atol=1e-10)


def test_a_lassos_updates_keep_the_factors():
    X, y, w, f = example("tall")
    options, without = {"l1_ratio": 0.5, "penalty_factors": f}, w * (np.arange(30) != 4)
    fit = jaxreg.lasso(X, y, 0.003, weights=w, **options)
    fewer = jaxreg.lasso(X, y, 0.003, weights=without, **options)
    assert_allclose(fit.refit(weights=without).coef, fewer.coef)
    assert_allclose(jaxreg.lasso_add_row(fewer, X[4], y[4], weight=w[4], row=4).coef, fit.coef)
    assert "2 of 6 slopes free" in str(fit.summary())
    # With the square alone, one step is true deletion.
    smooth = jaxreg.lasso(X, y, 0.1, l1_ratio=0.0, weights=w, penalty_factors=f)
    change = smooth.coef - smooth.refit(weights=without).coef
    assert_allclose(smooth.one_step().dfbeta[4], change, atol=2e-3)


@pytest.mark.slow
def test_cross_validation_uses_the_factors():
    X, y, _, f = example("tall")
    grid, options = [0.3, 0.01], {"penalty_factors": f}
    fit = jaxreg.lasso(X, y, "loo", penalties=grid, **options)
    paths = [jaxreg.lasso_path(X, y, grid, weights=1 - row, **options) for row in np.eye(30)]
    errors = [np.asarray(path.predict(X))[:, i] - y[i] for i, path in enumerate(paths)]
    assert_allclose(fit.cv_error, np.mean(np.square(errors), axis=0))


@pytest.mark.parametrize("method", [jaxreg.ridge, jaxreg.lasso])
def test_an_infinite_factor_drops_its_column(method):
    X, y, _ = tall()
    fit = method(X, y, 0.1, penalty_factors=[1, np.inf, 1, 1, 1, 1])
    fewer = method(np.delete(X, 1, axis=1), y, 0.1)
    assert_allclose(fit.coef, np.insert(np.asarray(fewer.coef), 2, 0), atol=1e-9)
    assert_allclose(fit.one_step().dffit, fewer.one_step().dffit, atol=1e-9)


def test_factors_go_by_name():
    X, y, _ = tall()
    frame = pd.DataFrame(X, columns=list("abcdef"))
    wanted = jaxreg.ridge(X, y, 9.0, penalty_factors=[2, 1, 0, 1, 1, 1]).coef
    for named in {"c": 0, "a": 2}, pd.Series({"c": 0, "a": 2}):
        assert_allclose(jaxreg.ridge(frame, y, 9.0, penalty_factors=named).coef, wanted)
    fit = jaxreg.formula.fit(
        jaxreg.ridge, "y ~ a + b + c + d + e + f", frame.assign(y=y), 9.0, penalty_factors=named
    )
    assert_allclose(fit.coef, wanted)


def test_bad_factors_are_refused():
    X, y, _ = tall()
    for factors, words in (np.ones(7), "7 entries"), (-np.ones(6), "at least 0"), ({"a": 0}, "no"):
        with pytest.raises(ValueError, match=f"penalty_factors.*{words}"):
            jaxreg.ridge(X, y, 1.0, penalty_factors=factors)
    with pytest.raises(ValueError, match="takes no penalty_factors"):
        jaxreg.lasso(X, y, max_l1_norm=1.0, penalty_factors=np.ones(6))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "shape", "penalty"), [(jaxreg.ridge, "wide", 3.0), (jaxreg.lasso, "tall", 0.03)]
)
def test_gradients_reach_factors_of_zero(method, shape, penalty):
    X, y, w, f = example(shape)

    def loss(X, f):
        return (method(X, y, penalty, weights=w, penalty_factors=f).coef ** 2).sum()

    check_slope(loss, (X, f), jax.jit(jax.grad(loss, (0, 1)))(X, f))
