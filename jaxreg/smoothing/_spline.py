"""The natural cubic smoothing spline in O(n), by two information filters.

The spline is the posterior mean of an integrated Wiener process. One filter gathers what the
rows to the left of a point say about the value and slope there, and its mirror image does the
same from the right. The recursions only add positive terms and never divide by a gap or a
weight, so ties, near ties, zero weights and huge penalties need no special case.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._core import Array, Indices, Mask, Matrix, Scalar, Status, Vector, divide, flag
from jaxreg._core.lanes import batch_last
from jaxreg.smoothing._loops import one_kernel
from jaxreg.smoothing._operator import (
    PenalizedOperator,
    Smoothed,
    base_fields,
    extent,
    typical_gap,
)
from jaxreg.smoothing._search import POINTS, Plan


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
        moved, growth = self.drift(h, q)
        shrink = 1 / growth
        return Message(*(part * shrink for part in moved)), growth

    def drift(self, h: Array, q: Array, unit: Array | int = 1) -> tuple["Message", Array]:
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


def _meet(left: Message, right: Message) -> tuple[Array, Array, Array]:
    """Return the joint determinant, and that times the value's variance and times its mean."""
    det = left.d + right.d + left.a * right.c + right.a * left.c + 2 * left.b * right.b
    mean = left.value + right.c * left.e + right.b * left.f
    return det, left.c + right.c, mean + right.value + left.c * right.e + left.b * right.f


@one_kernel
def _filters(gaps: Vector, w: Vector, V: Matrix, q: Scalar) -> tuple[Message, Message, Vector]:
    """Return the messages that reach each row from both sides, and the right one's growth."""

    def step(message: Message, row: tuple) -> tuple[Message, tuple[Message, Array]]:
        arrived, growth = message.move(row[0], q)
        return arrived.observe(row[1], row[2]), (arrived, growth)

    zero = jnp.zeros(1, V.dtype)
    start = Message(*[zero] * 4, *[jnp.zeros(V.shape[1], V.dtype)] * 4)
    before, after = jnp.concatenate([zero, gaps]), jnp.concatenate([gaps, zero])
    left, _ = lax.scan(step, start, (before[:, None], w[:, None], V))[1]
    right, growth = lax.scan(step, start, (after[:, None], w[:, None], V), reverse=True)[1]
    return left, right, growth[:, 0]


@batch_last
@one_kernel
def _sums(gaps: Array, w: Array, y: Array, q: Array) -> tuple[Array, Array]:
    """Return RSS and tr S from one filter that stores nothing; trailing axes are problems.

    The filter yields the penalised sum of squares P and the determinant D. With ' the derivative
    in ln q, RSS = P + P' and tr S = 2 + D' / D. Ties with the first row are left out of RSS.
    """

    def advance(row: list[Array], shrink: Array, state: list[Array], q: Array) -> list[Array]:
        arrived, unit = Message(*state[:8]).drift(row[0], q, state[8])
        seen = arrived.observe(row[1], row[2], unit)
        surprise = divide(row[1] * (row[2] * arrived.d - arrived.value) ** 2, arrived.d * seen.d)
        return [*(part * shrink for part in (*seen, unit)), state[9] + surprise]

    def step(both: list[Array], row: list[Array]) -> tuple[list[Array], None]:
        # Rescaling a step late keeps the division out of the other updates.
        fn = functools.partial(advance, row, 1 / both[8])
        state, slope = jax.jvp(fn, (both[:10], q), (both[10:], q))
        return [*state, *slope], None

    shape, q = q.shape, q.ravel()
    rows = [column.reshape(len(column), -1) for column in (gaps, w, y)]
    end, _ = lax.scan(step, [jnp.full_like(q, i == 8) for i in range(20)], rows)
    return (end[9] + end[19]).reshape(shape), (2 + end[13] / end[3]).reshape(shape)


class SplineOperator(PenalizedOperator):
    """A cubic smoothing spline; ``sorter`` and ``rank`` are None in the sorted twin of a search."""

    sorter: Indices | None
    rank: Indices | None
    penalty: Scalar | None = None

    @classmethod
    def prepare(cls, x: Vector, w: Vector) -> "SplineOperator":
        index = jnp.arange(len(x), dtype=jnp.int32)
        sorter = lax.sort((lax.stop_gradient(x), index), num_keys=1)[1]
        rank = jnp.zeros_like(index).at[sorter].set(index, unique_indices=True)
        return cls(**base_fields(x, w), sorter=sorter, rank=rank)

    @property
    def order(self) -> int:
        return 2

    def bounds(self) -> tuple[Scalar, Scalar]:
        gap, distinct = typical_gap(self._sort(self.x), self._sort(self.w) > 0)
        total, span = jnp.sum(self.w), extent(self.x, self.w)[1]
        low = jnp.log(total / (100 * distinct)) + 3 * jnp.log(gap)
        return low, jnp.log(2 * total) + 3 * jnp.log(span)

    def plan(self) -> Plan:
        return Plan(lanes=POINTS if len(self.x) <= 2**17 else 1)

    def for_search(self) -> tuple[Self, Indices | None]:
        x, w = self._sort(self.x), self._sort(self.w)
        x = jnp.where(w > 0, x, jnp.clip(x, self.low, self.low + self.span))
        return self._replace(x=x, w=w, sorter=None, rank=None), self.sorter

    def shortcut(self, y: Vector) -> tuple[Scalar, Scalar] | None:
        if self.sorter is not None:
            return None
        x, unit = self.x, self.unit
        rss, edf = _sums(jnp.diff(x, prepend=x[:1]) / self.span, self.w / unit, y, self._q)
        first = jnp.where(x == self.low, self.w, 0)
        return rss * unit + first @ (y - divide(first @ y, jnp.sum(first))) ** 2, edf

    def tuned(self, parameter: Scalar) -> Self:
        return self._replace(penalty=parameter)

    def posterior(self, x: Vector | None = None) -> Vector:
        return self._posterior(self.w, x)

    def squares(self, d: Vector, x: Vector | None = None) -> Vector:
        # P = inv(W + penalty K), so its derivative along d is -P diag(d) P.
        return -jax.jvp(lambda w: self._posterior(w, x), (self.w,), (d,))[1]

    def _posterior(self, w: Vector, x: Vector | None) -> Vector:
        nothing = jnp.zeros((len(w), 0), w.dtype)
        w = self._sort(w) / self.unit
        left, right, _ = self._messages(w, nothing)
        if x is None:
            det, variance, _ = _meet(left, right)
            variance = self._unsort(divide(variance, det + w[:, None] * variance))
        else:
            det, variance, _ = self._between(x, left, right, w, nothing)
            variance = divide(variance, det)
        return variance[:, 0] / self.unit

    def _apply(self, V: Matrix) -> Smoothed:
        unit = self.unit
        w, V = self._sort(self.w) / unit, self._sort(V)
        left, right, growth = self._messages(w, V)
        without, variance, mean = _meet(left, right)
        own = w[:, None] * variance
        det = (without + own)[:, 0]
        inverse = divide(1, det)[:, None]

        # In the mixed model the process starts at the first row of positive weight.
        first = jnp.argmax(w > 0)
        ml_det = jnp.sum(jnp.log(jnp.where(jnp.arange(len(w)) >= first, growth, 1)))
        fixed_det = jnp.log(jnp.where(det[first] > 0, det[first], 1))
        x, limits = self._sort(self.x), jnp.finfo(V.dtype)
        # Under a penalty hundreds of magnitudes too small, the messages underflow.
        lost = jnp.any((w > 0) & ~(growth < limits.eps / limits.tiny))
        inverse = jnp.where(lost, jnp.nan, inverse)
        return Smoothed(
            values=self._unsort((mean + own * V) * inverse),
            residuals=self._unsort((without * V - mean) * inverse),
            leverage=self._unsort((own * inverse)[:, 0]),
            room=self._unsort((without * inverse)[:, 0]),
            defined=jnp.ones(len(w), bool),
            status=flag(~jnp.any((w > 0) & (x > x[first])), Status.TOO_FEW_ROWS),
            ml_det=ml_det,
            reml_det=ml_det + fixed_det + 2 * (jnp.log(unit) + jnp.log(self.span)),
        )

    def _predict(self, x: Vector, V: Matrix, derivative: int) -> tuple[Matrix, Mask, Scalar]:
        w, V = self._sort(self.w) / self.unit, self._sort(V)
        left, right, _ = self._messages(w, V)

        def curve(x: Vector, order: int) -> Matrix:
            if order:
                return jax.jvp(lambda x: curve(x, order - 1), (x,), (jnp.ones_like(x),))[1]
            det, _, mean = self._between(x, left, right, w, V)
            return divide(mean, det)

        return curve(x, derivative), jnp.ones(len(x), bool), jnp.int32(0)

    def _between(
        self, x: Vector, left: Message, right: Message, w: Vector, V: Matrix
    ) -> tuple[Array, Array, Array]:
        """Bring the neighbours' messages to new ``x``; beyond the data one side is silent."""
        knots = self._sort(self.x)
        above = jnp.searchsorted(knots, x, side="right")

        def arrive(message: Message, row: Indices, sign: int) -> Message:
            present = ((row >= 0) & (row < len(knots)))[:, None]
            row = jnp.clip(row, 0, len(knots) - 1)
            seen = message.observe(w[:, None], V)
            taken = Message(*(jnp.where(present, part[row], 0) for part in seen))
            return taken.move((sign * (x - knots[row]) / self.span)[:, None], self._q)[0]

        return _meet(arrive(left, above - 1, 1), arrive(right, above, -1))

    def _messages(self, w: Vector, V: Matrix) -> tuple[Message, Message, Vector]:
        return _filters(jnp.diff(self._sort(self.x)) / self.span, w, V, self._q)

    @property
    def _q(self) -> Scalar:
        """One over the penalty, once x spans 1 and the weights average 1."""
        assert self.penalty is not None
        return 1 / (self.penalty / self.span / self.span / self.span / self.unit)

    def _sort(self, rows: Array) -> Array:
        return _permute(rows, self.sorter)

    def _unsort(self, rows: Array) -> Array:
        if self.rank is None:
            return rows
        # Fused with the arithmetic before it, a gather would jump around in sixteen arrays.
        return _permute(lax.optimization_barrier(rows), self.rank)


def _permute(rows: Array, index: Indices | None) -> Array:
    if index is None:
        return rows
    return rows.at[index].get(unique_indices=True, mode="promise_in_bounds")
