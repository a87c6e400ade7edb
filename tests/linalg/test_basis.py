import jax
import numpy as np
import pytest

from jaxreg.linalg._basis import orthonormalize


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("k", [4, 20])
def test_the_basis_is_as_good_on_either_side_of_the_quick_route(dtype, k):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    closeness = np.geomspace(1, eps**0.45, 40)[:, None, None]
    X = (rng.normal(size=(40, 200, 1)) + closeness * rng.normal(size=(40, 200, k))).astype(dtype)
    w = rng.uniform(0.5, 2, 200).astype(dtype)
    basis = jax.jit(jax.vmap(lambda X: orthonormalize(X, w, False)))(X)
    u = np.asarray(basis.u, float)
    assert not basis.aliased.any()
    assert np.abs(u.mT @ (w[:, None] * u) - np.eye(k)).max() < 20 * eps
    exact = np.linalg.qr(np.sqrt(w.astype(float))[:, None] * X)[0]
    error = np.abs(w * np.sum(u * u, axis=2) - np.sum(exact * exact, axis=2))
    assert np.all(error < 4 * eps / closeness[:, 0])
