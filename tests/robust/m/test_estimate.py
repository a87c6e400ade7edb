"""Nearly every fit here has the shape of the stack-loss data, so that few programs compile."""

import json
import pathlib

import cvxpy as cp
import jax
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import FitWarning, Status, losses

R = json.loads((pathlib.Path(__file__).parents[2] / "reference" / "m.json").read_text())
X, Y = jaxreg.datasets.stackloss()
DESIGN = sm.add_constant(X)
W = np.array(R["weights"])
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def mad(r):
    return np.median(np.abs(r)) / 0.6744897501960817


@pytest.mark.parametrize("loss", ["huber", "bisquare", "hampel"])
def test_fit_matches_rlm(loss):
    fit = jaxreg.m_estimate(X, Y, loss)
    for name, expected in R[loss].items():
        assert_allclose(getattr(fit, name), expected, rtol=1e-8, err_msg=name)


def test_precision_weights_match_rlm():
    fit = jaxreg.huber(X, Y, weights=W)
    assert_allclose(fit.coef, R["weighted"]["coef"], rtol=1e-9)
    assert_allclose(fit.scale, R["weighted"]["scale"], rtol=1e-9)


def test_random_fits_match_statsmodels():
    rng = np.random.default_rng(0)
    for k in (0.7, 1.345, 2.0):
        for _ in range(4):
            Z, y = rng.normal(size=(21, 3)), rng.standard_t(3, 21)
            model = sm.RLM(y, sm.add_constant(Z), sm.robust.norms.HuberT(k))
            expected = model.fit(conv="coefs", tol=1e-13, maxiter=2000)
            assert_allclose(jaxreg.huber(Z, y, k=k).coef, expected.params, atol=1e-9)


@pytest.mark.parametrize("solver", ["irls", "lbfgs", optax.adam(0.05)])
def test_other_solvers_reach_the_same_fit(solver):
    assert_allclose(jaxreg.m_estimate(X, Y, solver=solver).coef, R["huber"]["coef"], rtol=1e-6)


@pytest.mark.parametrize("p", [1.1, 1.5, 2.0, 6.0])
def test_lp_with_weights_on_the_loss_matches_clarabel(p):
    fit = jaxreg.m_estimate(X, Y, losses.Lp(p), weights=W, weighting="loss")
    b = cp.Variable(4)
    cp.Problem(cp.Minimize(cp.pnorm(cp.multiply(W ** (1 / p), Y - DESIGN @ b), p))).solve(**TIGHT)
    assert_allclose(fit.coef, b.value, rtol=1e-5)
    assert_allclose(fit.scale, mad(fit.residuals))
    assert np.isnan(fit.stderr).all() == (p < 2)


@pytest.mark.parametrize("l1, l2", [(0.0, 0.0), (30.0, 0.0), (30.0, 50.0), (1e4, 1.0)])
@pytest.mark.parametrize(
    "loss, solver", [("huber", "auto"), ("huber", "proximal"), ("absolute", "auto")]
)
def test_penalised_fit_matches_clarabel_at_its_own_scale(loss, solver, l1, l2):
    fit = jaxreg.m_estimate(X, Y, loss, l1=l1, l2=l2, solver=solver)
    scale, b = float(fit.scale), cp.Variable(4)
    r = Y - DESIGN @ b
    misfit = cp.sum(cp.huber(r, 1.345 * scale)) / 2 if loss == "huber" else scale * cp.norm1(r)
    problem = cp.Problem(
        cp.Minimize(misfit + l1 * cp.norm1(b[1:]) + l2 * cp.sum_squares(b[1:]) / 2)
    )
    problem.solve(**TIGHT)
    assert_allclose(scale, mad(fit.residuals), rtol=1e-9)
    assert_allclose(fit.coef, b.value, rtol=1e-6, atol=1e-7)
    assert_allclose(fit.objective, problem.value, rtol=1e-9)
    assert list(np.asarray(fit.coef) == 0) == list(np.abs(b.value) < 1e-7)
    if loss == "huber":
        assert_allclose(fit.stderr, R["huber"]["stderr"] if l1 == 0 else np.nan, rtol=1e-6)


def test_penalties_take_raw_collinear_and_constant_columns_and_few_rows():
    Z = np.column_stack([1e4 * X[:, 0], np.full(21, 0.1), X[:, 0] + 1e-2 * X[:, 1] + 2000])
    for w in (np.ones(21), np.isin(np.arange(21), [0, 9, 20]) * 1.0):
        for l1, l2 in ((0.01, 0.0), (None, 0.5)):
            fit = jaxreg.huber(Z, Y, scale=1.0, l1=l1, l2=l2, weights=w)
            b = np.asarray(fit.coef)
            score = (w * np.clip(Y - b[0] - Z @ b[1:], -1.345, 1.345)) @ sm.add_constant(
                Z, has_constant="add"
            )
            slope, size = score[1:] - l2 * b[1:], np.abs(Z).max(axis=0)
            excess = np.where(
                b[1:] == 0,
                np.maximum(np.abs(slope) - (l1 or 0), 0),
                slope - (l1 or 0) * np.sign(b[1:]),
            )
            assert abs(score[0]) < 1e-8 and np.all(np.abs(excess) < 1e-8 * size) and b[2] == 0


def test_verboon_constant_is_that_of_the_fit_s_own_residuals():
    fit = jaxreg.huber(X, Y, k="verboon")
    size = np.abs(fit.residuals)
    cutoff = 2 / 3 * (np.median(size) + 4 * np.median(np.abs(size - np.median(size))))
    assert_allclose([fit.loss.k * fit.scale, fit.scale], [cutoff, mad(size)])
    assert_allclose(np.clip(fit.residuals, -cutoff, cutoff) @ DESIGN, 0, atol=1e-9)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_equivariance(factor):
    units = np.array([1, factor, 1, 1 / factor])
    fit = jaxreg.huber(X * units[1:], factor * (Y + DESIGN @ [5, -1, 2, 0.5]))
    assert_allclose(
        fit.coef * units / factor - np.array([5, -1, 2, 0.5]), R["huber"]["coef"], rtol=1e-8
    )
    assert_allclose(fit.stderr * units / factor, R["huber"]["stderr"], rtol=1e-8)


def test_a_huge_outlier_or_a_timestamp_costs_no_digits():
    near, far = (jaxreg.huber(X, Y + size * (np.arange(21) == 5)) for size in (1e3, 1e14))
    assert_allclose(far.coef, near.coef, rtol=1e-9)
    assert_allclose(jaxreg.huber(X + [1.7e9, 0, 0], Y).coef[1:], R["huber"]["coef"][1:], rtol=1e-6)


@pytest.mark.parametrize(
    "loss, terms", [("huber", {}), ("bisquare", {}), ("absolute", {"l1": 0.0, "l2": 0.0})]
)
@pytest.mark.parametrize(
    "line, jump", [([0.7, 1, 0.3, 0.1], 50), ([3, 0, 0, 0], 0), ([0, 0, 0, 0], 50)]
)
def test_most_rows_on_a_line(loss, terms, line, jump):
    with pytest.warns(FitWarning, match="EXACT_FIT"):
        fit = jaxreg.m_estimate(X, DESIGN @ line + jump * (np.arange(21) % 7 == 3), loss, **terms)
    assert_allclose(fit.coef, line, atol=1e-10)
    assert fit.scale == 0 and fit.status == Status.EXACT_FIT


def test_aliased_column_is_named_and_left_out():
    with pytest.warns(FitWarning, match=r"x2 \(coef\[3\]\)"):
        fit = jaxreg.huber(np.column_stack([X[:, :2], X[:, 0] - X[:, 1]]), Y)
    expected = sm.RLM(Y, DESIGN[:, :3]).fit(conv="coefs", tol=1e-13, maxiter=500).params
    assert_allclose(fit.coef, [*expected, 0], rtol=1e-9)
    assert np.isnan(fit.stderr[3]) and fit.df_resid == 18


def test_failures_warn():
    with pytest.warns(FitWarning, match="NOT_CONVERGED.*after 2 steps"):
        assert jaxreg.huber(X, Y, max_iter=2).status == Status.NOT_CONVERGED
    with pytest.warns(FitWarning, match="TOO_FEW_ROWS"):
        assert np.isnan(jaxreg.huber(X, Y, weights=np.isin(np.arange(21), [0, 4, 9, 20])).scale)
    pair = np.isin(np.arange(21), [5, 6])
    with pytest.warns(FitWarning, match="DEGENERATE"):
        jaxreg.m_estimate(
            np.c_[X[:, :2], pair], Y + 500 * (np.eye(21)[5] - np.eye(21)[6]), "bisquare"
        )


def test_start_picks_the_minimum_of_a_redescending_loss():
    y = np.where(np.arange(21) < 13, 0, 100) + np.sin(np.arange(21))
    for level in (0, 100):
        fit = jaxreg.m_estimate(X[:, :0], y, "andrews", scale=1.0, start=[level])
        u = np.asarray(fit.residuals) / 1.339
        assert abs(fit.coef[0] - level) < 1 and abs(np.sin(u[np.abs(u) < np.pi]).sum()) < 1e-10


@pytest.mark.slow
def test_gradient_is_right_at_zero_residuals_and_weights_and_finite_at_a_flat_minimum():
    def total(Z, y, w):
        return jaxreg.huber(Z, y, weights=w, weighting="loss", scale=2.0).coef.sum()

    both = jax.jit(jax.value_and_grad(total, (1, 2)))
    # Row 0 is alone in its category, so its residual is 0.
    Z, w, step = np.c_[X[:, :2], np.eye(21)[0]], 1 - np.eye(21)[3], 1e-7
    value, (by_y, by_w) = both(Z, Y, w)
    assert_allclose(by_y[0], 1, rtol=1e-8)
    assert_allclose(by_w[3], (both(Z, Y, w + step * np.eye(21)[3])[0] - value) / step, rtol=1e-4)
    Z[1, 2] = 1
    by_y = both(Z, Y + 100 * np.eye(21)[0], np.ones(21))[1][0]
    assert np.abs(by_y).max() < 10


@pytest.mark.slow
@pytest.mark.parametrize("loss, term", [("absolute", "l1"), ("bisquare", "l2")])
def test_derivative_through_penalty_and_scale_matches_finite_differences(loss, term):
    rng = np.random.default_rng(0)
    y, dy, dX = Y + 0.3 * rng.normal(size=21), rng.normal(size=21), rng.normal(size=X.shape)

    @jax.jit
    @jax.value_and_grad
    def along(h):
        return jaxreg.m_estimate(X + h * dX, y + h * dy, loss, **{term: 40 + 40 * h}).coef.sum()

    assert_allclose(along(0.0)[1], (along(1e-6)[0] - along(-1e-6)[0]) / 2e-6, rtol=1e-5)


def test_lp_converges_in_float32_on_tied_data():
    rng = np.random.default_rng(0)
    for _ in range(30):
        Z, y = rng.integers(0, 2, (21, 3)), np.round(2 * rng.standard_t(2, 21))
        assert jaxreg.m_estimate(np.float32(Z), np.float32(y), losses.Lp(1.2)).status == 0


@pytest.mark.parametrize(
    "options, message",
    [
        ({"scale": 0.0}, "scale must be finite and above 0"),
        ({"scale": "sd"}, 'scale must be "mad"'),
        ({"l1": -1.0}, "l1 must be finite and at least 0"),
        ({"solver": "newton"}, "solver must be one of"),
        ({"solver": "lbfgs", "l1": 1.0}, "zeros of l1"),
        ({"loss": "absolute", "solver": "irls"}, "no slope at 0"),
        ({"start": [1.0]}, "start has 1 entries"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.m_estimate(X, Y, **options)


def test_influence_matches_refits_in_r():
    fit, deleted = jaxreg.huber(X, Y), np.array(R["deleted"])
    found, dfbeta = jaxreg.influence(fit), R["huber"]["coef"] - deleted[:, :4]
    inverse = np.linalg.inv(DESIGN.T @ DESIGN)
    h, press = np.sum(DESIGN @ inverse * DESIGN, 1), Y - np.sum(DESIGN * deleted[:, :4], 1)
    expected = {
        "dfbeta": dfbeta,
        "deleted_scale": deleted[:, 4],
        "dfbetas": dfbeta / np.outer(deleted[:, 4], np.sqrt(np.diag(inverse))),
        "dffits": np.sum(DESIGN * dfbeta, 1) / (deleted[:, 4] * np.sqrt(h)),
        "rstudent": press * np.sqrt(1 - h) / deleted[:, 4],
        "press": press @ press,
        "cook": np.sum((dfbeta @ DESIGN.T) ** 2, 1) / (4 * R["huber"]["scale"] ** 2),
    }
    for name, value in expected.items():
        assert_allclose(getattr(found, name), value, atol=1e-7, err_msg=name)
    assert list(np.flatnonzero(found.flags()["standardized"])) == [3, 20]
    assert_allclose(fit.refit(2 * fit.y).coef, 2 * fit.coef)

    with pytest.warns(FitWarning, match=r"DEGENERATE.*rows \[7\]"):
        found = jaxreg.influence(jaxreg.huber(np.c_[X[:, :2], np.eye(21)[7]], Y))
    assert list(np.flatnonzero(np.isnan(found.cook))) == [7]


def test_fit_measures_match_statsmodels_and_their_definitions():
    expected = sm.WLS(Y, DESIGN, W).fit()
    found = jaxreg.fit_measures(jaxreg.ols(X, Y, weights=W), X[:5], Y[5:10])
    assert_allclose(
        [found.r2, found.adj_r2, found.rmse, found.correlation**2, found.mae, found.test_sse],
        [
            expected.rsquared,
            expected.rsquared_adj,
            np.sqrt(expected.mse_resid),
            expected.rsquared,
            np.abs(expected.wresid).mean(),
            np.sum((Y[5:10] - expected.fittedvalues[:5]) ** 2),
        ],
    )
    with pytest.raises(ValueError, match="both X and y"):
        jaxreg.fit_measures(jaxreg.ols(X, Y), X)


@pytest.mark.slow
def test_ratings_converge_or_collapse_to_an_exact_fit():
    rng, X = np.random.default_rng(0), np.eye(4)[np.arange(20) % 4][:, 1:]
    Y = np.clip(np.round(rng.normal(2.5, 0.75, (600, 20))), 1, 5)
    # Twelve of these rows lie on the plane below; plain reweighting creeps there by 0.3 % a step.
    Y[0] = [2, 3, 3, 2, 3, 2, 2, 1, 2, 3, 2, 3, 3, 3, 2, 3, 1, 3, 2, 2]
    fits = jax.device_get(jax.jit(jax.vmap(lambda y: jaxreg.huber(X, y)))(Y))
    exact = fits.status == jaxreg.Status.EXACT_FIT
    assert exact[0] and np.all(fits.status[~exact] == 0) and fits.scale[~exact].min() > 0.01
    np.testing.assert_allclose(fits.coef[0], [2, 1, 0, 0], atol=1e-10)
    assert np.all(np.sum(np.abs(fits.residuals[exact]) < 1e-9, axis=1) >= 10)


class Expectile(losses.Loss):
    def rho(self, u):
        return jax.numpy.where(u > 0, 0.9, 0.1) * u**2


def test_an_asymmetric_loss_is_minimised():
    b = cp.Variable(4)
    r = Y - DESIGN @ b
    objective = 0.9 * cp.sum_squares(cp.pos(r)) + 0.1 * cp.sum_squares(cp.neg(r))
    cp.Problem(cp.Minimize(objective)).solve(**TIGHT)
    assert_allclose(jaxreg.m_estimate(X, Y, Expectile()).coef, b.value, 1e-6)
