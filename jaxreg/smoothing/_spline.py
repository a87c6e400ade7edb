"""The natural cubic smoothing spline, read off the messages of its filters."""

from typing import Self

import jax
import jax.numpy as jnp

from jaxreg._base import Array, Indices, Mask, Matrix, Scalar, Status, Vector, flag
from jaxreg._numerics import divide
from jaxreg._runtime.platform import on_cpu
from jaxreg.smoothing._filters import Message, both_ways, left_out, meet, sums
from jaxreg.smoothing._operator import (
    PenalizedOperator,
    Smoothed,
    base_fields,
    extent,
    sorting_order,
    typical_gap,
)
from jaxreg.solvers.internal import POINTS, Plan


class SplineOperator(PenalizedOperator):
    """A cubic smoothing spline; ``sorter`` is None in the sorted twin of a search."""

    sorter: Indices | None
    penalty: Scalar | None = None

    @classmethod
    def prepare(cls, x: Vector, w: Vector) -> "SplineOperator":
        return cls(**base_fields(x, w), sorter=sorting_order(x))

    @property
    def order(self) -> int:
        return 2

    def bounds(self) -> tuple[Scalar, Scalar]:
        gap, distinct = typical_gap(self._sort(self.x), self._sort(self.w) > 0)
        total, span = jnp.sum(self.w), extent(self.x, self.w)[1]
        replicates = jnp.maximum(jnp.sum(self.w > 0, dtype=gap.dtype) / distinct, 1)
        # A penalty of total * length**3 smooths over about that length.
        low = jnp.log(total / (100 * distinct * replicates**2)) + 3 * jnp.log(gap)
        return low, jnp.log(2 * total) + 3 * jnp.log(span)

    def plan(self) -> Plan:
        return Plan(lanes=POINTS if len(self.x) <= 2**17 else 1)

    def for_search(self) -> tuple[Self, Indices | None]:
        x, w = self._sort(self.x), self._sort(self.w)
        x = jnp.where(w > 0, x, jnp.clip(x, self.low, self.low + self.span))
        return self._replace(x=x, w=w, sorter=None), self.sorter

    def shortcut(self, y: Vector) -> tuple[Scalar, Scalar] | None:
        if self.sorter is not None or not on_cpu():
            return None
        x, unit = self.x, self.unit
        rss, edf = sums(jnp.diff(x, prepend=x[:1]) / self.span, self.w / unit, y, self._q)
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
            det, variance, _ = meet(left, right)
            variance = self._unsort(divide(variance, det + w[:, None] * variance))
        else:
            det, variance, _ = self._between(x, left, right, w, nothing)
            variance = divide(variance, det)
        return variance[:, 0] / self.unit

    def _apply(self, V: Matrix) -> Smoothed:
        unit = self.unit
        w, V = self._sort(self.w) / unit, self._sort(V)
        gaps = jnp.diff(self._sort(self.x)) / self.span
        without, variance, mean, growth = left_out(gaps, w, V, self._q)
        own, growth = w[:, None] * variance, growth[:, 0]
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
            one_minus_h=self._unsort((without * inverse)[:, 0]),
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

        return meet(arrive(left, above - 1, 1), arrive(right, above, -1))

    def _messages(self, w: Vector, V: Matrix) -> tuple[Message, Message, Matrix]:
        return both_ways(jnp.diff(self._sort(self.x)) / self.span, w, V, self._q)

    @property
    def _q(self) -> Scalar:
        """One over the penalty, once x spans 1 and the weights average 1."""
        assert self.penalty is not None
        return 1 / (self.penalty / self.span / self.span / self.span / self.unit)

    def _sort(self, rows: Array) -> Array:
        if self.sorter is None:
            return rows
        return rows.at[self.sorter].get(unique_indices=True, mode="promise_in_bounds")

    def _unsort(self, rows: Array) -> Array:
        if self.sorter is None:
            return rows
        # A gather would fuse with the arithmetic before it and jump around in sixteen arrays.
        target = jnp.zeros_like(rows).at[self.sorter]
        return target.set(rows, unique_indices=True, mode="promise_in_bounds")
