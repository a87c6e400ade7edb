import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jaxreg import Status, linalg
from jaxreg._numerics.branching import only_if

RNG = np.random.default_rng(0)
TALL, OTHER = RNG.normal(size=(2, 7, 4))
SQUARE = RNG.normal(size=(7, 7))


def assert_orthonormal(Q):
    assert_allclose(np.transpose(Q) @ np.asarray(Q), np.eye(Q.shape[1]), atol=1e-14)


def positive_r(A):
    R = scipy.linalg.qr(A, mode="economic")[1]
    return R * np.sign(np.diag(R))[:, None]


@pytest.mark.parametrize("qr", [linalg.householder_qr, linalg.givens_qr])
@pytest.mark.parametrize("A", [TALL, TALL.T, TALL[:1]], ids=["tall", "wide", "row"])
def test_qr_matches_scipy(qr, A):
    Q, R = qr(A, mode="complete")
    assert Q.shape == (len(A), len(A))
    assert_orthonormal(Q)
    assert_allclose(np.asarray(Q) @ np.asarray(R), A, atol=1e-14)
    assert_allclose(np.asarray(R)[: min(A.shape)], positive_r(A), atol=1e-14)


@pytest.mark.parametrize("qr", [linalg.householder_qr, linalg.givens_qr])
def test_qr_of_degenerate_and_extreme_matrices(qr):
    dependent = TALL[:, [0, 1, 0, 2]] * [1, 0, 1, 1]
    for A in (dependent, np.eye(7, 4), -np.eye(7, 4), 0 * TALL, 1e200 * TALL, 1e-200 * TALL):
        Q, R = map(np.asarray, qr(A, mode="complete"))
        assert_orthonormal(Q)
        assert_allclose(Q @ R, A, atol=1e-14 * np.abs(A).max())
        assert not np.tril(R, -1).any()
    assert_allclose(qr(TALL, mode="r"), positive_r(TALL), atol=1e-14)


def test_givens_derivative_sees_entries_that_need_no_rotation():
    A = np.triu(TALL)
    ours = jax.jit(lambda A: jax.jvp(linalg.givens_qr, (A,), (OTHER,))[1][0])(A)
    up, down = ((A + h * OTHER) @ np.linalg.inv(positive_r(A + h * OTHER)) for h in (1e-7, -1e-7))
    assert_allclose(ours, (up - down) / 2e-7, rtol=1e-5, atol=1e-6)


def test_reflector_and_rotation():
    for x in (TALL[:, 0], 1e200 * TALL[:, 1]):
        v, tau, beta = map(np.asarray, linalg.householder(x))
        lapack = scipy.linalg.lapack.dlarfg(7, x[0], x[1:])
        assert_allclose([beta, *v, tau], [lapack[0], 1, *lapack[1], lapack[2]], rtol=1e-14)
    assert linalg.householder(np.zeros(7))[1] == 0
    c, s, r = linalg.givens([-3e200, 0, 0], [4e200, 0, -2e-200])
    assert_allclose([c, s, r], [[-0.6, 1, 0], [0.8, 0, -1], [5e200, 0, 2e-200]], rtol=1e-15)


@pytest.mark.parametrize("A", [TALL, TALL.T], ids=["tall", "wide"])
def test_rq_and_ql_match_scipy(A):
    expected = np.abs(scipy.linalg.rq(A, mode="economic")[0])
    R, Q = map(np.asarray, linalg.rq(A))
    assert_allclose(np.abs(R), expected, atol=1e-14)
    assert_allclose(R @ Q, A, atol=1e-14)
    Q, L = map(np.asarray, linalg.ql(A.T))
    assert_allclose(np.abs(L), expected.T, atol=1e-14)
    assert_allclose(Q @ L, A.T, atol=1e-14)


def test_generalized_qr_is_the_qr_of_the_quotient():
    for B in (OTHER @ OTHER.T, SQUARE):
        Q, R, T, Z = map(np.asarray, linalg.generalized_qr(TALL, B))
        assert_orthonormal(Q)
        assert_orthonormal(Z)
        assert_allclose(Q @ R, TALL, atol=1e-14)
        assert_allclose(Q @ T @ Z, B, atol=1e-13)
        assert not np.tril(T, -1).any()
    quotient = positive_r(np.linalg.solve(SQUARE, TALL))
    assert_allclose(np.linalg.solve(T, R)[:4], quotient, atol=1e-12)


def test_row_updates_match_a_fresh_factorisation():
    units = np.array([1e-170, 1, 1e170, 1])
    both = positive_r(np.vstack([TALL, OTHER]))
    grown = linalg.qr_add_rows(scipy.linalg.qr(TALL * units)[1][:4], OTHER * units)
    assert_allclose(np.asarray(grown) / units, both, atol=1e-14)
    assert_allclose(linalg.qr_remove_rows(both, OTHER), positive_r(TALL), atol=1e-13)
    R = np.zeros((4, 4))
    for row in TALL:
        R = linalg.qr_add_rows(R, row)
    assert_allclose(R, positive_r(TALL), atol=1e-13)
    with pytest.raises(ValueError, match="not positive definite"):
        linalg.qr_remove_rows(both, 3 * OTHER)


def test_added_rows_do_not_square_the_condition_number():
    A = np.vander(np.linspace(100, 101, 14), 4)
    with mpmath.workdps(60):
        exact = mpmath.cholesky(mpmath.matrix(A).T * mpmath.matrix(A)).T
    R = linalg.qr_add_rows(positive_r(A[:7]), A[7:])
    assert_allclose(np.diag(R), [float(exact[j, j]) for j in range(4)], rtol=1e-6)


def test_semidefinite_cholesky_finds_the_rank_in_any_units():
    units = np.array([1e-8, 1, 1e8, 0, 3, 1e4, 1])
    for F, rank in ((TALL, 4), (SQUARE, 7), (TALL * units[:, None], 4), (0 * TALL, 0)):
        A = F @ F.T
        result = linalg.semidefinite_cholesky(A)
        C, size = np.asarray(result.factor), np.sqrt(np.diag(A))
        assert result.rank == rank
        assert np.all(np.abs(C @ C.T - A) <= 1e-14 * np.outer(size, size))
        assert not np.triu(C[np.asarray(result.order)], 1).any() and not C[:, rank:].any()
    nearly = TALL @ TALL.T + 1e-9 * np.eye(7)
    assert linalg.semidefinite_cholesky(nearly).rank == 7
    assert linalg.semidefinite_cholesky(nearly, tol=1e-6).rank == 4


def test_semidefinite_cholesky_refuses_other_matrices():
    hollow = np.ones((7, 7)) - np.eye(7)
    for A in (SQUARE, SQUARE + SQUARE.T, -np.eye(7), hollow, 1e-20 * hollow):
        with pytest.raises(ValueError, match="positive semidefinite"):
            linalg.semidefinite_cholesky(A)
    result = jax.jit(linalg.semidefinite_cholesky)(hollow)
    assert result.status == Status.INVALID_INPUT and np.isnan(result.factor).all()


def test_ldl_is_stable_and_keeps_the_inertia():
    both = SQUARE + SQUARE.T
    hollow = both - np.diag(np.diag(both))
    for A in (both, hollow, 1e-200 * hollow, TALL @ TALL.T, np.eye(7)[::-1], 0 * both):
        L, D, order = map(np.asarray, linalg.ldl(A))
        size = np.abs(A).max()
        assert_allclose(L @ D @ L.T, A[order][:, order], atol=1e-14 * size)
        assert np.all(np.diag(L) == 1) and not np.triu(L, 1).any() and np.abs(L).max() < 2.8
        negative = [np.sum(np.linalg.eigvalsh(S) < -1e-12 * size) for S in (A, D)]
        assert negative[0] == negative[1]


def test_ldl_without_pivoting_is_scaled_cholesky():
    A = SQUARE @ SQUARE.T
    L, D, order = map(np.asarray, linalg.ldl(A, pivot=False))
    assert_allclose(L @ np.sqrt(D), np.linalg.cholesky(A), atol=1e-12)
    assert list(order) == list(range(7))
    with pytest.raises(ValueError, match="zero pivot"):
        linalg.ldl(np.eye(7)[::-1], pivot=False)
    with pytest.raises(ValueError, match="not symmetric"):
        linalg.ldl(SQUARE)


def test_kronecker_and_direct_sum_match_the_dense_matrices():
    A, B, x = TALL[:2, :3], OTHER[:5], RNG.normal(size=(12, 2))
    assert_allclose(linalg.kron_matmul(A, B, x), np.kron(A, B) @ x)
    assert_allclose(linalg.kron_matmul(3, B, x[:, 0]), np.kron(np.eye(3), B) @ x[:, 0])
    assert_allclose(linalg.kron_matmul(A, 4, x), np.kron(A, np.eye(4)) @ x)
    A, B = TALL[:3, :3], OTHER[:4]
    assert_allclose(linalg.kron_solve(A, B, x), np.linalg.solve(np.kron(A, B), x))
    dense = scipy.linalg.block_diag(TALL, A, OTHER.T[:, :5])
    assert_allclose(linalg.direct_sum([TALL, A, OTHER.T[:, :5]]), dense)
    assert_allclose(linalg.direct_sum_matmul([TALL, A, OTHER.T[:, :5]], x), dense @ x)
    stacked = np.asarray(linalg.vec(TALL))
    assert_allclose(stacked, TALL.ravel("F"))
    assert_allclose(linalg.unvec(stacked, 7), TALL)
    assert_allclose(stacked[np.asarray(linalg.vec_permutation(7, 4))], TALL.ravel())


def test_a_batch_skips_work_that_no_member_needs():
    calls = []

    def double(x):
        jax.debug.callback(calls.append, x)
        return 2 * x

    fn = jax.jit(jax.vmap(jax.vmap(lambda x: only_if(x < 0, lambda: double(x), x))))
    assert_allclose(fn(np.array([[1.0, 2.0]])), [[1, 2]])
    jax.effects_barrier()
    assert not calls
    assert_allclose(fn(np.array([[1.0, -2.0]])), [[1, -4]])


def test_second_derivative_of_qr():
    # The product of R's diagonal is the root of the Gram determinant.
    def curvature(volume):
        slope = jax.grad(lambda t: volume(TALL + t * OTHER))
        return jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,))[1])(0.0)

    ours = curvature(lambda A: jnp.prod(jnp.diag(linalg.householder_qr(A, mode="r"))))
    assert_allclose(ours, curvature(lambda A: jnp.sqrt(jnp.linalg.det(A.T @ A))), rtol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linalg.householder_qr([[1.0, np.nan]]), r"A holds nan at \[0, 1\]"),
        (lambda: linalg.givens_qr(TALL, mode="full"), "mode must be one of"),
        (lambda: linalg.rq(np.zeros((0, 3))), "at least one entry"),
        (lambda: linalg.generalized_qr(TALL, TALL.T), "B has 4 rows but A has 7"),
        (lambda: linalg.qr_add_rows(TALL, TALL), "R must be square"),
        (lambda: linalg.qr_add_rows(SQUARE, TALL), r"rows must have shape \(k, 7\)"),
        (lambda: linalg.kron_matmul(TALL, 2, np.ones(7)), r"x must have shape \(8,\)"),
        (lambda: linalg.unvec(np.ones(7), 2), "do not fill"),
        (lambda: linalg.direct_sum([]), "blocks is empty"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
