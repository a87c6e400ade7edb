"""One coefficient of least squares on any subset of the rows, in the whole fit's basis."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxreg._core import (
    Mask,
    Matrix,
    Result,
    Scalar,
    Vector,
    clean,
    epsilon,
    nan_unless,
    safe_sqrt,
    static,
)
from jaxreg.diagnostics.overturn._goal import Goal
from jaxreg.linalg.internal import Basis, invert_positive
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import HETEROSCEDASTIC, squared_residual_factors


class Subset(NamedTuple):
    """A fit to the ``kept`` rows, evaluated at all.

    Attributes:
        inverse: ``(p, p)`` that of their Gram matrix.
        r, z, h: ``(n,)`` residuals, the estimate's derivative in each response, and leverages.
        unit_variance: the estimate's variance for errors of variance 1.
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


class Design(Result):
    """Rows scaled by their weights, in which the estimate is ``contrast @ coordinates``.

    Attributes:
        basis, root: the fit's basis, and the roots of its weights.
        cov_type: None if no standard error is needed.
    """

    basis: Matrix
    root: Vector
    e: Vector
    used: Mask
    contrast: Vector
    estimate: Scalar
    df: Scalar
    cov_type: str | None = static()

    @classmethod
    def of(cls, fit: OLSFit, column: Scalar, inference: bool) -> "Design":
        """Restate a fit."""
        (e,), w, _ = clean(fit.weights, fit.residuals)
        return cls(
            basis=fit._basis.u,
            root=safe_sqrt(w),
            e=safe_sqrt(w) * e,
            used=w > 0,
            contrast=fit._basis.transform[column],
            estimate=fit.coef[column],
            df=fit.df_resid.astype(w.dtype),
            cov_type=fit.cov_type if inference else None,
        )

    @property
    def u(self) -> Matrix:
        """``(n, p)`` orthonormal columns; a product with them is cheaper without this copy."""
        return self.root[:, None] * self.basis

    @staticmethod
    def suits(fit: object, goal: Goal) -> bool:
        """Tell whether a fit is least squares, with a covariance that sums over single rows."""
        simple = "classical", *HETEROSCEDASTIC
        return isinstance(fit, OLSFit) and (goal.change == "sign" or fit.cov_type in simple)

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

    def fit(self, kept: Mask) -> Subset:
        """Fit some rows; the estimate is NaN if they do not determine it."""
        u, root, c = self.basis, self.root, self.contrast
        inverse, rank, determined = _inverted((u * (kept * root**2)[:, None]).T @ u, c)
        step, direction = inverse @ ((kept * root * self.e) @ u), inverse @ c
        r = self.e - root * (u @ step)
        return Subset(
            kept=kept,
            inverse=inverse,
            r=r,
            z=root * (u @ direction),
            h=root**2 * jnp.sum((u @ inverse) * u, axis=1),
            estimate=nan_unless(determined, self.estimate + c @ step),
            rss=jnp.sum(kept * r * r),
            unit_variance=c @ direction,
            df=jnp.sum(kept, dtype=c.dtype) - rank,
        )

    def stderr(self, fit: Subset) -> Scalar | None:
        """Return the estimate's standard error, if one is needed."""
        if self.cov_type is None:
            return None
        if self.cov_type == "classical":
            return safe_sqrt(fit.unit_variance * fit.rss / fit.df)
        return safe_sqrt(jnp.sum(self.variance_terms(fit), where=fit.kept))

    def variance_terms(self, fit: Subset) -> Vector:
        """Return what each row adds to a sandwich variance."""
        assert self.cov_type is not None
        one_minus_h = jnp.where(jnp.abs(1 - fit.h) > epsilon(fit.h) ** 0.5, 1 - fit.h, 0)
        inflation = jnp.sum(fit.kept, dtype=fit.df.dtype) / fit.df
        factors = squared_residual_factors(self.cov_type, jnp.abs(one_minus_h), inflation)
        return factors * (fit.z * fit.r) ** 2

    def margin(self, goal: Goal, fit: Subset) -> Scalar:
        """Return how far a fit is from the goal."""
        return goal.margin(fit.estimate, goal.half_width(self.stderr(fit), fit.df))


def is_determined(basis: Basis, w: Vector, column: Scalar) -> Scalar:
    """Tell whether a coefficient keeps its meaning under weights ``w``, though others lose it."""
    return _inverted((basis.u * w[:, None]).T @ basis.u, basis.transform[column])[2]


def _inverted(gram: Matrix, contrast: Vector) -> tuple[Matrix, Scalar, Scalar]:
    """Invert a part of the identity; also return its rank, and whether it spans ``contrast``.

    A slight ridge keeps lost directions finite, and makes them stand out from rounding.
    """
    p, eps = len(gram), epsilon(gram)
    ridge = eps**0.75
    inverse = invert_positive(gram + ridge * jnp.eye(p, dtype=gram.dtype))[0]
    outside = ridge * (inverse @ contrast)
    rank = jnp.round(p - ridge * jnp.trace(inverse))
    return inverse, rank, outside @ outside < eps**0.7 * (contrast @ contrast)
