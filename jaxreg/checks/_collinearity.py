"""Measures of near dependence among the regressors."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxreg._core import (
    LinearFit,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    clean,
    divide,
    epsilon,
    kernel,
    method,
    nan_if_failed,
    nan_unless,
    safe_sqrt,
    static,
    with_intercept,
)
from jaxreg.checks._auxiliary import standardize
from jaxreg.linalg import _lapack as lapack
from jaxreg.linalg._basis import orthonormalize


class VarianceInflation(Result):
    """The result of ``vif``.

    Attributes:
        factors: ``(k,)`` one for each regressor; NaN for an aliased one.
        status: ``Status`` flags.
    """

    factors: Vector
    status: Scalar


class ConditionIndices(Result):
    """The result of ``condition_indices``; NaN stands for aliased columns.

    Attributes:
        indices: ``(p,)`` the largest singular value over each one, rising from 1.
        proportions: ``(p, p)``; entry (i, j) is the share of coefficient j's variance that
            goes with index i.
        status: ``Status`` flags.
        intercept: whether column 0 of ``proportions`` is the intercept.
    """

    _shown = ("indices", "proportions")

    indices: Vector
    proportions: Matrix
    status: Scalar
    intercept: bool = static()


@method
def vif(fit: LinearFit) -> VarianceInflation:
    """Compute variance inflation factors, ``1 / (1 - R**2)`` of each regressor on the others.

    The regressions use the fit's weights, and have an intercept if the fit has one.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.checks.vif(fit).factors.round(2))
    [2.91 2.57 1.33]
    """
    return _vif(*_design("vif", fit))


@method
def condition_indices(fit: LinearFit) -> ConditionIndices:
    """Compute Belsley's condition indices and variance-decomposition proportions.

    They come from the singular values of the weighted design, intercept included, with its
    columns scaled to length 1 and not centred. An index above 30 on which two or more
    coefficients have a proportion above 0.5 marks a harmful dependence among those columns.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> int(jaxreg.checks.condition_indices(fit).indices[-1] > 30)
    1
    """
    return _condition_indices(*_design("condition_indices", fit))


def _design(name: str, fit: Any) -> tuple[Matrix, Vector, Scalar, bool]:
    if not isinstance(fit, LinearFit):
        raise TypeError(f"{name} takes a fit with a design matrix; got a {type(fit).__name__}.")
    return fit.X, fit.weights, fit.status, fit.intercept


@kernel("intercept", rows="X weights")
def _vif(X: Matrix, weights: Vector, known: Scalar, intercept: bool) -> VarianceInflation:
    (X,), w, status = clean(weights, X)
    X = standardize(X, w, intercept)
    basis = orthonormalize(X, w, intercept)
    scaled = basis.t[int(intercept) :] * safe_sqrt(w @ (X * X))[:, None]
    factors = nan_unless(~basis.aliased[int(intercept) :], jnp.sum(scaled * scaled, axis=1))
    result = VarianceInflation(factors=factors, status=known | status | basis.status)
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
