"""The natural cubic smoothing spline in O(n), by two information filters.

The spline is the posterior mean of an integrated Wiener process. One filter gathers what the
rows to the left of a point say about the value and slope there, and its mirror image does the
same from the right. The recursions only add positive terms and never divide by a gap or a
weight, so ties, near ties, zero weights and huge penalties need no special case.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._core import Array, Indices, Mask, Matrix, Scalar, Status, Vector, divide, flag
from jaxreg.smoothing._operator import (
    PenalizedOperator,
    Smoothed,
    extent,
    mean_weight,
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

    def observe(self, w: Array, y: Array) -> "Message":
        a, b, c, d, e, f, value, slope = self
        return Message(
            a + w, b, c, d + w * c, e + w * y, f, value + w * c * y, slope + w * (b * y - f)
        )

    def move(self, h: Array, q: Scalar) -> tuple["Message", Array]:
        """Go a distance ``h`` at penalty ``1 / q``; also return the factor of the determinant."""
        a, b, c, d, e, f, value, slope = self
        s = q * h
        ds = d * s
        growth = 1 + s * (c + h * (b + h * (a * (1 / 3) + ds * (1 / 12))))
        moved = (
            a + ds,
            b + h * (a + ds * 0.5),
            c + h * (2 * b + h * (a + ds * (1 / 3))),
            d,
            e + s * (value + h * slope * 0.5),
            f + h * (e + s * (value * 0.5 + h * slope * (1 / 6))),
            value + h * slope,
            slope,
        )
        shrink = 1 / growth
        return Message(*(part * shrink for part in moved)), growth


def _meet(left: Message, right: Message) -> tuple[Array, Array, Array]:
    """Return the joint determinant, and that times the value's variance and times its mean."""
    det = left.d + right.d + left.a * right.c + right.a * left.c + 2 * left.b * right.b
    mean = left.value + right.c * left.e + right.b * left.f
    return det, left.c + right.c, mean + right.value + left.c * right.e + left.b * right.f


@jax.jit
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


class SplineOperator(PenalizedOperator):
    """A cubic smoothing spline; ``sorter`` and ``rank`` are None if the rows come sorted."""

    sorter: Indices | None
    rank: Indices | None
    penalty: Scalar | None = None

    @classmethod
    def prepare(cls, x: Vector, w: Vector) -> "SplineOperator":
        index = jnp.arange(len(x), dtype=jnp.int32)
        sorter = lax.sort((lax.stop_gradient(x), index), num_keys=1)[1]
        rank = jnp.zeros_like(index).at[sorter].set(index, unique_indices=True)
        return cls(x=x, w=w, sorter=sorter, rank=rank)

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
        return self._replace(x=x, w=w, sorter=None, rank=None), self.sorter

    def tuned(self, parameter: Scalar) -> Self:
        return self._replace(penalty=parameter)

    def posterior(self, x: Vector | None = None) -> Vector:
        return self._posterior(self.w, x)

    def squares(self, d: Vector, x: Vector | None = None) -> Vector:
        # P = inv(W + penalty K), so its derivative along d is -P diag(d) P.
        return -jax.jvp(lambda w: self._posterior(w, x), (self.w,), (d,))[1]

    def _posterior(self, w: Vector, x: Vector | None) -> Vector:
        nothing = jnp.zeros((len(w), 0), w.dtype)
        w = self._sort(w) / mean_weight(self.w)
        left, right, _ = self._messages(w, nothing)
        if x is None:
            det, variance, _ = _meet(left, right)
            variance = self._unsort(divide(variance, det + w[:, None] * variance))
        else:
            det, variance, _ = self._between(x, left, right, w, nothing)
            variance = divide(variance, det)
        return variance[:, 0] / mean_weight(self.w)

    def _apply(self, V: Matrix) -> Smoothed:
        unit = mean_weight(self.w)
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
        x = self._sort(self.x)
        return Smoothed(
            values=self._unsort((mean + own * V) * inverse),
            residuals=self._unsort((without * V - mean) * inverse),
            leverage=self._unsort((own * inverse)[:, 0]),
            room=self._unsort((without * inverse)[:, 0]),
            defined=jnp.ones(len(w), bool),
            status=flag(~jnp.any((w > 0) & (x > x[first])), Status.TOO_FEW_ROWS),
            ml_det=ml_det,
            reml_det=ml_det + fixed_det + 2 * (jnp.log(unit) + jnp.log(self._span)),
        )

    def _predict(self, x: Vector, V: Matrix, derivative: int) -> tuple[Matrix, Mask, Scalar]:
        w, V = self._sort(self.w) / mean_weight(self.w), self._sort(V)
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
            return taken.move((sign * (x - knots[row]) / self._span)[:, None], self._q)[0]

        return _meet(arrive(left, above - 1, 1), arrive(right, above, -1))

    def _messages(self, w: Vector, V: Matrix) -> tuple[Message, Message, Vector]:
        return _filters(jnp.diff(self._sort(self.x)) / self._span, w, V, self._q)

    @property
    def _span(self) -> Scalar:
        return lax.stop_gradient(extent(self.x, self.w)[1])

    @property
    def _q(self) -> Scalar:
        """One over the penalty, once x spans 1 and the weights average 1."""
        assert self.penalty is not None
        span = self._span
        return 1 / (self.penalty / span / span / span / mean_weight(self.w))

    def _sort(self, rows: Array) -> Array:
        return _permute(rows, self.sorter)

    def _unsort(self, rows: Array) -> Array:
        return _permute(rows, self.rank)


def _permute(rows: Array, index: Indices | None) -> Array:
    if index is None:
        return rows
    return rows.at[index].get(unique_indices=True, mode="promise_in_bounds")
