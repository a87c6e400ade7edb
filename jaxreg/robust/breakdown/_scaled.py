"""Coordinates in which the bulk of the rows is well scaled, wherever the outliers lie.

The searches form cross-products, which square a condition number. An ordinary orthonormal
basis does not help: one far row would squash all the others into a corner of it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Mask, Matrix, Scalar, Status, Vector, epsilon, flag
from jaxreg._inputs import clean
from jaxreg._model import row_fields
from jaxreg._numerics import divide, loops, order_statistic, safe_sqrt
from jaxreg.linalg.internal import Basis, orthonormalize, solve_positive

_UNDAMPED_SPREADS = 2
"""A row within this many spreads of the centre, in root mean square, keeps its weight."""


class ScaledRegression(NamedTuple):
    """A regression restated as ``y = u @ theta + error``, in rows scaled by their weights.

    The change of coordinates has no derivative, while ``u`` and ``y`` have the data's.

    Attributes:
        u: ``(n, p)`` design; aliased columns are zero.
        y: ``(n,)`` residuals of a pilot fit, in units of ``unit``.
        present: ``(n,)`` rows of positive weight.
        basis: takes the centred design to ``u``.
        pilot: ``(p,)`` the pilot fit's coefficients on the centred design.
        unit: the spread of the response.
        weight: the square root of the mean weight, which ``u`` and ``y`` leave out.
        y_rounding, u_rounding: ``(n,)`` and ``(n, p)`` rounding errors of ``y`` and ``u``.
    """

    u: Matrix
    y: Vector
    present: Mask
    basis: Basis
    pilot: Vector
    unit: Scalar
    weight: Scalar
    y_rounding: Vector
    u_rounding: Matrix

    @property
    def n(self) -> Scalar:
        """The number of rows present."""
        return jnp.sum(self.present, dtype=jnp.int32)

    @property
    def scale_unit(self) -> Scalar:
        """What turns a scale of these residuals into that of an error of weight 1."""
        return self.unit * self.weight

    def residuals(self, theta: Vector) -> Vector:
        """Return the ``(n,)`` residuals in these coordinates."""
        return self.y - self.u @ theta

    def coef(self, theta: Vector) -> Vector:
        """Return the coefficients of the user's design."""
        return self.basis.uncenter(self._centered_coef(theta))

    def on_fit(self, theta: Vector) -> Mask:
        """Mark the rows whose residual is mere rounding error."""
        size = jnp.abs(lax.stop_gradient(self.residuals(theta)))
        return self.present & (size <= self._rounding(theta) + self.typical_rounding(theta))

    def typical_rounding(self, theta: Vector) -> Scalar:
        """Return the error of the residuals that fix the fit, which every other row feels too."""
        return jnp.sum(self._rounding(theta) * self._bulk())

    def refit(self, theta: Vector, rows: Mask) -> tuple[Vector, Scalar]:
        """Return least squares on ``rows``, and a status; ``theta`` is a fit close to it.

        Solving for the change leaves the squared condition number only that change to spoil.
        """
        theta = lax.stop_gradient(theta)
        u, r = jnp.where(rows[:, None], self.u, 0), jnp.where(rows, self.residuals(theta), 0)
        gram = u.T @ u
        change, pivots = solve_positive(gram, r @ u)
        weak = (pivots <= 1000 * epsilon(u) * jnp.diagonal(gram)) & ~self.basis.aliased
        return theta + change, flag(jnp.any(weak), Status.ILL_CONDITIONED)

    def fields(self, theta: Vector, X: Matrix, y: Vector, weights: Vector) -> dict:
        """Return what every linear fit holds, given the data as the user passed them."""
        design = self.basis.centered(jnp.where(jnp.isfinite(X), X, 0))
        fitted = design @ self._centered_coef(theta)
        return {
            **row_fields(X, y, weights, y - fitted, fitted),
            "coef": self.coef(theta),
            "intercept": self.basis.intercept,
            "aliased": self.basis.aliased,
        }

    def _centered_coef(self, theta: Vector) -> Vector:
        return self.pilot + self.unit * (self.basis.t @ theta)

    def _rounding(self, theta: Vector) -> Vector:
        return 4 * (self.y_rounding + self.u_rounding @ jnp.abs(lax.stop_gradient(theta)))

    def _bulk(self) -> Vector:
        """Return shares that sum to at most 1 and leave out far rows."""
        u, y = lax.stop_gradient((self.u, self.y))
        size = jnp.maximum(jnp.mean(u * u, axis=1) + y * y, 1)
        return divide(self.present / size, self.n.astype(y.dtype))


def prepare(
    X: Matrix, y: Vector, weights: Vector, intercept: bool, settings: Any
) -> tuple[ScaledRegression, Scalar]:
    """Restate data as they were passed, and return the flags that leave nothing to fit."""
    (X, y), w, status = clean(weights, X, y, settings=settings)
    scaled = _scale_regression(X, y, w, intercept)
    return scaled, status | flag(scaled.n <= scaled.basis.rank, Status.TOO_FEW_ROWS)


def _scale_regression(X: Matrix, y: Vector, w: Vector, intercept: bool) -> ScaledRegression:
    """Restate a regression on finite data."""
    fixed_X, fixed_y, fixed_w = lax.stop_gradient((X, y, w))
    present = fixed_w > 0
    mean_weight = divide(jnp.sum(fixed_w), jnp.sum(present, dtype=w.dtype), 1)
    share, _, spread = damping(jnp.column_stack([fixed_X, fixed_y]), fixed_w, centered=intercept)
    basis = orthonormalize(fixed_X, share, intercept)
    pilot = basis.t @ ((share * fixed_y) @ basis.u)
    design, scaling = basis.centered(X), safe_sqrt(w / mean_weight)
    # An offset that centring took off has still cost the stored data their last digits.
    magnitude = jnp.abs(basis.centered(fixed_X))
    magnitude = magnitude.at[:, int(intercept) :].add(jnp.abs(basis.center)[None])
    y_rounding = epsilon(y) * lax.stop_gradient(scaling)
    unit = jnp.maximum(spread[-1], epsilon(y) * jnp.sum(share * jnp.abs(fixed_y)))
    unit = jnp.where(unit > 0, unit, 1)
    return ScaledRegression(
        u=scaling[:, None] * (design @ basis.t),
        y=scaling * (y - design @ pilot) / unit,
        present=present,
        basis=basis,
        pilot=pilot,
        unit=unit,
        weight=jnp.sqrt(mean_weight),
        y_rounding=y_rounding * (jnp.abs(fixed_y) + magnitude @ jnp.abs(pilot)) / unit,
        u_rounding=y_rounding[:, None] * (magnitude @ jnp.abs(basis.t)),
    )


def damping(table: Matrix, w: Vector, *, centered: bool) -> tuple[Vector, Vector, Vector]:
    """Return weights that sum to 1 and bound each row's pull, and each column's centre and spread.

    The spread is the median of the deviations that are not zero, so dummies have one too.
    """
    columns, present = table.T, jnp.broadcast_to(w > 0, table.T.shape)

    def deviate(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Vector]:
        values, mask = state
        middle = lower_medians(values, mask)
        values = jnp.abs(values - middle[:, None])
        return (values, mask & (values > 0)), middle

    if centered:
        # The median of the values is the centre, and that of their deviations the spread.
        center, spread = loops.scan(deviate, (columns, present), length=2)[1]
    else:
        center = jnp.zeros(len(columns), table.dtype)
        spread = lower_medians(jnp.abs(columns), present & (columns != 0))
    size = jnp.mean(divide(table - center[None], spread[None]) ** 2, axis=1)
    damped = w / jnp.maximum(size / _UNDAMPED_SPREADS**2, 1)
    return divide(damped, jnp.sum(damped)), center, spread


def lower_medians(rows: Matrix, mask: Array) -> Vector:
    """Return the lower median of the masked entries of each row; 0 if there are none."""
    count = jnp.sum(mask, axis=1, dtype=jnp.int32)
    return jnp.where(count > 0, jax.vmap(order_statistic)(rows, (count + 1) // 2, mask), 0)
