"""The weighted orthonormal basis of a design: the factorisation behind every linear fit."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._core import (
    Array,
    Mask,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    divide,
    epsilon,
    flag,
    highest,
    static,
    with_intercept,
)


class Basis(Result):
    """A thin QR factorisation in the inner product of the weights.

    With ``D`` the design, intercept included, ``u = D @ transform`` and
    ``u.T @ diag(w) @ u = I``, but for aliased columns, where both are zero. No square root of a
    weight appears, so rows of zero weight have coordinates and right derivatives.

    Attributes:
        u: ``(n, p)`` basis; row i has leverage ``w[i] * sum(u[i] ** 2)``.
        t: ``(p, p)`` upper triangular, taking the centred design to ``u``.
        center: ``(k,)`` shift taken off the regressors, which spares years and timestamps
            from cancellation.
        aliased: ``(p,)`` marks columns that depend on earlier ones.
        status: ``RANK_DEFICIENT`` and ``ILL_CONDITIONED`` flags.
    """

    u: Matrix
    t: Matrix
    center: Vector
    aliased: Mask
    status: Scalar
    intercept: bool = static()

    @property
    def rank(self) -> Scalar:
        """The number of columns that are not aliased."""
        return jnp.sum(~self.aliased, axis=-1, dtype=jnp.int32)

    @property
    def transform(self) -> Matrix:
        """``(p, p)`` inverse of R: coefficients are ``transform @ coordinates``."""
        return self.uncenter(self.t)

    def centered(self, X: Matrix) -> Matrix:
        """Return the centred design of rows ``X``; times ``t`` it gives their coordinates."""
        return with_intercept(X - self.center[None], self.intercept)

    def uncenter(self, coef: Array) -> Array:
        """Turn ``(p, ...)`` coefficients of the centred design into those of the raw one."""
        if not self.intercept:
            return coef
        shift = jnp.tensordot(self.center, coef[1:], axes=1, precision="highest")
        return jnp.concatenate([coef[:1] - shift[None], coef[1:]])


@highest
def orthonormalize(X: Matrix, w: Vector, intercept: bool) -> Basis:
    """Factorise finite regressors ``X`` (n, k) under weights ``w`` (n,), in O(n p^2)."""
    frozen, weight = lax.stop_gradient((X, w))
    center = _center(frozen, weight) if intercept else jnp.zeros(X.shape[1], X.dtype)
    offset = jnp.abs(center) * jnp.sqrt(jnp.sum(weight))
    if intercept:
        offset = jnp.concatenate([jnp.zeros(1, X.dtype), offset])
    u, t, norms = _factor(with_intercept(X - center[None], intercept), w, offset)
    aliased = jnp.diagonal(t) == 0
    # Rows of t grow with their column's dependence on the others, which estimates the condition.
    # Centring cannot bring back the digits that a large offset took from the stored data.
    growth, eps = jnp.max(jnp.abs(lax.stop_gradient(t)), axis=1, initial=0), epsilon(X)
    ill = jnp.any((growth * norms > eps**-0.5) | (growth * offset > 0.01 / eps))
    status = flag(jnp.any(aliased), Status.RANK_DEFICIENT) | flag(ill, Status.ILL_CONDITIONED)
    return Basis(u=u, t=t, center=center, aliased=aliased, status=status, intercept=intercept)


@highest
def least_squares(basis: Basis, X: Matrix, y: Vector, w: Vector) -> tuple[Vector, Vector, Scalar]:
    """Return the coefficients, the residuals, and whether those are mere rounding error."""
    design = basis.centered(X)
    coef = basis.t @ ((w * y) @ basis.u)
    # One step of refinement makes the error proportional to the residuals instead of to y.
    residuals = y - design @ coef
    correction = (w * residuals) @ basis.u
    residuals = residuals - basis.u @ correction
    noise = epsilon(y) * (jnp.abs(y) + jnp.abs(design) @ jnp.abs(coef))
    exact = jnp.sum(w * residuals * residuals) <= jnp.sum(w * noise * noise)
    return basis.uncenter(coef) + basis.uncenter(basis.t @ correction), residuals, exact


def _center(X: Matrix, w: Vector) -> Vector:
    """Return the mean of each column that lies far from 0; shifting others only adds rounding."""
    share = divide(w, jnp.sum(w))
    mean = share @ X
    return jnp.where(jnp.abs(mean) > 4 * (share @ jnp.abs(X - mean[None])), mean, 0)


@jax.custom_jvp
def _factor(design: Matrix, w: Vector, offset: Vector) -> tuple[Matrix, Matrix, Vector]:
    """Return u, t and the columns' norms; ``offset`` is the norm that centring removed."""
    r = jnp.linalg.qr(jnp.sqrt(w)[:, None] * design, mode="r")
    size = jnp.max(jnp.abs(r), axis=0)
    r = divide(r, size[None])
    norms = jnp.linalg.norm(r, axis=0)
    eps = epsilon(design)
    t = _skipping_inverse(r, eps ** (2 / 3) * norms + 2 * eps * divide(offset, size))
    t = divide(t, size[:, None])
    u = design @ t
    # u is orthonormal only to condition * eps; one Newton step restores the rest.
    unit = jnp.diag(jnp.diagonal(t) != 0).astype(u.dtype)
    step = _half_upper((w[:, None] * u).T @ u - unit)
    return u - u @ step, t - t @ step, norms * size


@_factor.defjvp
@highest
def _factor_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[tuple, tuple]:
    (design, w, offset), (d_design, d_w, _) = primals, tangents
    u, t, norms = _factor(design, w, offset)
    moved = d_design @ t
    cross = (w[:, None] * u).T @ moved
    step = _half_upper(cross + cross.T + (d_w[:, None] * u).T @ u)
    return (u, t, norms), (moved - u @ step, -t @ step, jnp.zeros_like(norms))


def _half_upper(symmetric: Matrix) -> Matrix:
    """Return the upper triangular A with A + A' equal to ``symmetric``."""
    p = len(symmetric)
    return symmetric * (jnp.tri(p, dtype=symmetric.dtype).T - jnp.eye(p, dtype=symmetric.dtype) / 2)


def _skipping_inverse(r: Matrix, tolerance: Vector) -> Matrix:
    """Return the triangular t that makes ``r @ t`` orthonormal, skipping dependent columns.

    After one dependent column the diagonal of an unpivoted R no longer shows the rank, and
    pivoted QR does not run on accelerators, so Gram-Schmidt goes over the small R in order.
    """
    m, p = r.shape
    index = jnp.arange(p)

    def eliminate(j: Array, stack: Matrix) -> Matrix:
        column = stack[:, j]
        norm = jnp.linalg.norm(column[:m])
        column = jnp.where(norm > tolerance[j], divide(column, norm), 0)
        overlap = jnp.where(index > j, column[:m] @ stack[:m], 0)
        return jnp.where((index == j)[None], column[:, None], stack - jnp.outer(column, overlap))

    return lax.fori_loop(0, p, eliminate, jnp.concatenate([r, jnp.eye(p, dtype=r.dtype)]))[m:]
