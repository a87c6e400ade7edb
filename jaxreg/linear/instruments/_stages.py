"""The two factorisations of two-stage least squares, and the regressions that test it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Mask, Matrix, Scalar, Status, Vector, epsilon, flag
from jaxreg._inputs import clean
from jaxreg._model.dependence import Dependence
from jaxreg._numerics.branching import only_if
from jaxreg.linalg.internal import Basis, least_squares, orthonormalize, refactorized
from jaxreg.linear._ols import _ols
from jaxreg.linear.absorbed._absorber import Absorber
from jaxreg.linear.absorbed._factors import Factors
from jaxreg.linear.absorbed._fit import _absorbed


class Stages(NamedTuple):
    """A fit to clean data, from which any absorbed effects have been taken.

    Attributes:
        X: ``(n, k)`` the exogenous regressors, then the m endogenous ones.
        Z: ``(n, L)`` the exogenous regressors, then the excluded instruments.
        V: ``(n, m)`` the residuals of the endogenous regressors on Z.
        projected: ``(n, k)`` X less those.
        first, second: the bases of Z and of ``projected``.
        e: ``(n,)`` the residuals on X.
        identified: whether the projection keeps the rank of X.
    """

    X: Matrix
    Z: Matrix
    y: Vector
    w: Vector
    absorber: Absorber | None
    V: Matrix
    projected: Matrix
    first: Basis
    second: Basis
    coef: Vector
    e: Vector
    identified: Scalar
    status: Scalar

    @property
    def exogenous(self) -> int:
        """The number of coefficients before the endogenous ones."""
        return len(self.coef) - self.V.shape[1]

    @property
    def rank(self) -> Scalar:
        """The number of coefficients and effects that the rows determine."""
        return self.second.rank + (0 if self.absorber is None else self.absorber.rank)

    @property
    def df(self) -> Scalar:
        """The residual degrees of freedom."""
        return jnp.sum(self.w > 0, dtype=jnp.int32) - self.rank

    @property
    def excluded(self) -> Mask:
        """``(q,)`` marks the excluded instruments that add to the earlier columns."""
        return ~self.first.aliased[self.exogenous :]

    def unexplained(self) -> Matrix:
        """Return ``(n, p)`` what the projection took from each row, in the second basis."""
        return self.V @ self.second.t[self.exogenous :]


def two_stages(
    X: Matrix,
    instruments: Matrix,
    y: Vector,
    weights: Vector,
    endogenous: int,
    intercept: bool,
    factors: Factors | None,
    *,
    leverages: bool = False,
) -> Stages:
    """Fit data as they were passed; ``leverages`` allows those of the absorbed effects."""
    (X, instruments, y), w, status = clean(weights, X, instruments, y)
    absorber, k, own = None, X.shape[1], X.shape[1] - endogenous
    if factors is not None:
        absorber, columns = (
            Absorber.of(factors, w, leverages=leverages),
            jnp.hstack([X, instruments]),
        )
        within, response = absorber.within(columns), absorber.within(y)
        status |= absorber.unconverged(columns, within) | absorber.unconverged(y, response)
        status |= absorber.status
        (X, instruments), y = jnp.split(absorber.without_noise(columns, within), [k], 1), response

    Z = jnp.hstack([X[:, :own], instruments])
    first = orthonormalize(Z, w, intercept)

    def residuals(column: Vector) -> Vector:
        _, left, exact = least_squares(first, Z, column, w)
        return left - lax.stop_gradient(jnp.where(exact, left, 0))

    V = residuals(X[:, own])[:, None] if endogenous == 1 else jax.vmap(residuals, 1, 1)(X[:, own:])
    projected = jnp.hstack([X[:, :own], X[:, own:] - V])
    second = orthonormalize(projected, w, intercept)
    coef, left, _ = least_squares(second, projected, y, w)

    def loses_rank() -> Scalar:
        return refactorized(*lax.stop_gradient((X, w)), intercept).rank > second.rank

    lost = only_if(jnp.any(second.aliased[-endogenous:]), loses_rank, jnp.bool_(False))
    # A projection may also be rounding noise, beside which the regressor itself is vast.
    lost |= jnp.any(w @ (V @ second.t[-endogenous:, -endogenous:]) ** 2 > epsilon(w) ** (-4 / 3))
    # A redundant instrument does no harm.
    status |= second.status | (first.status & Status.ILL_CONDITIONED.value)
    status |= flag(lost, Status.RANK_DEFICIENT)
    e = left - V @ coef[-endogenous:]
    return Stages(X, Z, y, w, absorber, V, projected, first, second, coef, e, ~lost, status)


def stages_of(fit: Any, *, leverages: bool = False) -> Stages:
    """Restate a traced fit."""
    data = fit.X, fit.instruments, fit.y, fit.weights
    return two_stages(*data, fit.endogenous, fit.intercept, fit.factors(), leverages=leverages)


def regress(fit: Any, X: Matrix, y: Vector, dependence: Dependence | None) -> Any:
    """Fit least squares with a fit's weights, and its intercept or absorbed effects."""
    if (factors := fit.factors()) is None:
        return _ols(X, y, fit.weights, fit.intercept, dependence)
    return _absorbed(X, y, fit.weights, factors, dependence, fit._nesting, careful=True)


def on_instruments(fit: Any, y: Vector, dependence: Dependence | None) -> Any:
    """Regress ``y`` on the exogenous regressors, and then the excluded instruments."""
    return regress(fit, jnp.hstack([fit.X[:, : -fit.endogenous], fit.instruments]), y, dependence)


def last_are_zero(fit: Any, count: int) -> Any:
    """Test the last coefficients of a least-squares fit, but for aliased ones."""
    R = (jnp.eye(len(fit.coef), dtype=fit.coef.dtype) * ~fit.aliased[None])[-count:]
    return fit.linear_test(R, jnp.zeros_like(R[:, 0]))
