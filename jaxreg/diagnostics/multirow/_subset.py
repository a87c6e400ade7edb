"""Subsets of rows, held as masks: naming one, fitting it and growing it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._core import Data, Mask, Matrix, Scalar, Vector, divide, kernel, plain_call
from jaxreg.linalg._basis import Basis, least_squares, orthonormalize


class SubsetFit(NamedTuple):
    """Least squares on some rows, evaluated on all of them.

    Attributes:
        basis: orthonormal on the subset.
        coef: ``(p,)`` coefficients.
        residuals: ``(n,)`` unweighted residuals.
        leverage: ``(n,)`` values of ``w x' inv(X'WX) x``, which can pass 1 outside the subset.
        rss, df: the subset's residual sum of squares and its degrees of freedom.
        exact: whether the subset's residuals are mere rounding error.
    """

    basis: Basis
    coef: Vector
    residuals: Vector
    leverage: Vector
    rss: Scalar
    df: Scalar
    exact: Scalar

    @property
    def variance(self) -> Scalar:
        """The residual mean square, 0 if there is none."""
        return jnp.where(self.exact, 0, divide(self.rss, self.df))


@kernel("intercept")
def fit_subset(X: Matrix, y: Vector, w: Vector, inside: Mask, intercept: bool) -> SubsetFit:
    """Fit the rows ``inside``, which all have positive weight."""
    kept = jnp.where(inside, w, 0)
    basis = orthonormalize(X, kept, intercept)
    coef, e, exact = least_squares(basis, X, y, kept)
    leverage = w * jnp.sum(basis.u * basis.u, axis=1)
    df = (jnp.sum(inside) - basis.rank).astype(y.dtype)
    return SubsetFit(basis, coef, e, leverage, jnp.sum(kept * e * e), df, exact | (df <= 0))


def add_best(inside: Mask, score: Vector) -> Mask:
    """Add the outside row of least score, unless that is infinite."""
    outside = jnp.where(inside, jnp.inf, score)
    return inside | ((jnp.arange(len(score)) == jnp.argmin(outside)) & (outside < jnp.inf))


def exchange(inside: Mask, score: Vector) -> Mask:
    """Swap rows until those inside have the least scores; in a tie, the member stays.

    From one step of a search to the next there is seldom anything to swap, so this costs far
    less than an order statistic.
    """

    def disordered(inside: Mask) -> Scalar:
        worst = jnp.max(jnp.where(inside, score, -jnp.inf))
        return worst > jnp.min(jnp.where(inside, jnp.inf, score))

    def swap(inside: Mask) -> Mask:
        worst = jnp.argmax(jnp.where(inside, score, -jnp.inf))
        return add_best(inside, score) & (jnp.arange(len(score)) != worst)

    return lax.while_loop(disordered, swap, inside)


def as_subset(name: str, rows: Data, n: int) -> jax.Array:
    """Check row numbers or an ``(n,)`` mask; ``to_mask`` finishes the job in compiled code."""
    if isinstance(rows, set | frozenset):
        rows = sorted(rows)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(rows))
    array = jnp.atleast_1d(jnp.asarray(rows)) if traced else np.atleast_1d(np.asarray(rows))
    if array.size == 0:
        raise ValueError(f"{name} is empty; name at least one row.")
    if array.ndim != 1 or array.dtype.kind not in "biu":
        raise ValueError(
            f"{name} must be a list of integer row numbers or a boolean mask, but has shape "
            f"{array.shape} and dtype {array.dtype}."
        )
    if array.dtype.kind == "b":
        if len(array) != n:
            raise ValueError(f"{name} is a mask of {len(array)} rows but the data have {n}.")
    elif plain_call():
        if len(bad := array[(array < 0) | (array >= n)]):
            raise ValueError(f"{name} holds {bad[0]}, but rows are numbered from 0 to {n - 1}.")
        values, counts = np.unique(array, return_counts=True)
        if np.any(counts > 1):
            raise ValueError(f"{name} holds row {values[counts > 1][0]} twice; name each row once.")
    return jnp.asarray(array)


def to_mask(rows: jax.Array, n: int) -> tuple[Mask, Scalar]:
    """Return the mask of ``rows``, and whether they were all distinct and in range."""
    if rows.dtype == bool:
        return rows, jnp.asarray(True)
    mask = jnp.zeros(n, bool).at[rows].set(True, mode="drop", wrap_negative_indices=False)
    return mask, jnp.sum(mask) == len(rows)
