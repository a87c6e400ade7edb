"""Small positive definite systems, many at a time.

Problems lie side by side on the trailing axes, so each step is one vector operation over all
of them; ``vmap`` over a single problem is laid out the same way. The elimination is a loop,
which keeps the compiled code the same size for any p. A GPU, where each step of a loop
is a launch, makes one batched library call instead.

``pivots`` are the squares of the Cholesky factor's diagonal, and carry no derivative. A
variable that depends on earlier ones to rounding has pivot 0 and is left out: its part of the
solution, and its row and column of the inverse, are 0.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, epsilon, scoped
from jaxreg._numerics import loops
from jaxreg._numerics.branching import only_if
from jaxreg._numerics.lanes import batch_last
from jaxreg._runtime.platform import materialize, platform
from jaxreg._runtime.tpu import elementwise_on_tpu
from jaxreg.linalg import _lapack as lapack

_NARROW = 16
"""Up to this size, arithmetic across the problems beats a library call on each."""
_BY_HALVES = 96


@jax.custom_jvp
def solve_positive(a: Array, b: Array) -> tuple[Array, Array]:
    """Return ``x`` with ``a x = b``, and the pivots; ``a`` is (p, p, ...), the rest (p, ...)."""
    return _in_lanes(_gauss_jordan, a, b) if _by_loop(a) else _by_cholesky(a, b)


@jax.custom_jvp
def invert_positive(a: Array) -> tuple[Array, Array]:
    """Return the inverse of ``a`` (p, p, ...), and the pivots (p, ...)."""
    return _in_lanes(_gauss_jordan, a) if _by_loop(a) else _by_cholesky(a)


def inverse_factor(a: Array) -> Array:
    """Return the lower triangular F with ``F a F' = I``, for ``a`` (p, p, ...); no derivative.

    It is not finite unless ``a`` is definite. Unlike the whole inverse, it solves equations with
    small residuals.
    """
    if len(a) <= _NARROW and _by_loop(a):
        return _in_lanes(_eliminate, a)
    if a.ndim > 2:
        return jax.vmap(inverse_factor, -1, -1)(a)
    return _invert_lower(lapack.cholesky(a))


@solve_positive.defjvp
@scoped
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    (a, b), (da, db) = primals, tangents
    x, pivots = solve_positive(a, b)
    push = db - jnp.sum(da * x[None], axis=1)
    return (x, pivots), (jnp.sum(invert_positive(a)[0] * push[None], axis=1), 0 * pivots)


@invert_positive.defjvp
@scoped
@elementwise_on_tpu
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, pivots = invert_positive(*primals)
    change = jnp.einsum(
        "ij...,jk...,kl...->il...", inverse, *tangents, inverse, precision="highest"
    )
    return (inverse, pivots), (-change, 0 * pivots)


def _invert_lower(lower: Array) -> Array:
    """Substitute forwards; in a large matrix by halves, which skips the corner of zeros."""
    p = len(lower)
    identity = jnp.eye(p, dtype=lower.dtype)
    if p < _BY_HALVES:
        return lapack.substitute(lower, identity)
    a, b = slice(p // 2), slice(p // 2, p)
    first = lapack.substitute(lower[a, a], identity[a, a])
    pushed = jnp.matmul(lower[b, a], first, precision="highest")
    second = lapack.substitute(lower[b, b], jnp.hstack([-pushed, identity[b, b]]))
    return jnp.vstack([jnp.hstack([first, identity[a, b]]), second])


def _by_loop(a: Array) -> bool:
    return platform() == "cpu" or (platform() == "tpu" and len(a) <= _NARROW)


def _in_lanes(fn: Callable[..., Any], a: Array, *more: Array) -> Any:
    return (batch_last(fn) if a.ndim == 2 else fn)(a, *more)


def _indices(a: Array) -> tuple[Array, Array]:
    """Return the row and the column number of each entry, to broadcast against ``a``."""
    rows, columns = (jnp.expand_dims(jnp.arange(n), range(1, a.ndim - 1)) for n in a.shape[:2])
    return rows[:, None], columns[None]


def diagonal(a: Array) -> Array:
    """Return the (p, ...) diagonal of ``a`` (p, p, ...), by a slice."""
    p = len(a)
    return a.reshape(p * p, *a.shape[2:])[:: p + 1]


def _gauss_jordan(a: Array, b: Array | None = None) -> tuple[Array, Array]:
    """Reduce ``[a b]``, or else invert in place; a definite matrix needs no row exchanges."""
    table = a if b is None else jnp.concatenate([a, b[:, None]], axis=1)
    rows, columns = _indices(table)
    floor = 32 * epsilon(a) * diagonal(a)

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = state
        column = table[:, j]
        regular = column[j] > floor[j]
        if b is None:
            table = jnp.where(columns == j, rows == j, table)
        row = materialize(table[j] * jnp.where(regular, 1 / column[j], 0)[None])
        table = jnp.where(rows == j, row[None], table - column[:, None] * row[None])
        return table, jnp.where(rows[:, 0] == j, jnp.where(regular[None], column, 0), pivots)

    table, pivots = loops.fori_loop(0, len(a), step, (table, floor))
    return table if b is None else table[:, -1], pivots


def _by_cholesky(a: Array, b: Array | None = None) -> tuple[Array, Array]:
    """Do as ``_gauss_jordan``, which only a batch with a dependent variable needs."""
    rows, columns = _indices(a)
    used = diagonal(a) != 0
    both = used[:, None] & used[None]
    factor = jnp.where(both, inverse_factor(jnp.where(both, a, rows == columns)), 0)
    pivots = jnp.where(used, diagonal(factor) ** -2, 0)
    regular = jnp.all(~used | (pivots > 32 * epsilon(a) * diagonal(a)))
    if b is None:
        found = jnp.einsum("ki...,kj...->ij...", factor, factor, precision="highest")
    else:
        found = jnp.sum(factor * jnp.sum(factor * b[None], axis=1)[:, None], axis=0)
    return only_if(~regular, lambda: _gauss_jordan(a, b), (found, pivots))


def _eliminate(a: Array) -> Array:
    """Clear the lower triangle, keeping the inverse factor in the entries that are cleared."""
    rows, columns = _indices(a)

    def clear(j: Array, table: Array) -> Array:
        share = jnp.where(rows[:, 0] > j, table[:, j] / table[j, j][None], 0)[:, None]
        return jnp.where((rows > j) & (columns == j), -share, table - share * table[j][None])

    table = loops.fori_loop(0, len(a) - 1, clear, a)
    return jnp.where(rows > columns, table, rows == columns) * lax.rsqrt(diagonal(table))[:, None]
