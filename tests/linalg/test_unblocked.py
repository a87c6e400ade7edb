"""The products and factorisations that a TPU is given, against NumPy and SciPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_triangular

import jaxreg
from jaxreg._runtime.jaxprs import walk
from jaxreg._runtime.tpu import elementwise_on_tpu
from jaxreg.linalg import _lapack as lapack
from tests.accelerator import as_accelerator


@pytest.fixture(autouse=True)
def tpu():
    with as_accelerator("tpu"):
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((9, 1), float), ((9, 5), np.float32), ((4, 9), float), ((40, 32), float)],
)
def test_svd_and_qr_of_graded_tied_and_singular_matrices(shape, dtype):
    A = np.random.default_rng(0).normal(size=(8, *shape))
    A[1] *= np.geomspace(1, 1e-10, shape[1])
    A[2], A[3], A[4], A[5] = 0, 1, 1e15 * A[4], 1e-25 * A[5]
    A[6] = np.linalg.svd(A[6], full_matrices=False)[0] @ np.eye(min(shape), shape[1])
    A[7, :, -1] = A[7, :, 0]
    A, tolerance = A.astype(dtype), 100 * np.finfo(dtype).eps
    found = jax.jit(jax.vmap(lambda a: (*lapack.svd(a), *lapack.qr(a))))(A)
    for a, u, s, vt, q, r in zip(*(np.asarray(x, float) for x in (A, *found)), strict=True):
        np.testing.assert_allclose(s, np.linalg.svd(a)[1], 0, tolerance * s[0])
        for product in (u * s @ vt, q @ np.triu(r)):
            assert np.all(np.abs(product - a) <= tolerance * np.linalg.norm(a, axis=0))
        for columns in (u[:, s > 0], vt[s > 0].T, q):
            np.testing.assert_allclose(columns.T @ columns, np.eye(columns.shape[1]), 0, tolerance)
    assert np.isnan(jax.jit(lapack.svd)(np.nan * A[0])[1]).all()


def test_substitution_reads_one_triangle():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(4, 4)), rng.normal(size=(4, 3))
    for lower, transpose, unit in itertools.product([False, True], repeat=3):
        used = (np.tril if lower else np.triu)(np.ones((4, 4)), (-1 if lower else 1) * unit)
        found = lapack.substitute(np.where(used, a, np.nan), b, lower, transpose, unit)
        np.testing.assert_allclose(found, solve_triangular(a, b, int(transpose), lower, unit))


def matrix_products(fn, *args):
    dots = (e for e in walk(jax.make_jaxpr(fn)(*args).jaxpr) if e.primitive.name == "dot_general")
    return [dot for dot in dots if min(atom.aval.ndim for atom in dot.invars) > 1]


@pytest.mark.parametrize("axes", ["ij,jk->ik", "ji,kj->ki", "ibj,kjb->bik", "aijb,jbkc->aikc"])
def test_thin_products_are_written_out_inside_loops_and_branches(axes):
    rng, sizes = np.random.default_rng(0), dict(zip("abcijk", [2, 3, 2, 4, 50, 5], strict=True))
    a, b = (rng.normal(size=[sizes[i] for i in x]) for x in axes.split("->")[0].split(","))

    @elementwise_on_tpu
    def product(a, b):
        branches = [lambda a: jnp.einsum(axes, a, b), lambda a: -jnp.einsum(axes, a, b)]
        return jax.lax.map(lambda i: jax.lax.switch(i, branches, a), jnp.arange(2))[0]

    assert not matrix_products(product, a, b)
    np.testing.assert_allclose(jax.jit(product)(a, b), np.einsum(axes, a, b), 0, 1e-12)


def test_only_thin_products_are_written_out_and_in_every_kernel():
    assert matrix_products(elementwise_on_tpu(lambda a: a @ a.T), np.ones((20, 50)))
    assert not matrix_products(jaxreg.ols, np.ones((50, 3)), np.ones(50))
