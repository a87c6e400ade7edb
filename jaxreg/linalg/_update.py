"""The triangular factor of a matrix that gains or loses rows."""

import jax.numpy as jnp
import numpy as np

from jaxreg._base import Data, Matrix, Scalar, Vector, epsilon, is_eager
from jaxreg._numerics import divide, loops, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg._operands import as_operands, check_square, magnitude, sign


def qr_add_rows(R: Data, rows: Data) -> Matrix:
    """Return the R factor after appending rows: ``new' new = R'R + rows' rows``.

    ``R`` is (n, n), of which only the upper triangle is read, and may be 0 to start with.
    ``rows`` is (k, n) or (n,). It takes O(k n^2) and needs no Q; to update a regression,
    carry the response as a last column. See Golub and Van Loan (2013).

    >>> print(jaxreg.linalg.qr_add_rows([[3.0, 1.0], [0.0, 0.0]], [4.0, 3.0]).round(6))
    [[5. 3.]
     [0. 1.]]
    """
    return _update(*_as_update(R, rows), 1)


def qr_remove_rows(R: Data, rows: Data) -> Matrix:
    """Return the R factor after removing rows: ``new' new = R'R - rows' rows``.

    Shapes and cost are those of ``qr_add_rows``. What is left must have full rank; if not, an
    eager call raises, and under a transform the result is NaN. See Golub and Van Loan (2013).

    >>> print(jaxreg.linalg.qr_remove_rows([[5.0, 3.0], [0.0, 1.0]], [3.0, 1.8]).round(6))
    [[4.  2.4]
     [0.  1. ]]
    """
    updated = _update(*_as_update(R, rows), -1)
    if is_eager() and np.isnan(updated).any():
        raise ValueError(
            "Without rows, R'R is not positive definite: they were not rows of the factorised "
            "matrix, or the others lack full rank. Factorise the remaining rows anew."
        )
    return updated


def _as_update(R: Data, rows: Data) -> tuple[Matrix, Matrix]:
    R, rows = as_operands(R=(R, 2), rows=(rows, None))
    check_square("R", R)
    if rows.ndim not in (1, 2) or rows.shape[-1] != len(R):
        raise ValueError(f"rows must have shape (k, {len(R)}) or ({len(R)},); got {rows.shape}.")
    return R, rows


@kernel("direction")
def _update(R: Matrix, rows: Matrix, direction: int) -> Matrix:
    """Fold the rows into each row of R in turn by a reflection, hyperbolic for a removal."""
    R, rows = jnp.triu(R * sign(jnp.diagonal(R))[:, None]), jnp.atleast_2d(rows)
    size = magnitude(jnp.concatenate([R, rows]), axis=0)[None]
    R, rows = R / size, rows / size

    def fold(rows: Matrix, step: tuple[Scalar, Vector]) -> tuple[Matrix, Vector]:
        j, old = step
        pivot, x = old[j], rows[:, j]
        norm = safe_sqrt(pivot * pivot + direction * jnp.sum(x * x))
        new = divide(pivot * old + direction * (x @ rows), norm)
        if direction > 0:
            new = jnp.where(norm == 0, old, new)
        # Using the new row here, not the old alone, is what keeps a removal stable.
        return rows - jnp.outer(x, divide(old + new, pivot + norm)), new

    updated = jnp.triu(loops.scan(fold, rows, (jnp.arange(len(R)), R))[1])
    if direction < 0:
        regular = jnp.diagonal(updated) ** 2 > 16 * epsilon(R) * jnp.diagonal(R) ** 2
        updated = jnp.where(jnp.all(regular), updated, jnp.nan)
    return updated * size
