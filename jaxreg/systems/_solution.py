"""A generalised least squares solution: its exact constraints and its derivative."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Matrix, Scalar, Vector, epsilon, scoped
from jaxreg._numerics import divide, loops
from jaxreg._numerics.branching import only_if
from jaxreg.linalg.internal import lapack
from jaxreg.systems._paige import observe


class Solution(NamedTuple):
    """Coordinates ``theta`` in an orthonormal basis, of covariance ``factor @ factor.T``.

    ``fixed`` projects on the directions that exact constraints determine.
    """

    theta: Vector
    factor: Matrix
    fixed: Matrix

    @property
    def constraint_rank(self) -> Scalar:
        return jnp.round(jnp.trace(lax.stop_gradient(self.fixed))).astype(jnp.int32)


def unconstrained(theta: Vector, factor: Matrix) -> Solution:
    """Wrap an estimate on which nothing has been imposed."""
    return Solution(theta, factor, jnp.zeros_like(factor))


def impose(free: Solution, rows: Matrix, tolerance: Vector) -> Solution:
    """Condition an estimate on ``A theta = z`` for ``rows = [A z]``, which may be redundant.

    A row within its ``tolerance`` of the span of the others is left out, so the caller must
    check that it holds. This also serves a singular covariance: give its null directions any
    variance, solve the regular problem, and impose them, upon which that variance drops out.
    """
    rank, basis = _independent(rows, tolerance)
    a = basis[:, :-1]
    unused = (jnp.arange(len(a)) >= rank).astype(a.dtype)
    return Solution(*observe((free.theta, free.factor), basis, unused), a.T @ a)


def misfit(rows: Matrix, theta: Vector) -> Vector:
    """Return ``z - A theta`` for ``rows = [A z]``."""
    return rows[:, -1] - rows[:, :-1] @ theta


def without_rounding(factor: Matrix, size: Vector, solution: Solution) -> Matrix:
    """Zero the rows of a covariance factor that constraints have cut from ``size`` to rounding."""
    frozen, limit = lax.stop_gradient((factor, epsilon(factor) ** 0.75 * size))
    none = jnp.zeros(len(factor), bool)
    exact = only_if(
        solution.constraint_rank > 0, lambda: jnp.max(jnp.abs(frozen), axis=1) <= limit, none
    )
    return jnp.where(exact[:, None], 0, factor)


def differentiable(
    products: Callable[[Any], tuple[Matrix, Matrix]], problem: Any, solution: Solution
) -> Solution:
    """Give the solution of ``problem`` its derivatives, whichever route found it.

    ``products(problem)`` returns ``rows' rows`` of the whitened rows and of the exact ones, and
    is called only when a derivative is taken. The number of constraints is held fixed.
    ``solvers.implicit`` would not do, since the covariance needs its derivative too.
    """
    return _attach(products, problem, lax.stop_gradient(solution))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(products: Any, problem: Any, solution: Solution) -> Solution:
    return solution


@_attach.defjvp
@scoped
def _attach_jvp(products: Any, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """Differentiate ``b - N theta = H mu`` and ``H theta = h``."""
    theta, factor, fixed = solution = _attach(products, *primals)
    values, changes = jax.jvp(products, primals[:1], tangents[:1])
    (soft, hard), (d_soft, d_hard) = ([m[:-1] for m in pair] for pair in (values, changes))
    n, h, d_n, d_h = (m[:, :-1] for m in (soft, hard, d_soft, d_hard))
    free = jnp.eye(len(theta), dtype=theta.dtype) - fixed
    filler = lax.stop_gradient(jnp.where(jnp.trace(fixed) > 0.5, jnp.max(jnp.abs(h)), 1))
    h_inverse = lapack.solve(fixed @ h @ fixed + filler * free, fixed)
    cov = factor @ factor.T
    gain = h_inverse - cov @ (n @ h_inverse)
    multiplier = h_inverse @ misfit(soft, theta)
    d_theta = cov @ (misfit(d_soft, theta) - d_h @ multiplier) + gain @ misfit(d_hard, theta)
    d_factor = -cov @ (d_n @ factor) / 2 - gain @ (d_h @ factor)
    turn = h_inverse @ d_h @ free
    return solution, Solution(d_theta, d_factor, turn + turn.T)


def _independent(rows: Matrix, tolerance: Vector) -> tuple[Scalar, Matrix]:
    """Return the rank, and rows whose A parts are orthonormal, then 0; by pivoted Gram-Schmidt."""
    most = min(len(rows), rows.shape[1] - 1)

    def strength(rows: Matrix) -> Vector:
        return jnp.linalg.norm(rows[:, :-1], axis=1) / tolerance

    def more(state: Any) -> Scalar:
        return (state.rank < most) & (jnp.max(state.strengths) > 1)

    def take(state: tuple[Array, ...]) -> tuple[Array, ...]:
        j, strengths, rest, basis = state
        best = jnp.argmax(strengths)
        row = rest[best] - (basis[:, :-1] @ rest[best, :-1]) @ basis
        row = divide(row, jnp.linalg.norm(row[:-1]))
        rest = (rest - jnp.outer(rest[:, :-1] @ row[:-1], row)).at[best].set(0)
        return j + 1, strength(rest), rest, basis.at[j].set(row)

    end = loops.iterate(
        more,
        take,
        rank=jnp.int32(0),
        strengths=strength(rows),
        rest=rows,
        basis=jnp.zeros_like(rows[:most]),
    )
    return end.rank, end.basis
