"""Fits whose mean depends on a linear predictor."""

from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxreg._base import Array, Data, Matrix, Status, Vector, per_row, single, static
from jaxreg._inputs import (
    as_choice,
    as_new_rows,
    clean,
    column_names,
    linear_prediction,
    with_intercept,
)
from jaxreg._model.deletion import OneStep, one_step
from jaxreg._model.effects import bread_in_basis
from jaxreg._model.estimable import nan_unless_estimable
from jaxreg._model.fit import AdditiveErrors, Fit
from jaxreg._model.recipe import Recipe
from jaxreg._numerics import divide, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import Basis, orthonormalize

Scale = Literal["response", "link"]


class Derivatives(NamedTuple):
    """Each row's weighted loss, as a function of its linear predictor; 0 in rows of weight 0.

    Attributes:
        score: minus the first derivative.
        curvature: the second derivative, or its expectation.
        weights: the working weights, under which the fit is weighted least squares.

    >>> jaxreg.huber(*jaxreg.datasets.stackloss()).loss_derivatives().curvature[:4]
    Array([1., 1., 0., 0.], dtype=float64)
    """

    score: Float[Array, " n"]
    curvature: Float[Array, " n"]
    weights: Float[Array, " n"]


class LinearFit(Fit):
    """A fit whose mean is ``inverse_link(b0 + X b)``.

    One that minimises a sum of losses, a term for each row, need only state ``loss_derivatives``:
    its scores, bread, leverages and one-step deletion follow.

    Attributes:
        X: ``(n, k)`` regressors as passed, without a constant column.
        y: ``(n,)`` response as passed.
        intercept: whether ``coef[0]`` is an intercept.

    >>> print(jaxreg.ols(*jaxreg.datasets.stackloss()).standardized_coef.round(3))
    [ 0.     0.645  0.403 -0.08 ]
    """

    X: Float[Array, "n k"] = per_row(shown=False)
    y: Float[Array, " n"] = per_row()
    intercept: bool = static()
    _recipe: Recipe | None = None

    def fit_to(self, y: Array, weights: Vector) -> Self:
        if self._recipe is None:
            return super().fit_to(y, weights)
        return self._recipe(self.X, y, weights)

    def can_refit(self) -> bool:
        return type(self).fit_to is not LinearFit.fit_to or self._recipe is not None

    def inverse_link(self, eta: Array) -> Array:
        """Return the mean at each linear predictor; by default they are the same."""
        return eta

    def loss_derivatives(self) -> Derivatives | None:
        """Return those of each row's loss at the fit; None if the fit is not of that form."""
        return None

    def scores(self) -> Float[Array, "n p"]:
        """Return each row's term of the estimating equations, which add up to 0 at ``coef``."""
        return _scores(single(self, "scores"))

    def bread(self) -> Float[Array, "p p"]:
        """Return the inverse of minus the derivative of the summed scores in ``coef``."""
        return _bread(single(self, "bread"))

    def leverages(self) -> Float[Array, " n"]:
        """Return the diagonal of the hat matrix under the working weights, as R's ``hatvalues``.

        Without ``loss_derivatives`` or additive errors, ``fit_to`` is differentiated for each row.
        """
        return _leverages(single(self, "leverages"))

    def design_columns(self) -> Float[Array, "n k"]:
        """Return the regressors that ``design_basis`` factorises: X, less any absorbed effects."""
        return self.X

    def design_basis(self) -> Basis:
        """Return the orthonormal basis ``u`` of the weighted design, and its ``transform``."""
        return _design_basis(self.X, self.weights, self.intercept)

    def one_step(self) -> OneStep | None:
        if self.loss_derivatives() is None:
            return None
        score, curvature, working = _derivatives(self)
        if isinstance(self, AdditiveErrors):
            return one_step(
                self.X, score, curvature, intercept=self.intercept, weights=self.weights
            )
        eta = with_intercept(clean(self.weights, self.X)[0][0], self.intercept) @ self.coef
        slope = jax.jvp(self.inverse_link, (eta,), (jnp.ones_like(eta),))[1]
        return one_step(
            self.X, score, curvature, intercept=self.intercept, weights=working, slope=slope
        )

    @property
    def standardized_coef(self) -> Vector:
        """``(p,)`` slopes times ``sd(x) / sd(y)``, weighted; 0 for the intercept."""
        return _standardized(self.coef, self.X, self.y, self.weights, self.intercept)

    def predict(self, X: Data, *, scale: Scale = "response") -> Array:
        """Return the ``(m,)`` means at new rows ``X`` of shape ``(m, k)``.

        ``scale="link"`` gives the linear predictor instead.
        A mean that the fitted rows cannot determine, such as that of an empty cell, is NaN.
        """
        new = self.new_rows(X)
        coef = self.coef if self.whole_coef is None else self.whole_coef
        eta = linear_prediction(coef, new, self.intercept)
        if (aliased := getattr(self, "aliased", None)) is not None:
            eta = nan_unless_estimable(eta, self.X, self.weights, aliased, new, self.intercept)
        on_link = as_choice("scale", scale, ("response", "link")) == "link"
        return eta if on_link else self.inverse_link(eta)

    def coef_names(self) -> list[str]:
        return column_names(self.labels.columns, self.X.shape[-1], self.intercept)

    def new_rows(self, X: Data) -> Matrix:
        """Convert and check new rows, or a frame, as the ``(m, k)`` regressors of this fit."""
        return as_new_rows(X, self.labels, self.X.shape[-1], self.coef.dtype)

    def explain(self, flag: Status) -> str | None:
        aliased = getattr(self, "aliased", None)
        if flag is not Status.RANK_DEFICIENT or aliased is None or not np.asarray(aliased).any():
            return None
        names = self.coef_names()
        listed = ", ".join(f"{names[j]} (coef[{j}])" for j in np.flatnonzero(aliased))
        return f"aliased with earlier columns and given coefficient 0: {listed}"


@kernel()
def _derivatives(fit: LinearFit) -> Derivatives:
    if (rows := fit.loss_derivatives()) is None:
        raise TypeError(
            f"A {type(fit).__name__} has no scores; it defines neither loss_derivatives, nor "
            "scores and bread."
        )
    return Derivatives._make(jnp.where(fit.weights > 0, one, 0) for one in rows)


@kernel()
def _scores(fit: LinearFit) -> Matrix:
    (X,), _, _ = clean(fit.weights, fit.X)
    return _derivatives(fit).score[:, None] * with_intercept(X, fit.intercept)


@kernel()
def _bread(fit: LinearFit) -> Matrix:
    basis = fit.finite_part().design_basis()
    return basis.transform @ bread_in_basis(basis, _derivatives(fit).curvature) @ basis.transform.T


@kernel("intercept")
def _design_basis(X: Matrix, weights: Vector, intercept: bool) -> Basis:
    (X,), w, _ = clean(weights, X)
    return orthonormalize(X, w, intercept)


@kernel()
def _leverages(fit: LinearFit) -> Vector:
    w = jnp.where(fit.weights > 0, fit.weights, 0)
    if fit.loss_derivatives() is not None:
        w = _derivatives(fit).weights
    elif not isinstance(fit, AdditiveErrors):
        # The derivative of each fitted value in its own response (Wei, Hu and Fung, 1998).
        def own(row: Array) -> Array:
            nudge = (jnp.arange(len(w), dtype=jnp.int32) == row).astype(w.dtype)
            return jax.jvp(lambda y: fit.fit_to(y, fit.weights).fitted, (fit.y,), (nudge,))[1][row]

        return jnp.where(w > 0, jax.lax.map(own, jnp.arange(len(w), dtype=jnp.int32)), 0)
    return w * jnp.sum(_design_basis(fit.X, w, fit.intercept).u ** 2, axis=1)


@kernel("intercept")
def _standardized(coef: Array, X: Array, y: Array, weights: Array, intercept: bool) -> Array:
    def one(coef: Vector, X: Matrix, y: Vector, weights: Vector) -> Vector:
        (table,), w, _ = clean(weights, jnp.column_stack([X, y]))
        spread = safe_sqrt(w @ (table - divide(w @ table, jnp.sum(w))) ** 2)
        slopes = divide(coef[int(intercept) :] * spread[:-1], spread[-1], jnp.nan)
        return jnp.pad(slopes, (int(intercept), 0))

    return jnp.vectorize(one, signature="(p),(n,k),(n),(n)->(p)")(coef, X, y, weights)
