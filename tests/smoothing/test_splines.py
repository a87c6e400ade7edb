import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from scipy.interpolate import make_smoothing_spline

import jaxreg
from jaxreg import FitWarning, PenalizedSpline, SmoothingSpline, Status
from jaxreg.smoothing import _criteria, _filters, _operator, _spline
from tests.smoothing import dense
from tests.smoothing.dense import N, R, W, X, Y, close

NEW = np.linspace(0.03, 14.1, N)


def spline(x=X, y=Y, penalty=0.3, w=W):
    return jaxreg.smooth(x, y, SmoothingSpline(penalty), weights=w)


@pytest.mark.parametrize("penalty", [1e-5, 0.3, 1e3])
def test_equals_scipy_on_descending_x(penalty):
    x = np.sort(X) + 0.03 * np.arange(N)
    expected = make_smoothing_spline(x, Y, W, lam=penalty)(x)
    close(spline(x[::-1], Y[::-1], penalty, W[::-1]).fitted[::-1], expected, 1e-8)


def test_ties_leverages_derivatives_and_lines_beyond_the_data():
    assert len(np.unique(X)) < N
    fit, S = spline(), dense.spline(X, W, X, 0.3)
    close(fit.fitted, S @ Y)
    close(fit.leverage, np.diag(S))
    for derivative in (0, 2):
        close(fit.predict(NEW, derivative), dense.spline(X, W, NEW, 0.3, derivative) @ Y)


@pytest.mark.parametrize("jitter", [1e-14, 1e-10])
def test_near_ties_give_the_tied_fit(jitter):
    fit, tied = spline(X + jitter * np.random.default_rng(0).normal(size=N)), spline()
    close(fit.fitted, tied.fitted, 1e-8)
    close(fit.leverage, tied.leverage, 1e-8)


def test_extreme_penalties_give_the_line_and_the_means():
    line = np.polyval(np.polyfit(X, Y, 1, w=W**0.5), X)
    close(spline(penalty=1e30).fitted, line, 1e-13)
    close(spline(penalty=1e30).edf, 2, 1e-13)
    same = (X[:, None] == X) * W
    close(spline(penalty=1e-30).fitted, same @ Y / same.sum(1), 1e-13)
    with pytest.warns(FitWarning, match="ILL_CONDITIONED"):
        spline(penalty=1e-300)


def test_a_missing_value_code_in_a_row_of_no_weight():
    w = W * (np.arange(N) != 4)
    fit = spline(np.where(w > 0, X, 1e300), w=w)
    close(fit.fitted, np.where(w > 0, spline(w=w).fitted, np.nan))


def test_sorting_by_halves_is_exact_and_stable():
    rng = np.random.default_rng(0)
    x = rng.choice([-1e300, -3, -1e-300, 1, 7e9], 500) * (1 + rng.integers(0, 40, 500) * 3e-8)
    assert np.array_equal(jax.jit(_operator.sorting_order)(x), np.argsort(x, kind="stable"))


def test_equivariance():
    for size in (1e-8, 1e8):
        moved = spline(size * (5 - X), Y / size, 0.3 * size**4, W * size)
        close(moved.fitted * size, spline().fitted)


def test_exact_and_impossible_fits_are_flagged():
    with pytest.warns(FitWarning, match="EXACT_FIT"):
        assert spline(y=2 + 3 * X, penalty="gcv").edf < 2.01
    with pytest.warns(FitWarning, match="distinct x"):
        fit = spline(np.ones(N))
    assert fit.status == Status.TOO_FEW_ROWS and np.isnan(fit.fitted).all()


@pytest.mark.slow
def test_derivative_at_zero_weights_beyond_the_data():
    w = np.where(X < 3, 0, W)
    slope = jax.jvp(lambda w: spline(w=w).fitted, (w,), (1.0 * (w == 0),))[1]
    S = dense.spline(X, w + 1e-300, X, 0.3)
    S_up = dense.spline(X, w + 1e-7 * (w == 0), X, 0.3)
    close(slope, (S_up - S) @ Y / 1e-7, 1e-4)


@pytest.mark.parametrize("name", ["gcv", "reml"])
def test_choice_equals_mgcv(name):
    fit, expected = spline(penalty=name), R["smoothing_spline"][name]
    for field in ("fitted", "edf", "scale"):
        close(getattr(fit, field), expected[field], 1e-5)


def test_bayesian_band_equals_mgcv():
    fit = spline(penalty="gcv")
    half = np.diff(fit.band(kind="bayesian"))[:, 0] / 2
    close(half / stats.t.isf(0.025, fit.df_resid), R["smoothing_spline"]["gcv"]["stderr"], 1e-5)


def test_criteria_equal_their_definitions():
    fit, S = spline(), dense.spline(X, W, X, 0.3)
    names = ("cv", "aic", "aicc", "reml", "ml")
    values = jax.jit(lambda fit: {name: fit.criterion(name) for name in names})(fit)
    for name in names[:3]:
        close(values[name], dense.criterion(name, S, Y, W))
    # The mixed model: a line, an integrated Wiener process from the least x, and noise.
    low, high = np.minimum.outer(X, X) - X.min(), np.maximum.outer(X, X) - X.min()
    V = low**2 * (3 * high - low) / (6 * 0.3) + np.diag(1 / W)
    line = np.column_stack([np.ones(N), X])
    information = line.T @ np.linalg.solve(V, line)
    e = Y - line @ np.linalg.solve(information, line.T @ np.linalg.solve(V, Y))
    for name, df, extra in ("ml", N, 0), ("reml", N - 2, np.linalg.slogdet(information)[1]):
        profile = df * np.log(2 * np.pi * np.e * (e @ np.linalg.solve(V, e)) / df)
        close(values[name], profile + np.linalg.slogdet(V)[1] + extra)


def test_shortcut_equals_the_full_pass_with_ties_and_zero_weights():
    x, w = np.maximum(X, 3.0), np.where(X > 11, 0, W)
    w[np.argmin(X)] = 0

    @jax.jit
    def gcv():
        operator, order = _spline.SplineOperator.prepare(*map(jnp.asarray, (x, w))).for_search()
        problem = _criteria.pose(operator, np.empty((N, 0)), jnp.asarray(Y)[order])
        return _criteria.score("gcv", True, problem, 0.3)

    close(gcv(), dense.criterion("gcv", dense.spline(x, w, x, 0.3), Y, w))


def test_segments_equal_one_pass(monkeypatch):
    arguments = np.diff(np.sort(X)), W, Y[:, None], 3.0
    whole = _filters.left_out(*arguments)
    monkeypatch.setattr(_filters, "SEGMENT", 20)
    for ours, theirs in zip(_filters.left_out(*arguments), whole, strict=True):
        close(ours, theirs, 1e-13)


def test_penalized_spline_equals_truncated_powers():
    # Ties leave some of the places reserved for knots unused.
    fit = jaxreg.smooth(X, Y, PenalizedSpline(0.5), weights=W)
    knots, spare = np.array(R["knots"]), N // 4 - len(R["knots"])
    assert spare > 0
    close(fit.knots, [*knots, *[np.nan] * spare])
    S = dense.penalized_spline(X, W, X, 0.5, knots, 3)
    close(fit.fitted, S @ Y)
    close(fit.leverage, np.diag(S))
    close(dense.truncated(X, knots, 3) @ fit.coef[:-spare], S @ Y)
    assert not fit.coef[-spare:].any()
    rows = dense.penalized_spline(X, W, NEW, 0.5, knots, 3)
    half = stats.t.isf(0.05, fit.df_resid) * fit.scale * np.sqrt(rows**2 @ (1 / W) + 1)
    expected = (rows @ Y)[:, None] + half[:, None] * np.array([-1, 1])
    close(fit.band(NEW, 0.9, kind="prediction"), expected)
    stiff = jaxreg.smooth(X, Y, PenalizedSpline(1e30), weights=W)
    close(stiff.fitted, np.polyval(np.polyfit(X, Y, 3, w=W**0.5), X), 1e-12)


def test_cp_takes_its_noise_from_the_gcv_choice():
    knots = np.array([9.0, -5, 4, 5.5, 7, 10.5, 20])

    def S(penalty):
        return dense.penalized_spline(X, W, X, penalty, knots, 1)

    def best(name, noise=None):
        def value(t):
            return dense.criterion(name, S(np.exp(t)), Y, W, noise)

        return np.exp(optimize.minimize_scalar(value, bounds=(-6, 6), options={"xatol": 1e-8}).x)

    H = S(best("gcv"))
    noise = W @ (Y - H @ Y) ** 2 / (N - 2 * np.trace(H) + W @ H**2 @ (1 / W))
    fit = jaxreg.smooth(X, Y, PenalizedSpline("cp", 1, knots), weights=W)
    close(fit.parameter, best("cp", noise), 1e-5)


def test_a_single_row_is_too_few():
    with pytest.warns(FitWarning, match="TOO_FEW_ROWS"):
        assert np.isnan(spline([1.0], [2.0], w=None).fitted).all()
