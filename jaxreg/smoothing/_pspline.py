"""Penalised splines: a polynomial plus truncated powers, computed with B-splines.

Truncated powers are nearly collinear. B-splines span the same functions, and a truncated power's
coefficient is a difference of theirs, so the same penalty applies. The polynomial keeps columns
of its own, which no penalty touches, however large.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Array, Indices, Mask, Matrix, Scalar, Status, Vector, flag, static
from jaxreg._numerics import divide
from jaxreg.linalg.internal import lapack, orthonormalize
from jaxreg.smoothing._operator import (
    PenalizedOperator,
    Smoothed,
    base_fields,
    extent,
    gaps_before,
    sorting_order,
    typical_gap,
)
from jaxreg.solvers.internal import POINTS, Plan

MAX_DEFAULT_KNOTS = 35


class PSplineOperator(PenalizedOperator):
    """A penalised spline, as ``S = u diag(shrink) u' W``, with x rescaled to [0, 1].

    Attributes:
        knots: in x's units; the ``active`` ones come first and the rest only fill the shape.
        complement: combinations of B-splines that, with the polynomial, make the ``columns``.
        taylor, jumps: take coefficients of the columns to those of the powers and of the
            truncated powers.
        jump_det: ``ln det(jumps jumps')``.
        t: takes the columns to ``u``.
        spectrum: in a search, how much of each column of ``u`` is data and how much penalty.
    """

    degree: int = static()
    knots: Vector
    active: Mask
    complement: Matrix
    columns: Matrix
    taylor: Matrix
    jumps: Matrix
    jump_det: Scalar
    status: Scalar
    t: Matrix
    u: Matrix
    shrink: Vector
    log_det: Scalar
    spectrum: tuple[Vector, Vector] | None = None

    @classmethod
    def prepare(
        cls, x: Vector, w: Vector, degree: int, knots: Vector | int | None
    ) -> "PSplineOperator":
        base = base_fields(x, w)
        low, span = base["low"], base["span"]
        order = sorting_order(x)
        knots, distinct, repeated = _place(x[order], w[order] > 0, knots)
        # A knot outside the data changes no fitted value, so its coefficient is 0.
        inside = (knots > low) & (knots - low < span)
        first = jnp.argsort(~inside, stable=True)
        knots, active = jnp.where(inside, knots, low + span)[first], inside[first]
        sequence = _sequence(jnp.where(active, (knots - low) / span, 1), degree)
        taylor, jumps = _differences(sequence, active, degree)
        complement, jump_det = jumps.T, jnp.zeros((), x.dtype)
        if len(knots):
            basis = orthonormalize(jumps.T, jnp.ones(jumps.shape[1], x.dtype), intercept=False)
            complement, jump_det = basis.u, -2 * _log_diagonal(basis.t)
        columns = _columns((x - low) / span, sequence, active, complement, degree)
        shifted = _binomial(degree, jnp.asarray(-1, x.dtype), jnp.asarray(2, x.dtype))
        return cls(
            **base,
            degree=degree,
            knots=knots,
            active=active,
            complement=complement,
            columns=columns,
            taylor=jnp.concatenate([shifted, taylor @ complement], axis=1),
            jumps=jnp.pad(jumps @ complement, ((0, 0), (degree + 1, 0))),
            jump_det=jump_det,
            status=flag(distinct <= degree, Status.TOO_FEW_ROWS)
            | flag(repeated, Status.INVALID_INPUT),
            t=jnp.eye(columns.shape[1], dtype=x.dtype),
            u=columns,
            shrink=jnp.ones(columns.shape[1], x.dtype),
            log_det=jump_det,
        )

    @property
    def order(self) -> int:
        return self.degree + 1

    def bounds(self) -> tuple[Scalar, Scalar]:
        # A thousandfold beyond the extreme eigenvalues of the truncated powers, for even knots.
        q, (low, span) = self.degree, extent(self.x, self.w)
        edges = jnp.concatenate([low[None], self.knots, (low + span)[None]])
        gap, count = typical_gap(
            edges, jnp.pad(self.active, 1, constant_values=True), smallest=True
        )
        size = jnp.log(jnp.sum(self.w)) + 2 * math.lgamma(q + 1) - (2 * q + 2) * math.log(math.pi)
        largest = size + jnp.log(count) + 2 * q * jnp.log(span) - (2 * q + 2) * math.log(q / 2 + 1)
        smallest = size - jnp.log(count) + 2 * q * jnp.log(gap)
        return jnp.minimum(smallest, largest) - math.log(1e3), largest + math.log(1e3)

    def plan(self) -> Plan:
        return Plan(lanes=POINTS if len(self.x) <= 2**17 else 1)

    def for_search(self) -> tuple[Self, Indices | None]:
        """Diagonalise data and penalty together, so that a new penalty only rescales columns."""
        if not len(self.knots):
            return self, None
        low, high = self.bounds()
        middle = jnp.exp((low + high) / 2)
        at, free = self.tuned(middle), self.order
        rough = jnp.sqrt(self._scaled(middle)) * (self.jumps @ at.t[:, free:])
        turn = lapack.eigenvectors(rough.T @ rough)
        t, u = (jnp.concatenate([a[:, :free], a[:, free:] @ turn], axis=1) for a in (at.t, at.u))
        penalty = jnp.pad(jnp.sum((rough @ turn) ** 2, axis=0), (free, 0)) / self._scaled(middle)
        log_det = -2 * _log_diagonal(at.t) - self.jump_det
        return self._replace(t=t, u=u, log_det=log_det, spectrum=(self.w @ (u * u), penalty)), None

    def tuned(self, parameter: Scalar) -> Self:
        penalty, n, count = self._scaled(parameter), len(self.x), len(self.knots)
        if self.spectrum is not None:
            from_data, from_penalty = self.spectrum
            size = from_data + penalty * from_penalty
            log_det = self.log_det + jnp.sum(jnp.log(size)) - count * jnp.log(penalty)
            return self._replace(shrink=1 / size, log_det=log_det)
        weights = jnp.concatenate([self.w, jnp.full(count, penalty)])
        basis = orthonormalize(
            jnp.concatenate([self.columns, self.jumps]), weights, intercept=False
        )
        return self._replace(
            t=basis.t,
            u=basis.u[:n],
            log_det=-2 * _log_diagonal(basis.t) - self.jump_det - count * jnp.log(penalty),
            status=self.status | flag(basis.status != 0, Status.ILL_CONDITIONED),
        )

    def coefficients(self, y: Vector) -> Vector:
        """Return the coefficients of 1, x, ..., x**degree and of the truncated powers."""
        low, span = self.low, self.span
        mean = self.mean(y[:, None])[0]
        coef = self.t @ self._coordinates(y[:, None] - mean[None])[:, 0]
        powers = _binomial(self.degree, -low / span, 1 / span) @ (self.taylor @ coef)
        jumps = jnp.where(self.active, self.jumps @ coef, 0) / span**self.degree
        return jnp.concatenate([powers[:1] + mean, powers[1:], jumps])

    def posterior(self, x: Vector | None = None) -> Vector:
        u = self._rows(x)
        return jnp.sum(u * u, axis=1)

    def squares(self, d: Vector, x: Vector | None = None) -> Vector:
        u = self._rows(x)
        return jnp.sum((u @ ((d[:, None] * self.u).T @ self.u)) * u, axis=1)

    def _apply(self, V: Matrix) -> Smoothed:
        values = self.u @ self._coordinates(V)
        h = self.w * ((self.u * self.u) @ self.shrink)
        powers = self.degree * self.order
        span = self.span
        fixed = self.taylor @ self.t * jnp.sqrt(self.shrink * self.unit)[None]
        fixed_det = lapack.slogdet(fixed @ fixed.T)[1] - self.order * jnp.log(self.unit)
        log_det = self.log_det - powers * math.log(2)
        return Smoothed(
            values=values,
            residuals=V - values,
            leverage=h,
            one_minus_h=1 - h,
            defined=jnp.ones(len(h), bool),
            status=self.status,
            ml_det=log_det + fixed_det,
            reml_det=log_det + powers * jnp.log(span),
        )

    def _predict(self, x: Vector, V: Matrix, derivative: int) -> tuple[Matrix, Mask, Scalar]:
        values = self._rows(x, derivative) @ self._coordinates(V)
        return values, jnp.ones(len(x), bool), jnp.int32(0)

    def _coordinates(self, V: Matrix) -> Matrix:
        return self.shrink[:, None] * (self.u.T @ (self.w[:, None] * V))

    def _rows(self, x: Vector | None, derivative: int = 0) -> Matrix:
        if x is None:
            return self.u
        if derivative:
            return jax.jvp(lambda x: self._rows(x, derivative - 1), (x,), (jnp.ones_like(x),))[1]
        low, span = self.low, self.span
        sequence = _sequence(jnp.where(self.active, (self.knots - low) / span, 1), self.degree)
        scaled = (x - low) / span
        return _columns(scaled, sequence, self.active, self.complement, self.degree) @ self.t

    def _scaled(self, penalty: Scalar) -> Scalar:
        unit = self.span**self.degree
        return penalty / unit / unit


def _place(x: Vector, used: Mask, knots: Vector | int | None) -> tuple[Vector, Scalar, Array]:
    """Return sorted knots, the number of distinct values in sorted ``x``, and if knots repeat."""
    position = jnp.cumsum(gaps_before(x, used) > 0, dtype=jnp.int32)
    distinct = position[-1] + 1
    if not (knots is None or isinstance(knots, int)):
        knots = jnp.sort(knots)
        return knots, distinct, jnp.any(jnp.diff(knots) == 0)
    size = min(len(x) // 4, MAX_DEFAULT_KNOTS) if knots is None else knots
    count = jnp.minimum(distinct // 4, size) if knots is None else jnp.int32(size)
    k = jnp.arange(1, size + 1, dtype=jnp.int32)
    # The quantile (k + 1) / (count + 2), split so that whole numbers stay exact and small.
    whole, part = jnp.divmod(distinct - 1, count + 2)
    carry, rest = jnp.divmod((k + 1) * part, count + 2)
    below = (k + 1) * whole + carry
    ranks = jnp.minimum(jnp.stack([below, below + 1]), distinct - 1)
    rows = jnp.maximum(jnp.searchsorted(position, ranks), jnp.argmax(used))
    left, right = x[rows]
    placed = left + (right - left) * rest.astype(x.dtype) / (count + 2).astype(x.dtype)
    return jnp.where(k <= count, placed, jnp.inf), distinct, jnp.zeros((), bool)


def _sequence(knots: Vector, degree: int) -> Vector:
    return jnp.pad(knots, degree + 1, constant_values=(0, 1))


def _columns(s: Vector, sequence: Vector, active: Mask, complement: Matrix, degree: int) -> Matrix:
    """Evaluate by Cox and de Boor's recurrence; the end pieces continue beyond the data."""
    s = s[:, None]
    knots = sequence[degree + 1 : len(sequence) - degree - 1]
    piece = degree + jnp.sum(active[None] & (s > knots[None]), axis=1, keepdims=True)
    splines = (piece == jnp.arange(len(sequence) - 1)[None]).astype(s.dtype)
    for k in range(1, degree + 1):
        rise = (s - sequence[None, :-k]) * divide(1, sequence[k:] - sequence[:-k])[None] * splines
        splines = rise[:, :-1] + (splines - rise)[:, 1:]
    powers = [(2 * s - 1) ** k for k in range(degree + 1)]
    return jnp.concatenate([*powers, splines @ complement], axis=1)


def _differences(sequence: Vector, active: Mask, degree: int) -> tuple[Matrix, Matrix]:
    """Return the maps from B-spline coefficients to the first piece's and to the jumps."""
    size = len(sequence) - degree - 1
    unit = rows = jnp.eye(size, dtype=sequence.dtype)
    taylor = [rows[0]]
    for k in range(1, degree + 1):
        width = sequence[degree + 1 : size + degree + 1 - k] - sequence[k:size]
        rows = divide((degree + 1 - k) / k, width)[:, None] * jnp.diff(rows, axis=0)
        taylor.append(rows[0])
    # The B-spline of a filler knot is zero; penalising it directly keeps the system regular.
    jumps = jnp.where(active[:, None], jnp.diff(rows, axis=0), unit[degree + 1 :])
    return jnp.stack(taylor), jumps


def _binomial(degree: int, offset: Scalar, factor: Scalar) -> Matrix:
    """Return the matrix whose column j holds the coefficients of ``(offset + factor x) ** j``."""
    terms = range(degree + 1)
    counts = np.array([[math.comb(j, i) for j in terms] for i in terms], offset.dtype)
    lag = np.maximum(np.arange(degree + 1)[None] - np.arange(degree + 1)[:, None], 0)
    offsets, factors = (jnp.stack([base**k for k in terms]) for base in (offset, factor))
    return counts * offsets[lag] * factors[:, None]


def _log_diagonal(t: Matrix) -> Scalar:
    diagonal = jnp.abs(jnp.diagonal(t))
    return jnp.sum(jnp.log(jnp.where(diagonal > 0, diagonal, 1)))
