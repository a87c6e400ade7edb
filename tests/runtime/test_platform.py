"""Code that is tuned for the CPU compiles at awkward sizes, and equals the accelerator's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg._numerics import order_statistic
from jaxreg._numerics.lanes import in_chunks
from jaxreg._numerics.sums import total
from jaxreg._runtime.platform import on_cpu
from jaxreg.linalg._small import inverse_factor, invert_positive, solve_positive
from jaxreg.robust.breakdown import _search
from jaxreg.robust.breakdown._cuts import rough_cut
from tests.accelerator import as_accelerator

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_kernels_compile_at_sizes_that_xla_would_hand_to_a_library(dtype):
    x = RNG.normal(size=(400, 600)).astype(dtype)
    half = RNG.normal(size=(3000, 5, 9)).astype(dtype)
    a = half @ half.mT

    def kernels(x, a):
        stacked = a.reshape(2, 1500, 5, 5).transpose(0, 2, 3, 1)
        return (
            order_statistic(x, 7),
            order_statistic(x.ravel(), 7),
            jax.vmap(order_statistic, (0, None))(x[:0], 7),
            rough_cut(x, jnp.ones(400, bool), jnp.int32(7))[1].sum(0),
            _search.best(x.ravel(), jnp.ones(x.size, bool), 3),
            jax.vmap(inverse_factor)(a),
            jax.vmap(lambda a: solve_positive(a, a[0])[0])(stacked),
            jax.vmap(invert_positive)(a)[0],
        )

    columns, whole, none, kept, best, factor, solved, inverse = jax.jit(kernels)(x, a)
    np.testing.assert_array_equal(columns, np.sort(x, axis=0)[6])
    assert whole == np.sort(x, axis=None)[6] and none.shape == (0,)
    np.testing.assert_allclose(kept, 7, 1e-5)
    np.testing.assert_array_equal(best, np.argsort(x, axis=None)[:3])
    for product in (factor @ a @ factor.mT, inverse @ a):
        assert np.abs(product - np.eye(5)).max() < 1e4 * np.finfo(dtype).eps
    assert np.abs(solved - np.eye(5)[0][:, None]).max() < 1e4 * np.finfo(dtype).eps


@pytest.mark.parametrize("rows", [1, 3, 13, 14, 100, 200])
def test_written_out_sums(rows):
    x = RNG.normal(size=(rows, 3, 9))
    np.testing.assert_allclose(total(x), x.sum(0), 0, 1e-13)


def test_the_accelerator_paths_equal_the_cpu_paths():
    X = RNG.normal(size=(8, 30, 3))
    y = X.sum(2) + RNG.standard_t(3, size=(8, 30))

    def fits(X, y):
        unit = np.eye(4)
        cone = jnp.pad(X, ((0, 0), (0, 1))), y, unit[3], 0.0
        return (
            jaxreg.huber(X, y).coef,
            jaxreg.lasso(X, y, 0.1).coef,
            jaxreg.smooth(X[:, 0], y, jaxreg.SmoothingSpline(1.0)).fitted,
            jaxreg.solvers.cone_program(unit[3], [cone]).x,
        )

    def compute():
        lowered = jax.jit(jax.vmap(fits)).lower(X, y)
        return "optimization_barrier" in lowered.as_text(), lowered.compile()(X, y)

    marked, tuned = compute()
    with as_accelerator():
        still_marked, plain = compute()
    assert marked and not still_marked
    for ours, theirs in zip(tuned, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, 0, 1e-8)


@pytest.mark.parametrize("size", [1, 8, 9, 23, 24])
def test_chunks_equal_the_whole_batch(size):
    x, shared = RNG.normal(size=(2, size, 3)), RNG.normal(size=3)
    chunked = jax.vmap(in_chunks(lambda a, b: {"sum": a @ b, "same": a}, 4), (0, None))
    out = jax.vmap(chunked, (0, None))(x, shared)
    np.testing.assert_allclose(out["sum"], x @ shared)
    np.testing.assert_array_equal(out["same"], x)


def test_the_route_follows_the_default_device():
    with as_accelerator():
        assert not on_cpu()
        for device in ("cpu", jax.devices("cpu")[0]):
            with jax.default_device(device):
                assert on_cpu()
