"""Fits that are least squares once their rows are decorrelated."""

import jax.numpy as jnp

from jaxreg._base import Array, Matrix, Vector, single
from jaxreg._inputs import clean, with_intercept
from jaxreg._model import InferenceFit
from jaxreg._model.sandwich import without_sandwich
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel


class WhitenedFit(InferenceFit):
    """Its standardised residuals, scores and leverages are those of the decorrelated rows."""

    def _whiten(self, rows: Matrix) -> Matrix:
        """Make ``(n, m)`` weighted rows independent, each given the ones before it."""
        raise NotImplementedError

    def standardized_residuals(self) -> Array:
        """Return each row's innovation, in units of its standard deviation."""
        return _standardized(single(self, "standardized_residuals"))

    def scores(self) -> Matrix:
        return _scores(single(self, "scores"))

    def bread(self) -> Matrix:
        return _bread(single(self, "bread"))

    def leverages(self) -> Vector:
        return _leverages(single(self, "leverages"))


def _whitened(fit: WhitenedFit) -> tuple[Matrix, Vector]:
    (X, e), w, _ = clean(fit.weights, fit.X, fit.residuals)
    rows = fit._whiten(
        safe_sqrt(w)[:, None] * jnp.column_stack([with_intercept(X, fit.intercept), e])
    )
    return rows[:, :-1], rows[:, -1]


@kernel()
def _standardized(fit: WhitenedFit) -> Vector:
    return nan_unless(fit.weights > 0, divide(_whitened(fit)[1], fit.scale, jnp.nan))


@kernel()
def _scores(fit: WhitenedFit) -> Matrix:
    design, e = _whitened(fit)
    return e[:, None] * design


@kernel()
def _bread(fit: WhitenedFit) -> Matrix:
    aliased, own = fit.aliased_coef(), without_sandwich(fit).cov
    return divide(jnp.where(aliased[:, None] | aliased[None], 0, own), fit.scale**2)


@kernel()
def _leverages(fit: WhitenedFit) -> Vector:
    design = _whitened(fit)[0]
    return jnp.sum((design @ _bread(fit)) * design, axis=1)
