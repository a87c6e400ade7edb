"""The factorisations that JAX hands to LAPACK, in a form that is safe to batch.

jaxlib can split a batched LAPACK call over XLA's threads and wait for them there, so two such
calls at once may block each other for good. On a CPU these functions therefore take one matrix
at a time under ``vmap``; an accelerator gets the whole batch. No other module calls LAPACK.

The solves and ``slogdet`` have derivatives. The factorisations have none.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Matrix, Scalar, Vector, scoped
from jaxreg._numerics.branching import by_device
from jaxreg._runtime.sharding import alike
from jaxreg._runtime.tpu import elementwise_on_tpu
from jaxreg.linalg import _unblocked as unblocked


def _one_at_a_time(fn: Callable[[Matrix], Any]) -> Callable[[Matrix], Any]:
    plain = scoped(elementwise_on_tpu(fn))
    safe = jax.custom_batching.custom_vmap(plain)

    @safe.def_vmap
    def rule(size: int, batched: list[bool], a: Array) -> tuple[Any, Any]:
        out = _over_batch(safe, plain, a)
        return out, jax.tree.map(lambda _: True, out)

    return jax.jit(functools.wraps(fn)(lambda a: safe(a)))


def _over_batch(safe: Callable[..., Any], plain: Callable[..., Any], *stacks: Array) -> Any:
    """Map ``safe`` over stacks in turn on a CPU, and ``plain`` over all at once elsewhere."""

    def in_turn(*stacks: Array) -> Any:
        return lax.map(lambda matrices: safe(*matrices), stacks)

    return by_device(in_turn, jax.vmap(plain), *stacks)


@_one_at_a_time
def cholesky(a: Matrix) -> Matrix:
    """Return the lower factor, from the lower triangle; it is NaN unless ``a`` is definite."""
    return lax.linalg.cholesky(a, symmetrize_input=False)


@_one_at_a_time
def qr(a: Matrix) -> tuple[Matrix, Matrix]:
    """Return the thin Q and R."""
    return _qr(a)


def _qr(a: Matrix) -> tuple[Matrix, Matrix]:
    if unblocked.suits(min(a.shape)):
        return unblocked.unpack_qr(*jnp.linalg.qr(a, mode="raw"))
    q, r = jnp.linalg.qr(a)
    return q, r


@_one_at_a_time
def reflectors(a: Matrix) -> tuple[Matrix, Vector]:
    """Return a QR in LAPACK's packed form, transposed, and the reflectors' factors."""
    packed, tau = jnp.linalg.qr(a, mode="raw")
    return packed, tau


def triangle(a: Matrix) -> Matrix:
    """Return R (min(m, n), n) with whatever signs, without forming Q."""
    return jnp.triu(reflectors(a)[0].T[: min(a.shape)])


@_one_at_a_time
def svd(a: Matrix) -> tuple[Matrix, Vector, Matrix]:
    """Return the thin U, the singular values and V'; a value of 0 may have a zero long vector."""
    if a.shape[0] < a.shape[1]:
        v, s, ut = svd(a.T)
        return ut.T, s, v.T
    # CUDA's batched routine forms the whole square U, which a QR keeps small.
    q, r = _qr(a)
    u, s, vt = (unblocked.svd if unblocked.suits(len(r)) else jnp.linalg.svd)(r)
    return jnp.matmul(q, u, precision="highest"), s, vt


@_one_at_a_time
def eigenvectors(a: Matrix) -> Matrix:
    """Return those of a symmetric matrix as columns, by rising eigenvalue."""
    return jnp.linalg.eigh(a)[1]


@_one_at_a_time
def _lu(a: Matrix) -> tuple[Array, ...]:
    return tuple(lax.linalg.lu(a))


@functools.partial(jax.jit, static_argnames=("lower", "transpose", "unit_diagonal"))
@scoped
def solve_triangular(
    a: Matrix,
    b: Array,
    *,
    lower: bool = False,
    transpose: bool = False,
    unit_diagonal: bool = False,
) -> Array:
    """Solve ``a x = b``, or ``a' x = b``, for ``b`` (p,) or (p, m), reading one triangle."""
    a, b = alike((a, b))
    used = (jnp.tril if lower else jnp.triu)(a, (-1 if lower else 1) * unit_diagonal)
    used = used + jnp.eye(len(a), dtype=a.dtype) if unit_diagonal else used
    frozen = lax.stop_gradient(a)
    return lax.custom_linear_solve(
        lambda x: (used.T if transpose else used) @ x,
        b,
        lambda _, v: substitute(frozen, v, lower, transpose, unit_diagonal),
        lambda _, v: substitute(frozen, v, lower, not transpose, unit_diagonal),
    )


def solve_cholesky(factor: Matrix, b: Array) -> Array:
    """Solve ``factor factor' x = b``, given the result of ``cholesky``; no derivative."""
    return substitute(factor, substitute(factor, b), transpose=True)


@jax.jit
@scoped
def solve(a: Matrix, b: Array) -> Array:
    """Solve ``a x = b`` by LU with row exchanges, for ``b`` (p,) or (p, m)."""
    a, b = alike((a, b))
    packed, _, order = _lu(lax.stop_gradient(a))

    def forward(_: Any, v: Array) -> Array:
        return substitute(packed, substitute(packed, v[order], unit_diagonal=True), lower=False)

    def transposed(_: Any, v: Array) -> Array:
        v = substitute(packed, v, lower=False, transpose=True)
        v = substitute(packed, v, lower=True, transpose=True, unit_diagonal=True)
        return jnp.zeros_like(v).at[order].set(v, unique_indices=True)

    return lax.custom_linear_solve(lambda x: a @ x, b, forward, transposed)


@jax.custom_jvp
def slogdet(a: Matrix) -> tuple[Scalar, Scalar]:
    """Return the determinant's sign and the log of its size."""
    packed, swaps, _ = _lu(a)
    pivots = jnp.diagonal(packed)
    signs = jnp.where(swaps == jnp.arange(len(a), dtype=swaps.dtype), pivots, -pivots)
    return jnp.prod(jnp.sign(signs)), jnp.sum(jnp.log(jnp.abs(pivots)))


@slogdet.defjvp
@scoped
def _slogdet_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[tuple, tuple]:
    sign, log_det = slogdet(*primals)
    return (sign, log_det), (jnp.zeros_like(sign), jnp.trace(solve(*primals, *tangents)))


@functools.partial(jax.jit, static_argnames=("lower", "transpose", "unit_diagonal"))
def substitute(
    a: Matrix, b: Array, lower: bool = True, transpose: bool = False, unit_diagonal: bool = False
) -> Array:
    """Do as ``solve_triangular``, with less to trace and no derivative."""

    def whole(a: Matrix, b: Matrix) -> Matrix:
        return lax.linalg.triangular_solve(
            a, b, left_side=True, lower=lower, transpose_a=transpose, unit_diagonal=unit_diagonal
        )

    safe = jax.custom_batching.custom_vmap(whole)

    @safe.def_vmap
    def rule(size: int, batched: list[bool], a: Array, b: Array) -> tuple[Array, bool]:
        if not batched[0]:
            # With one matrix for the whole batch, the right sides are only more columns.
            columns = jnp.moveaxis(b, 0, 1).reshape(len(a), size * b.shape[2])
            return jnp.moveaxis(safe(a, columns).reshape(len(a), size, b.shape[2]), 1, 0), True
        b = b if batched[1] else jnp.broadcast_to(b, (size, *b.shape))
        return _over_batch(safe, whole, a, b), True

    columns = b[:, None] if b.ndim == 1 else b
    if unblocked.suits(len(a)):
        a, lower = (a.T, not lower) if transpose else (a, lower)
        return unblocked.substitute(a, columns, lower, unit_diagonal).reshape(b.shape)
    return safe(*alike((a, columns))).reshape(b.shape)
