"""The choice of a penalty or of Huber's constant, against cvxpy and brute force."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from tests.contract.case import regression

pytestmark = pytest.mark.slow

X, Y = regression(np.random.default_rng(0))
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
