"""The smallest set for certain: by trying all small sets, or for a difference of two means."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxreg._base import Clusters, Indices, Mask, Scalar, Vector
from jaxreg._inputs import clean
from jaxreg._numerics import loops
from jaxreg._numerics.branching import only_if
from jaxreg.diagnostics.multirow._group_search import binomial_table
from jaxreg.diagnostics.overturn._goal import Found, Goal, by_unit, rows_of, slack
from jaxreg.diagnostics.overturn._subset import Design
from jaxreg.linear import OLSFit

_OPERATIONS = 2**27
"""The work that trying sets may take, at n p^2 for each."""
_CHUNK_ENTRIES = 2**16


def try_all(
    design: Design, goal: Goal, clusters: Clusters | None, best: Found, most: int
) -> tuple[Found, Scalar]:
    """Try every set smaller than ``best``, up to a size; also return the size that must fail."""
    (n, p), units = design.u.shape, len(best.steps)
    totals = itertools.accumulate(math.comb(units, k) for k in range(1, min(most, units) + 1))
    ends = list(itertools.takewhile(lambda total: total * (n + p) * p * p <= _OPERATIONS, totals))
    if len(ends) < (2 if clusters is None else 1):
        return best, jnp.int32(0)
    starts, table = jnp.array([0, *ends], jnp.int32), binomial_table(units, len(ends), ends[-1])
    chunk = min(max(_CHUNK_ENTRIES // (n * p), 1), ends[-1])
    present = by_unit(design.used.astype(jnp.int32), clusters) > 0
    index, places = jnp.arange(units), jnp.arange(len(ends), 0, -1, dtype=jnp.int32)

    def judged(number: Scalar) -> tuple[Mask, Scalar, Scalar]:
        size = jnp.sum(number >= starts, dtype=jnp.int32)

        def largest(state: tuple, entry: tuple) -> tuple[tuple, None]:
            (left, gone), (place, counts) = state, entry
            member = jnp.sum(counts <= left) - 1
            taken = place <= size
            return (left - taken * counts[member], gone | (taken & (index == member))), None

        first = number - starts[size - 1], jnp.zeros_like(present)
        gone = loops.scan(largest, first, (places, table))[0][1]
        estimate, half, margin = design.judge(goal, design.used & rows_of(~gone, clusters))
        size = jnp.where((number < ends[-1]) & ~jnp.any(gone & ~present), size, units + 1)
        undecided = jnp.isnan(half) & ~jnp.isnan(estimate)
        return gone, jnp.where(margin < 0, size, units + 1), jnp.where(undecided, size, units + 1)

    def visit(state: Any) -> tuple[Scalar, Found, Scalar]:
        gone, sizes, doubts = jax.vmap(judged)(state.first + jnp.arange(chunk, dtype=jnp.int32))
        place = jnp.argmin(sizes)
        steps = gone[place] * jnp.cumsum(gone[place], dtype=jnp.int32)
        shorter = sizes[place] < jnp.minimum(state.best.size, units + 1)
        best = state.best.unless(shorter, Found(steps, sizes[place]))
        return state.first + chunk, best, jnp.minimum(state.decided, jnp.min(doubts) - 1)

    end = loops.iterate(
        lambda state: state.first < starts[jnp.minimum(state.best.size - 1, len(ends))],
        visit,
        first=jnp.int32(0),
        best=best,
        decided=jnp.int32(len(ends)),
    )
    return end.best, jnp.minimum(end.best.size - 1, end.decided)


def two_means(fit: OLSFit, column: Scalar, goal: Goal, best: Found) -> tuple[Found, Scalar]:
    """Do the same for the sign of a binary regressor's slope, if all rows weigh the same.

    Each arm loses its most extreme responses, and every split of the losses between the arms is
    tried (Freund and Hopkins, 2023).
    """
    (x, y, e), w, _ = clean(fit.weights, fit.X[:, 0], fit.y, fit.residuals)
    used, n = w > 0, len(w)
    low, high = jnp.min(x, where=used, initial=jnp.inf), jnp.max(x, where=used, initial=-jnp.inf)
    binary = jnp.all(~used | (((x == low) | (x == high)) & (w == jnp.max(w)))) & (low < high)
    index = jnp.arange(n, dtype=jnp.int32)

    def arm(inside: Mask, values: Vector) -> tuple[Indices, Vector]:
        """Rank an arm's rows, and return minus its mean as 0, 1, ... of them leave."""
        order = jnp.argsort(jnp.where(inside, -values, jnp.inf))
        left = jnp.sum(inside, dtype=jnp.int32) - index
        ranked = jnp.where(left > 0, values[order], 0)
        fall = -jnp.cumsum(ranked[::-1])[::-1] / jnp.maximum(left, 1).astype(w.dtype)
        return jnp.zeros_like(index).at[order].set(index), jnp.where(left > 0, fall, jnp.inf)

    def solve() -> tuple[Found, Scalar]:
        inside = used[None] & (x[None] == jnp.stack([high, low])[:, None])
        # Residuals would carry the rounding of a gross response into the means without it.
        values = goal.sign * (y - y[jnp.argmin(jnp.where(used, jnp.abs(e), jnp.inf))])
        values = jnp.stack([values, -values]) + slack(values, jnp.abs(values))[None]
        ranks, falls = jax.vmap(arm)(inside, values)
        others = jnp.searchsorted(falls[1], -falls[0], side="right").astype(jnp.int32)
        possible = jnp.isfinite(falls[0]) & (others < jnp.sum(inside[1]))
        sizes = jnp.where(possible, index + others, n)
        split = jnp.argmin(sizes).astype(jnp.int32)
        leaving = inside & (ranks < jnp.stack([split, others[split]])[:, None])
        steps = jnp.sum(leaving * (1 + ranks), axis=0, dtype=jnp.int32)
        shorter = (sizes[split] < best.size) & possible[split]
        return best.unless(shorter, Found(steps, sizes[split])), sizes[split] - 1

    return only_if(binary & (column == 1), solve, (best, jnp.int32(0)))
