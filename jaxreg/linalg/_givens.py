"""Givens rotations, and QR by rotations."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Data, Indices, Matrix, Scalar, Vector
from jaxreg._inputs import as_choice
from jaxreg._numerics import divide, loops, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg._operands import as_operands, magnitude
from jaxreg.linalg._qr import Mode, factorize


def givens(a: Data, b: Data) -> tuple[Array, Array, Array]:
    """Return ``c, s, r`` with ``[[c, s], [-s, c]] @ [a, b] = [r, 0]`` and ``r >= 0``.

    Arrays give one rotation for each entry. Two zeros give ``c = 1`` and ``s = 0``. See Golub and
    Van Loan (2013).

    >>> print(np.round(jaxreg.linalg.givens(3.0, 4.0), 6))
    [0.6 0.8 5. ]
    """
    return _givens(*as_operands(a=(a, None), b=(b, None)))


def givens_qr(A: Data, *, mode: Mode = "reduced") -> Any:
    """Factorise ``A = Q R`` by rotations of neighbouring rows.

    Modes, shapes and signs are those of ``householder_qr``, so at full rank the two agree.
    Rotations of disjoint rows run together, in ``m + n - 2`` stages at most. See Golub and Van Loan
    (2013).

    >>> print(jaxreg.linalg.givens_qr([[3.0, 1.0], [4.0, 3.0]], mode="r").round(6))
    [[5. 3.]
     [0. 1.]]
    """
    as_choice("mode", mode, ("reduced", "complete", "r"))
    return factorize(as_operands(A=(A, 2))[0], mode, _by_rotations)


@kernel()
def _givens(a: Array, b: Array) -> tuple[Array, Array, Array]:
    a, b = jnp.broadcast_arrays(a, b)
    size = magnitude(jnp.stack([a, b]), axis=0)
    a, b = a / size, b / size
    r = safe_sqrt(a * a + b * b)
    return divide(a, r, 1), divide(b, r), r * size


def _by_rotations(A: Matrix) -> tuple[Matrix, Matrix]:
    """Clear each column from the bottom up, two stages behind the column before it.

    The n pairs of rows that a stage turns are then adjacent: one window that slides upwards.
    """
    m, n = A.shape
    columns = jnp.arange(n)
    margin = ((n, 2 * n), (0, 0))  # Keeps the window inside the array at both ends.

    def window(matrix: Matrix, top: Scalar) -> Array:
        return lax.dynamic_slice_in_dim(matrix, top + n, 2 * n).reshape(n, 2, n)

    def turn(matrix: Matrix, top: Scalar, c: Vector, s: Vector) -> Matrix:
        pairs = window(matrix, top)
        upper, lower, c, s = pairs[:, 0], pairs[:, 1], c[:, None], s[:, None]
        turned = jnp.stack([c * upper + s * lower, c * lower - s * upper], axis=1)
        return lax.dynamic_update_slice_in_dim(matrix, turned.reshape(2 * n, n), top + n, 0)

    def clear(r: Matrix, top: Scalar) -> tuple[Matrix, Matrix]:
        rows = top + 2 * columns + 1
        active = (rows > columns) & (rows < m)
        a, b = jnp.where(active[None], jnp.diagonal(window(r, top), axis1=0, axis2=2), 0)
        c, s, _ = _givens(a, b)
        return turn(r, top, c, s), jnp.stack([c, s])

    def undo(q: Matrix, stage: tuple[Scalar, Matrix]) -> tuple[Matrix, None]:
        top, (c, s) = stage
        return turn(q, top, c, -s), None

    tops: Indices = jnp.arange(m - 2, -n, -1)
    r, angles = loops.scan(clear, jnp.pad(A, margin), tops)
    start = jnp.pad(jnp.eye(m, n, dtype=A.dtype), margin)
    q, _ = loops.scan(undo, start, (tops, angles), reverse=True)
    return q[n : n + m], r[n : 2 * n]
