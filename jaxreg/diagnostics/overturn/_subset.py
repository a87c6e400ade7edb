"""One coefficient of least squares on any subset of the rows, in the whole fit's basis."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxreg._base import Mask, Matrix, Result, Scalar, Vector, epsilon, static
from jaxreg._inputs import clean
from jaxreg._model.estimable import is_determined
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._numerics.branching import only_if
from jaxreg._runtime.platform import materialize
from jaxreg._runtime.tpu import pick
from jaxreg.diagnostics.overturn._goal import Goal, slack
from jaxreg.linalg.internal import (
    Basis,
    combine,
    invert_positive,
    lapack,
    least_squares,
    refactorized,
)
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import (
    least_remainder,
    own_columns,
)

_FEW_PRODUCTS = 2**14
_NARROW = 8
"""Up to this many columns, a written-out sum beats a product."""


class Subset(NamedTuple):
    """A fit to the ``kept`` rows, evaluated at all.

    Attributes:
        inverse: ``(p, p)`` that of their Gram matrix.
        r, z, h: ``(n,)`` residuals, the estimate's derivative in each response, and leverages.
        unit_variance: the estimate's variance for errors of variance 1.
        levels: what a design with absorbed effects keeps of them.
    """

    kept: Mask
    inverse: Matrix
    r: Vector
    z: Vector
    h: Vector
    estimate: Scalar
    rss: Scalar
    unit_variance: Scalar
    df: Scalar
    levels: Any = None


class Design(Result):
    """Rows scaled by their weights, in which the estimate is ``contrast @ coordinates``.

    Attributes:
        factor, root: the fit's factorisation, and the roots of its weights.
        X, y: its data, for the sets that only a refit can judge.
        axes: ``(p, p)`` each column of the design as a unit vector in the basis.
        cov_type: None if no standard error is needed.
    """

    factor: Basis
    X: Matrix
    y: Vector
    axes: Matrix
    root: Vector
    e: Vector
    used: Mask
    column: Scalar
    estimate: Scalar
    df: Scalar
    cov_type: str | None = static()

    @classmethod
    def of(cls, fit: OLSFit, column: Scalar, inference: bool) -> "Design":
        """Restate a fit."""
        (X, y, e), w, _ = clean(fit.weights, fit.X, fit.y, fit.residuals)
        return cls(
            factor=fit.design_basis(),
            X=X,
            y=y,
            axes=axes_of(fit.design_basis()),
            root=safe_sqrt(w),
            e=safe_sqrt(w) * e,
            used=w > 0,
            column=column,
            estimate=fit.coef[column],
            df=fit.df_resid.astype(w.dtype),
            cov_type=fit.cov_type if inference else None,
        )

    def refitted(self, kept: Mask) -> "Design":
        """Restate a true refit to some rows; the estimate is NaN if they do not determine it."""
        root, w = kept * self.root, kept * self.root**2
        factor = refactorized(self.X, w, self.factor.intercept)
        coef, e, _ = least_squares(factor, self.X, self.y, w)
        determined = is_determined(factor, self.X, w, self.factor.aliased, self.column)
        return self._replace(
            factor=factor,
            axes=axes_of(factor),
            root=root,
            e=root * e,
            used=kept,
            estimate=nan_unless(determined, coef[self.column]),
            df=(jnp.sum(kept, dtype=jnp.int32) - factor.rank).astype(w.dtype),
        )

    @property
    def basis(self) -> Matrix:
        """``(n, p)`` orthonormal in the weights."""
        return self.factor.u

    @property
    def contrast(self) -> Vector:
        """``(p,)`` the coefficient, in that basis."""
        return self.factor.transform[self.column]

    @property
    def u(self) -> Matrix:
        """``(n, p)`` orthonormal columns; a product with them is cheaper without this copy."""
        return self.root[:, None] * self.basis

    def aim(self, goal: Goal) -> Goal:
        """Give a goal the slack of these rows."""
        noise = jnp.linalg.norm(self.contrast) * jnp.linalg.norm(self.e)
        return goal._replace(slack=slack(self.estimate, noise))

    def heavy_rows(self) -> Mask:
        """Mark the rows whose removal takes nearly all of some direction, or of the residuals."""
        fit, n = self.whole(), len(self.e)
        spare = 1 - fit.h - least_remainder(self.e)
        heavy = (self.df > 0) & ((spare <= 0) | (spare * fit.rss < (self.df > 1) * fit.r**2))

        def unexplained() -> Mask:
            rows = jnp.arange(n, dtype=jnp.int32)
            return heavy & (own_columns(self.factor, self.X, self.root, rows, n) == 0)

        return only_if(jnp.any(heavy), unexplained, heavy)

    def whole(self) -> Subset:
        """Return the fit to all rows."""
        e, c = self.e, self.contrast
        z, h = (
            self.root * (self.basis @ c),
            self.root**2 * jnp.einsum("ij,ij->i", self.basis, self.basis),
        )
        return Subset(
            self.used, jnp.eye(len(c), dtype=c.dtype), e, z, h, self.estimate, e @ e, c @ c, self.df
        )

    def fit(self, kept: Mask) -> tuple[Subset, Scalar]:
        """Fit some rows in the basis of all, and tell whether that leaves enough digits."""
        u, root, c, factor = self.basis, self.root, self.contrast, self.factor
        ones = kept.astype(c.dtype)
        if u.size * len(c) <= _FEW_PRODUCTS:
            # A batch of sets then takes one product with these, and no copies of the basis.
            gram = jnp.tensordot(ones, self.u[:, :, None] * self.u[:, None], 1)
            scores = ones @ (self.e[:, None] * self.u)
        else:
            gram = (u * (kept * root**2)[:, None]).T @ u
            scores = (kept * root * self.e) @ u
        held = ones @ (self.X != 0).astype(c.dtype)
        absent = factor.aliased | jnp.pad(held == 0, (int(factor.intercept), 0))
        # A column that is 0 in these rows moves none of them. Filling in its direction makes the
        # Gram matrix regular, and changes no other coefficient.
        gram += (self.axes * absent[None]) @ self.axes.T
        inverse, pivots = invert_positive(gram)
        step, direction = inverse @ scores, inverse @ c
        r = self.e - root * (u @ step)
        fit = Subset(
            kept=kept,
            inverse=inverse,
            r=r,
            z=root * (u @ direction),
            h=root**2 * jnp.sum((u @ inverse) * u, axis=1),
            estimate=nan_unless(~absent[self.column], self.estimate + c @ step),
            rss=jnp.sum(kept * r * r),
            unit_variance=c @ direction,
            df=jnp.sum(kept, dtype=c.dtype) - jnp.sum(~absent, dtype=c.dtype),
        )
        least = least_remainder(c)
        regular = jnp.all(pivots > 0) & (jnp.max(jnp.diagonal(inverse)) * least < 1)
        # This is the residual sum of squares, for a question that needs no residuals.
        left = ones @ self.e**2 - jnp.sum(step * scores)
        return fit, regular & (left >= least * (self.e @ self.e))

    def moved(self, fit: Subset, row: Scalar, leaving: Scalar) -> tuple[Vector, Vector, Any]:
        """Return a row's direction, its column of the hat matrix, and ``levels`` once it moves."""
        direction = materialize(fit.inverse @ (pick(self.root, row) * pick(self.basis, row)))
        wide = self.basis.shape[1] > _NARROW
        overlap = self.basis @ direction if wide else combine(direction, self.basis.T)
        return direction, overlap * self.root, None

    def outcome(self, goal: Goal, fit: Subset) -> tuple[Scalar, Scalar, Scalar]:
        """Return a fit's estimate, the half-width, and how far it is from the goal."""
        half = goal.half_width(self.stderr(fit), fit.df) + jnp.zeros_like(fit.estimate)
        return fit.estimate, half, self.aim(goal).margin(fit.estimate, half)

    def judge(self, goal: Goal, kept: Mask) -> tuple[Scalar, Scalar, Scalar]:
        """Return the outcome of any rows, from a refit if need be."""
        fit, clear = self.fit(kept)

        def by_refit() -> tuple[Scalar, Scalar, Scalar]:
            rest = self.refitted(kept)
            return rest.outcome(goal, rest.whole())

        return only_if(~clear, by_refit, self.outcome(goal, fit))

    def stderr(self, fit: Subset) -> Scalar | None:
        """Return the estimate's standard error, if one is needed."""
        if self.cov_type is None:
            return None
        if self.cov_type == "classical":
            return safe_sqrt(fit.unit_variance * fit.rss / fit.df)
        return safe_sqrt(jnp.sum(self.variance_terms(fit), where=fit.kept))

    def variance_terms(self, fit: Subset) -> Vector:
        """Return what each row adds to a sandwich variance; NaN if that divides by rounding."""
        assert self.cov_type is not None
        one_minus_h = jnp.where(jnp.abs(1 - fit.h) > epsilon(fit.h) ** 0.5, 1 - fit.h, 0)
        inflation = jnp.sum(fit.kept, dtype=fit.df.dtype) / fit.df
        factors = squared_residual_factors(self.cov_type, jnp.abs(one_minus_h), inflation)
        # A row with its own dummy has leverage 1, but no part in the other coefficients.
        known = (factors != 0) | (fit.z**2 <= epsilon(fit.h) * fit.unit_variance)
        return nan_unless(known, factors * (fit.z * fit.r) ** 2)


def squared_residual_factors(cov_type: str, one_minus_h: Vector, inflation: Scalar) -> Any:
    """Return what a sandwich over single rows multiplies each squared residual by."""
    if cov_type in ("HC0", "HC1"):
        return inflation if cov_type == "HC1" else 1
    return divide(1, one_minus_h if cov_type == "HC2" else one_minus_h * one_minus_h)


def axes_of(basis: Basis) -> Matrix:
    """Return each column of a design as a unit vector in its basis."""
    transform = basis.transform + jnp.diag(basis.aliased).astype(basis.t.dtype)
    columns = lapack.solve_triangular(transform, jnp.eye(len(transform), dtype=transform.dtype))
    return columns / jnp.linalg.norm(columns, axis=0, keepdims=True)
