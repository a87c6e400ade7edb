"""Every distinct set of options compiles a program, so the tests share a few on one shape."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from linearmodels.system import SUR

import jaxreg
from jaxreg import FitWarning, Status
from jaxreg.datasets import grunfeld
from tests.systems import dense
from tests.systems.dense import STORED, assert_close, blue, stack

XS, Y, SIGMA = dense.simulate()
(GE, WESTINGHOUSE, CHRYSLER), INVEST = grunfeld(["General Electric", "Westinghouse", "Chrysler"])
FIRMS = [GE, WESTINGHOUSE, CHRYSLER[:, :1]]
# The third restriction is empty, which leaves room for a redundant or an inconsistent one.
R = np.array([[0, 1, 0, 0, -1, 0, 0, 0], [0, 0, 1, 0, 0, 1, 0, 2], [0] * 8], float)
TARGET = np.array([0, 0.4, 0])
FREE = (0 * R, 0 * TARGET)
ROUTES = ["auto", "qr", "gqr"]
M = len(Y)

iterated = functools.partial(jaxreg.sur, dof="geomean", iterate=True, restrictions=(R, TARGET))


def assert_stored(fit, name, fields="coef cov sigma pvalues r2"):
    for field in fields.split():
        ours = getattr(fit, field)
        ours = np.concatenate(ours) if isinstance(ours, tuple) else ours
        np.testing.assert_allclose(ours, STORED[name][field], 1e-8, 1e-14, err_msg=field)


def assert_blue(fit, *problem):
    coef, cov = blue(*problem)
    assert_close(fit.coef, coef)
    assert_close(fit.cov, cov)


def singular_case(weights=(1, 1, 1)):
    """Return a system whose errors, so weighted, sum to zero, and the errors' covariance."""
    a = np.array(weights, float)
    C = (np.eye(3) - np.outer(a, a) / (a @ a)) @ np.linalg.cholesky(SIGMA)
    Xs = [XS[0], np.column_stack([XS[0][:, 0], XS[1][:, 1]]), XS[2]]
    errors = np.random.default_rng(1).normal(size=(M, 3)) @ C.T
    return Xs, np.column_stack([1 + X.sum(axis=1) for X in Xs]) + errors, C @ C.T


def test_matches_systemfit():
    fit = jaxreg.sur(FIRMS, INVEST)
    assert_stored(fit, "none")
    test = fit.wald(R, TARGET)
    assert test.df == 2
    np.testing.assert_allclose([test.statistic, test.pvalue], list(STORED["wald"].values()), 1e-8)
    assert_stored(jaxreg.sur(FIRMS, INVEST, dof="max", method="qr"), "max")


def test_restricted_and_iterated_fits_match_systemfit():
    with pytest.warns(FitWarning, match="NOT_CONVERGED"):
        assert_stored(iterated(FIRMS, INVEST, max_iter=1), "restricted")
    with pytest.warns(FitWarning, match="NOT_CONVERGED"):
        free = iterated(FIRMS, INVEST, max_iter=1, restrictions=FREE)
    assert_stored(free, "geomean", "coef cov sigma")
    assert_stored(iterated(FIRMS, INVEST), "iterated")


def test_matches_linearmodels():
    w = np.linspace(0.5, 1.5, M)
    equations = {
        f"y{i}": {"dependent": Y[:, i], "exog": dense.design(X), "weights": w}
        for i, X in enumerate(XS)
    }
    peer = SUR(equations).fit(method="gls", cov_type="unadjusted")
    fit = jaxreg.sur(XS, Y, weights=w)
    assert_close(fit.coef, peer.params.to_numpy())
    assert_close(fit.cov, peer.cov.to_numpy())
    assert_close(fit.residuals, peer.resids.to_numpy())
    assert_blue(fit, *stack(XS, Y), np.kron(fit.sigma, np.diag(1 / w)))


def test_reported_statistics_follow_their_formulas():
    fit, e = jaxreg.sur(XS, Y), dense.ols_residuals(XS, Y)
    statistic = M * np.sum(np.triu(np.corrcoef(e.T), 1) ** 2)
    assert_close(fit.diagonality.statistic, statistic)
    assert_close(fit.diagonality.pvalue, scipy.stats.chi2.sf(statistic, 3))
    assert_close(fit.correlation, np.corrcoef(fit.residuals.T))
    spread = np.trace(np.linalg.solve(e.T @ e / M, np.cov(Y.T, bias=True)))
    assert_close(fit.system_r2, 1 - 3 / spread)
    assert_close(fit.predict(XS), fit.fitted)
    limits = scipy.stats.t.interval(0.9, M - 2, fit.coef[2], fit.stderr[2])
    assert_close(fit.conf_int(0.9)[2], np.transpose(limits))


@pytest.mark.slow
@pytest.mark.parametrize("method", ROUTES)
def test_known_covariance_and_restrictions(method):
    sur = functools.partial(jaxreg.sur, XS, Y, sigma=SIGMA, method=method)
    problem = (*stack(XS, Y), np.kron(SIGMA, np.eye(M)))
    assert_blue(sur(restrictions=FREE), *problem)
    twice = np.vstack([R[:2], 0.1 * R[0] + R[1] / 3])
    fit = sur(restrictions=(twice, [0, 0.4, 0.4 / 3]))
    assert_blue(fit, *problem, R[:2], TARGET[:2])
    assert (fit.status, fit.constraint_rank) == (0, 2)
    for rows in (twice, R):
        with pytest.warns(FitWarning, match="restrictions contradict each other"):
            fit = sur(restrictions=(rows, [0, 0.4, 0.4 / 3 + 1e-7]))
        assert fit.status == Status.INFEASIBLE and np.isnan(fit.coef[0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ROUTES)
def test_condition_number_1e12_against_high_precision(method):
    rng = np.random.default_rng(2)
    C = np.linalg.qr(rng.normal(size=(3, 3)))[0] * [1, 0.5, 1e-6]
    y = np.column_stack([1 + X.sum(axis=1) for X in XS]) + rng.normal(size=(M, 3)) @ C.T
    sigma = C @ C.T
    coef, stderr = dense.precise(XS, y, sigma)
    X, stacked = stack(XS, y)
    left = X.T @ np.kron(np.linalg.inv(sigma), np.eye(M))
    assert np.abs(np.linalg.solve(left @ X, left @ stacked) - coef).max() > 1e-6
    fit = jaxreg.sur(XS, y, sigma=sigma, method=method, restrictions=FREE)
    assert_close(fit.coef, coef, 1e-9)
    # One rounding of sigma moves its least eigenvalue, and the least variances, by 1e12 eps.
    np.testing.assert_allclose(np.concatenate(fit.stderr), stderr, 1e12 * np.finfo(float).eps)
    with pytest.warns(FitWarning, match="ILL_CONDITIONED: sigma is nearly singular"):
        jaxreg.sur(XS, Y, sigma=sigma, method=method, restrictions=FREE)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "gqr"])
def test_singular_covariance(method):
    Xs, y, sigma = singular_case()
    sur = functools.partial(jaxreg.sur, Xs, sigma=sigma, method=method, restrictions=FREE)
    problem = (*stack(Xs, y), np.kron(sigma, np.eye(M)))
    with pytest.warns(FitWarning, match="equations 0, 1, 2 obey"):
        fit = sur(y)
    assert (fit.status, fit.constraint_rank) == (Status.SINGULAR_COVARIANCE, 5)
    assert_blue(fit, *problem)
    # A regressor of one equation alone is pinned down exactly.
    assert fit.stderr[2][1] == 0 and np.isnan(fit.tvalues[2][1])

    rows = np.eye(8)[[0, 7, 7]]
    with pytest.warns(FitWarning, match="SINGULAR_COVARIANCE"):
        fit = sur(y, restrictions=(rows, [0.5, 1, 1]))
    assert (fit.status, fit.constraint_rank) == (Status.SINGULAR_COVARIANCE, 6)
    assert_blue(fit, *problem, rows, [0.5, 1, 1])
    for response, options in ((y, {"restrictions": (rows, [0.5, 2, 2])}), (y + 1e-4 * Y, {})):
        with pytest.warns(FitWarning, match="INFEASIBLE: no coefficients satisfy that relation"):
            assert np.isnan(sur(response, **options).cov).all()


@pytest.mark.slow
def test_members_of_a_batch_take_their_own_routes():
    Xs, y, singular = singular_case()
    sigmas = np.stack([SIGMA, singular, singular + 1e-11 * np.eye(3), -SIGMA])

    def fit(sigma):
        result = jaxreg.sur(Xs, y, sigma=sigma, restrictions=FREE)
        return result.coef[0], result.status

    coef, status = jax.vmap(fit)(sigmas)
    assert list(status) == [0, Status.SINGULAR_COVARIANCE, 0, Status.INVALID_INPUT]
    for i in range(3):
        assert_close(coef[i], blue(*stack(Xs, y), np.kron(sigmas[min(i, 1)], np.eye(M)))[0][:3])


@pytest.mark.slow
def test_the_qr_route_refuses_a_singular_covariance():
    Xs, y, sigma = singular_case((1, 0, 2))
    with pytest.warns(FitWarning, match=r'equations 0, 2 obey .* use method="auto"'):
        fit = jaxreg.sur(Xs, y, sigma=sigma, method="qr", restrictions=FREE)
    assert np.isnan(fit.coef[0]).all()


@pytest.mark.slow
def test_two_identical_equations_count_once():
    Xs, y = [XS[0], XS[0].copy(), XS[2]], Y[:, [0, 0, 2]]
    with pytest.warns(FitWarning, match="equations 0, 1 obey"):
        fit = jaxreg.sur(Xs, y)
    e = dense.ols_residuals(Xs[1:], y[:, 1:])
    coef, cov = blue(*stack(Xs[1:], y[:, 1:]), np.kron(e.T @ e / M, np.eye(M)))
    twice = [0, 1, 2, 0, 1, 2, 3, 4]
    assert_close(fit.coef, coef[twice])
    assert_close(fit.cov, cov[twice][:, twice])

    # The first row is implied by the fit, so only the second is tested.
    rows = np.array([R[0], np.eye(8)[7], R[0] + np.eye(8)[7]])
    test = fit.wald(rows, [0, 1, 1])
    assert test.df == 1
    assert_close(test.statistic, (coef[4] - 1) ** 2 / cov[4, 4])
    for target in ([0.1, 1, 1.1], [0, 1, 2]):
        with pytest.warns(FitWarning, match="INFEASIBLE"):
            assert np.isnan(fit.wald(rows, target).statistic)
    with pytest.warns(FitWarning, match="DEGENERATE"):
        fit.wald(R[[0, 0, 0]], np.zeros(3))


@pytest.mark.slow
def test_shares_that_sum_to_one_equal_dropping_an_equation():
    shares = np.exp(Y / 5) / np.exp(Y / 5).sum(axis=1, keepdims=True)
    prices = pd.DataFrame(XS[0], columns=["p1", "p2"])
    frame = pd.DataFrame(shares, columns=["food", "rent", "rest"])
    symmetry = np.eye(9)[2] - np.eye(9)[4]
    with pytest.warns(FitWarning, match="equations food, rent, rest obey"):
        fit = jaxreg.sur(prices, frame, restrictions=(symmetry, 0))
    sigma = np.asarray(fit.sigma)[:2, :2]
    problem = (*stack([XS[0]] * 2, shares[:, :2]), np.kron(sigma, np.eye(M)))
    coef, cov = blue(*problem, symmetry[None, :6], [0])
    assert_close(fit.coef[:2], coef)
    assert_close(np.asarray(fit.cov)[:6, :6], cov)
    assert_close(np.sum(fit.coef, axis=0), [1, 0, 0], 1e-14)
    text = fit.summary()
    assert all(word in text for word in ("rest", "p2", "Residual correlations", "SINGULAR"))
    with pytest.raises(ValueError, match="has columns"):
        fit.predict(prices[["p2", "p1"]])


@pytest.mark.slow
def test_an_identity_among_the_equations():
    y = np.column_stack([Y[:, :2], 2 - 0.3 * XS[2][:, 0]])
    with pytest.warns(FitWarning, match="EXACT_FIT: equations 2 have"):
        fit = jaxreg.sur(XS, y)
    e = dense.ols_residuals(XS, y) * [1, 1, 0]
    assert_blue(fit, *stack(XS, y), np.kron(e.T @ e / M, np.eye(M)))


@pytest.mark.slow
def test_units_and_offsets_do_not_matter():
    fit, units = jaxreg.sur(XS, Y), np.array([1e8, 1, 1e-8])
    moved = jaxreg.sur([XS[0] * 1e-8, XS[1] + 2e6, XS[2] * 1e8], Y * units)
    assert_close(moved.fitted / units, fit.fitted)
    for i, factor in enumerate([1e16, 1, 1e-16]):
        assert_close(moved.stderr[i][1:] / factor, fit.stderr[i][1:])


def test_an_aliased_column_is_named():
    with pytest.warns(FitWarning, match=r"x1 \(coef\[1\]\[2\]\)"):
        fit = jaxreg.sur([XS[0], XS[1][:, [0, 0]], XS[2]], Y)
    Xs = [XS[0], XS[1][:, :1], XS[2]]
    e, kept = dense.ols_residuals(Xs, Y), np.arange(8) != 5
    coef, cov = blue(*stack(Xs, Y), np.kron(e.T @ e / M, np.eye(M)))
    assert_close(fit.coef, np.insert(coef, 5, 0))
    assert_close(np.asarray(fit.cov)[kept][:, kept], cov)
    with pytest.warns(FitWarning, match="aliased coefficient"):
        assert np.isnan(fit.wald(R, TARGET).statistic)


@pytest.mark.slow
def test_failures_of_the_covariance():
    with pytest.warns(FitWarning, match="TOO_FEW_ROWS"):
        assert np.isnan(jaxreg.sur(XS, Y, weights=np.arange(M) < 3).coef[0]).all()
    Xs = [XS[0], XS[1], XS[0][:, :1]]
    e = dense.ols_residuals(Xs, Y)[:, 0]
    twins = np.column_stack([e, Y[:, 1], e + 0.01 * Y[:, 2]])
    with pytest.warns(FitWarning, match="made sigma indefinite"):
        assert np.isnan(jaxreg.sur(Xs, twins, dof="max", method="qr").coef[0]).all()
    with pytest.raises(ValueError, match="sigma must be symmetric and positive"):
        jaxreg.sur(XS, Y, sigma=SIGMA - np.eye(3), restrictions=FREE)


@pytest.mark.slow
def test_missing_rows():
    invest = INVEST.copy()
    invest[[1, 4], 0] = invest[[4, 17, 18, 19], 2] = np.nan
    seen = ~np.isnan(invest)
    # Only sigma is comparable: systemfit then takes blocks of its inverse, which is not GLS.
    assert_stored(jaxreg.sur(FIRMS, invest, observed=seen), "missing", "sigma")

    lengths = [M, 17, 14]
    seen = np.arange(M)[:, None] < lengths
    short = [[a[:n] for a, n in zip(arrays, lengths, strict=True)] for arrays in (XS, Y.T)]
    fit, rows = jaxreg.sur(*short), seen.T.ravel()
    X, y = stack(XS, Y)
    assert_blue(fit, X[rows], y[rows], np.kron(fit.sigma, np.eye(M))[rows][:, rows])
    assert np.array_equal(np.isnan(fit.residuals), ~seen)


@pytest.mark.slow
def test_missing_rows_under_a_singular_covariance_with_weights():
    (Xs, y, sigma), w = singular_case(), np.linspace(0.5, 2, M)
    seen = np.random.default_rng(0).random((M, 3)) < 0.8
    with pytest.warns(FitWarning, match="SINGULAR_COVARIANCE"):
        fit = jaxreg.sur(Xs, y, sigma=sigma, observed=seen, weights=w, method="gqr")
    (X, y), rows = stack(Xs, y), seen.T.ravel()
    assert_blue(fit, X[rows], y[rows], np.kron(sigma, np.diag(1 / w))[rows][:, rows])


@pytest.mark.slow
def test_ar1_errors_with_ordered_variances():
    w = np.where(np.arange(M) == 6, 0, np.linspace(0.5, 2, M))
    fit = jaxreg.sur(XS, Y, errors="ar1", ordered=True, weights=w, method="qr")
    X, y = stack([X[w > 0] for X in XS], Y[w > 0])
    scale = np.tile(np.sqrt(w[w > 0]), 3)
    X, y = X * scale[:, None], y * scale
    e = (y - X @ np.linalg.lstsq(X, y)[0]).reshape(3, -1).T
    rho = np.sum(e[1:] * e[:-1], axis=0) / np.sum(e[:-1] ** 2, axis=0)
    nu = np.mean(np.diff(e[1:] - rho * e[:-1], axis=1, prepend=0) ** 2, axis=0)
    sigma = np.tri(3) @ np.diag(nu) @ np.tri(3).T
    assert_close(fit.ar, rho)
    assert_close(fit.sigma, sigma)
    assert_blue(fit, X, y, dense.var_covariance(np.diag(rho)[None], sigma, M - 1))


@pytest.mark.slow
def test_var_errors():
    fit, e = jaxreg.sur(XS, Y, errors="var", lags=2), dense.ols_residuals(XS, Y)
    lagged = np.hstack([e[1:-1], e[:-2]])
    coef = np.linalg.lstsq(lagged, e[2:])[0]
    ar, shocks = np.stack([coef[:3].T, coef[3:].T]), e[2:] - lagged @ coef
    assert_close(fit.ar, ar)
    assert_blue(fit, *stack(XS, Y), dense.var_covariance(ar, shocks.T @ shocks / (M - 2), M))
    assert "lag 2" in fit.summary()

    # Identical equations make the autoregression, and the first periods, singular too.
    Xs, y = [XS[0], XS[0].copy(), XS[2]], Y[:, [0, 0, 2]]
    with pytest.warns(FitWarning, match="equations 0, 1 obey"):
        fit = jaxreg.sur(Xs, y, errors="var", lags=2)
    assert_blue(fit, *stack(Xs, y), dense.var_covariance(*map(np.array, (fit.ar, fit.sigma)), M))


@pytest.mark.slow
def test_known_errors_and_equations_without_an_intercept():
    nu, X = np.array([1, 0.5, 2]), np.delete(stack(XS, Y)[0], 3, axis=1)
    sigma, y = np.tri(3) @ np.diag(nu) @ np.tri(3).T, Y.T.ravel()
    options = {"sigma": nu, "ordered": True, "intercept": [True, False, True], "method": "gqr"}
    ar = np.array([[0.5, 0.2, 0], [-0.1, 0.3, 0.4], [0, 0.1, -0.6]])
    fit = jaxreg.sur(XS, Y, errors="var", ar=ar, **options)
    assert_blue(fit, X, y, dense.var_covariance(ar[None], sigma, M))
    assert_close(fit.pvalues[1], 2 * scipy.stats.norm.sf(np.abs(fit.tvalues[1])))

    with pytest.warns(FitWarning, match="not stationary"):
        fit = jaxreg.sur(XS, Y, errors="var", ar=3 * ar, **options)
    lag = np.kron(np.eye(3), np.eye(M)[1:]) - np.kron(3 * ar, np.eye(M)[:-1])
    assert_blue(fit, lag @ X, lag @ y, np.kron(sigma, np.eye(M - 1)))


@pytest.mark.slow
def test_no_array_grows_with_the_square_of_the_rows():
    rows = 10_007
    shapes = [jax.ShapeDtypeStruct((rows, k), float) for k in (2, 2, 1, 3)]
    jaxpr = jax.make_jaxpr(lambda *a: jaxreg.sur(a[:3], a[3]))(*shapes).jaxpr

    def largest(jaxpr):
        own = [v.aval.size for equation in jaxpr.eqns for v in equation.outvars]
        return max([0, *own, *map(largest, jax.extend.core.subjaxprs(jaxpr))])

    assert rows < largest(jaxpr) <= rows * 11


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Y": Y[:, :2]}, r"Y must have shape \(M, 3\)"),
        ({"Y": np.where(Y == Y[4, 1], np.nan, Y)}, "Y holds NaN in row 4, column 1"),
        ({"Xs": [XS[0], XS[1], XS[2][:9]]}, r"have \[20, 20, 9\] rows"),
        ({"Xs": dict(enumerate(XS))}, "pass a list"),
        ({"Xs": []}, "Xs is empty"),
        ({"sigma": np.eye(2)}, r"sigma must have shape \(3, 3\)"),
        ({"sigma": [1, -1, 1], "ordered": True}, "at least 0"),
        ({"method": "svd"}, "method must be one of"),
        ({"restrictions": R}, r"tuple \(R, r\)"),
        ({"restrictions": (R[:, :5], 0)}, r"R must have shape \(rows, 8\)"),
        ({"restrictions": (R, [0, 0])}, r"r must be one number"),
        ({"intercept": [True]}, "intercept has 1 entries"),
        ({"lags": 2}, 'need errors="ar1"'),
        ({"errors": "ar1", "ar": np.eye(3)}, r"ar must have shape \(3,\)"),
        ({"errors": "var", "lags": 20}, "too few for 20 lags"),
        ({"nested": [1, 1, 1]}, "nested takes one matrix"),
        ({"observed": Y > [-9, 99, -9]}, "leaves equation 1 no rows"),
        ({"observed": Y}, "only True and False"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.sur(**{"Xs": XS, "Y": Y} | options)


@pytest.mark.slow
@pytest.mark.parametrize("dof", ["none", "geomean"])
def test_the_small_sample_wald_test_holds_its_level(dof):
    Xs = list(np.random.default_rng(0).normal(size=(3, 30, 2)))
    mixing, R = np.linalg.cholesky(0.5 + 0.5 * np.eye(3)), np.eye(9)[[1, 4, 7]]

    def rejects(key):
        fit = jaxreg.sur(Xs, jax.random.normal(key, (30, 3)) @ mixing.T, dof=dof)
        return fit.wald(R).pvalue < 0.05, fit.wald(R, small_sample=True).pvalue < 0.05

    plain, corrected = map(np.mean, jaxreg.simulate(rejects, jax.random.key(0), 4000))
    assert plain > 0.075 and 0.035 < corrected < 0.062
