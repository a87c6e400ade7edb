"""Residual correlations and R-squared of a system."""

import jax
import jax.numpy as jnp

from jaxreg._base import Matrix, Scalar, Vector
from jaxreg._model import total_squares
from jaxreg._numerics import divide, safe_sqrt
from jaxreg.systems._panel import Panel


def correlations(panel: Panel, e: Matrix) -> tuple[Matrix, Matrix]:
    """Return residual correlations about 0 over each pair's common periods, and their number."""
    seen = (jnp.ones_like(e) if panel.observed is None else panel.observed).astype(e.dtype)
    weighted = panel.w[:, None] * e
    norms = safe_sqrt((weighted * e).T @ seen)
    periods = jnp.where((panel.w > 0)[:, None], seen, 0).T @ seen
    return divide(weighted.T @ e, norms * norms.T, jnp.nan), periods


def equation_r2(Y: Matrix, e: Matrix, w: Matrix, intercepts: tuple[bool, ...]) -> Vector:
    """Return each R-squared under (M, G) weights, about the mean if there is an intercept."""
    total = jax.vmap(total_squares)(Y.T, w.T, jnp.array(intercepts))
    return 1 - divide(jnp.sum(w * e * e, axis=0), total, jnp.nan)


def system_r2(Y: Matrix, w: Vector, whitener: Matrix, rank: Scalar) -> Scalar:
    """Return ``1 - rank / tr(inv(sigma) S_yy)``; ``whitener`` leaves out dependent equations."""
    centered = Y - divide(w @ Y, jnp.sum(w))[None]
    total = jnp.sum(w @ (centered @ whitener.T) ** 2)
    return 1 - divide(jnp.sum(w > 0, dtype=w.dtype) * rank.astype(w.dtype), total, jnp.nan)
