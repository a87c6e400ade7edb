"""What the high-breakdown regressions share: their result, and the size of their subsets."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Bool

from jaxreg._base import (
    Array,
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    flag,
    per_row,
)
from jaxreg._inputs import as_setting
from jaxreg._model import AdditiveErrors, Derivatives, LinearFit
from jaxreg.robust.breakdown._scaled import ScaledRegression

CUTOFF = 2.5
"""Residuals beyond this many scales mark outliers."""


class BreakdownFit(LinearFit, AdditiveErrors):
    """A regression that follows the majority of the rows.

    Attributes:
        outliers: ``(n,)`` rows whose weighted residual exceeds 2.5 scales; in an exact fit,
            the rows off it.
        aliased: ``(p,)`` marks columns that depend on earlier ones.
        iterations: steps of the last stage.
    """

    paddable = robust_scale = True

    outliers: Bool[Array, " n"] = per_row()
    aliased: Bool[Array, " p"]
    iterations: Scalar
    _slopes: Matrix = per_row()
    """``(n, 2)`` each row's ``psi(z) / z`` and ``dpsi(z)``, with any weight for its leverage."""

    def loss_derivatives(self) -> Derivatives:
        """Return those at a fixed scale, and with any trimming as it is."""
        w, (weight, curvature) = self.weights, self._slopes.T
        return Derivatives(w * weight * self.residuals, w * curvature, w * weight)

    def explain(self, flag: Status) -> str | None:
        if flag is Status.EXACT_FIT:
            on = int(jnp.sum((self.weights > 0) & ~self.outliers))
            return (
                f"{on} rows lie exactly on the fit, so the scale is 0 and all others are outliers"
            )
        if flag is Status.ILL_CONDITIONED:
            return (
                "the rows that the fit keeps hardly determine its coefficients at this precision; "
                "drop nearly dependent columns, merge rare categories, or use float64"
            )
        return super().explain(flag)


def as_subset_size(h: Data | None, dtype: Any) -> Scalar | None:
    """Convert the option ``h``; whether it suits the data is for ``subset_size`` to tell."""
    return None if h is None else as_setting("h", h, dtype, above=1)


def subset_size(
    h: Scalar | None, count: Scalar, dimension: Scalar, least: Scalar
) -> tuple[Scalar, Scalar]:
    """Return ``h`` or its default, and a status; it must be whole, from ``least`` to ``count``."""
    default = jnp.minimum((count + dimension + 1) // 2, count)
    if h is None:
        return default, jnp.int32(0)
    valid = (h == jnp.round(h)) & (h >= least.astype(h.dtype)) & (h <= count.astype(h.dtype))
    return jnp.where(valid, h.astype(jnp.int32), default), flag(~valid, Status.INVALID_INPUT)


def beyond_cutoff(scaled: ScaledRegression, theta: Vector, scale: Scalar) -> Mask:
    """Mark the outliers, given a scale in scaled units; rounding error makes none."""
    return (
        scaled.present & (jnp.abs(scaled.residuals(theta)) > CUTOFF * scale) & ~scaled.on_fit(theta)
    )
