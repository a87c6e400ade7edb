"""QR factors that gain or lose a block of columns, and the same updates for RQ."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxreg._base import Array, Data, Matrix
from jaxreg._inputs import as_count
from jaxreg._runtime import kernel
from jaxreg.linalg import _lapack as lapack
from jaxreg.linalg._operands import as_operands, check_square
from jaxreg.linalg._qr import factorize
from jaxreg.linalg._update import qr_add_rows, qr_remove_rows


def qr_add_columns(Q: Data, R: Data, columns: Data) -> tuple[Matrix, Matrix]:
    """Return the factors of ``[Q R, columns]``, from Q (m, n) and R (n, n), in O(m n k).

    The ``(m, k)`` columns must add k to the rank. See Golub and Van Loan (2013), section 6.5.

    >>> print(jaxreg.linalg.qr_add_columns([[1.0], [0.0]], [[2.0]], [3.0, 4.0])[1])
    [[2. 3.]
     [0. 4.]]
    """
    Q, R, columns = as_operands(Q=(Q, 2), R=(R, 2), columns=(columns, 2))
    _check_factors(Q, R)
    if len(columns) != len(Q) or len(R) + columns.shape[1] > len(Q):
        raise ValueError(f"A block of shape {columns.shape} does not fit a basis of {Q.shape}.")
    return _add(Q, R, columns)


def qr_remove_columns(Q: Data, R: Data, which: Sequence[int]) -> tuple[Matrix, Matrix]:
    """Return the factors of ``Q R`` without the columns numbered in ``which``.

    Only the small triangle is factorised again. See Golub and Van Loan (2013).

    >>> print(jaxreg.linalg.qr_remove_columns(np.eye(2), [[2.0, 3.0], [0.0, 4.0]], [0])[1].round(6))
    [[5.]]
    """
    Q, R = as_operands(Q=(Q, 2), R=(R, 2))
    _check_factors(Q, R)
    gone = [as_count("each of which", j, 0, len(R) - 1) for j in which]
    if len(set(gone)) == len(R):
        raise ValueError("which leaves nothing to factorise.")
    return _remove(Q, R, np.delete(np.arange(len(R), dtype=np.int32), gone))


def rq_add_rows(R: Data, Q: Data, rows: Data) -> tuple[Matrix, Matrix]:
    """Return the RQ factors with ``(k, m)`` rows put on top, from R (n, n) and Q (n, m).

    See Golub and Van Loan (2013).

    >>> print(jaxreg.linalg.rq_add_rows([[2.0]], [[0.0, 1.0]], [[4.0, 3.0]])[0])
    [[4. 3.]
     [0. 2.]]
    """
    R, Q, rows = as_operands(R=(R, 2), Q=(Q, 2), rows=(rows, None))
    q, r = qr_add_columns(_mirror(Q), _mirror(R), _mirror(rows))
    return _mirror(r), _mirror(q)


def rq_remove_rows(R: Data, Q: Data, which: Sequence[int]) -> tuple[Matrix, Matrix]:
    """Return the RQ factors without the rows numbered in ``which``.

    See Golub and Van Loan (2013).

    >>> print(jaxreg.linalg.rq_remove_rows([[4.0, 3.0], [0.0, 2.0]], np.eye(2), [1])[0].round(6))
    [[5.]]
    """
    R, Q = as_operands(R=(R, 2), Q=(Q, 2))
    gone = [len(R) - 1 - as_count("each of which", j, 0, len(R) - 1) for j in which]
    q, r = qr_remove_columns(_mirror(Q), _mirror(R), gone)
    return _mirror(r), _mirror(q)


def rq_add_columns(R: Data, columns: Data) -> Matrix:
    """Return the triangle of RQ after ``(n, k)`` columns join: ``new new' = R R' + C C'``.

    See Golub and Van Loan (2013).

    >>> print(jaxreg.linalg.rq_add_columns([[3.0]], [[4.0]]).round(6))
    [[5.]]
    """
    R, columns = as_operands(R=(R, 2), columns=(columns, 2))
    return _mirror(qr_add_rows(_mirror(R), _mirror(columns)))


def rq_remove_columns(R: Data, columns: Data) -> Matrix:
    """Return the triangle of RQ after ``(n, k)`` columns leave; as in ``qr_remove_rows``.

    See Golub and Van Loan (2013).

    >>> print(jaxreg.linalg.rq_remove_columns([[5.0]], [[4.0]]).round(6))
    [[3.]]
    """
    R, columns = as_operands(R=(R, 2), columns=(columns, 2))
    return _mirror(qr_remove_rows(_mirror(R), _mirror(columns)))


def _check_factors(Q: Matrix, R: Matrix) -> None:
    check_square("R", R)
    if Q.shape[1] != len(R):
        raise ValueError(f"R has shape {R.shape}, which does not match Q.")


@kernel()
def _mirror(A: Array) -> Array:
    """Reflect in the other diagonal, which turns an RQ factorisation into a QR one."""
    return jnp.flip(A).T


@kernel()
def _add(Q: Matrix, R: Matrix, columns: Matrix) -> tuple[Matrix, Matrix]:
    overlap = Q.T @ columns
    first, triangle = factorize(columns - Q @ overlap, "reduced", lapack.qr)
    # A second pass restores the orthogonality that cancellation took from the first.
    rest = Q.T @ first
    q, r = factorize(first - Q @ rest, "reduced", lapack.qr)
    corner = jnp.zeros_like(overlap.T)
    whole = jnp.block([[jnp.triu(R), overlap + rest @ triangle], [corner, r @ triangle]])
    return jnp.hstack([Q, q]), whole


@kernel()
def _remove(Q: Matrix, R: Matrix, kept: Any) -> tuple[Matrix, Matrix]:
    q, r = factorize(jnp.triu(R)[:, kept], "reduced", lapack.qr)
    return Q @ q, r
