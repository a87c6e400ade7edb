"""Rows and clusters that hold nearly all of some direction of a least-squares fit.

Deletion formulas divide by what the other rows hold of it, 1 - h. Beside a gross value that
subtraction leaves only rounding, which cannot be told from the true 0 of a row with its own dummy.
So such heavy units, of which there are at most about p, are judged from the other rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import (
    Array,
    Indices,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    is_eager,
)
from jaxreg._numerics import divide, safe_sqrt
from jaxreg._numerics.branching import only_if
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import Basis, combine

T = TypeVar("T")


def with_care_if_needed(run: Callable[..., T], *arguments: Any) -> T:
    """Call a kernel that takes ``careful``; an eager call first tries it without.

    The branch for heavy units takes as long to compile as all the rest. A kernel that lacks it
    reports them as ``ILL_CONDITIONED``.
    """
    if is_eager():
        result: Any = run(*arguments, careful=False)
        if not np.any(np.asarray(result.status) & Status.ILL_CONDITIONED.value):
            return result
    return run(*arguments, careful=True)


def least_remainder(like: Array) -> float:
    """Return the least share of a whole that a subtraction gives to well over half the digits."""
    return epsilon(like) ** 0.4


def precision_status(remainders: Array) -> Scalar:
    """Flag a positive 1 - h so small that even the basis holds under two digits of its root."""
    slight = (remainders > 0) & (remainders < (100 * epsilon(remainders)) ** 2)
    return flag(jnp.any(slight | jnp.isnan(remainders)), Status.ILL_CONDITIONED)


def own_columns(basis: Basis, X: Matrix, w: Vector, codes: Indices, units: int) -> Indices:
    """Count the columns that are 0 outside each unit; without it, each is lost for certain."""
    held = (X != 0) & (w > 0)[:, None] & ~basis.aliased[None, int(basis.intercept) :]
    first = jnp.min(jnp.where(held, codes[:, None], units), axis=0)
    last = jnp.max(jnp.where(held, codes[:, None], -1), axis=0)
    return jnp.zeros(units, jnp.int32).at[first].add((first == last).astype(jnp.int32), mode="drop")


def most_heavy(basis: Basis, units: int) -> int:
    """Bound their number: leverages add up to p, and shares of the residuals to 1."""
    return min(int((len(basis.t) + 1) / (1 - least_remainder(basis.t))), units)


def listed(marked: Mask, most: int) -> Indices:
    """Return the numbers of the marked units, filled up with the number of all."""
    found, numbers = lax.top_k(marked.astype(jnp.float32), most)
    return jnp.where(found > 0, numbers, len(marked))


@kernel()
def leverages(basis: Basis, w: Vector) -> tuple[Vector, Mask]:
    """Return the hat matrix's diagonal, and a mask of the rows where it is 1 to rounding."""
    h = w * combine(jnp.ones_like(basis.t[0]), basis.u.T**2)
    unit_leverage = h > 1 - 32 * epsilon(h)
    return jnp.where(unit_leverage, 1, h), unit_leverage


class Deletions(NamedTuple):
    """The fit without each row.

    Attributes:
        one_minus_h: ``(n,)`` 0 just where the other rows lose rank.
        errors: ``(n,)`` unweighted, in predicting each row from the others; 0 where they cannot.
        kept: ``(n,)`` the share of the residual sum of squares that remains, if it was asked for.
        heavy: the heavy rows, as ``listed``.
    """

    one_minus_h: Vector
    errors: Vector
    kept: Any
    heavy: Indices
    status: Scalar


def deletions(
    basis: Basis, X: Matrix, y: Vector, w: Vector, e: Vector, rss: Scalar | None, careful: bool
) -> Deletions:
    """Delete each row from a fit with residuals ``e``; an ``rss`` of 0 marks an exact fit.

    X and y need be finite only in rows of positive weight.
    """
    n, least, eps = len(w), least_remainder(w), epsilon(w)
    df, most = jnp.sum(w > 0, dtype=jnp.int32) - basis.rank, most_heavy(basis, n)
    one_minus_h = 1 - leverages(basis, w)[0]
    doubtful = one_minus_h < least
    errors, kept = divide(e, jnp.where(doubtful, 0, one_minus_h)), None
    if rss is not None:
        kept = jnp.where(df > 1, 1 - divide(w * e * errors, rss), 0)
        doubtful |= (df > 1) & (one_minus_h * kept < least)

    # This is how a short basis is stored, so the branch needs no copy of it.
    columns = basis.u.T

    def from_other_rows() -> Deletions:
        heavy = listed(doubtful, most)
        own = heavy[:, None] == jnp.arange(n, dtype=jnp.int32)[None]
        inside, others = jnp.where(own, w[None], 0), jnp.where(own, 0, w[None])
        response = jnp.where(w > 0, y, 0)[None]
        # Across a row's own direction v, the basis stays orthonormal on the other rows.
        v = own.astype(w.dtype) @ columns.T
        v = divide(v, safe_sqrt(jnp.sum(v * v, axis=1, keepdims=True)))
        across = (others * response) @ columns.T
        r = response - (across - v * jnp.sum(across * v, axis=1, keepdims=True)) @ columns
        along = v @ columns
        remainder = jnp.sum(others * along**2, axis=1)

        squares = jnp.where((w > 0)[:, None], basis.centered(X), 0) ** 2
        sizes = others @ squares
        terms = jnp.sum(jnp.abs(v @ basis.t.T) * jnp.sqrt(sizes), axis=1)
        lost = remainder < (eps * (100 + 8 * terms)) ** 2
        # A row with its own dummy is alone in that column; a gross value only dwarfs the rest.
        dwarfs = (sizes > 0) & (sizes < 0.01 * (inside @ squares))
        status = flag(jnp.any(lost[:, None] & dwarfs), Status.ILL_CONDITIONED)

        remainder = jnp.where(lost, 0, remainder)
        r -= along * divide(jnp.sum(others * along * r, axis=1), remainder)[:, None]
        left = jnp.sum(others * r * r, axis=1)
        left = jnp.where(left > (8 * eps) ** 2 * jnp.sum(others * response**2, axis=1), left, 0)
        error = jnp.sum(jnp.where(own & ~lost[:, None], r, 0), axis=1)

        def mended(quick: Any, values: Vector) -> Vector:
            return jnp.where(doubtful, jnp.sum(jnp.where(own, values[:, None], 0), axis=0), quick)

        share = None if rss is None else mended(kept, (df > 1) * divide(left, rss))
        return Deletions(
            mended(one_minus_h, remainder), mended(errors, error), share, heavy, status
        )

    status = flag(jnp.any(doubtful), Status.ILL_CONDITIONED)
    quick = Deletions(one_minus_h, errors, kept, jnp.full(most, n, jnp.int32), status)
    return only_if(status != 0, from_other_rows, quick) if careful else quick
