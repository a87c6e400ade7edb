import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxreg
from jaxreg.sklearn import Regressor
from tests.penalized.data import tall


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
def test_scikit_learns_checks_pass():
    results = check_estimator(Regressor(jaxreg.ridge, penalty=1.0), on_skip=None)
    assert sum(one["status"] == "passed" for one in results) > 50


def test_a_search_over_a_pipeline_agrees_with_scikit_learns_ridge():
    X, y, _ = tall()
    grid = [0.01, 1.0, 100.0]
    ours, theirs = (
        GridSearchCV(make_pipeline(StandardScaler(), model), {name: grid}, cv=3).fit(X, y)
        for model, name in [
            (Regressor(jaxreg.ridge), "regressor__penalty"),
            (linear_model.Ridge(), "ridge__alpha"),
        ]
    )
    assert_allclose(ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"])
    assert_allclose(ours.best_estimator_[-1].coef_, theirs.best_estimator_[-1].coef_)
    assert_allclose(ours.best_estimator_[-1].intercept_, theirs.best_estimator_[-1].intercept_)


def test_the_options_are_the_parameters():
    model = Regressor(jaxreg.huber, k=2.0)
    twin = clone(model).set_params(l2=1.0)
    twin.k = 3.0
    assert model.get_params() == {"method": jaxreg.huber, "k": 2.0}
    assert twin.get_params() == {"method": jaxreg.huber, "k": 3.0, "l2": 1.0}
    X, y, _ = tall()
    with pytest.raises(TypeError, match="alpha"):
        model.set_params(alpha=1).fit(X, y)
    for method in jaxreg.mcd, jaxreg.ridge_path:
        with pytest.raises(TypeError, match="method must"):
            Regressor(method).fit(X, y)


def test_sample_weights_weigh_the_loss_and_names_are_kept():
    X, y, w = tall()
    model = Regressor(jaxreg.huber).fit(pd.DataFrame(X, columns=list("abcdef")), y, w)
    assert_allclose(model.fit_.coef, jaxreg.huber(X, y, weights=w, weighting="loss").coef)
    assert model.fit_.coef_names()[1] == "a"


def test_precision_follows_the_data():
    X, y, _ = tall()
    with jax.enable_x64(False):
        model = pickle.loads(pickle.dumps(Regressor(jaxreg.ols).fit(X, y)))
        predicted = model.predict(X)
    assert_allclose(predicted, linear_model.LinearRegression().fit(X, y).predict(X), 1e-12)
    assert model.fit(X.astype("f4"), y).predict(X).dtype == np.float32


@pytest.mark.slow
def test_other_kinds_of_estimator():
    X, y, _ = tall(k=3)
    smoother = jaxreg.LocalPolynomial(bandwidth=2.0)
    curve = Regressor(jaxreg.smooth, smoother=smoother).fit(X[:, :1], y)
    assert_allclose(curve.predict(X[:, :1]), jaxreg.smooth(X[:, 0], y, smoother).fitted)
    partial = Regressor(jaxreg.partial_linear, smoother=smoother).fit(X, y)
    wanted = jaxreg.partial_linear(X[:, :2], X[:, 2], y, smoother).fitted
    assert_allclose(partial.predict(X), wanted)
    seeded = pickle.loads(pickle.dumps(Regressor(jaxreg.lts, key=3).fit(X, y)))
    assert_allclose(seeded.predict(X), jaxreg.lts(X, y, key=jax.random.key(3)).fitted)
