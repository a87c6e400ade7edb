"""Designs that are worked on in blocks of rows, against the same fits made whole."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import Ridge

import jaxreg
from jaxreg import Status
from jaxreg.linalg import _tall

pytestmark = pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
N, K = 1301, 4


@pytest.fixture(autouse=True, scope="module")
def small_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_tall, "LARGE", N * K - 1)
        patch.setattr(_tall, "_BLOCK_ENTRIES", 0)
        yield
    jax.clear_caches()


def data(kind, k=K):
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(N, k)), rng.uniform(0.5, 2, N)
    if kind == "correlated":
        X += 5 * X[:, :1] + 1e6
    if kind == "ill-conditioned":
        X = (5 + X[:, :1]) ** np.arange(1, k + 1)
    if kind == "aliased":
        X[:, 1], X[:, 3] = 0.1, X[:, 0] - X[:, 2]
    y = X @ np.cos(np.arange(k)) + rng.normal(size=N)
    w[::2], X[0, 0] = 0, np.nan
    return X, y, w


def both(fn, *args):
    """Return the results in blocks, and those of the rows in use, which are few enough."""
    return jax.jit(fn)(*args), jax.jit(fn)(*(a[1::2] for a in args))


def least_squares(X, y, w):
    fit = jaxreg.ols(X, y, weights=w, cov_type="HC3")
    return fit.status, fit.coef, fit.stderr, fit.residuals, jaxreg.influence(fit).leverage


def ridge(X, y, w):
    fit = jaxreg.ridge(X, y, 1e-3, weights=w, standardize=True)
    return fit.status, fit.coef, fit.press, fit.residuals, fit.leverage


@pytest.mark.parametrize("fn", [least_squares, ridge])
def test_blocks_equal_the_whole(fn):
    for kind in ("orthogonal", "correlated", "ill-conditioned", "aliased"):
        for ours, whole in zip(*both(fn, *data(kind)), strict=True):
            ours = ours[1::2] if np.shape(ours) == (N,) else ours
            np.testing.assert_allclose(ours, whole, 1e-7, 1e-8, err_msg=kind)
    X, y, w = data("orthogonal")
    X[1, 2] = np.inf
    status, coef, *_ = jax.jit(fn)(X, y, w)
    assert status & Status.INVALID_INPUT and np.isnan(coef).all()


@pytest.mark.parametrize("fn", [least_squares, ridge])
def test_gradients_equal_the_whole(fn):
    gradient = jax.grad(lambda *args: (fn(*args)[1] ** 2).sum(), (0, 1, 2))
    for ours, whole in zip(*both(gradient, *data("orthogonal")), strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours[1::2], whole, 1e-7, 1e-12)


def test_panels_of_many_columns():
    X, y, w = data("orthogonal", 250)
    fit = jaxreg.ridge(X, y, 2.0, weights=w)
    X[0, 0] = 0
    np.testing.assert_allclose(fit.coef[1:], Ridge(2.0).fit(X, y, w).coef_, 1e-9, 1e-12)
    assert np.isnan(fit.X[0, 0]), "the fit shares memory with the caller's array"
    design = np.sqrt(w)[:, None] * np.column_stack([np.ones(N), X])
    expected = np.linalg.lstsq(design, np.sqrt(w) * y)[0]
    np.testing.assert_allclose(jaxreg.ols(X, y, weights=w).coef, expected, 1e-9, 1e-12)
