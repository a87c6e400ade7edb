import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxreg
from jaxreg import FitWarning, losses
from jaxreg.solvers import minimize, reweighted_least_squares


def reweight(r, loss):
    return loss.weight(r)


def valley(x, params):
    a, size = params
    return size * ((a - x["u"]) ** 2 + 100 * (x["v"] - x["u"] ** 2) ** 2)


def test_reweighting_matches_scipy():
    X, y = jaxreg.datasets.stackloss()
    X, loss = np.c_[np.ones(21), X], losses.Huber(2.0)
    limits = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    expected = least_squares(
        lambda b: X @ b - y, np.zeros(4), lambda b: X, loss="huber", f_scale=2, **limits
    ).x
    # SciPy finds which rows are cut off; given those, the minimum solves a linear system.
    r = y - X @ expected
    inside = np.abs(r) <= 2
    expected = np.linalg.solve(X[inside].T @ X[inside], np.where(inside, y, 2 * np.sign(r)) @ X)
    assert_allclose(reweighted_least_squares(X, y, reweight, loss).x, expected, rtol=1e-9)
    # The last row is already beyond the cut-off, so moving it further changes nothing.
    far = reweighted_least_squares(X, y - 1e13 * np.eye(21)[20], reweight, loss)
    assert_allclose(far.x, expected, rtol=1e-9)
    with pytest.warns(FitWarning, match="NOT_CONVERGED"):
        assert reweighted_least_squares(X, y, reweight, loss, max_iter=3).iterations == 3


@pytest.mark.parametrize("size", [1e-8, 1.0, 1e8])
def test_lbfgs_finds_the_floor_of_rosenbrock_s_valley(size):
    found = minimize(valley, {"u": -1.2, "v": 1.0}, (1.5, size))
    assert_allclose([found.x["u"], found.x["v"]], [1.5, 2.25], rtol=1e-6)


def test_minimize_reports_failure():
    with pytest.warns(FitWarning, match="NOT_CONVERGED"):
        minimize(valley, {"u": -1.2, "v": 1.0}, (1.5, 1.0), max_iter=3)
    with pytest.raises(ValueError, match="INVALID_INPUT"):
        minimize(valley, {"u": -1.2, "v": 1.0}, (np.nan, 1.0))
    with pytest.raises(ValueError, match="optax optimiser"):
        minimize(valley, {"u": -1.2, "v": 1.0}, optimizer="adam")


def test_any_optax_optimiser_reaches_a_minimum_at_zero():
    found = minimize(lambda x, _: jnp.sum(x * x), np.ones(2), optimizer=optax.sgd(0.25))
    assert np.abs(found.x).max() < 1e-12
