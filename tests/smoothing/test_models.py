import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxreg
from jaxreg import FitWarning, LocalPolynomial, PenalizedSpline, SmoothingSpline, Status
from tests.smoothing import dense
from tests.smoothing.dense import N, R, W, X, Y, Z, close

pytestmark = pytest.mark.slow

BLOCKS = [np.array(R[name], float) for name in "AB"]
GROUPED = np.array(R["grouped"])


def backfit(Z=Z, **options):
    return jaxreg.partial_linear(
        Z, X, Y, SmoothingSpline(0.3), method="backfit", weights=W, **options
    )


def test_backfitting_reaches_the_penalized_fit():
    fit, S = backfit(), dense.spline(X, W, X, 0.3)
    A, H = dense.partial_linear(S, Z, W, speckman=False)
    close(fit.coef, A @ Y)
    close(fit.curve, S @ (Y - Z @ A @ Y))
    close(fit.leverage, np.diag(H))
    close(fit.cov, W @ (Y - H @ Y) ** 2 / (N - np.trace(H)) * (A / W) @ A.T)
    assert 1 < fit.iterations < 100
    with pytest.warns(FitWarning, match="backfitting has not settled"):
        assert backfit(max_iter=2).iterations == 2


@pytest.mark.parametrize("column", [np.full(N, 7.1), 3 + 2 * X, 2 * Z[:, 0] - X])
def test_columns_that_the_curve_absorbs_are_aliased(column):
    with pytest.warns(FitWarning, match=r"aliased with the curve .* x1 \(coef\[1\]\)"):
        fit = backfit(np.column_stack([Z[:, 0], column]))
    A, H = dense.partial_linear(dense.spline(X, W, X, 0.3), Z[:, :1], W, speckman=False)
    close(fit.coef, [*(A @ Y), 0])
    close(fit.edf, np.trace(H))
    assert np.isnan(fit.stderr[1])


def test_columns_in_extreme_units():
    units = np.array([1e8, 1e-8])
    fit = backfit(Z * units)
    close(fit.coef * units, backfit().coef)
    close(fit.stderr * units, backfit().stderr)


def test_speckman_chooses_predicts_and_gives_bands():
    fit = jaxreg.partial_linear(Z, X, Y, LocalPolynomial("aicc"), weights=W)
    h, new_x, new_Z = float(fit.parameter), np.array([2.5, 7.0, 12.0]), Z[:3]

    def matrices(h):
        return dense.partial_linear(dense.local(X, W, X, h), Z, W)

    values = [dense.criterion("aicc", matrices(h * f)[1], Y, W) for f in (1, 0.9999, 1.0001, 3)]
    assert np.argmin(values) == 0
    A, smoother = matrices(h)[0], dense.local(X, W, new_x, h)
    close(fit.stderr, fit.scale * np.sqrt(A**2 @ (1 / W)))
    rows = smoother + (new_Z - smoother @ Z) @ A
    half = stats.t.isf(0.025, fit.df_resid) * fit.scale * np.sqrt(rows**2 @ (1 / W))
    close(fit.band(new_x, Z=new_Z), (rows @ Y)[:, None] + half[:, None] * np.array([-1, 1]))


@pytest.mark.parametrize("name", ["reml", "ml"])
def test_mixed_penalized_spline_equals_nlme(name):
    fit = jaxreg.partial_linear(Z, X, Y, PenalizedSpline(name, 2), method="mixed", weights=W)
    expected = R["penalized_spline"][name]
    close(fit.parameter, 1 / expected["ratios"][0], 1e-4)
    close(fit.coef, expected["coef"][3:], 1e-5)
    close(fit.fitted, expected["fitted"], 1e-5)
    close(fit.criterion(), -2 * expected["loglik"], 1e-8)
    if name == "reml":
        close(fit.stderr, expected["stderr"][3:], 1e-5)
        close(fit.scale, expected["scale"], 1e-5)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_crossed_random_effects_equal_nlme(method):
    fit = jaxreg.mixed_model(Z, GROUPED, BLOCKS, method=method, weights=W)
    expected = R["crossed"][method]
    for field in ("coef", "stderr", "scale", "fitted"):
        close(getattr(fit, field), expected[field], 1e-5)
    close(fit.random_effects, expected["effects"], 1e-5)
    close(fit.ratios, np.take(expected["ratios"], [0, -1]), 1e-4)
    close(fit.loglik, expected["loglik"])
    close(fit.predict(Z, BLOCKS), fit.fitted)


def test_hendersons_equations_and_units():
    fit = jaxreg.mixed_model(Z, GROUPED, BLOCKS, weights=W)
    design = np.column_stack([np.ones(N), Z, *BLOCKS])
    gram = design.T * W @ design
    inverse = np.linalg.inv(gram + np.diag(np.repeat([0, *1 / fit.ratios], [3, 6, 4])))
    close(np.append(fit.coef, fit.random_effects), inverse @ design.T @ (W * GROUPED))
    close(fit.random_stderr, fit.scale * np.sqrt(np.diag(inverse))[3:])
    close(fit.edf, np.trace(inverse @ gram))
    moved = jaxreg.mixed_model(Z, 1e8 * GROUPED, [1e-8 * BLOCKS[0], BLOCKS[1]], weights=W)
    close(moved.variances / np.array([1e32, 1e16]), fit.variances)
    known = jaxreg.mixed_model(Z, GROUPED, BLOCKS, weights=W, ratios=fit.ratios)
    close(known.cov, fit.cov)


def test_variances_at_zero_and_unidentified():
    design = np.column_stack([np.ones(N), Z, *BLOCKS])
    flat = GROUPED - design @ np.linalg.lstsq(design, GROUPED)[0]
    fit = jaxreg.mixed_model(Z, flat + BLOCKS[0] @ np.arange(6.0), BLOCKS)
    assert fit.variances[0] > 1 and fit.variances[1] == 0 and fit.status == 0
    assert not jaxreg.mixed_model(Z, flat, BLOCKS).variances.any()
    for blocks in [BLOCKS[0], np.ones((N, 4))], [np.pad(BLOCKS[1], ((0, 0), (0, 2))), BLOCKS[1]]:
        with pytest.warns(FitWarning, match="cannot be told apart"):
            fit = jaxreg.mixed_model(Z, GROUPED, blocks)
        assert fit.status == Status.DEGENERATE and np.isnan(fit.variances).all()


def additive_matrices(smoothers):
    """Solve the backfitting equations directly, for the matrices that take y to each term."""
    centered = [S - W @ S / W.sum() for S in smoothers]
    k = len(centered)
    system = np.block([[S] * k for S in centered]) - linalg.block_diag(*centered) + np.eye(k * N)
    return np.linalg.solve(system, np.vstack(centered)).reshape(k, N, N)


def test_additive_solves_the_backfitting_equations():
    columns = np.column_stack([X, Z[:, 0], W])
    smoothers = [LocalPolynomial(0.6), LocalPolynomial(2.0, 0), LocalPolynomial(0.9)]
    fit = jaxreg.additive(columns, Y, smoothers, weights=W)
    S = [
        dense.local(x, W, x, smoother.bandwidth, smoother.degree)
        for x, smoother in zip(columns.T, smoothers, strict=True)
    ]
    maps = additive_matrices(S)
    close(fit.terms, (maps @ Y).T)
    close(fit.term_edf, [np.trace(one) - 1 for one in S])
    for term, rows in (None, maps.sum(0) + W / W.sum()), (1, maps[1]):
        half = stats.t.isf(0.025, fit.df_resid) * fit.scale * np.sqrt(rows**2 @ (1 / W))
        close(fit.band(term=term), (rows @ Y)[:, None] + half[:, None] * np.array([-1, 1]))


def test_additive_terms_choose_their_parameters_differentiably():
    columns, y = np.column_stack([X, Z[:, 0]]), Y + np.cos(Z[:, 0])
    direction = np.random.default_rng(0).normal(size=N)

    @jax.jit
    def choose(y):
        def fit(y):
            return jaxreg.additive(columns, y, LocalPolynomial("gcv", 0), weights=W).parameter

        return jax.jvp(fit, (y,), (direction,))

    chosen, slope = map(np.asarray, choose(y))
    close(slope, (choose(y + 1e-3 * direction)[0] - choose(y - 1e-3 * direction)[0]) / 2e-3, 1e-3)
    S = [dense.local(x, W, x, h, 0) for x, h in zip(columns.T, chosen, strict=True)]
    terms = additive_matrices(S) @ y
    for j, x in enumerate(columns.T):
        partial, values = y - terms[1 - j], []
        for factor in (1, 0.999, 1.001):
            own = dense.local(x, W, x, factor * chosen[j], 0)
            edf = np.trace(own) + np.trace(S[1 - j]) - 1
            values.append(W @ (partial - own @ partial) ** 2 / (N - edf) ** 2)
        assert np.argmin(values) == 0
