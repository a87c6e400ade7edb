"""A generalised linear problem, in the orthonormal basis of its design."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Mask, Matrix, Result, Scalar, Status, Vector, flag, static
from jaxreg._inputs import clean
from jaxreg._numerics import divide
from jaxreg.families import Family, Link
from jaxreg.families.internal import Terms
from jaxreg.generalized._design import Design, Parts, TallDesign
from jaxreg.linalg.internal import Basis, is_tall, orthonormalize


class Settings(Result):
    """Everything but the data.

    Attributes:
        k: Huber's constant, in a robust fit.
        against_leverage: whether a robust fit weighs rows down by their leverage.
    """

    family: Family
    link: Link
    max_iter: Scalar
    tol: Scalar
    intercept: bool = static()
    firth: bool = static(default=False)
    k: Scalar | None = None
    against_leverage: bool = static(default=False)


class Rows(Result):
    """What goes by row, but for the design; all of it is finite and valid.

    Attributes:
        active: marks the rows whose own predictor is used. The others have weight 0.
        x_weights: in a robust fit, the weights against leverage.
    """

    y: Vector
    w: Vector
    active: Mask
    offset: Vector | None
    x_weights: Vector | None = None

    def shifted(self, eta: Vector) -> Vector:
        """Add any offset."""
        return eta if self.offset is None else eta + self.offset


class Problem(Result):
    """Find the coordinates x for which the linear predictor is ``u @ x + offset``.

    Attributes:
        anchor: a predictor that is valid for the family, which stands in for inactive rows.
    """

    design: Design | TallDesign
    rows: Rows
    anchor: Scalar
    settings: Settings

    def predictor(self, x: Vector) -> Vector:
        """Return the ``(n,)`` linear predictor of every row."""
        return self.rows.shifted(self.design.times(x))

    def valid(self, eta: Vector, rows: Rows | None = None) -> Vector:
        """Put the anchor in the rows that are not active."""
        return jnp.where((rows or self.rows).active, eta, self.anchor)

    def terms(self, rows: Rows, eta: Vector) -> Terms:
        """Return the weighted derivatives of the log likelihood."""
        own = self.settings.family.terms(self.settings.link, rows.y, eta)
        return Terms._make(rows.w * term for term in own)

    def sums(self, x: Vector | None, by_row: Callable[[Rows, Any], Parts]) -> tuple[Any, Any]:
        """Return ``u' a`` and ``u' diag(b) u``, for ``a, b = by_row(rows, predictor at x)``."""

        def at_predictor(rows: Rows, product: Vector | None) -> Parts:
            return by_row(
                rows, None if product is None else self.valid(rows.shifted(product), rows)
            )

        return self.design.sums(x, self.rows, at_predictor)

    def without(self, dropped: Mask) -> "Problem":
        """Return the problem in which more rows have weight 0."""
        rows = self.rows
        return self._replace(
            rows=rows._replace(w=jnp.where(dropped, 0, rows.w), active=rows.active & ~dropped)
        )

    def about(self, x: Vector, separated: Mask) -> "Problem":
        """Return the problem to differentiate at a solution.

        The derivative in a weight of 0 needs that row's own terms, so it is active if safe.
        """
        fixed, x = lax.stop_gradient((self, x))
        terms = fixed.settings.family.terms(fixed.settings.link, fixed.rows.y, fixed.predictor(x))
        safe = sum(map(jnp.abs, terms)) < jnp.finfo(x.dtype).max ** 0.25
        rows = self.rows._replace(active=self.rows.active | safe)
        return self._replace(rows=rows).without(separated)

    def with_family(self, family: Family) -> "Problem":
        """Return the problem for another family."""
        return self._replace(settings=self.settings._replace(family=family))

    def sides(self) -> Vector:
        """Return -1 or 1 where a response is best fitted by a predictor of that infinity, or 0."""
        (low, high), y = self.settings.link.limits, self.rows.y
        return ((y >= high).astype(y.dtype) - (y <= low).astype(y.dtype)) * (self.rows.w > 0)

    def can_separate(self) -> bool:
        """Tell whether the link has a finite limit at all."""
        return any(map(math.isfinite, self.settings.link.limits))


def pose(
    raw_X: Matrix, raw_y: Vector, weights: Vector, raw_offset: Vector | None, settings: Settings
) -> tuple[Problem, Basis, Scalar]:
    """Return the problem, the basis of its coordinates, and the flags of the input."""
    given = [] if raw_offset is None else [raw_offset]
    (X, y, *offset), w, status = clean(weights, raw_X, raw_y, *given, settings=settings)
    family, link = settings.family, settings.link
    basis = orthonormalize(raw_X if is_tall(raw_X) else X, w, settings.intercept)
    admitted = family.admits(y) & jnp.isfinite(raw_y)
    status |= flag(jnp.any(~admitted & (w > 0)), Status.INVALID_INPUT)
    w = jnp.where(admitted, w, 0)
    fixed_y, fixed_w = lax.stop_gradient((y, w))
    center = divide(jnp.sum(fixed_w * family.start(fixed_y, fixed_w)), jnp.sum(fixed_w))
    anchor = lax.stop_gradient(link.predictor(center))
    anchor = jnp.where(jnp.isfinite(anchor), anchor, 1)
    y = jnp.where(admitted, y, lax.stop_gradient(link.inverse(anchor)))
    # A replicate that has already failed takes no steps, so it cannot hold up its batch.
    settings = settings._replace(max_iter=jnp.where(status == 0, settings.max_iter, 0))
    rows = Rows(y=y, w=w, active=w > 0, offset=offset[0] if offset else None)
    tall = TallDesign(X=raw_X, frame=basis._replace(u=None))
    design = tall if is_tall(X) else Design(columns=basis.u.T)
    return Problem(design=design, rows=rows, anchor=anchor, settings=settings), basis, status
