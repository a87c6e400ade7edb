"""One equation with AR(1) errors, in O(n)."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool

from jaxreg._base import (
    Array,
    Data,
    Matrix,
    Scalar,
    Status,
    Vector,
    flag,
    nan_if_failed,
    single,
    static,
)
from jaxreg._inputs import as_choice, as_regression, as_setting, clean, estimator
from jaxreg._model import Errors, Recipe, covariance_fields, row_fields
from jaxreg._model.likelihood import Likelihood, normal_loglik
from jaxreg._model.noise import draw_errors, unweighted
from jaxreg._numerics import divide, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import invert_positive, least_squares, orthonormalize, solve_positive
from jaxreg.solvers.internal import Plan, minimize
from jaxreg.systems._errors import ErrorProcess, Start, simulate_errors
from jaxreg.systems._whitened import WhitenedFit

_EDGE = 5.0
"""The search covers ``tanh`` of this range, which ends at a correlation of 0.9999."""


class AR1Fit(WhitenedFit, Likelihood):
    """The result of ``ar1``; ``scale`` is that of the innovations.

    ``predict_interval`` takes a new row to lie far from the fitted ones.

    Attributes:
        rho: the correlation of neighbouring errors.
        loglik: the normal log likelihood.
        aliased: ``(p,)`` marks columns that depend on earlier ones.

    >>> print(jaxreg.ar1(*jaxreg.datasets.stackloss(), rho=0.5).coef.round(4))
    [-39.284    0.5498   1.4835  -0.0896]
    """

    shown_fields = ("coef", "rho", "scale")
    refit_rows = math.inf

    rho: Scalar
    loglik: Scalar
    aliased: Bool[Array, " p"]
    _start: Start = static()

    def draw(self, key: Array, errors: Errors | None = None) -> Array:
        """Draw the fitted values plus stationary AR(1) errors."""
        w = single(self, "draw").weights
        process = ErrorProcess(self.scale.reshape(1, 1) ** 2, self.rho.reshape(1, 1, 1))
        noise = simulate_errors(process, draw_errors(key, errors, w, 2), w > 0)[:, 0]
        return jnp.where(w > 0, self.fitted + unweighted(noise, w), 0)

    def _whiten(self, rows: Matrix) -> Matrix:
        used, index = self.weights > 0, jnp.arange(len(rows), dtype=jnp.int32)
        previous = jnp.pad(lax.cummax(jnp.where(used, index, -1))[:-1], (1, 0), constant_values=-1)
        first = jnp.sqrt(1 - self.rho**2) if self._start == "stationary" else 1
        white = jnp.where((previous < 0)[:, None], first * rows, rows - self.rho * rows[previous])
        return jnp.where(used[:, None], white, 0)

    def new_variance(self, weights: Array) -> Array:
        return self.scale**2 / ((1 - self.rho**2) * weights)

    def parameter_count(self) -> Scalar:
        estimated = self._recipe is not None and self._recipe.argument("given") is None
        return jnp.sum(~self.aliased, axis=-1) + 1 + estimated

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE and not super().explain(flag):
            return "rho is at the edge of stationarity; take differences of the rows"
        return super().explain(flag)


@estimator
def ar1(
    X: Data,
    y: Data,
    *,
    rho: Data | None = None,
    start: Start = "stationary",
    weights: Data | None = None,
    intercept: bool = True,
) -> AR1Fit:
    """Fit ``y = b0 + X b + u``, where ``u[t] = rho * u[t - 1] + innovation[t]``.

    This is generalised least squares at the ``rho`` of greatest likelihood (Beach and MacKinnon,
    1978), as in nlme's ``gls`` with ``corAR1`` and ``method="ML"``.

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors in the order of time, without a constant column.
        y: ``(n,)`` response.
        rho: a known correlation; by default it is estimated.
        start: ``"zero"`` takes the error before the first row to be 0.
        weights: ``(n,)`` precision weights; a row of weight 0 is removed, and leaves no gap.
        intercept: whether to put an intercept at ``coef[0]``.

    >>> print(jaxreg.ar1(*jaxreg.datasets.stackloss()).rho.round(3))
    0.197
    """
    X, y, w = as_regression(X, y, weights, intercept)
    rho = None if rho is None else as_setting("rho", rho, y.dtype, above=-1, below=1)
    return _ar1(X, y, w, rho, bool(intercept), as_choice("start", start, ("stationary", "zero")))


def _gram(start: str, rho: Scalar, moments: tuple[Matrix, ...]) -> tuple[Matrix, Scalar]:
    """Return the cross-products of the filtered rows, and the log of the filter's determinant."""
    own, cross, lagged, first = moments
    gram = own - rho * cross + rho**2 * (lagged - first * (start == "stationary"))
    return gram, jnp.log1p(-(rho**2)) / 2 * (start == "stationary")


def _deviance(start: str, t: Scalar, params: tuple) -> Scalar:
    moments, n = params
    gram, log_det = _gram(start, jnp.tanh(_EDGE * (2 * t - 1)), moments)
    rss = gram[-1, -1] - gram[-1, :-1] @ solve_positive(gram[:-1, :-1], gram[-1, :-1])[0]
    return jnp.log(rss) - 2 * log_det / n


@kernel("intercept", "start")
def _ar1(
    raw_X: Matrix, raw_y: Vector, weights: Vector, given: Any, intercept: bool, start: Start
) -> AR1Fit:
    (X, y), w, status = clean(weights, raw_X, raw_y, settings=given)
    basis, n = orthonormalize(X, w, intercept), jnp.sum(w > 0, dtype=jnp.int32)
    coef, e, exact = least_squares(basis, X, y, w)
    rows = (safe_sqrt(w)[:, None] * jnp.column_stack([basis.u, e]))[
        jnp.argsort(w == 0, stable=True)
    ]
    cross, before = rows[1:].T @ rows[:-1], rows * (jnp.arange(len(w)) < n - 1)[:, None]
    moments = rows.T @ rows, cross + cross.T, before.T @ before, jnp.outer(rows[0], rows[0])
    rho, df = given, n - basis.rank
    if given is None:
        objective = functools.partial(_deviance, start)
        t, _ = minimize(objective, (moments, n.astype(y.dtype)), Plan(scans=4, zooms=2), y.dtype)
        rho = jnp.where(exact, 0, jnp.tanh(_EDGE * (2 * t - 1)))
        status |= flag(((t == 0) | (t == 1)) & ~exact & (status == 0), Status.DEGENERATE)
    gram, log_det = _gram(start, rho, moments)
    inverse = invert_positive(gram[:-1, :-1])[0]
    step = inverse @ gram[-1, :-1]
    rss, transform = gram[-1, -1] - gram[-1, :-1] @ step, basis.transform
    variance = divide(rss, df.astype(y.dtype))
    status |= basis.status | flag(df <= (given is None), Status.TOO_FEW_ROWS)
    status |= flag(exact & (df > 0), Status.EXACT_FIT)
    fit = AR1Fit(
        coef=coef + transform @ step,
        **row_fields(raw_X, raw_y, weights, e - basis.u @ step),
        **covariance_fields(variance * (transform @ inverse @ transform.T), ~basis.aliased),
        scale=safe_sqrt(variance),
        df_resid=df,
        rho=rho,
        loglik=normal_loglik(rss, w, status) + log_det,
        aliased=basis.aliased,
        intercept=intercept,
        status=status,
        _start=start,
        _recipe=Recipe.of(_ar1, (given,), (intercept, start)),
    )
    return nan_if_failed(fit)
