"""The two information filters that give a cubic smoothing spline in O(n).

The spline is the posterior mean of an integrated Wiener process. One filter gathers what the
rows to the left of a point say about the value and slope there, and its mirror image does the
same from the right. The recursions only add positive terms and never divide by a gap or a
weight, so ties, near ties, zero weights and huge penalties need no special case.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxreg._base import Array, Matrix, Scalar, Vector
from jaxreg._numerics import divide, loops
from jaxreg._numerics.lanes import batch_last
from jaxreg._runtime.platform import on_cpu

SEGMENT = 2000
"""The most rows whose messages stay in cache."""
_CHUNK = 8
"""The rows that an accelerator takes in turn."""


class Message(NamedTuple):
    """What the rows on one side say about the value and the slope at a point.

    The information matrix is ``[[a, -b], [-b, c]]`` and the information vector ``(e, -f)``.
    The determinant ``d``, and ``d`` times the mean, ``(value, slope)``, are carried along
    because computing them would cancel. The last four have one entry per smoothed column.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    e: Array
    f: Array
    value: Array
    slope: Array

    def observe(self, w: Array, y: Array, unit: Array | int = 1) -> "Message":
        """Add a row here; ``unit`` is the factor by which the message is still too large."""
        a, b, c, d, e, f, value, slope = self
        value, slope = value + w * c * y, slope + w * (b * y - f)
        return Message(a + w * unit, b, c, d + w * c, e + w * y * unit, f, value, slope)

    def move(self, h: Array, q: Scalar) -> tuple["Message", Array]:
        """Go a distance ``h`` at penalty ``1 / q``; also return the factor of the determinant."""
        moved, growth = self.propagate(h, q)
        shrink = 1 / growth
        return Message(*(part * shrink for part in moved)), growth

    def propagate(self, h: Array, q: Array, unit: Array | int = 1) -> tuple["Message", Array]:
        """Move without rescaling, which is linear in the message and its ``unit``."""
        a, b, c, d, e, f, value, slope = self
        s = q * h
        ds = d * s
        growth = unit + s * (c + h * (b + h * (a * (1 / 3) + ds * (1 / 12))))
        moved = Message(
            a + ds,
            b + h * (a + ds * 0.5),
            c + h * (2 * b + h * (a + ds * (1 / 3))),
            d,
            e + s * (value + h * slope * 0.5),
            f + h * (e + s * (value * 0.5 + h * slope * (1 / 6))),
            value + h * slope,
            slope,
        )
        return moved, growth


def meet(left: Message, right: Message) -> tuple[Array, Array, Array]:
    """Return the joint determinant, and that times the value's variance and times its mean."""
    det = left.d + right.d + left.a * right.c + right.a * left.c + 2 * left.b * right.b
    mean = left.value + right.c * left.e + right.b * left.f
    return det, left.c + right.c, mean + right.value + left.c * right.e + left.b * right.f


def _rows(gaps: Vector, w: Vector, V: Matrix) -> tuple[Matrix, ...]:
    """Return each row's gaps before and after, its weight and its values."""
    return jnp.pad(gaps, (1, 0))[:, None], jnp.pad(gaps, (0, 1))[:, None], w[:, None], V


def _silence(V: Matrix) -> Message:
    return Message(*[jnp.zeros(1, V.dtype)] * 4, *[jnp.zeros(V.shape[1], V.dtype)] * 4)


def _run(q: Scalar, start: Message, rows: Sequence[Matrix], reverse: bool) -> tuple[Message, tuple]:
    """Return the message that leaves the rows, and those that reach each, with their growth."""

    def step(message: Message, row: tuple) -> tuple[Message, tuple[Message, Array]]:
        arrived, growth = message.move(row[0], q)
        return arrived.observe(row[1], row[2]), (arrived, growth)

    return loops.scan(step, start, (rows[reverse], *rows[2:]), reverse=reverse)


@jax.jit
def both_ways(gaps: Vector, w: Vector, V: Matrix, q: Scalar) -> tuple[Message, Message, Matrix]:
    """Return the messages that reach each row from both sides, and the right one's growth."""
    rows = _rows(gaps, w, V)
    if not on_cpu():
        return _in_parallel(q, rows)
    return _run(q, _silence(V), rows, False)[1][0], *_run(q, _silence(V), rows, True)[1]


def _in_parallel(q: Scalar, rows: Sequence[Matrix]) -> tuple[Message, Message, Matrix]:
    """Do as ``both_ways`` in O(log n) steps.

    Before it is rescaled, a message depends linearly on the one before. So a chunk of rows is a
    9-by-9 matrix, and the running products of those give the message that enters each chunk.
    """
    n, columns = rows[3].shape
    count = -(-n // _CHUNK)

    def to_chunks(left: Matrix, right: Matrix) -> Array:
        """Return (row of the chunk, chunk, direction, column); added rows change nothing."""
        both = jnp.stack([left, right[::-1]], axis=1)
        both = jnp.pad(both, ((0, count * _CHUNK - n), (0, 0), (0, 0)))
        return both.reshape(count, _CHUNK, *both.shape[1:]).swapaxes(0, 1)

    def from_chunks(part: Array, direction: int) -> Matrix:
        part = part[:, :, direction].swapaxes(0, 1).reshape(count * _CHUNK, part.shape[-1])
        return part[:n][:: 1 - 2 * direction]

    def extend(matrix: Array, row: tuple) -> tuple[Array, None]:
        arrived, unit = Message(*matrix[:8]).propagate(row[0], q, matrix[8])
        return jnp.stack([*arrived.observe(row[1], row[2], unit), unit]) / unit[8], None

    def compose(first: Array, second: Array) -> Array:
        product = second @ first
        return product / product[..., 8:, 8:]

    h, w, V = to_chunks(*rows[:2]), to_chunks(rows[2], rows[2]), to_chunks(rows[3], rows[3])
    y = V if columns else jnp.zeros_like(w)
    identity = jnp.broadcast_to(
        jnp.eye(9, dtype=y.dtype)[..., None, None, None], (9, 9, *y.shape[1:])
    )
    matrices = jnp.moveaxis(loops.scan(extend, identity, (h, w, y))[0], (0, 1), (-2, -1))
    # The last column is what becomes of silence.
    leaving = loops.prefixes(compose, matrices)[..., :8, 8]
    entering = jnp.moveaxis(jnp.concatenate([jnp.zeros_like(leaving[:1]), leaving[:-1]]), -1, 0)
    start = Message(*entering[:4, ..., :1], *entering[4:, ..., :columns])
    arrived, growth = _run(q, start, (h, h, w, V), False)[1]
    left, right = (Message(*(from_chunks(part, side) for part in arrived)) for side in (0, 1))
    return left, right, from_chunks(growth, 1)


def left_out(gaps: Vector, w: Vector, V: Matrix, q: Scalar) -> tuple[Matrix, ...]:
    """Return what ``meet`` makes of the other rows at each row, and the growth."""
    if len(w) > SEGMENT and on_cpu():
        return _in_segments(gaps, w, V, q)
    left, right, growth = both_ways(gaps, w, V, q)
    return *meet(left, right), growth


@jax.jit
def _in_segments(gaps: Vector, w: Vector, V: Matrix, q: Scalar) -> tuple[Matrix, ...]:
    """Keep one left message a segment and recompute the rest, which beats fetching them."""
    n, count = len(w), -(-len(w) // SEGMENT)
    segments = [
        jnp.pad(part, ((0, count * SEGMENT - n), (0, 0))).reshape(count, SEGMENT, part.shape[1])
        for part in _rows(gaps, w, V)
    ]

    def forward(start: Message, rows: list[Matrix]) -> tuple[Message, Message]:
        return _run(q, start, rows, False)[0], start

    def backward(start: Message, segment: tuple) -> tuple[Message, tuple]:
        left = _run(q, segment[0], segment[1], False)[1][0]
        end, (right, growth) = _run(q, start, segment[1], True)
        return end, (*meet(left, right), growth)

    starts = loops.scan(forward, _silence(V), segments)[1]
    joint = loops.scan(backward, _silence(V), (starts, segments), reverse=True)[1]
    return tuple(part.reshape(count * SEGMENT, part.shape[2])[:n] for part in joint)


@batch_last
@jax.jit
def sums(gaps: Array, w: Array, y: Array, q: Array) -> tuple[Array, Array]:
    """Return RSS and tr S from one filter that stores nothing; trailing axes are problems.

    The filter yields the penalised sum of squares P and the determinant D. With ' the derivative
    in ln q, RSS = P + P' and tr S = 2 + D' / D. Ties with the first row are left out of RSS.
    """

    def advance(row: list[Array], shrink: Array, state: list[Array], q: Array) -> list[Array]:
        arrived, unit = Message(*state[:8]).propagate(row[0], q, state[8])
        seen = arrived.observe(row[1], row[2], unit)
        surprise = row[1] * (row[2] * arrived.d - arrived.value) ** 2, arrived.d * seen.d
        return [*(part * shrink for part in (*seen, unit)), *surprise]

    def step(stacked: Array, row: list[Array]) -> tuple[Array, None]:
        # One array for the whole state makes a step a few kernels, not one for each part.
        both = list(stacked)
        # Rescaling a step late keeps the division out of the other updates.
        fn = functools.partial(advance, row, 1 / both[8])
        (*state, top, bottom), (*slope, d_top, d_bottom) = jax.jvp(
            fn, (both[:9], q), (both[9:18], q)
        )
        # P grows by top / bottom. Written out, that and its derivative take one division.
        inverse = divide(1, bottom)
        rss = both[18] + (top + d_top - top * inverse * d_bottom) * inverse
        return jnp.stack([*state, *slope, rss]), None

    shape, q = q.shape, q.ravel()
    rows = [column.reshape(len(column), -1) for column in (gaps, w, y)]
    end, _ = loops.scan(step, jnp.stack([jnp.full_like(q, i == 8) for i in range(19)]), rows)
    return end[18].reshape(shape), (2 + end[12] / end[3]).reshape(shape)
