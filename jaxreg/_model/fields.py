"""The fields that every estimator fills in the same way."""

from typing import Any

import jax.numpy as jnp

from jaxreg._base.precision import epsilon
from jaxreg._base.types import Mask, Matrix, Scalar, Vector
from jaxreg._numerics.masking import divide, finite_rows, nan_unless, safe_sqrt


def row_fields(
    X: Matrix, y: Vector, weights: Vector, residuals: Vector, fitted: Vector | None = None
) -> dict[str, Any]:
    """Return a linear fit's fields by row: the data as passed, and NaN where those were unknown.

    ``residuals`` and ``fitted`` are those of the cleaned data; by default they add up to it.
    """
    known, observed = finite_rows(X), jnp.isfinite(y)
    fitted = jnp.where(observed, y, 0) - residuals if fitted is None else fitted
    fitted, residuals = nan_unless(known, fitted), nan_unless(known & observed, residuals)
    return {"X": X, "y": y, "weights": weights, "fitted": fitted, "residuals": residuals}


def covariance_fields(cov: Matrix, defined: Mask) -> dict[str, Any]:
    """Return ``cov`` and ``stderr``, with NaN for the coefficients that are not ``defined``."""
    stderr = nan_unless(defined, safe_sqrt(jnp.diagonal(cov)))
    return {"cov": nan_unless(defined[:, None] & defined[None], cov), "stderr": stderr}


def total_squares(y: Vector, w: Vector, centered: Any) -> Scalar:
    """Return the denominator of R-squared, about the mean or 0; it is 0 if that is rounding."""
    mass = jnp.sum(w)
    mean = jnp.where(centered, divide(jnp.sum(w * y), mass), 0)
    total = jnp.sum(w * (y - mean) ** 2)
    return jnp.where(total > (8 * epsilon(y) * mean) ** 2 * mass, total, 0)
