"""A mean that the design cannot determine is NaN."""

import jax
import numpy as np
import pytest

import jaxreg

pytestmark = pytest.mark.filterwarnings("ignore:.*RANK_DEFICIENT:jaxreg.FitWarning")
RNG = np.random.default_rng(0)
A, B = np.tile([[0, 1, 0], [0, 0, 1]], 8).astype(float)
# The cell with both factors has no data, so its interaction column is 0.
X, Y, AT = np.column_stack([A, B, A * B]), RNG.normal(size=24), RNG.uniform(size=24)
NEW = np.array([[1.0, 0, 0], [1, 1, 1]])
PREDICTIONS = {
    "ols": lambda: jaxreg.ols(X, Y).predict(NEW),
    "interval": lambda: jaxreg.ols(X, Y).predict_interval(NEW)[:, 0],
    "huber": lambda: jaxreg.huber(X, Y).predict(NEW),
    "sur": lambda: jaxreg.sur([X, AT], np.column_stack([Y, Y**2])).predict([NEW, AT[:2]])[:, 0],
    "partial_linear": lambda: jaxreg.partial_linear(X, AT, Y, jaxreg.SmoothingSpline(1.0)).band(
        AT[:2], Z=NEW
    )[:, 1],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PREDICTIONS)
def test_an_empty_cell(name):
    with pytest.warns(jaxreg.FitWarning, match=r"cannot determine the mean at new rows \[1\]"):
        np.testing.assert_array_equal(np.isnan(PREDICTIONS[name]()), [False, True])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rows_that_keep_a_dependence_are_predicted_in_any_units(dtype):
    def design(a, b):
        return np.column_stack([a + 2000, 1e6 * b, 3 * a - b]).astype(dtype)

    old, new = design(*RNG.integers(-9, 9, (2, 24))), design(*RNG.integers(-50, 50, (2, 5)))
    new[4, 2] += 1
    fits = jax.vmap(lambda y: jaxreg.ols(old, y))(np.stack([Y, -Y]).astype(dtype))
    means = jax.jit(lambda fits: fits.predict(new))(fits)
    np.testing.assert_array_equal(np.isnan(means), [np.arange(5) == 4] * 2)
