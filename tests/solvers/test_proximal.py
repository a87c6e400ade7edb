import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import nnls
from sklearn.linear_model import Lasso

from jaxreg import FitWarning, Status
from jaxreg.solvers import proximal_gradient

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 6)) + 2 * RNG.normal(size=(30, 1))
Y = X @ np.array([2, -1, 0, 0, 0.5, 0]) + RNG.normal(size=30)


def squares(b, params):
    return jnp.mean((params[1] - params[0] @ b) ** 2) / 2


def shrink(v, step, params):
    return v - jnp.clip(v, -step * params[2], step * params[2])


def solve(X, y, penalty, **options):
    return proximal_gradient(squares, shrink, np.zeros(6), (X, y, penalty), **options)


@pytest.mark.parametrize("unit", [1.0, 1e-8, 1e8])
def test_lasso_in_any_units(unit):
    expected = Lasso(0.2, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(X, Y).coef_
    solution = solve(X * unit, Y, 0.2 * unit)
    np.testing.assert_allclose(solution.x * unit, expected, atol=1e-8)
    np.testing.assert_array_equal(solution.x == 0, expected == 0)
    assert solution.iterations < 500  # Without momentum or restarts it takes several times more.


def test_constraint_on_a_pytree():
    solution = proximal_gradient(
        lambda b, _: squares(jnp.append(b["head"], b["tail"]), (X, Y)),
        lambda v, step, _: jax.tree.map(jax.nn.relu, v),
        {"head": np.zeros(5), "tail": 0.0},
    )
    np.testing.assert_allclose(np.append(*solution.x.values()), nnls(X, Y)[0], atol=1e-8)


def test_derivative_matches_differences():
    def total(penalty):
        return jnp.sum(solve(X, Y, penalty).x ** 2)

    slope = (total(0.2 + 1e-4) - total(0.2 - 1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.grad(total))(0.2), slope, rtol=1e-5)


def test_failures_are_reported():
    with pytest.warns(FitWarning, match="NOT_CONVERGED"):
        solve(X, Y, 0.2, max_iter=3)
    both = jax.vmap(lambda y: solve(X, y, 0.2))(np.stack([Y, Y * np.nan]))
    assert both.status.tolist() == [0, Status.INVALID_INPUT]
    assert both.iterations[1] == 0 and np.isnan(both.x[1]).all()
