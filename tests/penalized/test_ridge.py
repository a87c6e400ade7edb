import cvxpy as cp
import jax
import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize_scalar
from sklearn.linear_model import Ridge, RidgeCV

import jaxreg
from jaxreg import FitWarning
from tests.penalized.data import CLARABEL, check_slope, coef, orthogonal, tall, wide


def by_definition(X, y, w, penalty):
    """Return the coefficients, the hat matrix of the weighted rows, and their residuals."""
    D, z = np.sqrt(w)[:, None] * sm.add_constant(X), np.sqrt(w) * y
    solver = np.linalg.solve(D.T @ D + penalty * np.diag(np.arange(D.shape[1]) > 0), D.T)
    return solver @ z, D @ solver, z - D @ solver @ z


@pytest.mark.parametrize("make", [tall, wide])
def test_fit_and_path_against_scikit_learn(make):
    X, y, w = make()
    penalties = [30.0, 1.0, 0.01]
    path = jaxreg.ridge_path(X, y, penalties, weights=w)
    predictions, path = path.predict(X), jax.tree.map(np.asarray, path)
    loo = RidgeCV(penalties, store_cv_results=True).fit(X, y, w).cv_results_.sum(0)
    for i, penalty in enumerate(penalties):
        fit, model = jaxreg.ridge(X, y, penalty, weights=w), Ridge(penalty).fit(X, y, w)
        _, H, e = by_definition(X, y, w, penalty)
        np.testing.assert_allclose([fit.coef, path.coef[i]], [coef(model)] * 2, 1e-8)
        np.testing.assert_allclose(fit.leverage, np.diag(H), 1e-8)
        gcv = e @ e / (1 - np.trace(H) / len(y)) ** 2
        for name, value in {"press": loo[i], "gcv": gcv, "edf": np.trace(H), "rss": e @ e}.items():
            np.testing.assert_allclose([getattr(fit, name), getattr(path, name)[i]], value, 1e-6)
    np.testing.assert_allclose(predictions[-1], model.predict(X), 1e-8)


def test_columns_in_very_different_units():
    X, y, w = tall()
    X = X * [1e-8, 1, 1e8, 1e-4, 1e4, 1] + [0, 0, 0, 0, 0, 1e6]
    penalties = [1e16, 1.0, 1e-16]
    path = jaxreg.ridge_path(X, y, penalties, weights=w)
    with mpmath.workdps(80):
        D, W = mpmath.matrix(sm.add_constant(X)), mpmath.diag(w)
        for i, penalty in enumerate(penalties):
            normal = D.T * W * D + mpmath.diag([0] + 6 * [penalty])
            expected = np.array(list(mpmath.lu_solve(normal, D.T * W * mpmath.matrix(y))), float)
            np.testing.assert_allclose(jaxreg.ridge(X, y, penalty, weights=w).coef, expected, 1e-8)
            np.testing.assert_allclose(path.coef[i], expected, 1e-8)


@pytest.mark.parametrize("rule", ["gcv", "loo", "lcurve"])
def test_criteria_against_a_direct_search(rule):
    X, y, w = tall()
    if rule == "lcurve":
        X = X @ np.linalg.qr(X[:6])[0] * np.geomspace(1, 1e-4, 6)
        y = X.sum(1) + y / 300

    def point(x):
        b, _, e = by_definition(X, y, w, np.exp(x))
        return np.log([np.linalg.norm(e), np.linalg.norm(b[1:])])

    def score(x):
        if rule == "lcurve":
            low, middle, high = point(x - 0.01), point(x), point(x + 0.01)
            a, b = (high - low) / 2, high - 2 * middle + low
            return (a[1] * b[0] - a[0] * b[1]) / np.linalg.norm(a) ** 3
        _, H, e = by_definition(X, y, w, np.exp(x))
        return np.sum((e / (1 - (np.diag(H) if rule == "loo" else np.trace(H) / 30))) ** 2)

    start = min(np.linspace(-12, 6, 73), key=score)
    best = minimize_scalar(score, bounds=(start - 0.25, start + 0.25), options={"xatol": 1e-8}).x
    np.testing.assert_allclose(np.log(jaxreg.ridge(X, y, rule, weights=w).penalty), best, atol=1e-3)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_bounded_forms_against_clarabel():
    X, y, w = tall()
    b = cp.Variable(7)
    misfit, norm = cp.norm(cp.multiply(np.sqrt(w), y - sm.add_constant(X) @ b)), cp.norm(b[1:])
    cp.Problem(cp.Minimize(misfit), [norm <= 1.5]).solve(**CLARABEL)
    np.testing.assert_allclose(
        jaxreg.ridge(X, y, weights=w, max_l2_norm=1.5).coef, b.value, 0, 1e-6
    )
    cp.Problem(cp.Minimize(norm), [misfit <= 8]).solve(**CLARABEL)
    fit = jaxreg.ridge(X, y, weights=w, max_residual_norm=8.0)
    np.testing.assert_allclose(fit.coef, b.value, 0, 1e-6)
    same = jaxreg.ridge(X, y, "discrepancy", weights=w, noise=8 / np.sqrt(30))
    np.testing.assert_allclose([same.penalty, same.rss], [fit.penalty, 64], 1e-10)


def test_bounds_at_their_ends():
    X, y, w = tall()
    slack = jaxreg.ridge(X, y, weights=w, max_l2_norm=100.0)
    np.testing.assert_allclose(slack.coef, by_definition(X, y, w, 0)[0], 1e-10)
    assert slack.penalty == 0
    for bound in ({"max_l2_norm": 0.0}, {"max_residual_norm": 1e3}):
        fit = jaxreg.ridge(X, y, weights=w, **bound)
        np.testing.assert_allclose(fit.coef, [np.average(y, weights=w), *np.zeros(6)], 1e-12)
        assert fit.penalty == np.inf
    with pytest.warns(FitWarning, match="INFEASIBLE"):
        assert np.isnan(jaxreg.ridge(X, y, weights=w, max_residual_norm=1.0).coef).all()
    # A duplicate shares its slope, since that has the least norm.
    X[:, 5] = X[:, 0]
    twins = np.asarray(jaxreg.ridge(X, y, weights=w, max_l2_norm=100.0).coef)
    np.testing.assert_allclose(twins[1], twins[6], 1e-6)


def test_noiseless_data_tend_to_least_squares():
    X, _, w = tall()
    b = np.arange(1.0, 8)
    y = sm.add_constant(X) @ b
    for penalty in (1e-9, "loo", "gcv"):
        fit = jaxreg.ridge(X, y, penalty, weights=w)
        np.testing.assert_allclose(fit.coef, b, 1e-6)
        assert 0 <= fit.press < 1e-10
    with pytest.warns(FitWarning, match="EXACT_FIT"):
        jaxreg.ridge(X, y, 0.0, weights=w)


def test_standardized_fit_and_its_influence():
    X, y, _ = tall()
    X *= [1e3, 1, 1e-3, 1, 10, 1]
    fit, units = jaxreg.ridge(X, y, 5.0, standardize=True), [1, *X.std(0)]
    expected = [coef(Ridge(5).fit((X / X.std(0))[i:], y[i:])) / units for i in (0, 1)]
    np.testing.assert_allclose(fit.coef, expected[0], 1e-9)
    np.testing.assert_allclose(jaxreg.influence(fit).dfbeta[0], np.subtract(*expected), 1e-7)


def test_constant_and_duplicate_columns():
    X, y, w = tall()
    X[:, 4], X[:, 5] = 0.1, X[:, 0]
    assert jaxreg.ridge(X, y, 1.0, weights=w).coef[5] == 0
    with pytest.warns(FitWarning, match=r"x4 \(coef\[5\]\), x5"):
        fit = jaxreg.ridge(X, y, 0.0, weights=w)
    np.testing.assert_allclose(fit.coef, [*by_definition(X[:, :4], y, w, 0)[0], 0, 0], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("make", [orthogonal, wide])
def test_gradient_at_an_orthogonal_design_and_a_zero_weight(make):
    X, y, w = make()
    w[3] = 0 if make is wide else 1

    def total(X, y, w, penalty):
        if make is wide:
            fit = jaxreg.ridge(X, y, penalty, weights=w)
            return (fit.coef**2).sum() + (jaxreg.influence(fit).dfbeta[:3] ** 2).sum()
        return (jaxreg.ridge(X, y, "gcv", weights=w).coef ** 2).sum()

    args = X, y, w, 2.0
    check_slope(total, args, jax.jit(jax.grad(total, (0, 1, 2, 3)))(*args))


@pytest.mark.parametrize("make", [tall, wide])
def test_influence_against_refits(make):
    X, y, w = make()
    n, D = len(y), np.sqrt(w)[:, None] * sm.add_constant(X)
    b, H, e = by_definition(X, y, w, 5.0)
    edf, spread = np.trace(H), np.diag(H @ H)
    variance = e @ e / (n - edf)
    refits = [by_definition(*(np.delete(a, i, 0) for a in (X, y, w)), 5.0) for i in range(n)]
    change = np.array([b - refit[0] for refit in refits])
    scale = np.sqrt([r @ r / (n - 1 - np.trace(hat)) for _, hat, r in refits])
    moved = change @ D.T
    solver = np.linalg.solve(D.T @ D + 5 * np.diag(np.arange(len(b)) > 0), D.T)
    expected = {
        "dfbeta": change,
        "dfbetas": change / np.outer(scale, np.linalg.norm(solver, axis=1)),
        "deleted_scale": scale,
        "press_residual": e + np.diag(moved),
        "rstudent": e / (scale * np.sqrt(1 - np.diag(H))),
        "dffits": np.diag(moved) / (scale * np.sqrt(spread)),
        "cook": np.sum(moved**2, axis=1) / (edf * variance),
        "pena": np.sum(moved**2, axis=0) / (edf * variance * spread),
    }
    result = jaxreg.influence(jaxreg.ridge(X, y, 5.0, weights=w))
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(result, name), value, 1e-6, 1e-10, err_msg=name)


def test_influence_without_a_penalty_and_with_leverage_one():
    X, y, _ = tall()
    y[7] += 8
    theirs = sm.OLS(y, sm.add_constant(X)).fit().get_influence()
    ours = jaxreg.influence(jaxreg.ridge(X, y, 0.0))
    np.testing.assert_allclose(ours.dfbetas, theirs.dfbetas, 1e-7)
    np.testing.assert_allclose(ours.rstandard, theirs.resid_studentized, 1e-8)
    assert np.flatnonzero(ours.flags()["rstudent"]).tolist() == [7]
    X[:, 5] = np.arange(30) == 2
    with pytest.warns(FitWarning, match=r"rows \[2\] have leverage 1"):
        cook = jaxreg.influence(jaxreg.ridge(X, y, 0.0)).cook
    assert np.flatnonzero(np.isnan(cook)).tolist() == [2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "exactly one of"),
        ({"penalty": 1.0, "max_l2_norm": 1.0}, "exactly one of"),
        ({"penalty": -1.0}, "at least 0"),
        ({"penalty": "aic"}, "'gcv', 'loo'"),
        ({"penalty": "discrepancy"}, "noise"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        jaxreg.ridge(*tall()[:2], **options)


@pytest.mark.slow
def test_wide_float32_press_and_its_gradient_at_a_small_penalty():
    X, y, _ = (np.float32(a) for a in wide())

    def errors(y):
        """Leave each row out in turn, by the dual form."""
        for i in range(len(y)):
            kept = np.arange(len(y)) != i
            Z, mean = X - np.float64(X[kept]).mean(0), y[kept].mean()
            gram = Z[kept] @ Z[kept].T + 2e-5 * np.eye(len(y) - 1)
            yield y[i] - mean - Z[i] @ Z[kept].T @ np.linalg.solve(gram, y[kept] - mean)

    loo, effects = np.array([*errors(np.float64(y))]), [[*errors(unit)] for unit in np.eye(len(y))]
    press, gradient = jax.jit(jax.value_and_grad(lambda y: jaxreg.ridge(X, y, 2e-5).press))(y)
    np.testing.assert_allclose(press, loo @ loo, 1e-4)
    np.testing.assert_allclose(gradient, 2 * np.array(effects) @ loo, atol=1e-4 * max(gradient))


def test_a_press_that_rounding_decides_is_flagged():
    X, y, _ = (np.float32(a) for a in tall())
    X[0, 0] = 99999
    for method, penalty in (jaxreg.ridge, 0.1), (jaxreg.ridge_path, [0.1]):
        with pytest.warns(FitWarning, match="leverage 1"):
            assert np.isnan(method(X, y, penalty).press).all()


@pytest.mark.parametrize("rule", ["gcv", "loo"])
def test_float32_finds_the_minimum_of_a_flat_criterion(rule):
    X, y, w = tall()
    X, y = np.float32(X), np.float32(X.sum(1) - 1e-3 * np.cos(np.arange(30) ** 2))

    def criterion(log_penalty):
        _, hat, e = by_definition(np.float64(X), y, np.ones_like(w), np.exp(log_penalty))
        return np.sum((e / (1 - (np.trace(hat) / 30 if rule == "gcv" else np.diag(hat)))) ** 2)

    best = minimize_scalar(criterion, bounds=(-18, 0), options={"xatol": 1e-4}).x
    np.testing.assert_allclose(jaxreg.ridge(X, y, rule).penalty, np.exp(best), 0.05)
