import cvxpy as cp
import jax
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, LassoCV, lars_path
from sklearn.model_selection import LeaveOneOut, PredefinedSplit

import jaxreg
from jaxreg import FitWarning, Status
from tests.penalized.data import CLARABEL, check_slope, coef, orthogonal, tall, wide

EXACT = {"tol": 1e-13, "max_iter": 10**6}


def violation(X, y, w, fitted_coef, penalty, ratio=1.0):
    """Return the worst failure of the optimality conditions, in units of correlation."""
    share, b = w / w.sum(), np.asarray(fitted_coef)[1:]
    X, y = X - share @ X, y - share @ y
    pull = (share * (y - X @ b)) @ X - penalty * (1 - ratio) * b
    level = penalty * ratio
    excess = np.where(b != 0, abs(pull - level * np.sign(b)), abs(pull) - level)
    return np.max(excess / np.sqrt(share @ X**2 * (share @ y**2)))


@pytest.mark.parametrize("make", [tall, wide])
def test_against_scikit_learn(make):
    X, y, w = make()
    for ratio in (1.0, 0.5, 0.01):
        for penalty in (3.0, 0.3, 0.02):
            fit = jaxreg.lasso(X, y, penalty, l1_ratio=ratio, weights=w)
            expected = coef(ElasticNet(penalty, l1_ratio=ratio, **EXACT).fit(X, y, w))
            np.testing.assert_allclose(fit.coef, expected, 0, 1e-7)
            np.testing.assert_array_equal(fit.coef == 0, expected == 0)
            assert fit.gap < 2e-12 and fit.nonzero == np.count_nonzero(expected[1:])


@pytest.mark.parametrize("make", [tall, wide])
def test_raw_badly_scaled_correlated_columns(make):
    for seed in range(6):
        X, y, w = make(seed)
        rng = np.random.default_rng(seed)
        X = (X / 100 + rng.normal(size=(len(y), 1)) + 10) * 10 ** rng.uniform(-6, 6, X.shape[1])
        for penalty, ratio in [(0.1, 1.0), (1e-4, 1.0), (1e-3, 0.5)]:
            fit = jaxreg.lasso(X, y, penalty, l1_ratio=ratio, weights=w)
            assert violation(X, y, w, fit.coef, penalty, ratio) < 1e-9


def test_units_constant_columns_and_the_ends():
    X, y, w = tall()
    X[:, 4], X[:, 5] = 0, 0.1
    fit = jaxreg.lasso(X, y, 0.1, weights=w)
    expected = coef(ElasticNet(0.1, l1_ratio=1, **EXACT).fit(X[:, :4], y, w))
    np.testing.assert_allclose(fit.coef, [*expected, 0, 0], 1e-8)
    for a, b in [(1e8, 1e-8), (1e-8, 1e8), (1e8, 1e8)]:
        scaled = jaxreg.lasso(a * X, b * y, 0.1 * a * b, weights=w)
        np.testing.assert_allclose(scaled.coef[1:] * a / b, fit.coef[1:], 1e-9)
    assert jaxreg.lasso(X, np.full(30, 0.3), 0.1, weights=w).coef.tolist() == [0.3, *[0] * 6]

    X, y, w = tall()
    design = np.sqrt(w)[:, None] * np.column_stack([np.ones(30), X])
    plain = np.linalg.lstsq(design, np.sqrt(w) * y)[0]
    np.testing.assert_allclose(jaxreg.lasso(X, y, 0.0, weights=w).coef, plain, 1e-10)
    X[:, 5] = X[:, 0]
    with pytest.warns(FitWarning, match="dependent"):
        jaxreg.lasso(X, y, 0.0, weights=w)


def test_without_an_intercept_and_past_the_written_out_product():
    X, y, w = tall(k=40)
    expected = ElasticNet(0.3, l1_ratio=1, fit_intercept=False, **EXACT).fit(X, y, w).coef_
    fit = jaxreg.lasso(X, y, 0.3, weights=w, intercept=False)
    np.testing.assert_allclose(fit.coef, expected, 0, 1e-7)


def test_standardized_fit_and_appended_row():
    X, y, w = tall(n=31)
    X *= [1e3, 1, 1e-3, 1, 10, 1]
    fit = jaxreg.lasso(X[:30], y[:30], 0.1, weights=w[:30], standardize=True)
    for fitted in (fit, jaxreg.lasso_add_row(fit, X[30], y[30], weight=w[30])):
        n = len(fitted.y)
        sd = np.sqrt(np.diag(np.cov(X[:n].T, aweights=w[:n], ddof=0)))
        model = ElasticNet(0.1, l1_ratio=1, **EXACT).fit(X[:n] / sd, y[:n], w[:n])
        np.testing.assert_allclose(fitted.coef, coef(model) / [1, *sd], 1e-7)
    assert fitted.iterations < 8


def test_stopping_early_is_reported():
    X, y, w = tall()
    with pytest.warns(FitWarning, match="NOT_CONVERGED"):
        fit = jaxreg.lasso(X, y, 0.01, weights=w, max_iter=8)
    best = jaxreg.lasso(X, y, 0.01, weights=w).objective
    assert 0 < fit.objective - best <= fit.gap * fit.objective


def test_warm_started_path():
    X, y, w = tall()
    path = jax.tree.map(np.asarray, jaxreg.lasso_path(X, y, 20, weights=w, l1_ratio=0.8))
    assert path.nonzero[0] == 0 and path.nonzero[1] > 0
    for penalty, fitted in zip(path.penalties.tolist(), path.coef, strict=True):
        expected = coef(ElasticNet(penalty, l1_ratio=0.8, **EXACT).fit(X, y, w))
        np.testing.assert_allclose(fitted, expected, 0, 1e-7)


@pytest.mark.parametrize("make", [tall, wide])
def test_homotopy_against_lars(make):
    dropped = False
    for seed in range(8):
        X, y, _ = make(seed)
        knots, _, slopes = lars_path(X - X.mean(0), y - y.mean(), method="lasso")
        path = jaxreg.lasso_homotopy(X, y)
        assert path.count == len(knots)
        np.testing.assert_allclose(np.asarray(path.penalties)[: len(knots)], knots, 1e-7, 1e-10)
        np.testing.assert_allclose(np.asarray(path.coef)[: len(knots), 1:], slopes.T, 0, 1e-7)
        np.testing.assert_allclose(path.at(0.123), jaxreg.lasso(X, y, 0.123).coef, 0, 1e-8)
        dropped |= np.any((slopes[:, :-1] != 0) & (slopes[:, 1:] == 0))
    assert dropped or make is tall


def test_homotopy_with_ties_duplicates_and_extreme_units():
    Q, _, w = orthogonal()
    X, y, _ = tall()
    cases = [(Q, Q @ [1, 1, -1, 2, 2, 0]), (X[:, [0, 1, 2, 0, 1, 3]], y)]
    cases.append((X * [1e8, 1, 1e-8, 1e4, 1e-4, 1], y))
    for X, y in cases:
        path = jaxreg.lasso_homotopy(X, y)
        for penalty in np.geomspace(1e-9, 1e8, 35):
            assert violation(X, y, w, path.at(penalty), penalty) < 1e-12


@pytest.mark.parametrize(("make", "ratio"), [(tall, 1.0), (tall, 0.6), (wide, 1.0)])
def test_adding_rows_equals_fitting_afresh(make, ratio):
    X, y, w = make()
    n = len(y)
    fit = jaxreg.lasso(X, y, 0.3, l1_ratio=ratio, weights=w * (np.arange(n) < 4))
    events = []
    for row in range(4, n):
        penalty = 1 / row
        fit = jaxreg.lasso_add_row(fit, X[row], y[row], weight=w[row], penalty=penalty, row=row)
        model = ElasticNet(penalty, l1_ratio=ratio, **EXACT)
        expected = coef(model.fit(X[: row + 1], y[: row + 1], w[: row + 1]))
        np.testing.assert_allclose(fit.coef, expected, 0, 1e-7)
        events.append(int(fit.iterations))
    # The homotopy did the work: the solver behind it takes at least 8 steps if it runs at all.
    assert 0 < np.mean(events) < 8
    with pytest.raises(ValueError, match="row of weight 0"):
        jaxreg.lasso_add_row(fit, X[0], y[0], row=0)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_bounded_forms_against_clarabel():
    X, y, w = tall()
    b0, b = cp.Variable(), cp.Variable(6)
    misfit = cp.norm(cp.multiply(np.sqrt(w), y - b0 - X @ b))
    for ratio in (1.0, 0.5):
        size = ratio * cp.norm1(b) + (1 - ratio) * cp.sum_squares(b) / 2
        for name, bound, goal, limited in [
            ("max_l1_norm", 1.5, misfit, size),
            ("max_l1_norm", 50.0, misfit, size),
            ("max_residual_norm", 8.0, size, misfit),
            ("max_residual_norm", 500.0, size, misfit),
        ]:
            cp.Problem(cp.Minimize(goal), [limited <= bound]).solve(**CLARABEL)
            fit = jaxreg.lasso(X, y, l1_ratio=ratio, weights=w, **{name: bound})
            np.testing.assert_allclose(fit.coef[1:], b.value, 0, 1e-6)
            assert violation(X, y, w, fit.coef, float(fit.penalty), ratio) < 1e-10
    assert jaxreg.lasso(X, y, weights=w, max_l1_norm=np.inf).penalty == 0
    assert jaxreg.lasso(X, y, weights=w, max_residual_norm=np.inf).nonzero == 0
    assert jaxreg.lasso(X, y, weights=w, max_l1_norm=0.0).nonzero == 0
    with pytest.warns(FitWarning, match="INFEASIBLE"):
        assert np.isnan(jaxreg.lasso(X, y, weights=w, max_residual_norm=1.0).coef).all()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_basis_pursuit():
    X, y, _ = wide()
    b0, b = cp.Variable(), cp.Variable(40)
    cp.Problem(cp.Minimize(cp.norm1(b)), [b0 + X @ b == y]).solve(**CLARABEL)
    fit = jaxreg.lasso(X, y, max_residual_norm=0.0)
    np.testing.assert_allclose(fit.coef[1:], b.value, 0, 1e-6)
    assert fit.nonzero == 11


@pytest.mark.parametrize("rule", ["cv", "loo"])
def test_cross_validation_against_scikit_learn(rule):
    X, y, _ = tall()
    key, split = jax.random.key(0), LeaveOneOut()
    if rule == "cv":
        split = PredefinedSplit(np.argmin(jaxreg.kfold(lambda y, weights: weights, y, key=key), 0))
    fit = jaxreg.lasso(X, y, rule, key=key, penalties=20)
    model = LassoCV(alphas=np.asarray(fit.penalties), cv=split, **EXACT).fit(X, y)
    np.testing.assert_allclose(fit.cv_error, model.mse_path_.mean(1), 1e-7)
    np.testing.assert_allclose([fit.penalty, *fit.coef], [model.alpha_, *coef(model)], 0, 1e-7)


@pytest.mark.slow
def test_gradient_at_an_orthogonal_design_a_zero_weight_and_a_duplicate():
    def total(X, y, w, penalty):
        return (jaxreg.lasso(X, y, penalty, weights=w).fitted ** 2).sum()

    gradient = jax.jit(jax.grad(total, (0, 1, 2, 3)))
    X, y, w = orthogonal()
    for weight in (1, 0):
        w[3] = weight
        check_slope(total, (X, y, w, 0.05), gradient(X, y, w, 0.05), 1e-4)
    X[:, 5] = X[:, 0]
    check_slope(lambda y: total(X, y, w, 0.05), (y,), gradient(X, y, w, 0.05)[1:2], 1e-4)


def test_bad_options():
    X, y, _ = tall()
    for options, words in [
        ({"penalty": 1.0, "l1_ratio": 2.0}, "l1_ratio"),
        ({"penalty": "cv"}, "key"),
        ({"penalty": "cv", "key": jax.random.key(0), "folds": 31}, "folds"),
        ({"penalty": "loo", "penalties": 0.5}, "penalties"),
        ({"max_l1_norm": 1.0, "l1_ratio": 0.0}, "use jaxreg.ridge"),
    ]:
        with pytest.raises(ValueError, match=words):
            jaxreg.lasso(X, y, **options)
    assert jax.jit(lambda penalty: jaxreg.lasso(X, y, penalty).status)(-1.0) == Status.INVALID_INPUT


@pytest.mark.parametrize("ratio", [1.0, 0.02])
def test_wide_newton_steps_with_few_and_with_many_active_columns(ratio):
    X, y, _ = wide()
    fit = jaxreg.lasso(X, y, 0.01, l1_ratio=ratio)
    model = ElasticNet(0.01, l1_ratio=ratio, tol=1e-14, max_iter=10**7).fit(X, y)
    assert fit.iterations > 320 and (fit.nonzero > 18) == (ratio < 1)
    np.testing.assert_allclose(fit.coef, coef(model), 0, 1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_exact_path_of_a_raw_polynomial_ends_at_least_squares(seed):
    x, y = np.random.default_rng(seed).uniform(1, 10, 16), np.random.default_rng(9).normal(size=16)
    path = jaxreg.lasso_homotopy(np.vander(x, 11, increasing=True)[:, 1:], y, max_knots=400)
    least = np.sum((y - np.polynomial.Polynomial.fit(x, y, 10)(x)) ** 2)
    assert path.penalties[-1] == 0 and np.all(np.diff(path.penalties[: path.count]) < 0)
    np.testing.assert_allclose(path.rss[-1], least, 1e-4)


@pytest.mark.slow
def test_working_sets_find_the_solution_of_all_columns():
    from sklearn.linear_model import ElasticNet

    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(30, 600)) * rng.uniform(0.5, 2, 600), rng.uniform(0.5, 2, 30)
    X[:, 7], X[:, 8] = 1, X[:, 9] + 0.1 * X[:, 8]
    y = X[:, 5:12].sum(axis=1) + rng.normal(size=30)
    fit = jax.jit(lambda penalty, ratio: jaxreg.lasso(X, y, penalty, l1_ratio=ratio, weights=w))
    # The last has far more columns in the fit than a set holds.
    for penalty, ratio in [(50.0, 1.0), (1.0, 1.0), (0.02, 1.0), (1.0, 0.02)]:
        peer = ElasticNet(penalty, l1_ratio=ratio, tol=1e-13, max_iter=10**6).fit(X, y, w)
        ours = fit(penalty, ratio)
        assert ours.status == 0 and ours.nonzero == np.count_nonzero(peer.coef_)
        np.testing.assert_allclose(ours.coef[1:], peer.coef_, 0, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_a_large_wide_fit_in_stages_equals_the_traced_one(unit):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 3400))
    y = unit * (X[:, :3].sum(axis=1) + rng.normal(size=40))
    # Gradient steps settle the first. The second needs Newton's, and the third all columns.
    for penalty, ratio in [(0.5, 1.0), (0.005, 1.0), (1.0, 0.02)][: 3 if unit == 1 else 2]:
        fit = jaxreg.lasso(X, y, unit * penalty, l1_ratio=ratio)
        traced = traced_lasso(X, y / unit, penalty, ratio)
        assert fit.status == 0 and fit.nonzero == traced.nonzero and fit.iterations < 2000
        np.testing.assert_allclose(fit.coef / unit, traced.coef, 0, 1e-9)
        np.testing.assert_allclose(fit.residuals / unit, traced.residuals, 0, 1e-9)


@jax.jit
def traced_lasso(X, y, penalty, ratio):
    return jaxreg.lasso(X, y, penalty, l1_ratio=ratio)
