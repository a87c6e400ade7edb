"""The random-start search that the high-breakdown estimators share.

Candidates lie side by side on the last axis, so a step over all of them is a few matrix
products. Many starts are screened with approximate order statistics, on a sample of the rows
if there are many; the best few are then followed to convergence, exactly and on all rows.
Nothing here has a derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._core import (
    Array,
    Indices,
    Mask,
    Matrix,
    Scalar,
    Vector,
    epsilon,
    highest,
    order_statistic,
)
from jaxreg.linalg._small import short_dot, solve_positive
from jaxreg.robust.breakdown._subsets import present_rows, random_words

Step: TypeAlias = Callable[[Any], tuple[Vector, Any]]
"""Takes candidates to their objectives and to improved candidates."""

SAMPLE_ROWS = 1000
_WORTHWHILE = 1e-4
"""The relative gain for which another round of nudges is tried."""
_PATIENCE = 10
"""Among many rows, a candidate more steps than this behind the best is not waited for."""


def run_search(search: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call ``search`` on constants; under ``vmap`` on a CPU, on one data set at a time.

    One search already fills the vector lanes and the cache, and alone it can stop early.
    An accelerator wants the whole batch at once.
    """
    # The batching rule calls it again later: outside the precision scope, and from the cache.
    search = jax.jit(highest(functools.partial(search, **options)))
    if jax.default_backend() == "cpu":
        search = jax.custom_batching.sequential_vmap(search)
    return search(*lax.stop_gradient(args))


def bounded(table: Matrix) -> Matrix:
    """Pull in entries whose products would overflow, and so spoil sums that give them weight 0."""
    limit = float(jnp.finfo(table.dtype).max) ** 0.5 / 1e5
    return jnp.clip(table, -limit, limit)


def sample_rows(key: Array, table: Matrix, present: Mask, h: Scalar) -> tuple[Matrix, Mask, Scalar]:
    """Return the rows for screening, one from each of equal strata, and ``h`` in proportion."""
    size = max(SAMPLE_ROWS, 20 * table.shape[1])
    if len(table) <= size:
        return table, present, h
    count = jnp.sum(present, dtype=jnp.int32)
    span, index = jnp.maximum(count, size), jnp.arange(size + 1, dtype=jnp.int32)
    edges = index * (span // size) + index * (span % size) // size
    words = random_words(jax.random.fold_in(key, 1), size)
    ranks = edges[:-1] + (words % jnp.diff(edges).astype(jnp.uint32)).astype(jnp.int32)
    share = jnp.ceil(h.astype(jnp.float32) * (size / span.astype(jnp.float32)))
    h = jnp.where(count > size, jnp.minimum(share.astype(jnp.int32), size), h)
    return table[present_rows(present)[ranks]], ranks < count, h


def finalist_count(table: Matrix, usual: int) -> int:
    """Return how many starts to follow; on many rows they differ less, and each costs more."""
    return usual if len(table) <= 5 * SAMPLE_ROWS else max(usual // 8, 3)


def screen(step: Step, candidates: Any, valid: Mask, steps: int, count: int) -> Any:
    """Take ``steps`` steps from every candidate, and return the best ``count`` that differ."""
    unknown = jnp.zeros(len(valid), candidates.dtype)
    objective, candidates = lax.fori_loop(0, steps, lambda _, s: step(s[1]), (unknown, candidates))
    return candidates[..., best(objective, valid, count)]


def best(objective: Vector, valid: Mask, count: int, distinct: bool = True) -> Indices:
    """Return the places of the ``count`` least objectives, without the cost of a sort."""
    index = jnp.arange(len(objective))

    def take(left: Vector, _: None) -> tuple[Vector, Scalar]:
        place = jnp.argmin(left)
        return jnp.where(left == left[place] if distinct else index == place, jnp.inf, left), place

    left = jnp.where(valid & ~jnp.isnan(objective), objective, jnp.inf)
    return lax.scan(take, left, length=min(count, len(objective)))[1]


def converge(
    step: Callable[[Any, Indices], tuple[Vector, Any]],
    candidates: Any,
    present: Mask,
    h: Scalar,
    max_iter: Scalar,
) -> tuple[Any, Scalar, Scalar]:
    """Step until no candidate improves; return the best, the steps taken, and convergence.

    Better optima often lie a few rows from a good one. So the best is copied, each copy takes
    one step with a slightly different ``h``, and all converge again, for as long as that pays.
    """
    first = jax.tree.leaves(candidates)[0]
    index = jnp.arange(first.shape[-1], dtype=jnp.int32)
    count = jnp.sum(present, dtype=h.dtype)
    nudged = jnp.clip(h + (index + 1) // 2 * (index % 2 * 2 - 1), 1, count)
    few_rows = count <= 2 * SAMPLE_ROWS
    unknown = jnp.full(len(index), jnp.inf, first.dtype)

    def advance(state: tuple) -> tuple:
        candidates, record, champion, nudging, steps, _ = state
        objective, candidates = step(candidates, jnp.where(nudging, nudged, h))
        objective = jnp.where(nudging | jnp.isnan(objective), jnp.inf, objective)
        least, gain = jnp.min(objective), record - objective
        hopeful = (gain > 0) & (few_rows | (objective - least <= _PATIENCE * gain))
        stalled = ~nudging & ~jnp.any(hopeful)
        source = jnp.where(stalled | (steps + 1 >= max_iter), jnp.argmin(objective), index)
        return (
            jax.tree.map(lambda a: a[..., source], candidates),
            jnp.where(stalled, jnp.inf, jnp.minimum(objective, record)),
            jnp.where(stalled, least, champion),
            stalled,
            steps + 1,
            stalled & ~(least + _WORTHWHILE * jnp.abs(least) < champion),
        )

    no = jnp.bool_(False)
    candidates, _, champion, _, steps, done = lax.while_loop(
        lambda state: ~state[5] & (state[4] < max_iter),
        advance,
        (candidates, unknown, unknown[0], no, jnp.int32(0), no),
    )
    return jax.tree.map(lambda a: a[..., 0], candidates), steps, done | (champion < jnp.inf)


def rough_cut(sizes: Matrix, present: Mask, h: Scalar, bits: int = 13) -> tuple[Vector, Matrix]:
    """Return about the ``h``-th smallest of each column, and weights that keep ``h`` rows.

    Only the leading ``bits`` of each size count, 8 of them for the exponent: such short keys
    are compared many at a time. Rows that tie with the cut share what is left of ``h``.
    """
    integer = jnp.int16 if len(sizes) < 2**15 else jnp.int32
    keys = lax.bitcast_convert_type(jnp.abs(sizes).astype(jnp.float32), jnp.int32) >> (31 - bits)
    keys = jnp.where(present[:, None], keys, 2**bits - 1).astype(jnp.int16)
    wanted = h.astype(integer)

    def decide(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        bit, cut, below, through = state
        count = jnp.sum(keys < (cut | bit)[None], axis=0, dtype=integer)
        short = count < wanted
        cut, below = jnp.where(short, cut | bit, cut), jnp.where(short, count, below)
        return bit >> 1, cut, below, jnp.where(short, through, count)

    zero = jnp.zeros(sizes.shape[1], integer)
    start = jnp.int16(2 ** (bits - 1)), zero.astype(jnp.int16), zero, zero + len(sizes)
    _, cut, below, through = lax.fori_loop(0, bits, decide, start)
    share = (wanted - below).astype(sizes.dtype) / (through - below).astype(sizes.dtype)
    value = lax.bitcast_convert_type(cut.astype(jnp.int32) << (31 - bits), jnp.float32)
    weights = jnp.clip((cut[None] - keys).astype(sizes.dtype) + share[None], 0, 1)
    return value.astype(sizes.dtype), weights


def exact_cut(sizes: Matrix, present: Mask, h: Array) -> tuple[Vector, Matrix]:
    """Do as ``rough_cut``, with every bit; ``h`` may differ between columns."""

    def one(size: Vector, h: Scalar) -> tuple[Scalar, Vector]:
        size = jnp.where(present, size, jnp.inf)
        cut = order_statistic(size, h)
        below, tied = (size < cut).astype(size.dtype), (size == cut).astype(size.dtype)
        return cut, below + tied * (h.astype(size.dtype) - jnp.sum(below)) / jnp.sum(tied)

    # With few candidates, the rows fill the vector lanes better than the candidates do.
    cut, weights = jax.vmap(one)(sizes.T, jnp.broadcast_to(h, sizes.shape[1:]))
    return cut, weights.T


def smallest(sizes: Vector, present: Mask, h: Scalar) -> Mask:
    """Mark exactly ``h`` rows of least size; among ties, the first."""
    sizes = lax.stop_gradient(sizes)
    cut = order_statistic(sizes, h, present)
    below, tied = present & (sizes < cut), present & (sizes == cut)
    return below | (tied & (jnp.cumsum(tied, dtype=jnp.int32) <= h - jnp.sum(below, dtype=h.dtype)))


class Products:
    """Weighted cross-products and quadratic forms of a table's rows, for many candidates.

    With enough candidates each is one matrix product against the rows' own outer products.
    """

    def __init__(self, table: Matrix, candidates: int) -> None:
        width = table.shape[1]
        self.table, self.pairs = table, np.triu_indices(width)
        self.place = np.zeros((width, width), np.int32)
        self.place[self.pairs] = self.place.T[self.pairs] = np.arange(len(self.pairs[0]))
        packed = width < max(2 * candidates, 20)
        self.outer = table.T[self.pairs[0]] * table.T[self.pairs[1]] if packed else None

    def moments(self, weights: Matrix) -> Array:
        """Return the ``(m, m, s)`` sums of ``weights[i, s] * outer(row_i, row_i)``."""
        if self.outer is None:
            return jnp.einsum("ni,njs->ijs", self.table, self.table[:, :, None] * weights[:, None])
        return (self.outer @ weights)[self.place]

    def forms(self, matrices: Array) -> Matrix:
        """Return the ``(n, s)`` values ``row_i @ matrices[:, :, s] @ row_i``."""
        if self.outer is None:
            return jnp.sum(jnp.tensordot(self.table, matrices, 1) * self.table[:, :, None], axis=1)
        twice = (1 + (self.pairs[0] != self.pairs[1])).astype(matrices.dtype)
        return self.outer.T @ (twice[:, None] * matrices[self.pairs])


def residuals_of(table: Matrix, theta: Matrix) -> Matrix:
    """Return the ``(n, s)`` residuals of the table's last column on its others."""
    return table @ jnp.concatenate([-theta, jnp.ones_like(theta[:1])])


def weighted_fits(moments: Array, theta: Matrix) -> tuple[Matrix, Vector]:
    """Return least squares and a bound on its sum of squares, from the moments of ``[u y]``.

    A coordinate that the weighted rows leave open keeps its value in ``theta``.
    """
    gram, cross = moments[:-1, :-1], moments[:-1, -1]
    theta = theta + solve_positive(gram, cross - short_dot(gram, theta[:, None]))[0]
    rss = moments[-1, -1] - short_dot(theta, 2 * cross - short_dot(gram, theta[:, None]))
    # Far rows leave only rounding error in that difference, which must not pass for a good fit.
    size = moments[-1, -1] + short_dot(theta * theta, jnp.diagonal(gram).T)
    return theta, rss + 16 * epsilon(rss) * size
