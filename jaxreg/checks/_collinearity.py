"""Measures of near dependence among the regressors."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxreg._base import (
    Array,
    Indices,
    Mask,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    epsilon,
    nan_if_failed,
    static,
    with_labels,
)
from jaxreg._inputs import clean, method, with_intercept
from jaxreg._model import LinearFit
from jaxreg._model.terms import Places, as_terms, padded_places
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.checks._auxiliary import standardize
from jaxreg.linalg.internal import lapack, orthonormalize


class VarianceInflation(Result):
    """The result of ``vif``.

    Attributes:
        factors: ``(k,)`` one for each regressor; NaN for an aliased one.
        status: ``Status`` flags.
        generalized: ``(T,)`` one for each term, such as all dummies of a category.
        df: ``(T,)`` the columns of each term that are not aliased.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.checks.vif(fit, terms={"plant": [0, 1], "acid": [2]}).generalized.round(2))
    [1.33 1.33]
    """

    factors: Float[Array, " k"]
    status: Scalar
    generalized: Float[Array, " terms"]
    df: Int[Array, " terms"]

    @property
    @kernel()
    def adjusted(self) -> Vector:
        """``(T,)`` ``generalized ** (1 / (2 df))``, which compares with the root of a factor."""
        return self.generalized ** divide(0.5, self.df.astype(self.factors.dtype), jnp.nan)


class ConditionIndices(Result):
    """The result of ``condition_indices``; NaN stands for aliased columns.

    Attributes:
        indices: ``(p,)`` the largest singular value over each one, rising from 1.
        proportions: ``(p, p)``; entry (i, j) is the share of coefficient j's variance that
            goes with index i.
        status: ``Status`` flags.
        intercept: whether column 0 of ``proportions`` is the intercept.
    """

    shown_fields = ("indices", "proportions")

    indices: Float[Array, " p"]
    proportions: Float[Array, "p p"]
    status: Scalar
    intercept: bool = static()


@method
def vif(fit: LinearFit, *, terms: Mapping[str, Sequence[int]] | None = None) -> VarianceInflation:
    """Compute variance inflation factors, ``1 / (1 - R**2)`` of each regressor on the others.

    The regressions use the fit's weights, and have an intercept if the fit has one. A term of
    several columns gets the generalised factor of Fox and Monette (1992), which does not depend on
    how a category is coded. ``terms`` is as in ``anova``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.checks.vif(fit).factors.round(2))
    [2.91 2.57 1.33]
    """
    design = _design("vif", fit)
    names, places = as_terms(fit, terms) if fit.X.shape[1] else ([], ())
    return with_labels(_vif(*design, places), dataclasses.replace(fit.labels, rows=names))


@method
def condition_indices(fit: LinearFit) -> ConditionIndices:
    """Compute Belsley's condition indices and variance-decomposition proportions.

    They come from the singular values of the weighted design, intercept included, with its
    columns scaled to length 1 and not centred. An index above 30 on which two or more
    coefficients have a proportion above 0.5 marks a harmful dependence among those columns. See
    Belsley, Kuh and Welsch (1980).

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> int(jaxreg.checks.condition_indices(fit).indices[-1] > 30)
    1
    """
    return _condition_indices(*_design("condition_indices", fit))


def _design(name: str, fit: Any) -> tuple[Matrix, Vector, Scalar, bool]:
    if not isinstance(fit, LinearFit):
        raise TypeError(f"{name} takes a fit with a design matrix; got a {type(fit).__name__}.")
    return fit.design_columns(), fit.weights, fit.status, fit.intercept


@kernel("intercept", "places", rows="X weights")
def _vif(
    X: Matrix, weights: Vector, known: Scalar, intercept: bool, places: Places
) -> VarianceInflation:
    (X,), w, status = clean(weights, X)
    X = standardize(X, w, intercept)
    basis = orthonormalize(X, w, intercept)
    scaled = basis.t[int(intercept) :] * safe_sqrt(w @ (X * X))[:, None]
    factors = nan_unless(~basis.aliased[int(intercept) :], jnp.sum(scaled * scaled, axis=1))
    kept = ~basis.aliased[int(intercept) :]
    index, real = (
        padded_places(places) if places else (np.zeros((0, 1), int), np.zeros((0, 1), bool))
    )
    real, generalized = real & kept[index], factors[index[:, 0]]
    if index.shape[1] > 1:
        unit = divide(safe_sqrt(w)[:, None] * X, safe_sqrt(w @ (X * X))[None])

        def log_det(matrix: Matrix, index: Indices, real: Mask) -> Scalar:
            block, identity = matrix[index][:, index], jnp.eye(len(index), dtype=w.dtype)
            return lapack.slogdet(jnp.where(real[:, None] & real[None], block, identity))[1]

        by_term: Any = jax.vmap(log_det, (None, 0, 0))
        logs = by_term(unit.T @ unit, index, real) + by_term(scaled @ scaled.T, index, real)
        generalized = nan_unless(jnp.any(real, axis=1), jnp.exp(logs))
    result = VarianceInflation(
        factors=factors,
        status=known | status | basis.status,
        generalized=generalized,
        df=jnp.sum(real, axis=1, dtype=jnp.int32),
    )
    return nan_if_failed(result, Status.INVALID_INPUT)


@kernel("intercept", rows="X weights")
def _condition_indices(
    X: Matrix, weights: Vector, known: Scalar, intercept: bool
) -> ConditionIndices:
    (X,), w, status = clean(weights, X)
    basis = orthonormalize(X, w, intercept)
    design = with_intercept(standardize(X, w, center=False), intercept)
    r = jnp.where(basis.aliased[None], 0, (w[:, None] * basis.u).T @ design)
    squares, v = _singular_pairs(divide(r, safe_sqrt(jnp.sum(r * r, axis=0))[None]))
    present = jnp.arange(len(r)) < basis.rank
    squares = jnp.where(present, squares, 0)
    parts = divide(v.T**2, squares[:, None])
    shares = divide(parts, jnp.sum(parts, axis=0)[None])
    result = ConditionIndices(
        indices=nan_unless(present, safe_sqrt(divide(squares[0], squares))),
        proportions=nan_unless(present[:, None] & ~basis.aliased[None], shares),
        status=known | status | basis.status,
        intercept=intercept,
    )
    return nan_if_failed(result, Status.INVALID_INPUT)


def _singular_pairs(r: Matrix) -> tuple[Vector, Matrix]:
    """Return squared singular values and right vectors, with finite derivatives at ties."""
    v = lapack.svd(lax.stop_gradient(r))[2].T
    gram = (r @ v).T @ (r @ v)
    squares = jnp.diagonal(gram)
    frozen = lax.stop_gradient(squares)
    gaps = frozen[None] - frozen[:, None]
    gaps = jnp.where(jnp.abs(gaps) > 64 * epsilon(r) * frozen[None], gaps, 0)
    return squares, v + v @ divide(gram - lax.stop_gradient(gram), gaps)
