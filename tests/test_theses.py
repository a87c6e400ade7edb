"""The further methods of the theses, each against another package or brute force."""

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from statsmodels.stats.diagnostic import recursive_olsresiduals

import jaxreg
from jaxreg import checks
from tests.contract.case import regression
from tests.linear.test_inference import R

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
X, Y = regression(np.random.default_rng(0))
DESIGN, FIT = sm.add_constant(X), jaxreg.ols(X, Y)
STACK, ROWS = tuple(jaxreg.datasets.stackloss()), [0, 2, 3, 20]
WIDE = np.column_stack([STACK[0], np.eye(21)[:, ROWS]])


@pytest.mark.parametrize(("norm", "k"), [(2, None), (1, None), (2, 1.5)])
def test_least_norm_under_a_residual_bound_equals_cvxpy(norm, k):
    b0, b = cp.Variable(), cp.Variable(7)
    r = STACK[1] - b0 - WIDE @ b
    misfit = cp.sum_squares(r) if k is None else cp.sum(cp.huber(r, k))
    cp.Problem(cp.Minimize(cp.norm(b, norm)), [misfit <= 49]).solve(solver="CLARABEL")
    options = {"norm": f"l{norm}"} | ({} if k is None else {"k": k, "scale": 1.0})
    fit = jaxreg.mean_shift(*STACK, ROWS, max_residual_norm=7.0, **options)
    assert_allclose(np.append(fit.coef[1:], fit.shift), b.value, atol=2e-3)
    with pytest.warns(jaxreg.FitWarning, match="INFEASIBLE"):
        assert np.isnan(
            jaxreg.mean_shift(*STACK, ROWS, max_residual_norm=1.0, **options).coef
        ).all()


def test_rules_choose_the_penalty():
    X, y = np.vander(np.linspace(0, 1, 21), 9)[:, :-1], np.random.default_rng(0).normal(size=21)
    y = X.sum(axis=1) + 0.05 * y
    ridges = {
        r: jaxreg.ridge(np.hstack([X, np.eye(21)[:, :1]]), y, r).penalty for r in ("lcurve", "loo")
    }
    for rule, penalty in ridges.items():
        assert_allclose(jaxreg.mean_shift(X, y, [0], l2=rule).l2, penalty)
    fit = jaxreg.mean_shift(*STACK, ROWS, l1="discrepancy", noise=1.5)
    assert_allclose(np.mean(fit.residuals**2), 2.25)

    def press(l1):
        def refit(X, y, weights):
            return jaxreg.mean_shift(X, y, ROWS, l1=l1, weights=weights).residuals

        return np.sum(np.diag(jaxreg.loo(refit, *STACK)) ** 2)

    chosen = jaxreg.mean_shift(*STACK, ROWS, l1="cv").l1
    assert press(chosen) <= min(press(chosen * 10 ** (step / 12)) for step in (1, 12, 24))
    # Far from its cut-off Huber's loss is squared, so the grid must find ridge's corner.
    wide = jaxreg.mean_shift(X, y, [0], l2="lcurve", k=1e3, scale=1.0).l2
    assert_allclose(wide, ridges["lcurve"], 0.4)
    assert_allclose(
        jaxreg.mean_shift(*STACK, [], k="verboon").coef, jaxreg.huber(*STACK, k="verboon").coef
    )


def test_the_search_over_k_equals_a_loop():
    found = jaxreg.choose_huber(X, Y, [0.8, 1.345, 2.5])
    fits = [jaxreg.huber(X, Y, k=k) for k in found.constants]
    assert_allclose(found.coef, [fit.coef for fit in fits])
    assert_allclose(found.fit.stderr[1], min(fit.stderr[1] for fit in fits))


@pytest.mark.parametrize(("shift", "level"), [(0.0, 0.05), (2.0, 0.05), (25.0, 1e-20)])
def test_shift_power_equals_the_noncentral_f(shift, level):
    centrality = shift**2 * (1 - jaxreg.influence(FIT).leverage) / FIT.scale**2
    limit = stats.t.isf(level / 2, 20) ** 2
    expected = stats.ncf.sf(limit, 1, 20, centrality) if shift else level
    assert_allclose(jaxreg.shift_power(FIT, shift, level=level), expected, 1e-7)


def test_recursive_residuals_equal_statsmodels():
    def theirs(order):
        return recursive_olsresiduals(sm.OLS(Y[order], DESIGN[order]).fit())[4][3:]

    assert_allclose(checks.recursive_residuals(FIT)[3:], theirs(np.arange(24)), 1e-7)
    order = np.argsort(np.abs(jaxreg.influence(FIT).rstudent))
    r = theirs(np.asarray(order))
    assert_allclose(
        checks.kianifard_swallow(FIT).tvalues[order][3:], r / np.sqrt((FIT.rss - r * r) / 20), 1e-7
    )
    late = jaxreg.ols(np.column_stack([X, np.arange(24) > 9]), Y)
    assert np.flatnonzero(np.isnan(checks.recursive_residuals(late))).tolist() == [0, 1, 2, 10]


def test_tau_minimises_its_scale():
    y = Y + 20 * (np.arange(24) < 5)

    def rho(u, c):
        return 1 - (1 - np.minimum((u / c) ** 2, 1)) ** 3

    def tau(coef):
        r = y - DESIGN @ coef
        s = optimize.brentq(lambda s: rho(r / s, 1.547645).sum() - 10.5, 1e-3, 100, xtol=1e-14)
        return s * np.sqrt(rho(r / s, 6.08).mean() / expected)

    expected, fit = stats.norm.expect(lambda u: rho(u, 6.08)), jaxreg.tau_estimate(X, y, KEY)
    best = optimize.minimize(tau, FIT.coef, method="BFGS")
    assert_allclose(fit.coef, best.x, atol=1e-4)
    assert_allclose(fit.scale, best.fun, 1e-5)


def test_one_step_gm_is_a_newton_step():
    fit = jaxreg.gm_estimate(X, Y, KEY, loss="huber", one_step=True)
    v, start = np.asarray(fit.leverage_weights), np.asarray(fit.raw_coef)
    z = (Y - DESIGN @ start) / (fit.scale * v)
    hessian = DESIGN.T * (np.abs(z) < 1.345) @ DESIGN
    step = np.linalg.solve(hessian, v * np.clip(z, -1.345, 1.345) @ DESIGN)
    assert_allclose(fit.coef, start + fit.scale * step)


def test_group_fvaratio_and_the_classical_map():
    rest = jaxreg.ols(X[2:], Y[2:])
    volumes = [np.linalg.det(DESIGN[:2] @ fit.cov @ DESIGN[:2].T) for fit in (rest, FIT)]
    assert_allclose(jaxreg.group_influence(FIT, [0, 1]).fvaratio, volumes[0] / volumes[1])
    found, measures = jaxreg.classical_outlier_map(FIT), jaxreg.influence(FIT)
    assert_allclose(
        [found.distances, found.standardized], [measures.mahalanobis, measures.standardized]
    )


def test_the_forward_verdict_finds_a_group_and_holds_its_level():
    def verdict(key, shift):
        y = jax.random.normal(key, (24,)) + shift * (np.arange(24) < 4)
        search = jaxreg.forward_search(X, y, key, starts=50)
        return jaxreg.forward_verdict(
            search, jax.random.fold_in(key, 1), replicates=19, level=0.1
        ).outliers

    found = jaxreg.simulate(
        lambda key: jax.vmap(verdict, (None, 0))(key, np.array([0.0, 12])), KEY, 300
    )
    assert 0.05 < np.mean(np.any(found[:, 0], axis=1)) < 0.15
    assert np.mean(np.all(found[:, 1] == (np.arange(24) < 4), axis=1)) > 0.85


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_correlated_effects_equal_nlme(method):
    frame = pd.DataFrame({"x": R["x"], "y": R["grouped"], "g": np.tile(np.arange(10), 6)})
    fit = jaxreg.formula.fit(jaxreg.mixed_model, "y ~ x + (1 + x | g)", frame, method=method)
    ours = [*fit.coef, *np.ravel(fit.covariance), fit.scale, fit.loglik, fit.aic]
    assert_allclose(ours, R["mixed"].reshape(2, -1)[int(method == "ml")], 2e-5)
    assert np.all((fit.df_coef > 7) & (fit.df_coef < 12)) and "correlations" in fit.summary()
    Z, G = np.asarray(fit.Z), np.kron(fit.covariance, np.eye(10))
    V = Z @ G @ Z.T + fit.scale**2 * np.eye(60)
    assert_allclose(fit.random_effects, G @ Z.T @ np.linalg.solve(V, fit.y - fit.predict(frame)))


def test_a_density_in_two_dimensions():
    assert_allclose(
        jaxreg.kernel_density_2d(X, "covariance").predict(X + 1), stats.gaussian_kde(X.T)(X.T + 1)
    )
    peer = sm.nonparametric.KDEMultivariate(X, "cc", [0.5, 0.8], rng=0)
    assert_allclose(jaxreg.kernel_density_2d(X, [0.5, 0.8]).density, peer.pdf(X))


def test_remedies():
    logs = sm.OLS(np.log(FIT.residuals**2), DESIGN).fit().fittedvalues
    assert_allclose(checks.variance_function(FIT).weights, np.exp(logs.mean() - logs))
    both, y = np.column_stack([R["x"], R["z"]]), np.exp(R["y"] / 4)
    found = checks.box_cox(jaxreg.ols(both, y, weights=R["w"]))
    assert_allclose(checks.box_cox(jaxreg.ols(both, y)).power, R["box_cox"][0], atol=1e-5)
    low = jaxreg.ols(both, (y**found.low - 1) / found.low, weights=R["w"]).loglik
    assert_allclose(
        low + (found.low - 1) * np.log(y).sum(), found.loglik - stats.chi2.isf(0.05, 1) / 2
    )
    with pytest.raises(ValueError, match="positive"):
        checks.box_cox(FIT)
    serial = jaxreg.ar1(R["x"], np.cumsum(R["z"]))
    assert_allclose([*serial.coef, serial.rho, serial.loglik], R["ar1"], 1e-5)


YS = np.column_stack([Y, Y + X[:, 0] + np.sin(np.arange(24))])


def test_nested_regressors_equal_distinct_ones():
    distinct = jaxreg.sur([jax.numpy.asarray(X[:, :1]), X], YS)
    for fit in (
        jaxreg.sur([X[:, :1], X], YS),
        jax.jit(lambda X: jaxreg.sur(X, YS, nested=[1, 2]))(X),
    ):
        assert fit._recipe.options[0].sources == (0, 0)
        assert_allclose(fit.cov, distinct.cov, atol=1e-13)
        assert_allclose(fit.predict([X[:, :1], X]), distinct.fitted)
    assert_allclose(distinct.residual_sigma, distinct.residuals.T @ distinct.residuals / 24)
    total = np.trace(np.linalg.solve(distinct.residual_sigma, np.cov(YS.T, bias=True)))
    assert_allclose(distinct.residual_system_r2, 1 - 2 / total)


@pytest.mark.parametrize("start", ["stationary", "zero"])
def test_serial_errors_with_missing_rows_equal_dense_gls(start):
    seen = np.ones((24, 2), bool)
    seen[[0, 7, 8], 0] = seen[[8, 23], 1] = False
    fit = jaxreg.sur(
        [X, X[:, 0]], np.where(seen, YS, np.nan), observed=seen, errors="ar1", start=start
    )
    steps = np.subtract.outer(np.arange(24), np.arange(-300 * (start != "zero"), 24))
    filters = linalg.block_diag(
        *(np.where(steps >= 0, rho ** np.abs(steps), 0) for rho in np.asarray(fit.ar))
    )
    omega, rows = filters @ np.kron(fit.sigma, np.eye(steps.shape[1])) @ filters.T, seen.T.ravel()
    design = linalg.block_diag(DESIGN, DESIGN[:, :2])[rows]
    peer = sm.GLS(YS.T.ravel()[rows], design, omega[rows][:, rows]).fit()
    assert_allclose(np.concatenate(fit.coef), peer.params)
    assert_allclose(fit.cov, peer.normalized_cov_params, atol=1e-12)
    e = np.full((24, 2), np.nan)
    for i, own in enumerate([DESIGN, DESIGN[:, :2]]):
        e[seen[:, i], i] = sm.OLS(YS[seen[:, i], i], own[seen[:, i]]).fit().resid
    pairs = np.stack([e[1:], e[:-1]])[:, np.all(seen[1:] & seen[:-1], axis=1)]
    assert_allclose(fit.ar, np.sum(pairs[0] * pairs[1], 0) / np.sum(pairs[1] ** 2, 0))


def test_too_few_periods_leave_standard_errors_undefined():
    with pytest.warns(jaxreg.FitWarning, match="standard errors are undefined"):
        fit = jaxreg.sur(X[:5], np.random.default_rng(0).normal(size=(5, 4)))
    assert np.isnan(fit.stderr).all()


def test_block_updates_equal_new_factorisations():
    ours, A = jaxreg.linalg, np.random.default_rng(0).normal(size=(9, 5))

    def same(found, expected):
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-13), found, expected)

    same(ours.qr_add_columns(*ours.householder_qr(A[:, :3]), A[:, 3:]), ours.householder_qr(A))
    same(
        ours.qr_remove_columns(*ours.householder_qr(A), [0, 3]),
        ours.householder_qr(A[:, [1, 2, 4]]),
    )
    same(ours.rq_add_rows(*ours.rq(A.T[2:]), A.T[:2]), ours.rq(A.T))
    same(ours.rq_remove_rows(*ours.rq(A.T), [0, 3]), ours.rq(A.T[[1, 2, 4]]))
    same(ours.rq_add_columns(ours.rq(A.T[:, :6])[0], A.T[:, 6:]), ours.rq(A.T)[0])
    same(ours.rq_remove_columns(ours.rq(A.T)[0], A.T[:, 6:]), ours.rq(A.T[:, :6])[0])


def test_the_options_that_give_the_sources_numbers():
    fits = [jaxreg.lms(X, Y, KEY, correction=False, extra_df=extra) for extra in (False, True)]
    assert_allclose(fits[1].raw_scale / fits[0].raw_scale, (1 + 5 / 20) / (1 + 5 / 21))
    fit = jaxreg.hadi_simonoff(X, Y, count_intercept=False)
    size = int(fit.subset.sum())
    assert_allclose(fit.cutoff, stats.t.isf(0.025 / (size + 1), size - 2))
    data = tuple(jaxreg.datasets.diabetes())
    fit = jaxreg.partial_linear(data[0][:, 1], data[0][:, 0], data[1], jaxreg.LocalPolynomial(5.6))
    found = jaxreg.influence(fit)
    r2 = fit.residuals**2 / (fit.rss / 40 * (1 - found.leverage_linear))
    assert_allclose(found.covratio_linear, (40 - r2) / 39 / (1 - found.leverage_linear))
    assert np.all(found.published_flags()["covratio"] == (found.covratio_linear < 1))
