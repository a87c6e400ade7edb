"""The proof for a sign beside the effects of one factor: OHARE (Rubinstein and Hopkins, 2024).

ACRE stalls at the size of the smallest level, whose removal makes its dummy singular. Here the
design is centred within levels instead. Let U, Z and R be the sums of ``sqrt(w)`` times u, z and r
over the rows that a level loses, and m the weight that it keeps. Centring again adds ``Z R / m``,
``U Z / m``, ``U R / m`` and ``U U' / m`` to ACRE's four sums, for each level. A level's last row
has no effect on any slope, so m is taken to be positive.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Clusters, Indices, Mask, Matrix, Scalar, Vector
from jaxreg._numerics import divide, loops, safe_sqrt
from jaxreg._numerics.blocks import over_blocks
from jaxreg._numerics.branching import only_if
from jaxreg.diagnostics.overturn._bound import (
    BLOCK_ENTRIES,
    MOST_PAIRS,
    Norms,
    Scaled,
    first_open,
    grams,
    largest,
    largest_sums,
    row_sums,
)

_SIZES = 64
"""The largest sets whose rows are shared out among the levels exactly, in O(n size^2) time."""


class Levels(NamedTuple):
    """The rows in the order of their levels, so that place ``first + t - 1`` can stand for t rows.

    Attributes:
        codes: ``(n,)`` each row's level; rows of weight 0 have one of their own, the last.
        total: the number of levels, with that one.
        first, size, taken: by place, where its level starts, that level's rows, and t.
        proper: marks the places whose t rows leave their level another.
    """

    codes: Indices
    total: int
    first: Indices
    size: Indices
    taken: Indices
    proper: Mask

    @classmethod
    def of(cls, factor: Clusters, w: Vector) -> "Levels":
        codes = jnp.where(w > 0, factor.codes, factor.count)
        sizes = jax.ops.segment_sum(jnp.ones_like(codes), codes, factor.count + 1)
        level = jnp.sort(codes)
        first, size = (jnp.cumsum(sizes) - sizes)[level], sizes[level]
        taken = jnp.arange(1, len(w) + 1, dtype=jnp.int32) - first
        proper = (taken < size) & (level < factor.count)
        return cls(codes, factor.count + 1, first, size, taken, proper)

    def largest_sums(self, values: Matrix) -> Matrix:
        """Return by place the sum of its level's t largest entries, for each column of values."""
        codes = jnp.broadcast_to(self.codes[:, None], values.shape)
        ordered = -lax.sort((codes, -values), dimension=0, num_keys=2)[1]
        return _running(jnp.add, self.first, ordered)

    def of_rest(self, by_place: Array) -> Array:
        """Move each entry for t rows to the place for the level's other rows."""
        return by_place[self.first + jnp.maximum(self.size - self.taken - 1, 0)]


def keeps_sign(rows: Scaled, norms: Norms, factor: Clusters, w: Vector, sizes: int) -> Mask:
    """Mark the sizes 1, 2, ... at which no set changes the sign; ``rows`` are centred by level."""
    n, levels = len(w), Levels.of(factor, w)
    sizes, by_pairs = min(sizes, _SIZES, n), n * n <= MOST_PAIRS
    tables = _tables(rows, levels, w, sizes if by_pairs else 0)

    # No table rises faster than its steepest chord from 0 to a later place.
    slopes = jnp.where(levels.proper[:, None], tables / levels.taken[:, None].astype(w.dtype), 0)
    slopes = _running(jnp.maximum, levels.first[::-1], slopes[::-1])
    first, *more = largest_sums(slopes.T)
    ruled_out = rows.keeps_sign(first + Norms(*map(jnp.add, norms, more)).joint)
    if not by_pairs:
        return ruled_out

    def by_levels_hit() -> Mask:
        """Bound all terms for k rows in q levels, since few levels keep the rows' own sums low."""
        first, *more = best = _knapsack(tables, levels, sizes)
        own = jnp.minimum(_coupled(rows, levels, w > 0, sizes), jnp.stack(norms)[:, :sizes, None])
        fine = rows.keeps_sign(first + Norms(*map(jnp.add, own, more)).joint)
        possible = best[0] != -jnp.inf
        return jnp.all(fine | ~possible, axis=1) & jnp.any(possible, axis=1)

    finer = only_if(first_open(ruled_out) <= sizes, by_levels_hit, jnp.zeros(sizes, bool))
    return ruled_out | jnp.pad(finer, (0, n - sizes))


def _running(combine: Any, groups: Indices, values: Matrix) -> Matrix:
    """Accumulate within runs of one group; a difference of cumulative sums would lose digits."""

    def join(earlier: tuple, later: tuple) -> tuple:
        same = (earlier[0] == later[0])[:, None]
        return later[0], jnp.where(same, combine(earlier[1], later[1]), later[1])

    return loops.prefixes(join, (groups, values))[1]


def _tables(rows: Scaled, levels: Levels, w: Vector, sizes: int) -> Matrix:
    """Bound by place what t rows of a level add to the first-order term and to the three norms."""
    root = safe_sqrt(divide(w, jnp.max(w)))
    z, r, length = root * rows.z, root * rows.r, root * jnp.linalg.norm(rows.u, axis=1)
    columns = [rows.z * rows.r, z, -z, r, -r, -root * root, length]
    first, z_up, z_down, r_up, r_down, lightest, u = levels.largest_sums(jnp.stack(columns, 1)).T
    if sizes:
        u = jnp.minimum(u, _level_norms(root[:, None] * rows.u, levels, sizes))
    # A level's u add up to 0, so the rows that stay have the same sum but for its sign.
    u, kept = jnp.minimum(u, levels.of_rest(u)), -levels.of_rest(lightest)
    terms = [
        jnp.maximum(z_up * r_up, z_down * r_down),
        u * jnp.maximum(z_up, z_down),
        u * jnp.maximum(r_up, r_down),
        u * u,
    ]
    # A weight that underflows here gives infinity, which rules nothing out.
    shifts = divide(jnp.stack(terms, axis=1), kept[:, None], jnp.inf)
    return shifts.at[:, 0].add(first)


def _level_norms(u: Matrix, levels: Levels, sizes: int) -> Vector:
    """Bound by place the norm of a sum of t rows of a level, from its block of the Gram matrix."""
    index = jnp.arange(len(u), dtype=jnp.int32)

    def best_of_rows(block: tuple[Array, ...]) -> tuple[Array, None]:
        rows, codes, own = block
        gram = jnp.where(codes[:, None] == levels.codes[None], own @ u.T, -jnp.inf)
        return row_sums(gram, rows[:, None] == index[None], sizes), None

    scores = over_blocks(best_of_rows, (index, levels.codes, u), max(BLOCK_ENTRIES // len(u), 1))[0]
    squares = levels.largest_sums(scores)[index, jnp.minimum(levels.taken, sizes) - 1]
    return jnp.where(levels.taken <= sizes, safe_sqrt(squares), jnp.inf)


def _knapsack(tables: Matrix, levels: Levels, sizes: int) -> Array:
    """Return each table's ``(sizes, sizes)`` largest total for k rows in q levels, from 1 and 1."""
    index = jnp.arange(sizes + 1, dtype=jnp.int32)
    empty = jnp.full((4, sizes + 1, sizes + 1), -jnp.inf, tables.dtype).at[:, 0, 0].set(0)
    usable = levels.proper & (levels.taken <= sizes)

    def place(state: tuple[Array, Array], entry: tuple) -> tuple[tuple[Array, Array], None]:
        (best, before), (values, t, usable) = state, entry
        # Each level's choices all start from the totals of the levels before it.
        before = jnp.where(t == 1, best, before)
        moved = jnp.roll(before, (t, 1), axis=(1, 2)) + values[:, None, None]
        allowed = usable & (index[:, None] >= t) & (index[None] >= 1)
        return (jnp.where(allowed[None], jnp.maximum(best, moved), best), before), None

    return loops.scan(place, (empty, empty), (tables, levels.taken, usable))[0][0][:, 1:, 1:]


def _coupled(rows: Scaled, levels: Levels, used: Mask, sizes: int) -> Array:
    """Bound ACRE's three norms, ``(3, sizes, sizes)``, for k rows in q levels."""
    index = jnp.arange(len(used), dtype=jnp.int32)

    def leaders_and_others(values: Array) -> tuple[Array, Array]:
        """Sum the 0, 1, ... largest of the levels' largest entries, and of the other entries."""
        columns = jnp.where(used[:, None], values.reshape(-1, len(used)).T, -jnp.inf)
        top = jax.ops.segment_max(columns, levels.codes, max(levels.total, sizes))
        places = jnp.where(columns == top[levels.codes], index[:, None], len(used))
        leads = jax.ops.segment_min(places, levels.codes, levels.total)[levels.codes]
        parts = top, jnp.where(leads == index[:, None], -jnp.inf, columns)
        sums = [
            jnp.cumulative_sum(largest(p.T, sizes), axis=1, include_initial=True) for p in parts
        ]
        return sums[0].reshape(*values.shape[:-1], -1), sums[1].reshape(*values.shape[:-1], -1)

    def of_block(block: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        return leaders_and_others(grams(block, rows)), None

    leaders, others = over_blocks(of_block, rows[:3], max(BLOCK_ENTRIES // len(used), 1))[0]
    hit = jnp.arange(1, sizes + 1, dtype=jnp.int32)

    def of_size(k: Scalar) -> Matrix:
        rest = jnp.maximum(k - hit, 0)
        first, second = leaders_and_others(
            jnp.moveaxis(leaders[..., 1:] + others[..., rest], 0, -1)
        )
        return safe_sqrt(first[:, hit - 1, hit] + second[:, hit - 1, rest])

    return jnp.moveaxis(lax.map(of_size, hit), 0, 1)
