"""The vec operator, and Kronecker products and direct sums that are applied but never formed."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from jaxreg._base import Array, Data, Indices, Matrix, Vector
from jaxreg._inputs import as_arrays, as_count
from jaxreg._runtime import kernel
from jaxreg.linalg import _lapack as lapack
from jaxreg.linalg._operands import as_operands, check_square


def vec(A: Data) -> Vector:
    """Stack the columns of A (m, n) into a vector of length ``m n``.

    See Golub and Van Loan (2013).

    >>> print(jaxreg.linalg.vec([[1, 2], [3, 4]]))
    [1. 3. 2. 4.]
    """
    return as_arrays(A=(A, 2))[0].T.ravel()


def unvec(x: Data, rows: int) -> Matrix:
    """Undo ``vec``: cut a vector into the columns of a matrix with this many rows.

    See Golub and Van Loan (2013).

    >>> print(jaxreg.linalg.unvec([1, 3, 2, 4], 2)[0])
    [1. 2.]
    """
    (x,), rows = as_arrays(x=(x, 1)), as_count("rows", rows)
    if len(x) % rows:
        raise ValueError(f"x has {len(x)} entries, which do not fill columns of {rows} rows.")
    return x.reshape(-1, rows).T


def vec_permutation(m: int, n: int) -> Indices:
    """Return the order with ``vec(A)[order] = vec(A.T)`` for every A of shape (m, n).

    The commutation matrix is ``eye(m * n)[order]``. See Golub and Van Loan (2013).

    >>> print(jaxreg.linalg.vec_permutation(2, 3))
    [0 2 4 1 3 5]
    """
    m, n = as_count("m", m), as_count("n", n)
    return jnp.asarray(np.arange(m * n, dtype=np.int32).reshape(n, m).T.ravel())


def kron_matmul(A: Data, B: Data, x: Data) -> Array:
    """Return ``kron(A, B) @ x`` for A (m, n), B (p, q) and x (n q,) or (n q, r).

    A Python integer in place of either factor stands for the identity of that size. See Golub and
    Van Loan (2013).

    >>> print(jaxreg.linalg.kron_matmul([[1, 2]], 2, [1, 2, 3, 4]))
    [ 7. 10.]
    """
    return _kron(*_as_factors(A, B, x), solve=False)


def kron_solve(A: Data, B: Data, x: Data) -> Array:
    """Return ``solve(kron(A, B), x)`` for regular A (n, n), B (q, q) and x (n q,) or (n q, r).

    A Python integer in place of either factor stands for the identity of that size. See Golub and
    Van Loan (2013).

    >>> print(jaxreg.linalg.kron_solve([[2]], 2, [1, 2]))
    [0.5 1. ]
    """
    left, right, x = _as_factors(A, B, x)
    for name, factor in (("A", left), ("B", right)):
        if factor is not None:
            check_square(name, factor)
    return _kron(left, right, x, solve=True)


def direct_sum(blocks: Sequence[Data]) -> Matrix:
    """Return the block diagonal matrix of a sequence of matrices; a vector is one column.

    See Golub and Van Loan (2013).

    >>> print(jaxreg.linalg.direct_sum([[[1, 2]], [[3]]]))
    [[1. 2. 0.]
     [0. 0. 3.]]
    """
    return block_diag(*as_arrays(**_named(blocks)))


def direct_sum_matmul(blocks: Sequence[Data], x: Data) -> Array:
    """Return ``direct_sum(blocks) @ x`` for a vector or a matrix x.

    See Golub and Van Loan (2013).

    >>> print(jaxreg.linalg.direct_sum_matmul([[[1, 2]], [[3]]], [1, 1, 2]))
    [3. 6.]
    """
    *matrices, x = as_operands(**_named(blocks), x=(x, None))
    _check_rows(x, sum(matrix.shape[1] for matrix in matrices))
    return _direct_sum_matmul(matrices, x)


def _named(blocks: Sequence[Data]) -> dict[str, tuple[Data, int]]:
    if len(blocks) == 0:
        raise ValueError("blocks is empty; pass at least one matrix.")
    return {f"blocks[{i}]": (block, 2) for i, block in enumerate(blocks)}


def _check_rows(x: Array, rows: int) -> None:
    if x.ndim not in (1, 2) or len(x) != rows:
        raise ValueError(f"x must have shape ({rows},) or ({rows}, r), but has shape {x.shape}.")


def _as_factors(A: Data, B: Data, x: Data) -> tuple[Matrix | None, Matrix | None, Array]:
    """Convert the operands, with None for an identity."""
    given = {"A": A, "B": B}
    dense = {name: (value, 2) for name, value in given.items() if not isinstance(value, int)}
    *converted, x = as_operands(**dense, x=(x, None))
    found = dict(zip(dense, converted, strict=True))
    n, q = (found[k].shape[1] if k in found else as_count(k, given[k]) for k in given)
    _check_rows(x, n * q)
    return found.get("A"), found.get("B"), x


@kernel("solve")
def _kron(A: Matrix | None, B: Matrix | None, x: Array, solve: bool) -> Array:
    if A is not None:
        grid = x.reshape(A.shape[1], -1, x.size // len(x))
    elif B is not None:
        grid = x.reshape(-1, B.shape[1], x.size // len(x))
    else:
        return x
    for factor in (A, B):
        if factor is not None:
            flat = grid.reshape(len(grid), -1)
            flat = lapack.solve(factor, flat) if solve else factor @ flat
            grid = flat.reshape(-1, *grid.shape[1:])
        grid = grid.swapaxes(0, 1)
    return grid.reshape(-1, *x.shape[1:])


@kernel()
def _direct_sum_matmul(blocks: list[Matrix], x: Array) -> Array:
    parts = jnp.split(x, np.cumsum([block.shape[1] for block in blocks])[:-1])
    return jnp.concatenate([block @ part for block, part in zip(blocks, parts, strict=True)])
