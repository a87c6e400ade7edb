"""Adding and removing blocks of rows or columns."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg

pytestmark = pytest.mark.slow


def test_block_updates_equal_new_factorisations():
    ours, A = jaxreg.linalg, np.random.default_rng(0).normal(size=(9, 5))

    def same(found, expected):
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-13), found, expected)

    same(ours.qr_add_columns(*ours.householder_qr(A[:, :3]), A[:, 3:]), ours.householder_qr(A))
    same(
        ours.qr_remove_columns(*ours.householder_qr(A), [0, 3]),
        ours.householder_qr(A[:, [1, 2, 4]]),
    )
    same(ours.rq_add_rows(*ours.rq(A.T[2:]), A.T[:2]), ours.rq(A.T))
    same(ours.rq_remove_rows(*ours.rq(A.T), [0, 3]), ours.rq(A.T[[1, 2, 4]]))
    same(ours.rq_add_columns(ours.rq(A.T[:, :6])[0], A.T[:, 6:]), ours.rq(A.T)[0])
    same(ours.rq_remove_columns(ours.rq(A.T)[0], A.T[:, 6:]), ours.rq(A.T[:, :6])[0])
