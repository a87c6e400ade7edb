"""Residual checks against R, SciPy, statsmodels and brute force.

They share one module and mostly one shape, the rent data's, because they share compiled code.
"""

import itertools
import json
import pathlib
import warnings

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats
from statsmodels.stats.diagnostic import het_white

import jaxreg
from jaxreg import FitWarning, Status, checks

R = json.loads((pathlib.Path(__file__).parents[1] / "reference" / "checks.json").read_text())
RENT = jaxreg.datasets.rent()
X, Y = RENT
W = 1 + np.arange(1, 57) % 5 / 2
AREA, FLOOR, HEATING = X[:, 0], X[:, 1], RENT.columns["heating"]
COARSE = np.column_stack([X[:, :3] > [90, 2, 400], X[:, 3:]])


def fit(X=X, y=Y, weights=None):
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        return jaxreg.ols(X, y, weights=weights)


def first(n):
    return (np.arange(56) < n).astype(float)


def close(actual, expected, rtol=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=rtol)


AGAINST_R = {
    "breusch_pagan": lambda: checks.breusch_pagan(fit()),
    "breusch_pagan_plain": lambda: checks.breusch_pagan(fit(), studentize=False),
    "breusch_pagan_area": lambda: checks.breusch_pagan(fit(), np.tile(X[:, :1], 8)),
    "breusch_pagan_weighted": lambda: checks.breusch_pagan(fit(weights=W), studentize=False),
    "white": lambda: checks.white(fit()),
    "goldfeld_quandt": lambda: checks.goldfeld_quandt(fit(), FLOOR),
    "goldfeld_quandt_count": lambda: checks.goldfeld_quandt(fit(), FLOOR, 5),
    "goldfeld_quandt_share": lambda: checks.goldfeld_quandt(fit(), FLOOR, 0.1),
    "goldfeld_quandt_two_sided": lambda: checks.goldfeld_quandt(
        fit(), FLOOR, alternative="two-sided"
    ),
    "bartlett": lambda: checks.bartlett(fit(), HEATING),
    "durbin_watson": lambda: checks.durbin_watson(fit()),
    "durbin_watson_weighted": lambda: checks.durbin_watson(fit(weights=W)),
    "durbin_watson_ordered": lambda: checks.durbin_watson(
        fit(), order_by=AREA, alternative="two-sided"
    ),
    "durbin_watson_normal": lambda: checks.durbin_watson(fit(), exact=False, alternative="less"),
    "breusch_godfrey": lambda: checks.breusch_godfrey(fit(), 3),
    "breusch_godfrey_weighted": lambda: checks.breusch_godfrey(fit(weights=W), 3),
    "breusch_godfrey_f": lambda: checks.breusch_godfrey(fit(), 2, order_by=AREA, kind="F"),
    "reset": lambda: checks.reset(fit()),
    "reset_weighted": lambda: checks.reset(fit(weights=W)),
    "reset_regressors": lambda: checks.reset(fit(), 2, terms="regressors"),
    "lack_of_fit": lambda: checks.lack_of_fit(fit(COARSE, weights=W)),
    "shapiro_wilk": lambda: checks.shapiro_wilk(fit()),
}


@pytest.mark.parametrize("name", AGAINST_R)
def test_agrees_with_r(name):
    result, expected = AGAINST_R[name](), R[name]
    close(result.statistic, expected["statistic"])
    close(result.pvalue, expected["pvalue"], 1e-7)
    close(result.df, np.array(expected["df"], float))


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_white_agrees_with_statsmodels_when_columns_differ_hugely_in_size():
    design = np.column_stack([np.ones(56), X])
    statistic, pvalue, *_ = het_white(np.asarray(fit().residuals), design)
    result = checks.white(
        fit(X * 10.0 ** np.array([8, -8, 0, 5, -5, 0, 0, 0]) + [0, 0, 1e9] @ np.eye(3, 8))
    )
    close([result.statistic, result.pvalue], [statistic, pvalue], 1e-6)


def test_white_does_not_count_a_product_that_is_only_rounding_error():
    design = np.zeros((56, 8))
    design[:3, 0], design[3:6, 1] = [0.1, 0.2, -0.3], [0.7, -0.3, -0.4]
    assert checks.white(fit(design)).df == 4


@pytest.mark.slow
def test_gradient_through_a_wide_singular_auxiliary_design():
    def statistic(y):
        return checks.white(jaxreg.ols(X, y)).statistic

    step = 1e-6 * np.random.default_rng(0).normal(size=56)
    close(
        jax.jit(jax.grad(statistic))(Y) @ step,
        (statistic(Y + step) - statistic(Y - step)) / 2,
        1e-5,
    )


def test_white_refuses_a_huge_auxiliary_design():
    wide = fit()._replace(X=np.zeros((56, 70)))
    with pytest.raises(ValueError, match="limit of 2000"):
        checks.white(wide)


def test_anscombe():
    result, e, fitted = checks.anscombe(fit()), fit().residuals, fit().fitted
    close([result.t21, result.t12], [e**2 @ fitted, e @ fitted**2])
    assert abs(result.t11) < 1e-11
    close(result.pvalue, R["anscombe_t21"]["pvalue"])
    close(result.t12_pvalue, R["anscombe_t12"]["pvalue"])


def test_lack_of_fit_table_and_known_variance():
    table = checks.lack_of_fit(fit(COARSE))
    cells = pd.Series(Y).groupby([*COARSE.T])
    close(table.sum_squares[1], ((Y - cells.transform("mean")) ** 2).sum())
    close(table.sum_squares[0] + table.sum_squares[1], table.sum_squares[2])
    close(table.mean_squares[0] / table.mean_squares[1], table.statistic)
    known = checks.lack_of_fit(fit(), variance=0.015)
    close(known.pvalue, stats.chi2.sf(fit().rss / 0.015, 47))


@pytest.mark.parametrize("n", [3, 4, 5, 6, 11, 12, 56])
def test_normality_agrees_with_scipy(n):
    sample = np.random.default_rng(n).gamma(3, size=56)
    padded = fit()._replace(residuals=sample, weights=first(n))
    for ours, theirs in (
        (checks.shapiro_wilk, stats.shapiro),
        (checks.jarque_bera, stats.jarque_bera),
    ):
        result = ours(padded)
        close([result.statistic, result.pvalue], theirs(sample[:n]), 1e-6)


def test_shapiro_wilk_gives_no_pvalue_beyond_its_range():
    with pytest.warns(FitWarning, match="5,000"):
        result = checks.shapiro_wilk(np.random.default_rng(0).normal(size=5001))
    assert result.statistic > 0.99 and np.isnan(result.pvalue)


def signs_fit(signs):
    # Zeros have no sign, so they serve as padding.
    return fit()._replace(residuals=np.pad(np.asarray(signs, float), (3, 53 - len(signs))))


def test_runs_small_case():
    result = checks.runs(
        signs_fit(np.repeat([1, -1, 1, -1, 1], [3, 4, 2, 5, 2])), alternative="less"
    )
    assert (result.statistic, result.positive, result.negative, result.mean) == (5, 7, 9, 8.875)
    assert round(float(result.pvalue), 3) == 0.035
    close(result.normal_pvalue, stats.norm.cdf(5.5, 8.875, np.sqrt(126 * 110 / (256 * 15))))


@pytest.mark.parametrize("n1, n2", [(1, 1), (1, 5), (4, 4), (3, 6)])
def test_runs_against_every_arrangement(n1, n2):
    places = itertools.combinations(range(n1 + n2), n1)
    signs = np.array([np.where(np.isin(range(n1 + n2), chosen), 1, -1) for chosen in places])
    counts = 1 + np.sum(np.diff(signs) != 0, axis=1)
    for count, row in zip(*np.unique(counts, return_index=True), strict=True):
        less, greater = np.mean(counts <= count), np.mean(counts >= count)
        close(checks.runs(signs_fit(signs[row]), alternative="less").pvalue, less)
        close(checks.runs(signs_fit(signs[row])).pvalue, min(1, 2 * less, 2 * greater))


def chance_negative(weights):
    """P(sum(weights * z**2) < 0) by Imhof's integral, with digits to spare for far tails."""
    with mpmath.workdps(32):
        terms = [mpmath.mpf(float(w)) for w in weights]

        def integrand(u):
            logs = sum(mpmath.log(1 + 1j * w * u) for w in terms)
            return mpmath.exp(-logs / 2).imag / u

        area = mpmath.quad(integrand, [0, 1, 4, 16, mpmath.inf], method="gauss-legendre")
        return float(0.5 + area / mpmath.pi)


def differences(n):
    steps = np.diff(np.eye(n), axis=0)
    return steps.T @ steps


@pytest.mark.slow
@pytest.mark.parametrize("n, rho", [(11, 0.5), (12, -0.5), (20, 0.9), (56, 0.995)])
def test_durbin_watson_against_eigenvalues_in_small_samples_and_far_tails(n, rho):
    rng = np.random.default_rng(n)
    design = np.cumsum(rng.normal(size=(56, 8)), axis=0) if n < 56 else X
    y = linalg.toeplitz(rho ** np.arange(56), np.zeros(56)) @ rng.normal(size=56)
    result = checks.durbin_watson(fit(design, y, first(n)))
    space = linalg.null_space(np.column_stack([np.ones(n), design[:n]]).T)
    spectrum = np.linalg.eigvalsh(space.T @ differences(n) @ space)
    close(result.pvalue, chance_negative(spectrum - float(result.statistic)), 1e-6)


@pytest.mark.slow
def test_durbin_watson_with_many_columns():
    rng = np.random.default_rng(0)
    design, y, w = rng.normal(size=(90, 14)), rng.normal(size=90), np.arange(90) % 9 != 4
    result = checks.durbin_watson(jaxreg.ols(design, y, weights=w))
    space = linalg.null_space(np.column_stack([np.ones(80), design[w]]).T)
    spectrum = np.linalg.eigvalsh(space.T @ differences(80) @ space)
    close(result.pvalue, chance_negative(spectrum - float(result.statistic)), 1e-6)


def test_durbin_watson_bounds():
    # Five regressors and 50 rows; the bounds are the critical values of the extreme designs.
    result = checks.durbin_watson(fit(X * (np.arange(8) < 5), weights=first(50)))
    low, high = np.asarray(result.bounds())
    np.testing.assert_allclose([low, high], [1.335, 1.771], atol=6e-4)
    spectrum = np.linalg.eigvalsh(differences(50))
    close(chance_negative(spectrum[6:] - high), 0.05, 1e-6)
    rough = result._replace(exact=False).bounds()
    np.testing.assert_allclose(rough, [low, high], atol=0.01)


@pytest.mark.slow
def test_exact_tests_hold_their_size():
    replicates = 1200
    design = np.repeat(np.random.default_rng(0).normal(size=(6, 1)), 2, axis=0)

    def pvalues(y):
        model = jaxreg.ols(design, y)
        tests = checks.durbin_watson, checks.goldfeld_quandt, checks.lack_of_fit, checks.reset
        return [test(model).pvalue for test in tests]

    samples = np.random.default_rng(1).normal(size=(replicates, 12))
    for values in np.asarray(jax.jit(jax.vmap(pvalues))(samples)):
        assert abs(np.mean(values < 0.05) - 0.05) < 3 * np.sqrt(0.05 * 0.95 / replicates)
        assert stats.kstest(values, "uniform").pvalue > 0.001


def test_normal_scores():
    n, i = 40, np.arange(1, 41)
    close(checks.normal_scores(n), stats.norm.ppf((i - 3 / 8) / (n + 1 / 4)))
    close(checks.normal_scores(n, "tukey"), stats.norm.ppf((i - 1 / 3) / (n + 1 / 3)))
    close(checks.normal_scores(n, "half"), stats.norm.ppf((i + n - 1 / 8) / (2 * n + 1 / 2)))
    z = np.linspace(-9, 9, 2001)[:, None]
    density = stats.beta.pdf(stats.norm.cdf(z), i, n + 1 - i) * stats.norm.pdf(z)
    close(checks.normal_scores(n, "exact"), integrate.trapezoid(z * density, z, axis=0))


def test_collinearity():
    close(checks.vif(fit(weights=W)).factors, R["vif"])
    design = np.sqrt(W)[:, None] * np.column_stack([np.ones(56), X])
    _, values, vt = np.linalg.svd(design / np.linalg.norm(design, axis=0))
    parts = (vt / values[:, None]) ** 2
    result = checks.condition_indices(fit(weights=W))
    close(result.indices, values[0] / values)
    close(result.proportions, parts / parts.sum(axis=0), 1e-7)


def test_an_aliased_column_gives_the_reduced_models_results():
    doubled, zeroed = X.copy(), X.copy()
    doubled[:, 7], zeroed[:, 7] = 2 * AREA + 1, 0
    for test in (checks.white, checks.durbin_watson, checks.reset, checks.breusch_pagan):
        close(test(fit(doubled)).pvalue, test(fit(zeroed)).pvalue)
    close(checks.vif(fit(doubled)).factors, [*np.diag(np.linalg.inv(np.corrcoef(X.T[:7]))), np.nan])
    design = np.column_stack([np.ones(56), X[:, :7]])
    values = linalg.svdvals(design / np.linalg.norm(design, axis=0))
    close(checks.condition_indices(fit(doubled)).indices, [*(values[0] / values), np.nan])


TESTS = [
    checks.breusch_pagan,
    checks.white,
    checks.durbin_watson,
    checks.reset,
    checks.anscombe,
    checks.runs,
    checks.shapiro_wilk,
    checks.jarque_bera,
    lambda model: checks.bartlett(model, HEATING),
    lambda model: checks.goldfeld_quandt(model, FLOOR),
    lambda model: checks.breusch_godfrey(model, 3),
]


@pytest.mark.parametrize("test", TESTS)
def test_units_do_not_matter_and_an_exact_fit_gives_nan(test):
    for size in (1e-8, 1e8):
        close(test(fit(X / size, size * (Y + 1000))).pvalue, test(fit()).pvalue, 1e-7)
    exact = test(fit(y=AREA / 3))
    assert np.isnan(exact.pvalue) and np.isnan(exact.statistic)
    assert exact.status == Status.EXACT_FIT


@pytest.mark.parametrize(
    "call, reason",
    [
        (lambda: checks.runs(signs_fit([1, 1, 1])), "3 are positive and 0 negative"),
        (lambda: checks.lack_of_fit(fit(X + np.arange(56)[:, None] ** 2)), "repeated rows"),
        (lambda: checks.white(fit(weights=first(20))), "more rows than"),
        (lambda: checks.goldfeld_quandt(fit(), FLOOR, 50), "drop fewer"),
        (lambda: checks.bartlett(fit(), np.arange(56) == 0), "at least two different"),
        (lambda: checks.reset(fit(X * np.isin(range(8), [3, 4, 5]))), "already hold"),
        (lambda: checks.anscombe(fit(0 * X)), "fitted values that vary"),
    ],
)
def test_undefined_tests_say_why(call, reason):
    with pytest.warns(FitWarning, match=reason):
        result = call()
    assert result.status & Status.DEGENERATE and np.isnan(result.pvalue)


def test_orderings_of_any_kind():
    def statistic(order_by, model=None):
        return checks.goldfeld_quandt(model or fit(), order_by).statistic

    days = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(FLOOR, unit="D")
    stamps = jax.numpy.asarray(FLOOR, int) + 2**60
    levels = pd.Categorical(
        [f"f{9 - x}" for x in FLOOR], [f"f{9 - x}" for x in np.unique(FLOOR)], True
    )
    for order_by in (pd.Series(days), days.date, stamps, pd.Series(levels), list(FLOOR)):
        assert statistic(order_by) == statistic(FLOOR)
    assert statistic("floor", fit(pd.DataFrame(X, columns=RENT.names))) == statistic(FLOOR)
    assert statistic("fitted") == statistic(np.asarray(fit().fitted))


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: checks.runs(fit(), order_by="time"), ValueError, "one of 'fitted'; got 'time'"),
        (lambda: checks.runs(fit(), order_by=HEATING), ValueError, "holds text"),
        (lambda: checks.runs(fit(), order_by=AREA[1:]), ValueError, "each of the 56 rows"),
        (lambda: checks.bartlett(fit(), [None, *HEATING[1:]]), ValueError, "NaN in row 0"),
        (lambda: checks.runs(fit(), alternative="two.sided"), ValueError, "'two-sided'"),
        (lambda: checks.durbin_watson(Y), TypeError, "result of jaxreg.ols"),
        (lambda: checks.white(Y), TypeError, "no design matrix"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_recursive_residuals_of_a_trend_are_right_or_missing():
    t, y = np.linspace(-1, 1, 1000), np.random.default_rng(0).normal(size=1000)
    powers, expected = t[:, None] ** [1, 2, 3, 4], np.full(400, np.nan)
    for i in range(5, 400):
        basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, i + 1), 4)
        c = basis[-1] @ np.linalg.pinv(basis[:-1])
        expected[i] = (y[i] - c @ y[:i]) / np.sqrt(1 + c @ c)
    found = checks.recursive_residuals(jaxreg.ols(powers, y))[:400]
    np.testing.assert_allclose(found, expected, atol=1e-3)
    with pytest.warns(FitWarning, match="too nearly dependent"):
        found = checks.recursive_residuals(jaxreg.ols(np.float32(powers), np.float32(y)))[:400]
    assert np.nanmax(np.abs(found - expected)) < 0.02


def test_box_cox_says_when_its_transform_loses_the_response():
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 5, 56)
    y = (x + 1 + 0.15 * rng.normal(size=56)) ** (-1 / 1.5)
    with pytest.warns(FitWarning, match="divide y by a typical value"):
        large = checks.box_cox(jaxreg.ols(x, 1e12 * y))
    np.testing.assert_allclose(large.power, checks.box_cox(jaxreg.ols(x, y)).power, 1e-6)


def test_anscombe_flags_a_curvature_that_the_model_already_holds():
    fit = jaxreg.ols(np.arange(56) % 2, np.random.default_rng(0).normal(size=56))
    with pytest.warns(FitWarning, match="t12_pvalue is NaN"):
        check = checks.anscombe(fit)
    np.testing.assert_allclose(check.pvalue, checks.breusch_pagan(fit).pvalue, 1e-9)
