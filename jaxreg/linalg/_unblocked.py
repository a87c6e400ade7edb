"""Small factorisations for a TPU, as loops of elementwise steps.

XLA builds its own from products of large blocks. For a batch of small matrices those are nearly
all padding, and take up to a minute each to compile. A TPU runs a loop without the host.
"""

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Matrix, Vector, epsilon
from jaxreg._numerics import divide, loops
from jaxreg._runtime.platform import platform

_LARGEST = 32
_SWEEPS = 40
# Even in float64 a TPU has the range of float32, so squares are kept well inside it.
_TOP, _NEGLIGIBLE = 2.0**40, 2.0**-100


def suits(columns: int) -> bool:
    """Tell whether to use these for a matrix with so many columns."""
    return 0 < columns <= _LARGEST and platform() == "tpu"


def substitute(a: Matrix, b: Matrix, lower: bool, unit_diagonal: bool) -> Matrix:
    """Solve ``a x = b`` for ``b`` (p, m), reading one triangle."""
    rows = jnp.arange(len(a))[:, None]

    def eliminate(step: Array, x: Matrix) -> Matrix:
        j = step if lower else len(a) - 1 - step
        solved = (x[j] if unit_diagonal else x[j] / a[j, j])[None]
        rest = jnp.where(rows > j if lower else rows < j, x - a[:, j][:, None] * solved, x)
        return jnp.where(rows == j, solved, rest)

    return loops.fori_loop(0, len(a), eliminate, b)


def unpack_qr(packed: Matrix, tau: Vector) -> tuple[Matrix, Matrix]:
    """Return the thin Q and R from LAPACK's packed form, applying the reflectors one by one."""
    identity = jnp.eye(len(tau), packed.shape[1], dtype=packed.dtype)
    v = jnp.triu(packed[: len(tau)], 1) + identity

    def reflect(columns: Matrix, reflector: tuple[Vector, Array]) -> tuple[Matrix, None]:
        v, tau = reflector
        return columns - tau * jnp.sum(columns * v[None], axis=1, keepdims=True) * v[None], None

    columns = loops.scan(reflect, identity, (v, tau), reverse=True)[0]
    return columns.T, jnp.triu(packed.T[: len(tau)])


def svd(a: Matrix) -> tuple[Matrix, Vector, Matrix]:
    """Return U, the singular values and V' of a square matrix, by one-sided Jacobi rotations.

    All columns are rotated in pairs at once, and change partners as in a round-robin tournament
    (Brent and Luk, 1985). U has a zero column for a singular value of 0.
    """
    k, size = len(a), jnp.max(jnp.abs(a))
    half, tolerance = (k + 1) // 2, epsilon(a) ** 0.8
    table = jnp.concatenate([divide(a.T, size) * _TOP, jnp.eye(k, dtype=a.dtype)], axis=1)

    def rotate(_: Array, state: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        table, moved = state
        x, y = table[:half], table[half:][::-1]
        xx, yy, xy = (jnp.sum((v * w)[:, :k], axis=1) for v, w in ((x, x), (y, y), (x, y)))
        xy = jnp.where(jnp.minimum(xx, yy) < _NEGLIGIBLE, 0, xy)
        gap = (yy - xx) / 2
        tangent = divide(xy, gap + jnp.where(gap < 0, -1, 1) * jnp.hypot(gap, xy))[:, None]
        cosine = lax.rsqrt(1 + tangent**2)
        table = jnp.concatenate([cosine * (x - tangent * y), (cosine * (y + tangent * x))[::-1]])
        moved |= jnp.any(jnp.abs(xy) > tolerance * jnp.sqrt(xx) * jnp.sqrt(yy))
        return jnp.concatenate([table[:1], jnp.roll(table[1:], 1, axis=0)]), moved

    def sweep(state: tuple) -> tuple:
        # After a whole tournament every column is back in its place.
        return *loops.fori_loop(0, 2 * half - 1, rotate, (state[0], jnp.bool(False))), state[2] + 1

    end = loops.iterate(
        lambda state: state.moved & (state.sweeps < _SWEEPS),
        sweep,
        table=jnp.pad(table, ((0, k % 2), (0, 0))),
        moved=jnp.bool(True),
        sweeps=0,
    )
    table = jnp.where(end.moved, jnp.nan, end.table[:k])
    squares = jnp.sum(table[:, :k] ** 2, axis=1)
    order = jnp.argsort(-squares)
    table, s = table[order], jnp.sqrt(jnp.where(squares < _NEGLIGIBLE, 0, squares))[order]
    return divide(table[:, :k], s[:, None]).T, s / _TOP * size, table[:, k:]
