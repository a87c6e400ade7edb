"""Subsets of rows, held as masks: fitting one and growing it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxreg._base import Mask, Matrix, Scalar, Vector
from jaxreg._model import total_squares
from jaxreg._numerics import divide, first_least, loops, order_statistic, safe_sqrt, tie_margin
from jaxreg._runtime import kernel
from jaxreg._runtime.platform import on_cpu
from jaxreg.linalg.internal import Basis, least_squares, orthonormalize


class SubsetFit(NamedTuple):
    """Least squares on some rows, evaluated on all of them.

    Attributes:
        basis: orthonormal on the subset.
        coef: ``(p,)`` coefficients.
        residuals: ``(n,)`` unweighted residuals.
        leverage: ``(n,)`` values of ``w x' inv(X'WX) x``, which can pass 1 outside the subset.
        rss, df: the subset's residual sum of squares and its degrees of freedom.
        exact: whether the subset's residuals are mere rounding error.
        spread: that of the subset's weighted responses, by which residuals are judged to tie.
    """

    basis: Basis
    coef: Vector
    residuals: Vector
    leverage: Vector
    rss: Scalar
    df: Scalar
    exact: Scalar
    spread: Scalar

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
    spread = safe_sqrt(divide(total_squares(y, kept, intercept), jnp.sum(inside, dtype=y.dtype)))
    return SubsetFit(basis, coef, e, leverage, jnp.sum(kept * e * e), df, exact | (df <= 0), spread)


def add_best(inside: Mask, score: Vector, unit: Scalar) -> Mask:
    """Add the outside row of least score, the first in a tie, unless that is infinite."""
    outside = jnp.where(inside, jnp.inf, score)
    return inside | ((jnp.arange(len(score)) == first_least(outside, unit)) & (outside < jnp.inf))


def exchange(inside: Mask, score: Vector, unit: Scalar) -> Mask:
    """Swap rows until those inside have the least scores; in a tie, the member stays.

    From one step of a search to the next there is seldom anything to swap, so on a CPU this
    costs far less than a sort.
    """
    if not on_cpu():
        index = jnp.arange(len(score), dtype=jnp.int32)
        cut = order_statistic(score, jnp.sum(inside))
        level = jnp.where(jnp.abs(score - cut) <= tie_margin(cut, unit), cut, score)
        order = jnp.lexsort((jnp.where(inside, ~index, index), level))
        return jnp.zeros_like(inside).at[order].set(index < jnp.sum(inside), unique_indices=True)

    def disordered(inside: Mask) -> Scalar:
        worst = jnp.max(jnp.where(inside, score, -jnp.inf))
        # Both rows of a swap may be a margin off the extreme, and it must still gain.
        return worst - 2 * tie_margin(worst, unit) > jnp.min(jnp.where(inside, jnp.inf, score))

    def swap(inside: Mask) -> Mask:
        worst = first_least(jnp.where(inside, -score, jnp.inf), unit)
        return add_best(inside, score, unit) & (jnp.arange(len(score)) != worst)

    return loops.while_loop(disordered, swap, inside)


def to_mask(rows: jax.Array, n: int) -> tuple[Mask, Scalar]:
    """Return the mask of ``rows``, and whether they were all distinct and in range."""
    if rows.dtype == bool:
        return rows, jnp.asarray(True)
    mask = jnp.zeros(n, bool).at[rows].set(True, mode="drop", wrap_negative_indices=False)
    return mask, jnp.sum(mask) == len(rows)
