import jax
import numpy as np
import pytest

from jaxreg._numerics import mad, median, order_statistic


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("ties", [False, True])
def test_matches_sorting(dtype, ties):
    rng = np.random.default_rng(0)
    x = (rng.standard_cauchy((31, 40)) * 10.0 ** rng.integers(-20, 20, 40)).astype(dtype)
    x = np.sign(x) * rng.integers(0, 3, x.shape).astype(dtype) if ties else x
    select, middle, spread = jax.jit(order_statistic), jax.jit(median), jax.jit(mad)
    for size in (1, 2, 20, 31):
        mask = rng.permutation(31) < size
        for k in {1, (size + 1) // 2, size}:
            np.testing.assert_array_equal(select(x, k, mask), np.sort(x[mask], axis=0)[k - 1])
        center = np.median(x[mask], axis=0)
        np.testing.assert_array_equal(middle(x, mask), center)
        np.testing.assert_array_equal(spread(x, mask), np.median(abs(x[mask] - center), axis=0))


def test_median_derivative_falls_on_the_middle_values():
    np.testing.assert_array_equal(jax.grad(median)(np.array([4.0, 1, 9, 2])), [0.5, 0, 0, 0.5])
