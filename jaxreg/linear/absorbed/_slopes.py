"""The slopes beside absorbed effects, by the theorem of Frisch, Waugh and Lovell."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxreg._base import Matrix, Scalar, Vector, epsilon
from jaxreg.linalg.internal import Basis, combine, diagnose, least_squares, orthonormalize
from jaxreg.linear.absorbed._absorber import Absorber, column_squares
from jaxreg.linear.absorbed._factors import Factors


class Slopes(NamedTuple):
    """A fit to clean data ``X``, ``y`` and ``w``.

    Attributes:
        within: ``(n, p)`` the residuals of X on the effects, which ``basis`` factorises.
        e: ``(n,)`` the residuals of the whole model.
    """

    factors: Factors
    X: Matrix
    y: Vector
    w: Vector
    absorber: Absorber
    within: Matrix
    basis: Basis
    coef: Vector
    e: Vector

    @property
    def rank(self) -> Scalar:
        """The number of slopes and effects that the rows determine."""
        return self.basis.rank + self.absorber.rank

    @property
    def df(self) -> Scalar:
        """The residual degrees of freedom."""
        return jnp.sum(self.w > 0, dtype=jnp.int32) - self.rank

    @property
    def rss(self) -> Scalar:
        """The weighted residual sum of squares."""
        return (self.w * self.e) @ self.e

    def is_exact(self) -> Scalar:
        """Tell whether the residuals are only the rounding of the data."""
        return self.rss <= self.rounding()

    def rounding(self) -> Scalar:
        """Return the sum of squares that this rounding may have."""
        terms = jnp.abs(self.y) + combine(jnp.abs(self.coef), jnp.abs(self.X.T))
        return (2 * epsilon(terms)) ** 2 * ((self.w * terms) @ terms)

    def variances(self) -> Vector:
        """Return that of each fitted value, for unit errors; times w it is the leverage."""
        return self.absorber.variances() + jnp.sum(self.basis.u**2, axis=1)


def fit_slopes(
    factors: Factors, X: Matrix, y: Vector, w: Vector, *, leverages: bool = False
) -> tuple[Slopes, Scalar]:
    """Return the fit and its flags; ``leverages`` allows ``variances``."""
    absorber = Absorber.of(factors, w, leverages=leverages)
    # Apart from X, a batch of responses shares all the work on it.
    whole, response = absorber.within(X), absorber.within(y)
    within = absorber.without_noise(X, whole)
    basis = orthonormalize(within, w, False)
    coef, e, _ = least_squares(basis, within, response, w)
    # Centring cannot bring back the digits that large effects took from the stored columns.
    stored = jnp.sqrt(column_squares(X, w))
    status = absorber.status | basis.status | diagnose(basis.t, jnp.zeros_like(stored), stored)[1]
    status |= absorber.unconverged(X, whole) | absorber.unconverged(y, response)
    return Slopes(factors, X, y, w, absorber, within, basis, coef, e), status
