"""The search for the most influential groups of a given size."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from jaxreg._base import Array, Matrix, Scalar, Status, Vector, epsilon, flag, has, static
from jaxreg._inputs import as_choice, as_count, clean, method
from jaxreg._numerics import coarse, loops
from jaxreg._runtime import kernel
from jaxreg.diagnostics.multirow._group import GroupInfluence, delete_group
from jaxreg.diagnostics.multirow._subset import to_mask
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import as_least_squares

Measure = Literal["cook", "mdffits", "covratio", "andrews_pregibon", "tatlidil"]
Leaders = tuple[Array, Vector]
"""The best groups so far, ``(count, size)`` and padded with n, and their scores."""

_BEAM = 64
_CHUNK_CELLS = 2**16
_MOST_PRODUCTS = 2**22
"""The rows' outer products are kept while they hold no more numbers than this."""


class InfluentialGroups(GroupInfluence):
    """The result of ``influential_groups``: every measure has a leading axis of ``top`` groups.

    Attributes:
        rows: ``(top, size)`` row numbers, the most influential group first. If there are fewer
            than ``top`` groups, the rest hold -1 and NaN measures.
        skipped: how many of the groups tried would leave the other rows short of full rank.
            They have no measures, and set ``DEGENERATE``.
        by: the measure that ranks the groups.
    """

    shown_fields = ("rows", "by")

    rows: Int[Array, "top size"]
    skipped: Scalar
    by: Measure = static(default="cook")

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE:
            return (
                f"{int(self.skipped)} groups were skipped because the other rows would not "
                "determine every coefficient, as when a group holds a whole category"
            )
        return super().explain(flag)


@method
def influential_groups(
    fit: OLSFit,
    size: int,
    *,
    by: Measure = "cook",
    top: int = 10,
    method: Literal["exhaustive", "greedy"] = "exhaustive",
    max_subsets: int = 100_000_000,
) -> InfluentialGroups:
    """Find the ``top`` groups of ``size`` rows whose deletion matters most.

    See Belsley, Kuh and Welsch (1980).

    Args:
        fit: the result of ``ols``.
        size: the number of rows in a group.
        by: a measure of ``group_influence``. Large ``"cook"`` and ``"mdffits"`` come first,
            small ``"andrews_pregibon"`` and ``"tatlidil"``, and ``"covratio"`` by the absolute
            value of its logarithm.
        top: how many groups to return.
        method: ``"exhaustive"`` tries every subset, in chunks of bounded memory. ``"greedy"``
            grows the best 64 groups (or ``top``) a row at a time; it can miss the best group.
        max_subsets: the exhaustive search refuses more subsets than this.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.influential_groups(fit, 4, by="tatlidil").rows[0])
    [ 0  2  3 20]
    """
    as_least_squares("influential_groups", fit)
    as_choice("by", by, get_args(Measure))
    as_choice("method", method, ("exhaustive", "greedy"))
    n = len(fit.y)
    size, top = as_count("size", size, at_most=n), as_count("top", top)
    limit = as_count("max_subsets", max_subsets, at_most=2_000_000_000)
    if method == "exhaustive" and (count := math.comb(n, size)) > limit:
        many = f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.0f}"
        raise ValueError(
            f"size={size} gives {many} subsets of {n} rows, above the limit of {limit:,}; "
            'pass method="greedy", or raise max_subsets.'
        )
    found = _influential_groups(
        fit, get_args(Measure).index(by), size, top, greedy=method == "greedy"
    )
    return found._replace(by=by)


@kernel("size", "top", "greedy")
def _influential_groups(
    fit: OLSFit, by: Any, size: int, top: int, greedy: bool
) -> InfluentialGroups:
    n, frozen = len(fit.y), lax.stop_gradient(fit)
    (e,), w, _ = clean(frozen.weights, frozen.residuals)
    q, e = jnp.sqrt(w)[:, None] * frozen.design_basis().u, jnp.sqrt(w) * e
    score = jax.vmap(functools.partial(_extend, q, e, frozen.df_resid, frozen.rank, by))
    search = _greedy if greedy else _exhaustive
    (rows, scores), skipped = search(score, w, size, top)

    ranking = jnp.argsort(-scores)[:top]
    failed = has(fit.status, Status.INVALID_INPUT)
    rows, found = rows[ranking], (scores[ranking] > -jnp.inf) & ~failed
    groups = lax.map(lambda rows: delete_group(fit, to_mask(rows, n)[0]), rows)
    measures: dict[str, Any] = {
        name: jnp.where(jnp.expand_dims(found, range(1, value.ndim)), value, jnp.nan)
        if value.dtype.kind == "f"
        else jnp.where(found, value, 0)
        for name, value in vars(groups).items()
    }
    measures["status"] = (
        fit.status
        | flag(jnp.any(has(measures["status"], Status.ILL_CONDITIONED)), Status.ILL_CONDITIONED)
        | flag(fit.df_resid <= size, Status.TOO_FEW_ROWS)
        | flag((skipped > 0) & (fit.df_resid >= size), Status.DEGENERATE)
    )
    rows = jnp.where(found[:, None], rows, -1)
    return InfluentialGroups(**measures, rows=rows, skipped=skipped)


class _Stem(NamedTuple):
    """The fit without some rows, in the orthonormal basis of all.

    Attributes:
        inverse: that of the other rows' Gram matrix.
        shift: the drop in the coordinates.
        explained: the drop in the residual sum of squares.
        determinant: det(I - H) of the deleted rows.
        noise: the rounding error of a leverage.
    """

    inverse: Matrix
    shift: Vector
    explained: Scalar
    determinant: Scalar
    noise: Scalar


def _extend(q: Matrix, e: Vector, df: Scalar, rank: Scalar, by: Scalar, stem: Array) -> Vector:
    """Score the group ``stem`` plus one more row, for every row; NaN marks a loss of rank.

    With the stem deleted, the single-row formulas apply to all n rows at once. ``q`` and ``e``
    are the weighted basis and residuals, and entries of ``stem`` that equal n do nothing.
    ``by`` is the measure's place in ``Measure``, so that all five share one compilation.
    """
    n, p = q.shape
    floor = 64 * epsilon(e)

    def delete(state: _Stem, row: tuple[Vector, Scalar]) -> tuple[_Stem, None]:
        q_row, e_row = row
        direction = jnp.sum(state.inverse * q_row[None], axis=1)
        one_minus_h = 1 - jnp.sum(direction * q_row)
        one_minus_h = jnp.where(one_minus_h > state.noise, one_minus_h, jnp.nan)
        residual = e_row + jnp.sum(q_row * state.shift)
        inverse = state.inverse + jnp.outer(direction, direction / one_minus_h)
        deleted = _Stem(
            inverse=inverse,
            shift=state.shift + direction * (residual / one_minus_h),
            explained=state.explained + residual**2 / one_minus_h,
            determinant=state.determinant * one_minus_h,
            noise=floor * jnp.max(jnp.diagonal(inverse)),
        )
        return deleted, None

    q_stem, e_stem = (a.at[stem].get(mode="fill", fill_value=0) for a in (q, e))
    one = jnp.ones((), e.dtype)
    start = _Stem(
        inverse=jnp.eye(p, dtype=e.dtype),
        shift=jnp.zeros(p, e.dtype),
        explained=0 * one,
        determinant=one,
        noise=floor * one,
    )
    (inverse, shift, explained, determinant, noise), _ = loops.scan(delete, start, (q_stem, e_stem))

    # Leverages are linear in the inverse, so a whole chunk takes one product.
    def quadratic(matrix: Matrix) -> Vector:
        if n * p * p > _MOST_PRODUCTS:
            return jnp.sum((q @ matrix) * q, axis=1)
        return matrix.ravel() @ (q.T[:, None] * q.T[None]).reshape(p * p, n)

    one_minus_h = 1 - quadratic(inverse)
    one_minus_h = jnp.where(one_minus_h > noise, one_minus_h, jnp.nan)
    residual = e + shift @ q.T
    press = residual / one_minus_h
    explained = explained + residual * press

    def cook() -> Vector:
        cross = (shift @ inverse) @ q.T
        return shift @ shift + press * (2 * cross + press * quadratic(inverse @ inverse))

    def mdffits() -> Vector:
        return explained - e_stem @ e_stem - e * e

    def kept() -> Vector:
        return jnp.maximum(1 - explained / jnp.maximum(e @ e, jnp.finfo(e.dtype).tiny), floor)

    def covratio() -> Vector:
        inflation = (df / jnp.maximum(df - jnp.sum(stem < n) - 1, 1)).astype(e.dtype)
        return jnp.abs(rank * jnp.log(kept() * inflation) - jnp.log(determinant * one_minus_h))

    def andrews_pregibon() -> Vector:
        return -determinant * one_minus_h * kept()

    return coarse(loops.switch(by, [cook, mdffits, covratio, andrews_pregibon, lambda: explained]))


def _exhaustive(
    score: Callable[[Array], Matrix], w: Vector, size: int, top: int
) -> tuple[Leaders, Scalar]:
    """Visit each subset once, as a stem of ``size - 1`` rows and one row after them."""
    n = len(w)
    total = math.comb(n - 1, size - 1)
    chunk = max(1, min(total, _CHUNK_CELLS // n))
    binomials = binomial_table(n, size - 1, total)

    def visit(i: Array, state: tuple[Leaders, Scalar]) -> tuple[Leaders, Scalar]:
        numbers = i * chunk + jnp.arange(chunk, dtype=jnp.int32)
        stems = _unrank(numbers, binomials)
        real = (numbers < total) & jnp.all((w > 0)[stems], axis=1)
        after = jnp.arange(n)[None] > jnp.max(stems, axis=1, initial=-1)[:, None]
        leaders, skipped = _merge(state[0], stems, score(stems), real[:, None] & after & (w > 0))
        return leaders, state[1] + skipped

    start = _no_leaders(top, size, w), jnp.int32(0)
    return loops.fori_loop(jnp.int32(0), jnp.int32(-(-total // chunk)), visit, start)


def _greedy(
    score: Callable[[Array], Matrix], w: Vector, size: int, top: int
) -> tuple[Leaders, Scalar]:
    """Extend each of the best groups of one size by every row, and keep the best of those."""
    n = len(w)
    empty = _no_leaders(max(top, _BEAM), size, w)

    def grow(_: Array, state: tuple[Leaders, Scalar]) -> tuple[Leaders, Scalar]:
        (groups, scores), skipped = state
        stems = groups[:, :-1]
        taken = jax.vmap(lambda stem: to_mask(stem, n)[0])(groups)
        allowed = (scores > -jnp.inf)[:, None] & ~taken & (w > 0)
        leaders, more = _merge(empty, stems, score(stems), allowed)
        return leaders, skipped + more

    return loops.fori_loop(0, size, grow, ((empty[0], empty[1].at[0].set(0)), jnp.int32(0)))


def _no_leaders(count: int, size: int, w: Vector) -> Leaders:
    return jnp.full((count, size), len(w), jnp.int32), jnp.full(count, -jnp.inf, w.dtype)


def _merge(
    leaders: Leaders, stems: Array, scores: Matrix, allowed: Array
) -> tuple[Leaders, Scalar]:
    """Let new groups displace the weakest leaders, and count those that have no score.

    After the first chunks hardly any group qualifies, so this beats sorting each chunk.
    """
    skipped = jnp.sum(allowed & jnp.isnan(scores), dtype=jnp.int32)
    scores = jnp.where(allowed & ~jnp.isnan(scores), scores, -jnp.inf)

    def promote(state: tuple) -> tuple:
        groups, kept, scores, best = state
        stem = jnp.argmax(best)
        last = jnp.argmax(scores[stem]).astype(jnp.int32)
        group = jnp.sort(jnp.append(stems[stem], last))
        known = jnp.any(jnp.all(groups == group[None], axis=1))
        slot = jnp.where(known, len(kept), jnp.argmin(kept))
        groups, kept = groups.at[slot].set(group), kept.at[slot].set(best[stem])
        scores = scores.at[stem, last].set(-jnp.inf)
        return groups, kept, scores, best.at[stem].set(jnp.max(scores[stem]))

    groups, kept, *_ = loops.iterate(
        lambda state: jnp.max(state.best) > jnp.min(state.kept),
        promote,
        groups=leaders[0],
        kept=leaders[1],
        scores=scores,
        best=jnp.max(scores, axis=1),
    )
    return (groups, kept), skipped


def binomial_table(n: int, size: int, cap: int) -> Array:
    """Tabulate C(i, j) for i below n, with j from ``size`` down to 1, clipped to fit 32 bits."""
    table = np.ones((size + 1, n), np.int64)
    for j in range(1, size + 1):
        table[j] = np.minimum(np.cumsum(table[j - 1]) - table[j - 1], cap)
    return jnp.asarray(table[:0:-1].astype(np.int32))


def _unrank(numbers: Array, binomials: Array) -> Array:
    """Return the subsets that have these places in colexicographic order."""

    def largest(left: Array, counts: Array) -> tuple[Array, Array]:
        member = jnp.searchsorted(counts, left, side="right").astype(jnp.int32) - 1
        return left - counts[member], member

    return loops.scan(largest, numbers, binomials)[1].T
