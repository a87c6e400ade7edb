import json
import pathlib

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import FitWarning, losses

R = json.loads((pathlib.Path(__file__).parents[2] / "reference" / "m.json").read_text())
X, Y = jaxreg.datasets.stackloss()
W = np.array(R["weights"])
ROWS = [0, 2, 3, 20]
# The data as printed in B. Bilgiç Uçak, MSc thesis, Dicle University, 2016.
THESIS = X + 9 * np.outer(np.arange(21) == 9, [0, 0, 1])
TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def joined(fit):
    return np.r_[fit.coef, fit.shift]


def test_t_tests_match_lm_with_indicators():
    fit = jaxreg.mean_shift(X, Y, [20, 0, 3, 2], weights=W)
    table = [
        joined(fit),
        np.r_[fit.stderr, fit.shift_stderr],
        np.r_[fit.tvalues, fit.shift_tvalues],
        np.r_[fit.pvalues, fit.shift_pvalues],
    ]
    assert_allclose(np.transpose(table), R["shifted"]["table"], rtol=1e-8)
    assert_allclose(fit.scale, R["shifted"]["scale"])
    assert_allclose(np.asarray(fit.fitted)[ROWS], Y[ROWS])


def test_published_shifts():
    fit = jaxreg.mean_shift(THESIS, Y, np.isin(np.arange(21), ROWS))
    assert_allclose(
        joined(fit), [-38.319, 0.8, 0.554, -0.055, 6.239, 6.405, 8.199, -8.766], atol=6e-4
    )
    fit = jaxreg.mean_shift(THESIS, Y, ROWS, max_l2_norm=39.811, penalize_intercept=True)
    published = [-36.8679, 0.8028, 0.5452, -0.0715, 6.2811, 6.4581, 8.2228, -8.7159]
    assert_allclose(joined(fit), published, atol=0.025)


def test_a_suspect_row_of_zero_weight_has_no_shift():
    fit = jaxreg.mean_shift(X, np.r_[np.nan, Y[1:]], ROWS, weights=np.arange(21) > 0)
    assert fit.shift[0] == 0 and np.isnan(fit.shift_stderr[0])
    assert_allclose(fit.coef, jaxreg.mean_shift(X, Y, ROWS).coef)


def test_robust_fit_with_free_shifts_is_the_fit_without_those_rows():
    fit, kept = jaxreg.mean_shift(X, Y, [20], loss="huber"), np.array(R["deleted"][20])
    assert_allclose([*fit.coef, fit.scale], kept, rtol=1e-9)
    assert_allclose(fit.shift, Y[20] - kept[0] - X[20] @ kept[1:4], rtol=1e-9)


@pytest.mark.parametrize(
    "l1, l2, max_l1, max_l2",
    [
        (0, 0, 1e3, 1e3),
        (0, 0.1, 1e3, 1e3),
        (0.8, 0, 1e3, 1e3),
        (0, 0, 1e3, 25),
        (0, 0, 40, 1e3),
        (0, 0, 0.2, 1e3),
        (0, 0, 45, 22),
        (0.1, 0.01, 20, 9),
    ],
)
def test_huber_with_penalties_and_bounds_matches_clarabel(l1, l2, max_l1, max_l2):
    options = {"loss": losses.Huber(1.5), "weights": W, "penalize_intercept": True}
    fit = jaxreg.mean_shift(
        X, Y, ROWS, l1=l1, l2=l2, max_l1_norm=max_l1, max_l2_norm=max_l2, **options
    )
    b, Z = cp.Variable(8), np.c_[np.ones(21), X, np.eye(21)[:, ROWS]]
    misfit = cp.sum(cp.huber(cp.multiply(np.sqrt(W), Y - Z @ b), 1.5 * float(fit.scale))) / 2
    bounds = [cp.norm1(b) <= max_l1, cp.norm2(b) <= max_l2]
    cp.Problem(cp.Minimize(misfit + l1 * cp.norm1(b) + l2 * cp.sum_squares(b) / 2), bounds).solve(
        **TIGHT
    )
    assert_allclose(joined(fit), b.value, atol=1e-6 * np.abs(b.value).max())
    assert list(joined(fit) == 0) == list(np.abs(b.value) < 1e-7)
    expected = l1 + bounds[0].dual_value, l2 + bounds[1].dual_value / max_l2
    assert_allclose([fit.l1, fit.l2], expected, rtol=1e-4, atol=1e-8)
    others = np.delete(np.sqrt(W) * fit.residuals, np.array(ROWS))
    assert_allclose(fit.scale, np.median(np.abs(others)) / 0.6744897501960817)


@pytest.mark.parametrize("term", [{"l1": 3.0}, {"max_l1_norm": 15.0}])
def test_a_shift_on_every_row_matches_clarabel(term):
    fit = jaxreg.mean_shift(X, Y, "all", weights=W, **term)
    b, shift = cp.Variable(4), cp.Variable(21)
    misfit, size = W @ (Y - b[0] - X @ b[1:] - shift) ** 2 / 2, np.sqrt(W) @ cp.abs(shift)
    bound = size <= term.get("max_l1_norm", 1e3)
    cp.Problem(cp.Minimize(misfit + term.get("l1", 0) * size), [bound]).solve(**TIGHT)
    assert_allclose(joined(fit), np.r_[b.value, shift.value], atol=1e-6)
    assert list(np.asarray(fit.shift) == 0) == list(np.abs(shift.value) < 1e-6)
    assert_allclose(fit.l1, term.get("l1", bound.dual_value), rtol=1e-6)


def test_stepwise_search_takes_the_published_rows():
    fit = jaxreg.stepwise_mean_shift(THESIS, Y)
    assert list(fit.rows) == [20, 3, 2, 0, -1] and list(np.flatnonzero(fit.outliers)) == ROWS
    assert_allclose(fit.shift, [-8.766, 8.199, 6.405, 6.239, np.nan], atol=6e-4)
    left = list(range(21))
    for row, t, p in zip(fit.candidates, fit.step_tvalues, fit.step_pvalues, strict=True):
        table = sm.OLS(Y[left], sm.add_constant(THESIS[left])).fit().outlier_test()
        worst = np.argmax(np.abs(table[:, 0]))
        assert left.pop(worst) == row
        assert_allclose([t, p], table[worst, [0, 2]], rtol=1e-8)


def test_stepwise_search_at_its_limits():
    assert jaxreg.stepwise_mean_shift(X, Y, level=1e-3).count == 0
    with pytest.warns(FitWarning, match="EXACT_FIT"):
        fit = jaxreg.stepwise_mean_shift(X, X @ [1, 0.3, 0.1] + 1e9 * np.eye(21)[4] + np.eye(21)[9])
    assert list(fit.candidates) == [4, 9, -1, -1, -1] and fit.count == 2
    with pytest.warns(FitWarning, match="raise max_steps"):
        jaxreg.stepwise_mean_shift(X, Y + np.r_[np.zeros(14), 10.0 ** np.arange(2, 9)])


@pytest.mark.parametrize(
    "rows, options, message",
    [
        ([21], {}, "run from 0 to 20"),
        ([-1], {}, "run from 0 to 20"),
        ([3, 3], {}, "3 twice"),
        ([0.5], {}, "rows must be row numbers"),
        ("some", {}, "rows must be one of"),
        ("all", {"l2": 1.0}, "one of l1 and max_l1_norm"),
        ([0], {"max_l1_norm": 0.0}, "max_l1_norm must be finite and above 0"),
        ([0], {"loss": "absolute", "max_l2_norm": 1.0}, "no bounds"),
    ],
)
def test_bad_input_is_named(rows, options, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.mean_shift(X, Y, rows, **options)
