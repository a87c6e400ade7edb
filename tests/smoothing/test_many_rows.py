"""Local polynomials by moments and by bins, against the pairwise ones."""

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg import FitWarning, LocalPolynomial
from jaxreg.smoothing import _smoothers
from tests.smoothing import dense

pytestmark = pytest.mark.slow

N = _smoothers.MANY_ROWS + 6
RNG = np.random.default_rng(0)
# A dense stretch, ties, a tight cluster far away and a sparse tail.
X = np.r_[RNG.uniform(0, 5, N - 130), np.repeat([6.0, 6.5], 25), RNG.normal(9, 1e-3, 50)]
X = RNG.permutation(np.r_[X, 11 + RNG.exponential(1, 30)])
Y, W = np.sin(X) + RNG.normal(size=N), RNG.uniform(0.5, 2, N) * (np.arange(N) % 50 > 0)
NEW = np.linspace(-0.3, 9.4, 40)


def everything(smoother, x, y, w, h):
    operator = smoother._prepare(x, w).tuned(h)
    V = y[:, None]
    smoothed = operator.apply(V)
    return {
        "values": smoothed.values,
        "leverage": smoothed.leverage,
        "slope": operator.predict(jax.numpy.asarray(NEW, x.dtype), V, min(smoother.degree, 1))[0],
        "variance": operator.variance(),
        "adjoint": operator.adjoint(V),
        "left out": operator.left_out(V)[0],
    }


@pytest.mark.parametrize(
    "kernel, degree, dtype",
    [("uniform", 0, "f8"), ("triangular", 2, "f8"), ("triweight", 3, "f8"), ("biweight", 1, "f4")],
)
def test_moments_equal_pairs(monkeypatch, kernel, degree, dtype):
    smoother, data = LocalPolynomial(1.0, degree, kernel), [a.astype(dtype) for a in (X, Y, W)]
    bandwidths = np.array([0.5, 40], dtype)

    def results():
        fn = jax.jit(lambda *args: everything(smoother, *args))
        return [fn(*data, h) for h in bandwidths]

    quick = results()
    monkeypatch.setattr(_smoothers, "MANY_ROWS", N)
    tolerance = 1e-8 if dtype == "f8" else 1e-3
    for ours, theirs in zip(quick, results(), strict=True):
        for name in theirs:
            np.testing.assert_allclose(ours[name], theirs[name], tolerance, tolerance, err_msg=name)


def test_moments_equal_weighted_least_squares_with_their_gradient(monkeypatch):
    def total(x, y, w, h):
        fit = jaxreg.smooth(x, y, LocalPolynomial(h, 1, "epanechnikov"), weights=w)
        return np.cos(np.arange(N)) @ fit.fitted + fit.edf, fit.fitted

    def gradient():
        jax.clear_caches()
        return jax.jit(jax.grad(total, (0, 1, 2, 3), has_aux=True))(X, Y, W, 2.7)

    ours, fitted = gradient()
    np.testing.assert_allclose(fitted, dense.local(X, W, X, 2.7, 1, "epanechnikov") @ Y, 0, 1e-9)
    monkeypatch.setattr(_smoothers, "MANY_ROWS", N)
    for a, b in zip(ours, gradient()[0], strict=True):
        np.testing.assert_allclose(a, b, 1e-6, 1e-8)
    jax.clear_caches()


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_the_error_of_bins_falls_as_their_squared_spacing(degree):
    rng = np.random.default_rng(degree)
    x, h = rng.uniform(0, 10, N), 0.5
    y, new = np.sin(x) + 0.3 * rng.normal(size=N), np.linspace(-0.2, 10.2, 30)
    exact = jaxreg.smooth(x, y, LocalPolynomial(h, degree), weights=W)
    for bins in (101, 401):
        fit = jaxreg.smooth(x, y, LocalPolynomial(h, degree, bins=bins), weights=W)
        limit = (10 / (bins - 1) / h) ** 2
        assert np.abs(fit.fitted - exact.fitted).max() < limit * y.std()
        assert abs(fit.edf / exact.edf - 1) < limit
    assert np.abs(fit.band(new) - exact.band(new)).max() < 2 * limit


def test_bins_in_a_search_and_a_partially_linear_model():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(0, 10, (2, N))
    y = np.sin(x) + 0.5 * z + rng.normal(size=N)
    fit = jaxreg.partial_linear(z, x, y, LocalPolynomial("gcv", bins=200))
    exact = jaxreg.partial_linear(z, x, y, LocalPolynomial(fit.parameter))
    np.testing.assert_allclose([fit.coef, fit.stderr], [exact.coef, exact.stderr], 1e-3)
    around = exact.criterion("gcv", fit.parameter * np.array([0.95, 1, 1.05]))
    assert np.argmin(around) == 1
    with pytest.warns(FitWarning, match="bins if they are wider"):
        jaxreg.smooth(x, y, LocalPolynomial(0.04, bins=200))
    with pytest.raises(ValueError, match="bins is for the Gaussian"):
        LocalPolynomial(1.0, kernel="uniform", bins=100)
