import jax.numpy as jnp

from jaxreg import linalg
from tests.contract.case import Case


def small(rng):
    return rng.normal(size=(5, 3)), rng.normal(size=5)


def orthogonal(X, y, w, t):
    Q, R = linalg.givens_qr(X)
    return (
        linalg.householder(y),
        linalg.givens(y, t * X[:, 0]),
        (Q, R),
        linalg.householder_qr(X, mode="complete"),
        linalg.ql(X),
        linalg.rq(X.T),
        linalg.generalized_qr(X, jnp.stack([y, y * y], axis=1)),
        linalg.qr_remove_rows(linalg.qr_add_rows(R, y[:3]), X[0] / 2),
    )


def symmetric(X, y, w, t):
    cholesky = linalg.semidefinite_cholesky(jnp.sum(X[:, None] * X[None], axis=2))
    return (
        cholesky.factor,
        linalg.ldl(jnp.outer(y, X[:, 0]) + jnp.outer(X[:, 0], y) + t * jnp.diag(y))[:2],
        linalg.kron_matmul(X, X.T, linalg.vec(X)),
        linalg.kron_solve(X[:3], 5, linalg.vec(X)),
        linalg.direct_sum_matmul([X.T, y[None]], jnp.tile(y, 2)),
        linalg.direct_sum([X, linalg.unvec(y, 1)]),
    )


def blocks(X, y, w, t):
    q, r = linalg.qr_remove_columns(*linalg.qr_add_columns(*linalg.householder_qr(X), y), [0])
    triangle = linalg.rq_remove_rows(*linalg.rq_add_rows(*linalg.rq(X.T), y), [1])[0]
    return r, linalg.rq_remove_columns(linalg.rq_add_columns(triangle, X.T), X.T[:, :2]), q[0]


CASES = [
    Case(
        "householder+householder_qr+givens+givens_qr+rq+ql+generalized_qr"
        "+qr_add_rows+qr_remove_rows",
        orthogonal,
        data=small,
        weights="none",
    ),
    Case(
        "semidefinite_cholesky+ldl+kron_matmul+kron_solve+direct_sum+direct_sum_matmul+vec+unvec",
        symmetric,
        data=small,
        weights="none",
    ),
    Case("qr_add_columns+rq_add_rows", blocks, weights="none"),
]
