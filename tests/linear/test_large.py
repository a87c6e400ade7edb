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


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("fn", [least_squares, ridge])
def test_gradients_equal_the_whole(fn):
    gradient = jax.grad(lambda *args: (fn(*args)[1] ** 2).sum(), (0, 1, 2))
    for ours, whole in zip(*both(gradient, *data("orthogonal")), strict=True):
        assert np.isfinite(ours).all()
        np.testing.assert_allclose(ours[1::2], whole, 1e-7, 1e-12)


@pytest.mark.slow
def test_panels_of_many_columns():
    X, y, w = data("orthogonal", 250)
    fit = jaxreg.ridge(X, y, 2.0, weights=w)
    X[0, 0] = 0
    np.testing.assert_allclose(fit.coef[1:], Ridge(2.0).fit(X, y, w).coef_, 1e-9, 1e-12)
    assert np.isnan(fit.X[0, 0]), "the fit shares memory with the caller's array"
    design = np.sqrt(w)[:, None] * np.column_stack([np.ones(N), X])
    expected = np.linalg.lstsq(design, np.sqrt(w) * y)[0]
    np.testing.assert_allclose(jaxreg.ols(X, y, weights=w).coef, expected, 1e-9, 1e-12)


@pytest.mark.parametrize("k", [3, 250, 501])
def test_gram_in_panels_equals_the_product(k):
    # Refinement would hide a slightly wrong Gram matrix from the tests of coefficients.
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(1100, k)), rng.uniform(0.5, 2, 1100)
    gram = jax.jit(lambda X, w: _tall.Tall(X, np.zeros(k), False).gram(w))(X, w)
    np.testing.assert_allclose(gram, X.T @ (w[:, None] * X), 1e-12, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_ridge_in_blocks_is_as_accurate_as_qr(dtype):
    """The residuals are orthogonal to the columns in whole numbers, so the answer is known."""
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    base, e = rng.integers(-3, 4, (N // 2, K)), rng.integers(-2, 3, N // 2)
    base = np.vstack([base, base, np.zeros((1, K))])
    leverage = np.sum(np.linalg.qr(np.column_stack([np.ones(N), base]))[0] ** 2, axis=1)
    for bits in range(0, np.finfo(dtype).nmant // 2, 3):
        X = (base + 2**bits * base[:, :1]).astype(dtype)
        y = (1 + X @ [1, -2, 3, -1] + np.r_[e, -e, 0]).astype(dtype)
        fit = jax.jit(jaxreg.ridge)(X, y, dtype(0))
        condition = np.linalg.cond(X.astype(float))
        bound = 10 * eps * (condition + condition**2 / np.linalg.norm(y) * np.linalg.norm(e))
        np.testing.assert_allclose(fit.coef[1:], [1, -2, 3, -1], 0, bound)
        np.testing.assert_allclose(fit.leverage, leverage, 50 * eps**0.75 + 10 * eps * condition)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [0.0, 1e300, np.inf])
def test_ridge_in_blocks_at_the_ends_of_its_range(penalty):
    def fn(X, y, w, penalty):
        fit = jaxreg.ridge(X, y, penalty[0], weights=w)
        return fit.status, fit.aliased, fit.coef, fit.edf, fit.rss

    exact = data("correlated")
    for X, y, w in data("aliased"), (exact[0], exact[0] @ [1, 2, 3, 4], exact[2]):
        for ours, whole in zip(*both(fn, X, y, w, np.full(N, penalty)), strict=True):
            np.testing.assert_allclose(ours, whole, 1e-7, 1e-6)


def test_xla_does_not_evaluate_a_fit_of_many_rows_while_it_compiles():
    """It would take seconds over the constant weights alone."""
    X = np.random.default_rng(0).normal(size=(9000, 1))
    total = jax.jit(lambda: jaxreg.extend.as_regression(X, X, None, True)[2].sum())
    assert total() == 9000 and "reduce" in total.lower().compile().as_text()


@pytest.mark.slow
def test_ridge_in_blocks_finds_a_leverage_of_1_among_collinear_columns():
    X, y, w = data("orthogonal")
    X[:, 3] = np.arange(N) == 1
    for bits in range(0, 24, 2):
        fit = jax.jit(jaxreg.ridge)(X + 2**bits * X[:, :1], y, 0.0, weights=w)
        assert fit.leverage[1] == 1 and np.sum(fit.leverage == 1) == 1 and np.isnan(fit.press)
