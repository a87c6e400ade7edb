"""The two information filters that give a cubic smoothing spline in O(n).

The spline is the posterior mean of an integrated Wiener process. One filter gathers what the
rows to the left of a point say about the value and slope there, and its mirror image does the
same from the right. The recursions only add positive terms and never divide by a gap or a
weight, so ties, near ties, zero weights and huge penalties need no special case.
"""

import functools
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


_PARTS = len(Message._fields)
_UNIT = _PARTS
"""In a message that is not rescaled, the place of its ``unit``, after the parts."""
_SIZE = _PARTS + 1
_SHARED = Message._fields.index("e")
"""The parts before this place do not depend on the smoothed columns."""


def meet(left: Message, right: Message) -> tuple[Array, Array, Array]:
    """Return the joint determinant, and that times the value's variance and times its mean."""
    det = left.d + right.d + left.a * right.c + right.a * left.c + 2 * left.b * right.b
    mean = left.value + right.c * left.e + right.b * left.f
    return det, left.c + right.c, mean + right.value + left.c * right.e + left.b * right.f


class _Rows(NamedTuple):
    """As columns, each row's gaps to its neighbours and its weight; then its values."""

    before: Matrix
    after: Matrix
    w: Matrix
    V: Matrix


class _Pass(NamedTuple):
    """The message that leaves the rows, and those that reach each, with their growth."""

    leaving: Message
    arrived: Message
    growth: Matrix


def _rows(gaps: Vector, w: Vector, V: Matrix) -> _Rows:
    return _Rows(jnp.pad(gaps, (1, 0))[:, None], jnp.pad(gaps, (0, 1))[:, None], w[:, None], V)


def _silence(V: Matrix) -> Message:
    shared, by_column = jnp.zeros(1, V.dtype), jnp.zeros(V.shape[1], V.dtype)
    return Message(*[shared] * _SHARED, *[by_column] * (_PARTS - _SHARED))


def _run(q: Scalar, start: Message, rows: _Rows, *, reverse: bool) -> _Pass:
    def step(message: Message, row: tuple) -> tuple[Message, tuple[Message, Array]]:
        gap, w, values = row
        arrived, growth = message.move(gap, q)
        return arrived.observe(w, values), (arrived, growth)

    gaps = rows.after if reverse else rows.before
    leaving, (arrived, growth) = loops.scan(step, start, (gaps, rows.w, rows.V), reverse=reverse)
    return _Pass(leaving, arrived, growth)


@jax.jit
def both_ways(gaps: Vector, w: Vector, V: Matrix, q: Scalar) -> tuple[Message, Message, Matrix]:
    """Return the messages that reach each row from both sides, and the right one's growth."""
    rows = _rows(gaps, w, V)
    if not on_cpu():
        return _in_parallel(q, rows)
    left = _run(q, _silence(V), rows, reverse=False)
    right = _run(q, _silence(V), rows, reverse=True)
    return left.arrived, right.arrived, right.growth


def _in_parallel(q: Scalar, rows: _Rows) -> tuple[Message, Message, Matrix]:
    """Do as ``both_ways`` in O(log n) steps.

    Before it is rescaled, a message depends linearly on the one before. So a chunk of rows is a
    9-by-9 matrix, and the running products of those give the message that enters each chunk.
    """
    n, columns = rows.V.shape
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
        gap, w, y = row
        arrived, unit = Message(*matrix[:_PARTS]).propagate(gap, q, matrix[_UNIT])
        return jnp.stack([*arrived.observe(w, y, unit), unit]) / unit[_UNIT], None

    def compose(first: Array, second: Array) -> Array:
        product = second @ first
        return product / product[..., _UNIT:, _UNIT:]

    h = to_chunks(rows.before, rows.after)
    w, V = to_chunks(rows.w, rows.w), to_chunks(rows.V, rows.V)
    y = V if columns else jnp.zeros_like(w)
    identity = jnp.broadcast_to(
        jnp.eye(_SIZE, dtype=y.dtype)[..., None, None, None], (_SIZE, _SIZE, *y.shape[1:])
    )
    matrices = jnp.moveaxis(loops.scan(extend, identity, (h, w, y))[0], (0, 1), (-2, -1))
    # The last column is what becomes of silence.
    leaving = loops.prefixes(compose, matrices)[..., :_PARTS, _UNIT]
    entering = jnp.moveaxis(jnp.concatenate([jnp.zeros_like(leaving[:1]), leaving[:-1]]), -1, 0)
    start = Message(*entering[:_SHARED, ..., :1], *entering[_SHARED:, ..., :columns])
    _, arrived, growth = _run(q, start, _Rows(h, h, w, V), reverse=False)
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

    def to_segments(part: Matrix) -> Array:
        return jnp.pad(part, ((0, count * SEGMENT - n), (0, 0))).reshape(
            count, SEGMENT, part.shape[1]
        )

    def forward(start: Message, rows: _Rows) -> tuple[Message, Message]:
        return _run(q, start, rows, reverse=False).leaving, start

    def backward(from_right: Message, segment: tuple[Message, _Rows]) -> tuple[Message, tuple]:
        from_left, rows = segment
        left = _run(q, from_left, rows, reverse=False)
        right = _run(q, from_right, rows, reverse=True)
        return right.leaving, (*meet(left.arrived, right.arrived), right.growth)

    segments = jax.tree.map(to_segments, _rows(gaps, w, V))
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
        gap, w, y = row
        arrived, unit = Message(*state[:_PARTS]).propagate(gap, q, state[_UNIT])
        seen = arrived.observe(w, y, unit)
        surprise = w * (y * arrived.d - arrived.value) ** 2, arrived.d * seen.d
        return [*(part * shrink for part in (*seen, unit)), *surprise]

    def step(stacked: Array, row: list[Array]) -> tuple[Array, None]:
        # One array for the whole state makes a step a few kernels, not one for each part.
        *both, rss = stacked
        state, slope = both[:_SIZE], both[_SIZE:]
        # Rescaling a step late keeps the division out of the other updates.
        fn = functools.partial(advance, row, 1 / state[_UNIT])
        (*state, top, bottom), (*slope, d_top, d_bottom) = jax.jvp(fn, (state, q), (slope, q))
        # P grows by top / bottom. Written out, that and its derivative take one division.
        inverse = divide(1, bottom)
        rss = rss + (top + d_top - top * inverse * d_bottom) * inverse
        return jnp.stack([*state, *slope, rss]), None

    shape, q = q.shape, q.ravel()
    rows = [column.reshape(len(column), -1) for column in (gaps, w, y)]
    # The state is a message with its unit, their derivatives, and the RSS. It starts silent.
    start = jnp.stack([jnp.full_like(q, i == _UNIT) for i in range(2 * _SIZE + 1)])
    end, _ = loops.scan(step, start, rows)
    d = Message._fields.index("d")
    return end[2 * _SIZE].reshape(shape), (2 + end[_SIZE + d] / end[d]).reshape(shape)
