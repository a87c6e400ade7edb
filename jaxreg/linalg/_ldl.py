"""The LDL' factorisation of a symmetric matrix, which may be indefinite or singular."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Data, Indices, Matrix, Scalar, is_eager
from jaxreg._numerics import divide, loops
from jaxreg._runtime import kernel
from jaxreg.linalg._operands import as_operands, check_square, is_symmetric, magnitude

# Bunch and Parlett's threshold, at which entries grow equally under both sizes of pivot.
_ALPHA = (1 + 17**0.5) / 8


def ldl(A: Data, *, pivot: bool = True) -> tuple[Matrix, Matrix, Indices]:
    """Return ``L, D, order`` with ``A[order][:, order] = L D L'`` for symmetric A (n, n).

    L is unit lower triangular. D is diagonal for a semidefinite matrix, and may hold 2-by-2
    blocks for an indefinite one (complete pivoting, after Bunch and Parlett). With
    ``pivot=False`` the rows keep their order and D is diagonal, which is stable only for a
    definite matrix. Where A is not symmetric or no such factors exist, an eager call raises,
    and under a transform they are NaN. See Golub and Van Loan (2013).

    >>> L, D, order = jaxreg.linalg.ldl([[4.0, 2.0], [2.0, -3.0]])
    >>> print(L[1, 0], jnp.diag(D), order)
    0.5 [ 4. -4.] [0 1]
    """
    (A,) = as_operands(A=(A, 2))
    check_square("A", A)
    lower, blocks, order = _ldl(A, bool(pivot))
    if is_eager() and np.isnan(lower).any():
        if not is_symmetric(A):
            raise ValueError("A is not symmetric; pass (A + A.T) / 2 if that is what you mean.")
        raise ValueError("A meets a zero pivot in this order of rows; pass pivot=True.")
    return lower, blocks, order


@kernel("pivot")
def _ldl(A: Matrix, pivot: bool) -> tuple[Matrix, Matrix, Indices]:
    n, size = len(A), magnitude(A)
    index = jnp.arange(n, dtype=jnp.int32)

    def step(state: tuple[Array, ...], j: Scalar) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        # A 2-by-2 pivot takes two steps, each giving one column of L; the second eliminates.
        rest, free, waiting = state
        i, other = _choose(lax.stop_gradient(rest), free) if pivot else (j, j)
        # Between those steps ``waiting`` holds the pair of rows, swapped; otherwise -1.
        second = waiting[0] >= 0
        i, other = jnp.where(second, waiting[0], i), jnp.where(second, waiting[1], other)
        single = i == other
        a, b, c = rest[i, i], jnp.where(single, 0, rest[i, other]), rest[other, other]
        c = jnp.where(single, 1, c)
        free = free & (index != i) & (index != other)
        rows = jnp.where(free[None], jnp.stack([rest[i], jnp.where(single, 0, rest[other])]), 0)
        # Dividing by b first keeps the determinant of a small block from underflowing.
        unit = jnp.where(single, 1, b)
        adjugate = jnp.array([[c, -b], [-b, a]]) / unit
        columns = divide(adjugate @ rows, (a / unit) * c - (b / unit) * b)
        stuck = single & (a == 0) & jnp.any(rows != 0)
        first = ~single & ~second
        rest = jnp.where(first, rest, rest - columns.T @ rows)
        waiting = jnp.where(first, jnp.stack([other, i]), -1)
        column = jnp.where(index == i, 1, columns[0])
        return (rest, free, waiting), (column, a, jnp.where(first, b, 0), i, stuck)

    start: tuple[Array, ...] = (
        (A + A.T) / (2 * size),
        jnp.ones(n, bool),
        jnp.full(2, -1, jnp.int32),
    )
    columns, diagonal, beside, order, stuck = loops.scan(step, start, index)[1]
    blocks = jnp.diag(diagonal) + jnp.diag(beside[:-1], 1) + jnp.diag(beside[:-1], -1)
    good = is_symmetric(A) & jnp.all(jnp.isfinite(A)) & ~jnp.any(stuck)
    return (
        jnp.where(good, columns.T[order], jnp.nan),
        jnp.where(good, blocks * size, jnp.nan),
        order,
    )


def _choose(rest: Matrix, free: Array) -> tuple[Scalar, Scalar]:
    """Return the rows of the next pivot among the free ones: the same row twice for 1-by-1."""
    sizes = jnp.where(free[:, None] & free[None], jnp.abs(rest), -1)
    best = jnp.argmax(jnp.diagonal(sizes)).astype(jnp.int32)
    i, j = jnp.divmod(jnp.argmax(jnp.triu(sizes)).astype(jnp.int32), len(rest))
    single = sizes[best, best] >= _ALPHA * jnp.max(sizes)
    return jnp.where(single, best, i), jnp.where(single, best, j)
