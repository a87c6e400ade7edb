"""The rank-revealing Cholesky factorisation of a positive semidefinite matrix."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxreg._base import (
    Array,
    Data,
    Indices,
    Mask,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    nan_if_failed,
    scoped,
)
from jaxreg._inputs import as_setting, method
from jaxreg._numerics import loops
from jaxreg._numerics.branching import only_if
from jaxreg._runtime import kernel
from jaxreg.linalg import _lapack as lapack
from jaxreg.linalg._operands import as_operands, check_square, is_symmetric, magnitude


class SemidefiniteCholesky(Result):
    """The result of ``semidefinite_cholesky``.

    Attributes:
        factor: ``(n, n)`` matrix C with ``A = C C'``; columns from ``rank`` on are zero.
        order: ``(n,)`` pivots; ``factor[order]`` is lower triangular, and the rows
            ``order[rank:]`` of A depend on the others.
        rank: the numerical rank.
        status: ``INVALID_INPUT`` if A is not symmetric and positive semidefinite.
    """

    factor: Float[Array, "n n"]
    order: Int[Array, " n"]
    rank: Scalar
    status: Scalar

    def explain(self, flag: Status) -> str | None:
        return "A must be symmetric and positive semidefinite; ldl takes indefinite matrices"


@method
def semidefinite_cholesky(A: Data, *, tol: Data | None = None) -> SemidefiniteCholesky:
    """Factorise a positive semidefinite (n, n) matrix as ``C C'`` and find its rank.

    Each step takes the row with the largest share of its diagonal entry left, so units do not
    matter, and stops when no share exceeds ``tol``: by default ``(2 n + 32) eps``.
    Derivatives hold the order and the rank fixed. See Golub and Van Loan (2013).

    >>> result = jaxreg.linalg.semidefinite_cholesky([[4.0, 2.0], [2.0, 1.0]])
    >>> print(result.rank, result.factor[:, 0])
    1 [2. 1.]
    """
    (A,) = as_operands(A=(A, 2))
    check_square("A", A)
    tol = as_setting("tol", rank_tolerance(A) if tol is None else tol, A.dtype, at_least=0, below=1)
    return _semidefinite_cholesky(A, tol)


class Pivoted(Result):
    """A semidefinite matrix as ``(A / outer(unit, unit))[order][:, order] = L diag(kept) L'``.

    Attributes:
        lower: the regular triangle L; a dropped pivot leaves a column of the identity.
        kept: marks the pivots above the tolerance, which come first.
        valid: whether A was finite, symmetric and semidefinite; if not, L is the identity.
    """

    lower: Float[Array, "n n"]
    order: Int[Array, " n"]
    kept: Bool[Array, " n"]
    unit: Float[Array, " n"]
    valid: Scalar

    @property
    def spread(self) -> Vector:
        """The standard deviations of ``decorrelate``'s rows; 1 stands in for a dropped pivot."""
        return jnp.diagonal(self.lower)

    def decorrelate(self, rows: Matrix) -> Matrix:
        """Combine rows of covariance A into uncorrelated ones, with no division by a pivot."""
        scaled = (rows / self.unit[:, None])[self.order]
        multipliers = self.lower / self.spread[None]
        return lapack.solve_triangular(multipliers, scaled, lower=True, unit_diagonal=True)

    def dependent(self, combinations: Matrix) -> Mask:
        """Mark the rows of A that take part in a dependence, given ``decorrelate(eye(n))``."""
        share = jnp.where(self.kept[:, None], 0, jnp.abs(combinations) * self.unit[None])
        return jnp.max(share, axis=0) > rank_tolerance(self.lower) ** 0.4

    def factor(self) -> Matrix:
        """Return L in the order and the units of A."""
        return self.unit[:, None] * self.lower[jnp.argsort(self.order)]


def rank_tolerance(A: Matrix) -> float:
    """Return the share of a diagonal entry that rounding alone can leave in a pivot."""
    return (2 * len(A) + 32) * epsilon(A)


@scoped
def pivoted(A: Matrix, unit: Vector, tol: Any = None, *, try_unpivoted: bool = False) -> Pivoted:
    """Factorise A in the positive units ``unit``, in which no diagonal entry may exceed 1.

    ``try_unpivoted`` first tries XLA's blocked Cholesky, which pays for a large matrix.
    """
    unit = lax.stop_gradient(unit)
    scaled = A / unit[:, None] / unit[None]
    sound = jnp.all(jnp.isfinite(scaled)) & is_symmetric(scaled)
    scaled = jnp.where(sound, (scaled + scaled.T) / 2, jnp.eye(len(A), dtype=A.dtype))
    tol = jnp.asarray(rank_tolerance(A) if tol is None else tol, A.dtype)
    lower, order, kept, semidefinite = _factor(try_unpivoted, scaled, tol)
    return Pivoted(
        lower=lower,
        order=order.astype(jnp.int32),
        kept=kept > 0,
        unit=unit,
        valid=sound & (semidefinite > 0),
    )


def own_units(A: Matrix, fallback: Vector | None = None) -> Vector:
    """Return the roots of the diagonal; for a 0, ``fallback`` or that of the largest entry."""
    size = jnp.sqrt(jnp.abs(lax.stop_gradient(jnp.diagonal(A))))
    return jnp.where(size > 0, size, jnp.sqrt(magnitude(A)) if fallback is None else fallback)


@kernel()
def _semidefinite_cholesky(A: Matrix, tol: Scalar) -> SemidefiniteCholesky:
    parts = pivoted(A, own_units(A), tol)
    result = SemidefiniteCholesky(
        factor=jnp.where(parts.kept[None], parts.factor(), 0),
        order=parts.order,
        rank=jnp.sum(parts.kept, dtype=jnp.int32),
        status=flag(~parts.valid | jnp.isnan(tol), Status.INVALID_INPUT),
    )
    return nan_if_failed(result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _factor(try_unpivoted: bool, A: Matrix, tol: Scalar) -> tuple[Array, ...]:
    """Return L, the order, the kept pivots and success, all as floats for the rule's sake."""
    if not try_unpivoted:
        return _eliminate(A, tol)
    lower, ones = lapack.cholesky(A), jnp.ones(len(A), A.dtype)
    # Without pivoting, rounding can leave a pivot far above the tolerance in place of a 0.
    clear = jnp.all(jnp.diagonal(lower) ** 2 > jnp.sqrt(tol))
    unpivoted = (lower, jnp.arange(len(A), dtype=A.dtype), ones, ones[0])
    return only_if(~clear, lambda: _eliminate(A, tol), unpivoted)


@_factor.defjvp
@scoped
def _factor_jvp(try_unpivoted: bool, primals: Any, tangents: Any) -> Any:
    lower, *choices = _factor(try_unpivoted, *primals)
    order, kept = choices[0].astype(jnp.int32), choices[1]
    half = lapack.solve_triangular(lower, tangents[0][order][:, order], lower=True)
    inner = lapack.solve_triangular(lower, half.T, lower=True)
    share = jnp.tri(len(lower), dtype=lower.dtype) - jnp.eye(len(lower), dtype=lower.dtype) / 2
    change = lower @ (inner * (share * kept[None]))
    return (lower, *choices), (change, *map(jnp.zeros_like, choices))


def _eliminate(A: Matrix, tol: Scalar) -> tuple[Array, ...]:
    n = len(A)
    index = jnp.arange(n, dtype=jnp.int32)

    def step(j: Scalar, state: tuple[Matrix, Vector, Indices]) -> tuple[Matrix, Vector, Indices]:
        columns, left, order = state
        i = jnp.argmax(left).astype(jnp.int32)
        kept = left[i] > tol
        column = jnp.where(index == i, left, A[i] - columns[:, i] @ columns)
        column = jnp.where(kept & (left > -jnp.inf), column * lax.rsqrt(left[i]), 0)
        left = jnp.where(index == i, -jnp.inf, left - column * column)
        return columns.at[j].set(column), left, order.at[j].set(i)

    # In a matrix's own units every pivot starts at 1; rounding must not choose among them.
    diagonal = jnp.diagonal(A)
    start = jnp.where(jnp.abs(diagonal - 1) < 8 * epsilon(A), 1, diagonal)
    columns, _, order = loops.fori_loop(0, n, step, (jnp.zeros_like(A), start, index))
    slack = jnp.maximum(4 * tol, epsilon(A) ** 0.75)
    semidefinite = jnp.all(jnp.abs(A - columns.T @ columns) <= slack)
    lower = columns.T[order]
    kept = (jnp.diagonal(lower) > 0) | ~semidefinite
    lower = jnp.where(kept[None] & semidefinite, lower, jnp.eye(n, dtype=A.dtype))
    return lower, order.astype(A.dtype), kept.astype(A.dtype), semidefinite.astype(A.dtype)
