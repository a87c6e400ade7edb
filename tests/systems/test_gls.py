import jax
import mpmath
import numpy as np
import pytest
import statsmodels.api as sm

import jaxreg
from jaxreg import FitWarning, Status
from tests.systems.dense import STORED, assert_close, blue, design

X, Y = jaxreg.datasets.stackloss()
AR = 0.5 ** np.abs(np.subtract.outer(np.arange(21), np.arange(21)))


def test_matches_nlme():
    fit, stored = jaxreg.gls(X, Y, AR), STORED["gls"]
    ours = np.column_stack([fit.coef, fit.stderr, fit.tvalues, fit.pvalues])
    np.testing.assert_allclose(ours, stored["table"], 1e-9)
    assert_close(fit.scale, stored["scale"])
    assert "Generalised least squares" in fit.summary()


def test_weights_match_statsmodels():
    w = np.linspace(0.1, 3, 21)
    fit = jaxreg.gls(X, Y, AR, weights=w)
    peer = sm.GLS(Y, design(X), AR / np.sqrt(np.outer(w, w))).fit()
    assert_close(fit.coef, peer.params)
    assert_close(fit.cov, peer.cov_params())
    assert_close(fit.rss, peer.ssr)
    assert_close(fit.fitted, peer.fittedvalues)


def test_units_do_not_matter():
    fit, units = jaxreg.gls(X, Y, AR), np.array([1e-8, 1e8, 1])
    scaled = jaxreg.gls(X * units, Y * 1e8, AR * 1e-30)
    back = np.append(1, units) / 1e8
    assert_close(scaled.coef * back, fit.coef)
    assert_close(scaled.stderr * back, fit.stderr)


def test_ill_conditioned_covariance_keeps_its_digits():
    rng = np.random.default_rng(0)
    C = np.linalg.qr(rng.normal(size=(21, 21)))[0] * np.append(np.ones(19), [1e-6, 1e-6])
    omega, y = C @ C.T, X.sum(axis=1) + C @ rng.normal(size=21)
    with mpmath.workdps(60):
        D = mpmath.matrix(design(X))
        left = D.T * mpmath.inverse(mpmath.matrix(omega))
        exact = np.array(mpmath.lu_solve(left * D, left * mpmath.matrix(y)).tolist(), float)[:, 0]
    assert_close(jaxreg.gls(X, y, omega).coef, exact, 1e-11)


@pytest.mark.parametrize(("rank", "constraints"), [(19, 2), (10, 4)])
def test_singular_covariance_gives_exact_constraints(rank, constraints):
    rng = np.random.default_rng(rank)
    C, Z = rng.normal(size=(21, rank)), rng.normal(size=(21, 3))
    y = Z.sum(axis=1) + C @ rng.normal(size=rank)
    with pytest.warns(FitWarning, match="SINGULAR_COVARIANCE"):
        fit = jaxreg.gls(Z, y, C @ C.T)
    coef, cov = blue(design(Z), y, C @ C.T)
    df = rank - 4 + constraints
    variance = np.sum(np.linalg.lstsq(C, y - design(Z) @ coef)[0] ** 2) / df
    assert (fit.status, fit.constraint_rank) == (Status.SINGULAR_COVARIANCE, constraints)
    assert fit.df_resid == df
    assert_close(fit.coef, coef)
    np.testing.assert_allclose(fit.cov, variance * cov, atol=1e-11)


def test_a_repeated_row_is_redundant_unless_its_response_differs():
    rows = [*range(20), 3]
    omega, y = AR[rows][:, rows], Y[rows]
    with pytest.warns(FitWarning, match="rows 3, 20 obey"):
        fit = jaxreg.gls(X[rows], y, omega)
    once = jaxreg.gls(X, Y, AR, weights=np.arange(21) < 20)
    assert fit.constraint_rank == 0
    assert_close(fit.cov, once.cov)
    with pytest.warns(FitWarning, match="INFEASIBLE"):
        fit = jaxreg.gls(X[rows], y + 1e-3 * (np.arange(21) == 20), omega)
    assert np.isnan(fit.coef).all()


def test_a_row_of_no_variance_is_fitted_exactly():
    with pytest.warns(FitWarning, match="rows 0 obey"):
        fit = jaxreg.gls(X, Y, np.diag(np.arange(21.0)))
    assert abs(fit.residuals[0]) < 1e-12
    assert_close(fit.coef, sm.WLS(Y, design(X), 1 / (np.arange(21) + 1e-10)).fit().params, 1e-7)


@pytest.mark.slow
def test_derivative_under_a_singular_covariance():
    rng = np.random.default_rng(0)
    (C, dC), (Z, dZ) = rng.normal(size=(2, 21, 19)), rng.normal(size=(2, 21, 3))

    def path(t):
        fit = jaxreg.gls(Z + t * dZ, Y + t * X[:, 0], (C + t * dC) @ (C + t * dC).T)
        return fit.coef, fit.cov

    slopes = jax.jit(lambda t: jax.jvp(path, (t,), (1.0,)))
    for slope, up, down in zip(slopes(0.0)[1], slopes(1e-6)[0], slopes(-1e-6)[0], strict=True):
        assert_close(slope, (up - down) / 2e-6, 1e-6)


def test_an_aliased_column_is_named():
    with pytest.warns(FitWarning, match=r"x2 \(coef\[3\]\)"):
        fit = jaxreg.gls(X[:, [0, 1, 0]], Y, AR)
    assert_close(fit.stderr[:3], sm.GLS(Y, design(X[:, :2]), AR).fit().bse)
    assert fit.coef[3] == 0 and np.isnan(fit.stderr[3])


@pytest.mark.parametrize(
    ("omega", "message"),
    [
        (np.ones(21), "pass weights"),
        (np.triu(AR), "symmetric"),
        (AR - np.eye(21) / 2, "semidefinite"),
        (np.where(AR == 0.25, np.nan, AR), "row 0, column 2"),
    ],
)
def test_a_bad_covariance_is_refused(omega, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.gls(X, Y, omega)
