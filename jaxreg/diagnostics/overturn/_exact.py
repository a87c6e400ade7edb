"""The smallest set for certain: by trying all small sets, or for a difference of two means."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxreg._core import Clusters, Indices, Mask, Scalar, Vector, clean, loops
from jaxreg._core.branching import only_if
from jaxreg.diagnostics.multirow._group_search import binomial_table
from jaxreg.diagnostics.overturn._goal import Found, Goal, by_unit, rows_of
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
        margin = design.margin(goal, design.fit(design.used & rows_of(~gone, clusters)))
        meets = (margin < 0) & (number < ends[-1]) & ~jnp.any(gone & ~present)
        return gone, jnp.where(meets, size, units + 1), margin

    def visit(state: Any) -> tuple[Scalar, Found]:
        gone, sizes, _ = jax.vmap(judged)(state.first + jnp.arange(chunk, dtype=jnp.int32))
        place = jnp.argmin(sizes)
        steps = gone[place] * jnp.cumsum(gone[place], dtype=jnp.int32)
        shorter = sizes[place] < jnp.minimum(state.best.size, units + 1)
        return state.first + chunk, state.best.unless(shorter, Found(steps, sizes[place]))

    best = loops.iterate(
        lambda state: state.first < starts[jnp.minimum(state.best.size - 1, len(ends))],
        visit,
        first=jnp.int32(0),
        best=best,
    ).best
    return best, jnp.minimum(best.size - 1, len(ends))


def two_means(fit: OLSFit, column: Scalar, goal: Goal, best: Found) -> tuple[Found, Scalar]:
    """Do the same for the sign of a binary regressor's slope, if all rows weigh the same.

    Each arm loses its most extreme responses, and every split of the losses between the arms is
    tried (Freund and Hopkins, 2023).
    """
    (x, e), w, _ = clean(fit.weights, fit.X[:, 0], fit.residuals)
    used, n = w > 0, len(w)
    low, high = jnp.min(x, where=used, initial=jnp.inf), jnp.max(x, where=used, initial=-jnp.inf)
    binary = jnp.all(~used | (((x == low) | (x == high)) & (w == jnp.max(w)))) & (low < high)
    index = jnp.arange(n, dtype=jnp.int32)

    def arm(inside: Mask, values: Vector) -> tuple[Indices, Vector]:
        """Rank an arm's rows, and return how far its mean falls as 0, 1, ... of them leave."""
        order = jnp.argsort(jnp.where(inside, -values, jnp.inf))
        left = jnp.sum(inside, dtype=jnp.int32) - index
        ranked = jnp.where(left > 0, values[order], 0)
        fall = -jnp.cumsum(ranked[::-1])[::-1] / jnp.maximum(left, 1).astype(w.dtype)
        return jnp.zeros_like(index).at[order].set(index), jnp.where(left > 0, fall, jnp.inf)

    def solve() -> tuple[Found, Scalar]:
        inside = used[None] & (x[None] == jnp.stack([high, low])[:, None])
        ranks, falls = jax.vmap(arm)(inside, jnp.stack([goal.sign * e, -goal.sign * e]))
        gap = (jnp.abs(fit.coef[1]) + goal.slack) * (high - low)
        others = jnp.searchsorted(falls[1], gap - falls[0], side="right").astype(jnp.int32)
        possible = jnp.isfinite(falls[0]) & (others < jnp.sum(inside[1]))
        sizes = jnp.where(possible, index + others, n)
        split = jnp.argmin(sizes).astype(jnp.int32)
        leaving = inside & (ranks < jnp.stack([split, others[split]])[:, None])
        steps = jnp.sum(leaving * (1 + ranks), axis=0, dtype=jnp.int32)
        shorter = (sizes[split] < best.size) & possible[split]
        return best.unless(shorter, Found(steps, sizes[split])), sizes[split] - 1

    return only_if(binary & (column == 1), solve, (best, jnp.int32(0)))
