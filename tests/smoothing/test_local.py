import jax
import numpy as np
import pytest
from scipy import integrate, stats
from statsmodels.nonparametric.kernel_regression import KernelReg

import jaxreg
from jaxreg import FitWarning, LocalPolynomial, Status
from tests.smoothing import dense
from tests.smoothing.dense import N, R, W, X, Y, close

NEW = np.linspace(2.03, 12.1, N)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel, degree",
    [("uniform", 0), ("triangular", 1), ("epanechnikov", 3), ("biweight", 2), ("triweight", 0)],
)
def test_kernels_and_derivatives_equal_weighted_least_squares(kernel, degree):
    @jax.jit
    def curves():
        fit = jaxreg.smooth(X, Y, LocalPolynomial(2.55, degree, kernel), weights=W)
        density = jaxreg.kernel_density(X, 2.55, kernel=kernel, weights=W).density
        return fit.fitted, fit.leverage, fit.predict(NEW, degree), density

    fitted, leverage, derivative, density = curves()
    S = dense.local(X, W, X, 2.55, degree, kernel)
    close(fitted, S @ Y)
    close(leverage, np.diag(S))
    close(derivative, dense.local(X, W, NEW, 2.55, degree, kernel, degree) @ Y)
    shape = dense.SHAPES[kernel]
    area = integrate.quad(shape, -1, 1, points=[0])[0]
    close(density, shape((X[:, None] - X) / 2.55) @ W / (2.55 * area * W.sum()))


def test_local_linear_equals_statsmodels():
    mean, _ = KernelReg(Y, X, "c", "ll", bw=[0.7]).fit(NEW)
    close(jaxreg.smooth(X, Y, LocalPolynomial(0.7)).predict(NEW), mean)


def test_timestamps_and_extreme_units():
    fit = jaxreg.smooth(X, Y, LocalPolynomial(0.7), weights=W)
    for size in (1e-8, 1e8):
        moved = jaxreg.smooth(1.7e9 - 3600 * X, size * Y, LocalPolynomial(2520), weights=W / size)
        close(moved.fitted, size * fit.fitted)
        close(moved.scale, size**0.5 * fit.scale)


def test_thin_windows_fall_back_and_empty_ones_are_nan():
    x, w = X.copy(), np.ones(N)
    x[:3], w[2] = [100, 100, 200], 0
    with pytest.warns(FitWarning, match="DEGENERATE: a window"):
        fit = jaxreg.smooth(x, Y, LocalPolynomial(0.7), weights=w)
    assert fit.status == Status.DEGENERATE
    close(fit.fitted[:3], [Y[:2].mean(), Y[:2].mean(), np.nan])
    close(fit.fitted[3:], dense.local(X[3:], w[3:], X[3:], 0.7) @ Y[3:])
    with pytest.warns(FitWarning, match="predict: DEGENERATE"):
        assert np.isnan(fit.predict(np.full(N, 50.0))).all()


def test_a_lopsided_window_keeps_its_digits():
    # At the far points the weights fall by more than ten orders from one row to the next.
    x, w = np.arange(N) * 4.0, np.ones(N)
    at = np.where(np.arange(N) % 2, -3.0, -5.0)
    fit = jaxreg.smooth(x, Y, LocalPolynomial(1.0), weights=w)
    close(fit.predict(at), Y[0] + at * (Y[1] - Y[0]) / 4)


def test_bandwidth_search_finds_the_least_cv_within_bounds():
    fit = jaxreg.smooth(X, Y, LocalPolynomial("cv"), weights=W)

    def cv(h):
        return dense.criterion("cv", dense.local(X, W, X, h), Y, W)

    others = [*np.geomspace(0.2, 50, 25), *(float(fit.parameter) * np.array([0.9999, 1.0001]))]
    assert cv(float(fit.parameter)) < min(map(cv, others))
    low, high = np.median(np.diff(np.unique(X))), 8 * np.ptp(X)
    for noise in np.random.default_rng(0).normal(size=(20, N)):
        chosen = jaxreg.smooth(X, noise, LocalPolynomial("cv")).parameter
        assert low * (1 - 1e-12) <= chosen <= high * (1 + 1e-12)


def test_search_with_a_kinked_criterion():
    def gcv(h):
        return dense.criterion("gcv", dense.local(X, W, X, h, 0, "epanechnikov"), Y, W)

    chosen = jaxreg.smooth(X, Y, LocalPolynomial("gcv", 0, "epanechnikov"), weights=W).parameter
    assert gcv(float(chosen)) <= min(map(gcv, np.geomspace(0.25, 5, 100)))


def test_density_rules():
    fit = jaxreg.kernel_density(X)
    close(fit.bandwidth, R["silverman"])
    close(fit.predict(NEW), stats.gaussian_kde(X, R["silverman"] / X.std(ddof=1))(NEW))
    with pytest.warns(FitWarning, match="two distinct values"):
        assert np.isnan(jaxreg.kernel_density(np.ones(N)).bandwidth)

    def likelihood(h):
        pairs = stats.norm.pdf(X[:, None] - X, scale=h) * (1 - np.eye(N))
        return np.log(pairs.sum(1)).sum()

    h = float(jaxreg.kernel_density(X, "cv").bandwidth)
    assert likelihood(h) > max(map(likelihood, [*np.geomspace(0.1, 9, 30), h * 0.999, h * 1.001]))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: LocalPolynomial("reml"), "bandwidth must be one of 'cv'"),
        (lambda: LocalPolynomial(1.0, 4), "degree must be at least 0 and at most 3"),
        (lambda: LocalPolynomial(1.0, kernel="box"), "kernel must be one of"),
        (lambda: jaxreg.smooth(X, Y, LocalPolynomial(0)), "bandwidth must be finite and above 0"),
        (lambda: jaxreg.smooth(X, Y, "gcv"), "smoother must be a LocalPolynomial"),
        (lambda: jaxreg.smooth(X, Y, LocalPolynomial(1)).predict(X, 2), "derivative must be"),
        (lambda: jaxreg.smooth(X, Y, LocalPolynomial(1)).band(kind="bayesian"), "needs a spline"),
        (lambda: jaxreg.smooth(X, Y, jaxreg.PenalizedSpline(1, 1, [3, 3])), "position twice"),
        (lambda: jaxreg.partial_linear(W, X, Y, LocalPolynomial(1), method="mixed"), "a spline"),
        (lambda: jaxreg.additive(X, Y, [LocalPolynomial(1)] * 2), "1 columns and smoother has 2"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
