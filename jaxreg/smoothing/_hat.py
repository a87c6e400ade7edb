"""The hat matrix of a smoother joined by linear terms Z; a plain smoother has none."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxreg._base import Array, Matrix, Result, Scalar, Status, Vector, epsilon, flag
from jaxreg.linalg.internal import lapack, orthonormalize
from jaxreg.smoothing._operator import Operator, PenalizedOperator, Smoothed


class Hat(Result):
    """``H = S + u dual' W``, which does not depend on the response.

    The coefficients solve ``left' W (I - S)(y - Z b) = 0``.

    Attributes:
        Z: ``(n, p)`` linear terms less their ``center``, which S would absorb.
        u, t: ``u = (I - S) Z t`` is orthonormal under the weights, and zero where ``aliased``.
        left: ``u`` for Speckman's estimator and ``Z t`` for the penalised one.
        inverse: that of ``left' W u``.
        dual: ``(n, p)`` such that ``b = t dual' W y``.
    """

    operator: Operator
    Z: Float[Array, "n p"]
    center: Float[Array, " p"]
    u: Float[Array, "n p"]
    t: Float[Array, "p p"]
    left: Float[Array, "n p"]
    inverse: Float[Array, "p p"]
    dual: Float[Array, "n p"]
    aliased: Bool[Array, " p"]
    status: Scalar

    def coefficients(self, y: Vector) -> Vector:
        """Return the ``(p,)`` linear coefficients."""
        operator = self.operator
        return self.t @ ((operator.w * (y - operator.mean(y[:, None])[0])) @ self.dual)

    def apply(self, y: Vector, coef: Vector) -> Smoothed:
        """Return the smooth of ``y - Z coef``, with the residuals and leverages of H."""
        smoothed = self.operator.apply((y - self.Z @ coef)[:, None])
        linear = self.operator.w * jnp.sum(self.u * self.dual, axis=1)
        return smoothed._replace(
            values=smoothed.values[:, 0],
            residuals=smoothed.residuals[:, 0],
            leverage=smoothed.leverage + linear,
            one_minus_h=smoothed.one_minus_h - linear,
            status=smoothed.status | self.status,
        )

    def covariance(self) -> Matrix:
        """Return the sampling covariance of the coordinates in ``u``, over the error variance."""
        return (self.operator.w[:, None] * self.dual).T @ self.dual

    def variance(
        self, x: Vector | None = None, Z: Matrix | None = None, bayesian: bool = False
    ) -> Vector:
        """Return the variance of the fit, over the error variance, at the rows or at (x, Z)."""
        operator, p = self.operator, self.Z.shape[1]
        if bayesian:
            assert isinstance(operator, PenalizedOperator)
        own = operator.posterior(x) if bayesian else operator.variance(x)  # type: ignore[attr-defined]
        if p == 0:
            return own
        if x is None or Z is None:
            u, carried = self.u, operator.apply(self.dual).values
        else:
            smooth = operator.predict(x, jnp.concatenate([self.Z, self.dual], axis=1))[0]
            u, carried = (Z - self.center[None] - smooth[:, :p]) @ self.t, smooth[:, p:]
        from_linear = u @ self.inverse if bayesian else u @ self.covariance() + 2 * carried
        return own + jnp.sum(from_linear * u, axis=1)

    def log_det(self) -> Scalar:
        """Return ``ln det(Z' W (I - S) Z)`` of a penalised fit, without aliased columns."""
        if self.Z.shape[1] == 0:
            return jnp.zeros((), self.Z.dtype)
        sizes = jnp.where(self.aliased, 1, jnp.abs(jnp.diagonal(self.t)))
        return -lapack.slogdet(self.inverse)[1] - 2 * jnp.sum(jnp.log(sizes))


def hat(operator: Operator, Z: Matrix, speckman: bool) -> Hat:
    """Join the finite columns ``Z`` (n, p) to a tuned smoother."""
    w, p = operator.w, Z.shape[1]
    center = operator.mean(Z)
    centered, inverse = Z - center, jnp.eye(p, dtype=Z.dtype)
    # Without linear terms these are all empty.
    u = left = dual = Z
    t, aliased, status = inverse, jnp.zeros(p, bool), jnp.int32(0)
    if p:
        rough = operator.apply(centered).residuals
        # Of a column that the smoother reproduces only rounding is left, at any scale.
        left_over, spread, size = (
            jnp.sqrt(w @ lax.stop_gradient(part) ** 2) for part in (rough, centered, Z)
        )
        eps = epsilon(Z)
        absorbed = left_over <= eps ** (2 / 3) * spread + 2 * eps * size
        basis = orthonormalize(jnp.where(absorbed[None], 0, rough), w, intercept=False)
        u, t, aliased, status = basis.u, basis.t, basis.aliased, basis.status
        symmetric = isinstance(operator, PenalizedOperator)
        if speckman:
            left, dual = u, u - operator.adjoint(u)
        else:
            # Only a symmetric smoother makes this estimator blind to the origin of Z.
            left = (centered if symmetric else Z) @ t
            gram = (w[:, None] * left).T @ u + jnp.diag(aliased).astype(Z.dtype)
            inverse = lapack.solve(gram, inverse)
            dual = (u if symmetric else left - operator.adjoint(left)) @ inverse.T
            # Rounding in u, magnified by the size of left, must stay small beside gram.
            growth = jnp.max(jnp.abs(inverse) @ jnp.sqrt(w @ lax.stop_gradient(left) ** 2))
            status |= flag(~(growth * eps**0.75 < 1), Status.ILL_CONDITIONED)
    return Hat(
        operator=operator,
        Z=centered,
        center=center[0],
        u=u,
        t=t,
        left=left,
        inverse=inverse,
        dual=dual,
        aliased=aliased,
        status=status,
    )
