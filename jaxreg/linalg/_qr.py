"""Householder QR and the factorisations that follow from it: RQ, QL and generalised QR."""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Data, Matrix, Scalar, Vector, scoped
from jaxreg._inputs import as_choice
from jaxreg._numerics import divide, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg import _lapack as lapack
from jaxreg.linalg._operands import as_operands, magnitude, sign

Mode: TypeAlias = Literal["reduced", "complete", "r"]
Algorithm: TypeAlias = Callable[[Matrix], tuple[Matrix, Matrix]]
"""Takes a matrix with no more columns than rows to a thin Q and a square R."""


def householder(x: Data) -> tuple[Vector, Scalar, Scalar]:
    """Return ``v, tau, beta`` with ``(I - tau v v') x = beta e_0`` and ``v[0] = 1``.

    ``beta`` has the sign opposite to ``x[0]``, which avoids cancellation. Only ``x = 0`` gives
    ``tau = 0``. See Golub and Van Loan (2013).

    >>> v, tau, beta = jaxreg.linalg.householder([3.0, 4.0])
    >>> print(v, tau, beta)
    [1.  0.5] 1.6 -5.0
    """
    return _householder(*as_operands(x=(x, 1)))


def householder_qr(A: Data, *, mode: Mode = "reduced") -> Any:
    """Factorise ``A = Q R`` by reflections, with no negative entry on the diagonal of ``R``.

    For ``A`` of shape (m, n) and ``k = min(m, n)``, ``mode="reduced"`` returns Q (m, k) and
    R (k, n); ``"complete"`` returns Q (m, m) and R (m, n); ``"r"`` returns R (k, n) alone.
    Derivatives exist where the first k columns are independent. See Golub and Van Loan (2013).

    >>> Q, R = jaxreg.linalg.householder_qr([[3.0, 1.0], [4.0, 3.0]])
    >>> print(R.round(6))
    [[5. 3.]
     [0. 1.]]
    """
    as_choice("mode", mode, ("reduced", "complete", "r"))
    return factorize(as_operands(A=(A, 2))[0], mode, lapack.qr)


def ql(A: Data, *, mode: Literal["reduced", "complete"] = "reduced") -> tuple[Matrix, Matrix]:
    """Factorise ``A = Q L``, with the lower triangle of ``L`` ending in its last corner.

    Shapes are those of ``householder_qr``. See Golub and Van Loan (2013).

    >>> Q, L = jaxreg.linalg.ql([[3.0, 4.0], [1.0, 3.0]])
    >>> print(L.round(6))
    [[1. 0.]
     [3. 5.]]
    """
    as_choice("mode", mode, ("reduced", "complete"))
    return _ql(as_operands(A=(A, 2))[0], mode)


def rq(A: Data, *, mode: Literal["reduced", "complete"] = "reduced") -> tuple[Matrix, Matrix]:
    """Factorise ``A = R Q``, with the upper triangle of ``R`` ending in its last corner.

    For ``A`` of shape (m, n) and ``k = min(m, n)``, ``mode="reduced"`` returns R (m, k) and
    Q (k, n) with orthonormal rows; ``"complete"`` returns R (m, n) and Q (n, n). See Golub and Van
    Loan (2013).

    >>> R, Q = jaxreg.linalg.rq([[3.0, 1.0], [4.0, 3.0]])
    >>> print(R.round(6))
    [[1. 3.]
     [0. 5.]]
    """
    as_choice("mode", mode, ("reduced", "complete"))
    return _rq(as_operands(A=(A, 2))[0], mode)


def generalized_qr(A: Data, B: Data) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Return ``Q, R, T, Z`` with ``A = Q R`` and ``B = Q T Z``.

    For A (n, m) and B (n, p), Q (n, n) and Z (p, p) are orthogonal, R (n, m) is upper
    triangular, and so is T (n, p), with its triangle ending in the last corner. It is the QR
    factorisation of ``inv(B) A`` without the inverse, so ``B`` may be singular. See Golub and Van
    Loan (2013).

    >>> A, B = jnp.array([[3.0, 1.0], [4.0, 3.0]]), jnp.ones((2, 2))
    >>> Q, R, T, Z = jaxreg.linalg.generalized_qr(A, B)
    >>> np.allclose(Q @ T @ Z, B)
    True
    """
    A, B = as_operands(A=(A, 2), B=(B, 2))
    if len(A) != len(B):
        raise ValueError(f"B has {len(B)} rows but A has {len(A)}; they must match.")
    return _generalized_qr(A, B)


@kernel("mode", "algorithm")
def factorize(A: Matrix, mode: Mode, algorithm: Algorithm) -> Any:
    """Extend a thin QR algorithm to every shape and mode, with derivatives."""
    m, n = A.shape
    q, r = _thin(algorithm, A[:, :m])
    if n > m:
        r = jnp.concatenate([r, q.T @ A[:, m:]], axis=1)
    if mode == "complete" and m > n:
        return jnp.concatenate([q, _complement(q)], axis=1), jnp.pad(r, ((0, m - n), (0, 0)))
    return r if mode == "r" else (q, r)


@scoped
def reflect(A: Matrix, B: Matrix) -> tuple[Matrix, Matrix]:
    """Return R (n, n) of a tall ``A = Q R``, and ``Q' B`` for the complete Q; no derivative.

    The reflectors act together as ``I - V T' V'``, which takes only matrix products.
    ``lax.linalg.ormqr`` would not run at full precision on a TPU.
    """
    m, n = A.shape
    packed, tau = lapack.reflectors(A)
    v = jnp.where((tau != 0)[:, None], jnp.triu(packed, 1) + jnp.eye(n, m, dtype=A.dtype), 0)
    inverse_t = jnp.tril(v @ v.T, -1) + jnp.diag(divide(1, tau, 1))
    t = lapack.substitute(inverse_t, jnp.eye(n, dtype=A.dtype))
    return jnp.triu(packed.T[:n]), B - v.T @ (t @ (v @ B))


@kernel()
def _householder(x: Vector) -> tuple[Vector, Scalar, Scalar]:
    size = magnitude(x)
    x = x / size
    beta = -sign(x[0]) * safe_sqrt(jnp.sum(x * x))
    return divide(x, x[0] - beta).at[0].set(1), divide(beta - x[0], beta), beta * size


@kernel("mode")
def _ql(A: Matrix, mode: Mode) -> tuple[Matrix, Matrix]:
    q, r = factorize(jnp.flip(A), mode, lapack.qr)
    return jnp.flip(q), jnp.flip(r)


@kernel("mode")
def _rq(A: Matrix, mode: Mode) -> tuple[Matrix, Matrix]:
    q, lower = _ql(A.T, mode)
    return lower.T, q.T


@kernel()
def _generalized_qr(A: Matrix, B: Matrix) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    q, r = factorize(A, "complete", lapack.qr)
    return q, r, *_rq(q.T @ B, "complete")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _thin(algorithm: Algorithm, A: Matrix) -> tuple[Matrix, Matrix]:
    q, r = algorithm(A)
    signs = sign(jnp.diagonal(r))
    return q * signs[None], jnp.triu(r * signs[:, None])


@_thin.defjvp
@scoped
def _thin_jvp(algorithm: Algorithm, primals: Any, tangents: Any) -> Any:
    # JAX's own rule is traced outside every precision scope, so it would lose bits on a GPU.
    q, r = _thin(algorithm, *primals)
    moved = lapack.solve_triangular(r, tangents[0].T, transpose=True).T
    inside = q.T @ moved
    step = jnp.triu(inside) + jnp.tril(inside, -1).T
    return (q, r), (moved - q @ step, step @ r)


def _complement(q: Matrix) -> Matrix:
    """Return the columns that reflections would add to orthonormal ``q``, differentiably.

    With the reflections' own signs on ``q = [top; rest]``, their product is
    ``I - Y inv(I - top') Y'`` for ``Y = [I; 0] - q``, and ``I - top`` has no pivot below 1.
    """
    m, n = q.shape
    packed, tau = lapack.reflectors(lax.stop_gradient(q))
    # LAPACK skips the reflection of a column that is already reduced.
    y = jnp.eye(m, n, dtype=q.dtype) - q * (sign(jnp.diagonal(packed)) * sign(tau - 0.5))[None]
    return jnp.eye(m, m - n, -n, dtype=q.dtype) - y @ lapack.solve(y[:n].T, y[n:].T)
