"""The inverse of a Cholesky factor, for well-conditioned normal equations."""

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag, solve_triangular

from jaxreg._core import Matrix, Scalar, highest

_BLOCK = 20
# At these sizes LAPACK wakes its own threads, which then compete with a batch's for the cores.
_CONTENDED = range(3 * _BLOCK, 16 * _BLOCK)


@highest
def inverse_cholesky(A: Matrix) -> Matrix:
    """Return the lower triangular W with ``W A W' = I``; NaN unless A is positive definite."""
    if len(A) in _CONTENDED:
        return lax.platform_dependent(A, cpu=_by_blocks, default=_at_once)
    return _at_once(A)


def _at_once(A: Matrix) -> Matrix:
    lower = jnp.linalg.cholesky(A, symmetrize_input=False)
    return solve_triangular(lower, jnp.eye(len(A), dtype=A.dtype), lower=True)


def _by_blocks(A: Matrix) -> Matrix:
    """Orthonormalise the unit vectors in the inner product of A, a few at a time."""
    n = len(A)
    A = block_diag(A, jnp.eye(-n % _BLOCK, dtype=A.dtype))
    offsets = jnp.arange(len(A))[None] - jnp.arange(_BLOCK)[:, None]

    def border(j: Scalar, done: Matrix) -> Matrix:
        top = j * _BLOCK
        rows = lax.dynamic_slice_in_dim(A, top, _BLOCK)
        overlap = rows @ done.T
        pivot = lax.dynamic_slice_in_dim(rows, top, _BLOCK, 1) - overlap @ overlap.T
        rest = (offsets == top).astype(A.dtype) - overlap @ done
        return lax.dynamic_update_slice_in_dim(done, _at_once(pivot) @ rest, top, 0)

    return lax.fori_loop(0, len(A) // _BLOCK, border, jnp.zeros_like(A))[:n, :n]
