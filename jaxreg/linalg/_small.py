"""Small positive definite systems, many at a time.

Problems lie side by side on the trailing axes, so each step is one vector operation over all
of them; ``vmap`` over a single problem is laid out the same way. The elimination is a loop,
which keeps the compiled code the same size for any p.

``pivots`` are the squares of the Cholesky factor's diagonal, and carry no derivative. A
variable that depends on earlier ones to rounding has pivot 0 and is left out: its part of the
solution, and its row and column of the inverse, are 0.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._core import Array, epsilon
from jaxreg._core.lanes import batch_last


@jax.custom_jvp
def solve_positive(a: Array, b: Array) -> tuple[Array, Array]:
    """Return ``x`` with ``a x = b``, and the pivots; ``a`` is (p, p, ...), the rest (p, ...)."""
    x, pivots = _solve_columns(a, b[:, None])
    return x[:, 0], pivots


@jax.custom_jvp
def invert_positive(a: Array) -> tuple[Array, Array]:
    """Return the inverse of ``a`` (p, p, ...), and the pivots (p, ...)."""
    identity = jnp.expand_dims(jnp.eye(len(a), dtype=a.dtype), range(2, a.ndim))
    return _solve_columns(a, jnp.broadcast_to(identity, a.shape))


def short_dot(a: Array, b: Array) -> Array:
    """Sum products over the short first axis; written out, it fuses into one vector loop."""
    if len(a) > 12:
        return jnp.sum(a * b, axis=0)
    return sum((a[i] * b[i] for i in range(1, len(a))), a[0] * b[0])


@solve_positive.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[tuple, tuple]:
    (a, b), (da, db) = primals, tangents
    x, pivots = solve_positive(a, b)
    push = db - jnp.sum(da * x[None], axis=1)
    return (x, pivots), (jnp.sum(invert_positive(a)[0] * push[None], axis=1), 0 * pivots)


@invert_positive.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, pivots = invert_positive(*primals)
    change = jnp.einsum(
        "ij...,jk...,kl...->il...", inverse, *tangents, inverse, precision="highest"
    )
    return (inverse, pivots), (-change, 0 * pivots)


def _solve_columns(a: Array, b: Array) -> tuple[Array, Array]:
    return (batch_last(_eliminate) if a.ndim == 2 else _eliminate)(a, b)


def _eliminate(a: Array, b: Array) -> tuple[Array, Array]:
    """Run Gauss-Jordan on ``[a b]``; a positive definite matrix needs no row exchanges."""
    p = len(a)
    index = jnp.expand_dims(jnp.arange(p), range(1, a.ndim))
    floor = 32 * epsilon(a) * jnp.moveaxis(jnp.diagonal(a), -1, 0)

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = state
        row, column = table[j], table[:, j]
        regular = row[j] > floor[j]
        row = row * jnp.where(regular, 1 / row[j], 0)[None]
        table = jnp.where(index == j, row[None], table - column[:, None] * row[None])
        return table, pivots.at[j].set(jnp.where(regular, column[j], 0))

    table, pivots = lax.fori_loop(0, p, step, (jnp.concatenate([a, b], axis=1), floor))
    return table[:, p:], pivots
