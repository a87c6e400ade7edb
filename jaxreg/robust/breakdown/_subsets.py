"""Elemental subsets: as many rows as coefficients, of full rank, and the fits through them.

Rows are drawn by their rank among the rows present, with integer arithmetic. One key therefore
gives the same subsets whether a row is deleted or has weight 0, and in either precision.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Indices, Mask, Matrix, Vector, epsilon
from jaxreg._numerics import divide, loops
from jaxreg._numerics.sums import dot
from jaxreg._runtime.platform import materialize

# Larger subsets are few only when there are hardly more rows than coefficients.
_LARGEST_ENUMERATED = 12


class Elemental(NamedTuple):
    """Subsets side by side on the last axis.

    Attributes:
        rows: ``(p, starts)`` row numbers; below the design's rank they are ``n``, out of range.
        coef: ``(p, starts)`` coordinates of the fit that passes through those rows.
        valid: ``(starts,)`` false where the rows present cannot reach full rank.
    """

    rows: Array
    coef: Matrix
    valid: Mask


def elemental_fits(key: Array, u: Matrix, y: Vector, present: Mask, starts: int) -> Elemental:
    """Draw ``starts`` subsets of the ``present`` rows; all of them if there are no more.

    ``u`` (n, p) is a finite, well-scaled design whose aliased columns are zero, such as
    ``Basis.u``. A row that adds no rank to its subset is replaced by a random one that does.
    Nothing here has a derivative.
    """
    u, y = lax.stop_gradient((u, y))
    n, p = u.shape
    count, row_of = jnp.sum(present, dtype=jnp.int32), present_rows(present)
    rank = jnp.sum(jnp.any((u != 0) & present[:, None], axis=0), dtype=jnp.int32)
    draws = random_words(key, 2 * p * starts).reshape(p, 2, starts)
    listed = _listed(p, starts)[jnp.clip(rank - 1, 0, min(p, _LARGEST_ENUMERATED) - 1)]
    # The list holds one subset more than is used: if that one is out of range, all others fit.
    few = (rank <= _LARGEST_ENUMERATED) & (jnp.max(listed[:, -1]) >= count)
    enumerated = few & (jnp.max(listed[:, :-1], axis=0) < count)
    # Odd strides visit every position of a cycle whose length is a power of two.
    cycle = jnp.int32(1) << (32 - lax.clz(jnp.maximum(count, 2) - 1))
    table = jnp.concatenate([u, y[:, None]], axis=1)[row_of].T
    tolerance = epsilon(u) ** (2 / 3)

    def add_row(j: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        chosen, projector, coef, valid = state
        # Floyd's rule gives distinct rows without a retry.
        top = jnp.maximum(count - rank + j, 0)
        drawn = (draws[j, 0] % (top + 1).astype(jnp.uint32)).astype(jnp.int32)
        drawn = jnp.where(jnp.any(chosen == drawn[None], axis=0), top, drawn)
        first = jnp.where(enumerated, listed[jnp.minimum(j, len(listed) - 1), :-1], drawn)
        stride = (draws[j, 1] >> 2).astype(jnp.int32) | 1

        def probe(trial: tuple) -> tuple:
            tries, position, found, *_ = trial
            position = jnp.where(found | (tries == 0), position, (position + stride) & (cycle - 1))
            row = table.at[:, position].get(mode="clip")
            new = dot(projector, row[:p, None])
            found = (position < count) & (dot(new, new) > tolerance * dot(row[:p], row[:p]))
            return tries + 1, position, found, row, new

        _, position, found, row, new = loops.iterate(
            lambda at: (at.tries == 0) | (jnp.any(valid & ~at.found) & (at.tries < cycle)),
            probe,
            tries=jnp.int32(0),
            position=first,
            found=jnp.zeros(starts, bool),
            row=jnp.zeros((p + 1, starts), u.dtype),
            new=coef,
        )
        # Moving along the part of the row that is new leaves the earlier rows fitted.
        new = materialize(jnp.where(found[None], new, 0))
        coef = coef + new * divide(row[p] - dot(row[:p], coef), dot(row[:p], new))[None]
        projector = projector - new[:, None] * (new * divide(1, dot(new, new))[None])[None]
        return chosen.at[j].set(position), projector, coef, valid & found

    start = (
        jnp.full((p, starts), -1, jnp.int32),
        jnp.broadcast_to(jnp.eye(p, dtype=u.dtype)[:, :, None], (p, p, starts)),
        jnp.zeros((p, starts), u.dtype),
        jnp.ones(starts, bool),
    )
    chosen, _, coef, valid = loops.fori_loop(jnp.int32(0), rank, add_row, start)
    return Elemental(jnp.where(chosen < 0, n, row_of.at[chosen].get(mode="clip")), coef, valid)


def present_rows(present: Mask) -> Indices:
    """Return the numbers of the rows present, in order, padded with 0."""
    n = len(present)
    place = jnp.where(present, jnp.cumsum(present, dtype=jnp.int32) - 1, n)
    return jnp.zeros(n, jnp.int32).at[place].set(jnp.arange(n, dtype=jnp.int32), mode="drop")


def random_words(key: Array, size: int) -> Array:
    """Return random 32-bit words; each depends on the key and its position, not on ``size``.

    A keyed integer hash is ample for choosing rows, and far cheaper than a Threefry call a word.
    """
    word = jnp.arange(size, dtype=jnp.uint32)
    for seed in jax.random.key_data(key)[-2:]:
        word = _mix(word ^ _mix(seed + np.uint32(0x9E3779B9)))
    return word


def _mix(word: Array) -> Array:
    """Scramble a word with the constants of MurmurHash3's finaliser."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def _listed(p: int, starts: int) -> Array:
    """Return the first ``starts + 1`` subsets of each size in colexicographic order.

    That order lists the subsets of the first m numbers before any other, whatever m is.
    """
    largest = min(p, _LARGEST_ENUMERATED)
    table = np.zeros((largest, largest, starts + 1), np.int32)
    for size in range(1, largest + 1):
        index = np.arange(starts + 1)
        for left in range(size, 0, -1):
            counts = [0]
            while counts[-1] <= starts:
                counts.append(math.comb(len(counts), left))
            member = np.searchsorted(counts, index, side="right") - 1
            table[size - 1, left - 1], index = member, index - np.take(counts, member)
    return jnp.asarray(table)
