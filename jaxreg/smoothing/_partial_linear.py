"""The partially linear model."""

import dataclasses
from typing import Any, Literal, Self, get_args

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxreg._base import (
    Array,
    Data,
    Matrix,
    Scalar,
    Status,
    Vector,
    flag,
    is_eager,
    per_row,
    scoped,
    static,
    with_labels,
)
from jaxreg._inputs import as_choice, as_limits, as_rows, clean, estimator, same_rows
from jaxreg._inputs.new_weights import finds_new_weights
from jaxreg._model import InferenceFit, Recipe, covariance_fields
from jaxreg._model.estimable import nan_unless_estimable
from jaxreg._numerics import loops, nan_unless
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import orthonormalize
from jaxreg.smoothing._criteria import resolve
from jaxreg.smoothing._curve import BandKind, CurveFit, finish, shared_fields
from jaxreg.smoothing._hat import Hat, hat
from jaxreg.smoothing._operator import finite_x
from jaxreg.smoothing._smoothers import LocalPolynomial, Smoother, as_smoother
from jaxreg.solvers import implicit

Method = Literal["speckman", "penalized", "backfit", "mixed"]


class PartialLinearFit(CurveFit, InferenceFit):
    """The result of ``partial_linear``; ``coef`` has no intercept, which belongs to the curve.

    Attributes:
        curve: ``(n,)`` the smooth term, ``S (y - Z coef)``.
        aliased: ``(p,)`` marks columns that the smoother and earlier columns reproduce.
        iterations: backfitting cycles; 0 for the other methods.
        method: the estimator.
    """

    shown_fields = ("coef", "parameter", "edf", "scale")

    curve: Float[Array, " n"] = per_row()
    aliased: Bool[Array, " p"]
    iterations: Scalar
    method: Method = static()

    @property
    def Z(self) -> Matrix:
        """``(n, p)`` the linear terms as passed; the same as ``X``."""
        return self.X

    def predict(self, Z: Data, x: Data | None = None) -> Array:  # type: ignore[override]
        """Return the ``(m,)`` values ``Z coef + m(x)`` for ``Z`` (m, p) and ``x`` (m,)."""
        Z, x = self._new_terms(Z, x)
        return self._predict(x, Z, 0)

    def predict_curve(self, x: Data | None = None, derivative: int = 0) -> Array:
        """Return the ``(m,)`` smooth term, or a derivative, at ``x`` or at the rows."""
        return self._predict(x, None, derivative)

    @finds_new_weights
    def band(
        self,
        x: Data | None = None,
        level: Data = 0.95,
        *,
        Z: Data | None = None,
        kind: BandKind = "confidence",
    ) -> Matrix:
        """Return ``(m, 2)`` pointwise limits for ``m(x)``, or with ``Z`` for ``Z coef + m(x)``.

        They allow for the error in ``coef``. ``kind`` is as in ``SmoothFit.band``.
        """
        if Z is not None:
            Z, x = self._new_terms(Z, x)
        return self._band(x, Z, level, kind)

    @finds_new_weights
    def predict_interval(  # type: ignore[override]
        self,
        Z: Data,
        x: Data | None = None,
        level: Data = 0.95,
        *,
        kind: BandKind = "prediction",
        weights: Data = 1.0,
    ) -> Matrix:
        """Return ``band`` at the arguments of ``predict``, for new responses of ``weights``."""
        same_rows(Z=Z, weights=weights)
        Z, x = self._new_terms(Z, x)
        return self._band(x, Z, level, kind, weights)

    def _new_terms(self, Z: Data, x: Data | None) -> tuple[Matrix, Data]:
        same_rows(Z=Z, x=x)
        if x is None and self.labels.encode is not None:
            Z, x = self.labels.encode(Z)
        elif x is None:
            raise ValueError("x is missing; a partially linear fit predicts from both Z and x.")
        return with_labels(self, dataclasses.replace(self.labels, encode=None)).new_rows(Z), x

    @property
    def _speckman(self) -> bool:
        return self.method == "speckman"

    def _linear(self) -> Vector:
        return self.coef

    def _estimable(self, values: Array, x: Vector, Z: Matrix | None) -> Array:
        if Z is None or (is_eager() and not np.any(self.aliased)):
            return values
        # A column can also be aliased with the polynomials that the smoother reproduces.
        operator = self._hat.operator
        powers = np.arange(1, operator.order)
        old, new = (
            jnp.hstack([((at - operator.low) / operator.span)[:, None] ** powers, linear])
            for at, linear in ((operator.x, self.X), (x, Z))
        )
        aliased = jnp.pad(self.aliased, (operator.order, 0))
        return nan_unless_estimable(values, old, self.weights, aliased, new, intercept=True)

    def explain(self, flag: Status) -> str | None:
        if flag is Status.RANK_DEFICIENT:
            names = self.coef_names()
            listed = ", ".join(f"{names[j]} (coef[{j}])" for j in np.flatnonzero(self.aliased))
            return f"aliased with the curve or earlier columns and given coefficient 0: {listed}"
        if flag is Status.NOT_CONVERGED:
            return (
                'backfitting has not settled; centre Z, raise max_iter, or use method="penalized"'
            )
        return super().explain(flag)

    def fit_to(self, y: Array, weights: Vector) -> Self:
        assert self._recipe is not None
        data = self.X, self.x, y, weights
        if weights is not self.weights or is_eager():
            return self._recipe(*data)
        # A batch of responses then shares one hat matrix.
        settings = self.smoother, self.parameter, self.method, self._recipe.argument("limits")
        return _fit(self._hat, data, *settings, status=jnp.int32(0))  # type: ignore[return-value]


@estimator(takes="partial")
def partial_linear(
    Z: Data,
    x: Data,
    y: Data,
    smoother: Smoother,
    *,
    method: Method = "speckman",
    weights: Data | None = None,
    max_iter: Data = 10_000,
    tol: Data | None = None,
) -> PartialLinearFit:
    """Fit ``y = Z b + m(x) + error``, with S the smoother and ``m = S (y - Z b)``.

    See Speckman (1988).

    Args:
        Z: ``(n, p)`` or ``(n,)`` linear terms, without a constant column.
        x: ``(n,)`` the variable that enters smoothly.
        y: ``(n,)`` response.
        smoother: as in ``smooth``; a criterion judges the whole model.
        method: ``"speckman"`` regresses ``(I - S) y`` on ``(I - S) Z``. ``"penalized"`` solves
            ``Z' W (I - S)(y - Z b) = 0``, and ``"backfit"`` gets there by alternating the two
            terms. ``"mixed"`` puts Z in the fixed part of a spline's mixed model, so give the
            spline ``"reml"``; its ``cov`` is that model's, ``s**2 inv(Z' W (I - S) Z)``. The
            others report the sampling covariance ``s**2 A inv(W) A'`` of ``b = A y``.
        weights: ``(n,)`` precision weights; 0 removes a row.
        max_iter, tol: backfitting's limit on cycles and its relative error.

    >>> X, y = jaxreg.datasets.diabetes()
    >>> fit = jaxreg.partial_linear(X[:, 1], X[:, 0], y, jaxreg.LocalPolynomial(5.6))
    >>> print(fit.coef.round(4), fit.edf.round(3))
    [0.057] 3.531
    """
    as_choice("method", method, get_args(Method))
    (Z, x, y), w = as_rows(weights, Z=(Z, 2), x=(x, 1), y=(y, 1))
    if Z.shape[1] == 0:
        raise ValueError("Z has no columns; for a model without linear terms use jaxreg.smooth.")
    smoother = as_smoother(smoother, y.dtype)
    if method == "mixed" and isinstance(smoother, LocalPolynomial):
        raise ValueError(
            'method="mixed" needs a spline, such as jaxreg.PenalizedSpline("reml"); '
            "a local polynomial has no mixed model."
        )
    limits = as_limits(max_iter, tol, y.dtype, strict=True)
    return _partial_linear(Z, x, y, w, smoother, limits, method)


@kernel("method")
def _partial_linear(
    raw_Z: Matrix,
    raw_x: Vector,
    raw_y: Vector,
    weights: Vector,
    smoother: Smoother,
    limits: tuple,
    method: Method,
) -> PartialLinearFit:
    (Z, y), w, _ = clean(weights, raw_Z, raw_y)
    operator = smoother._prepare(finite_x(raw_x, w), w)
    parameter, status = resolve(smoother, operator, Z, y, method == "speckman")
    model = hat(operator.tuned(parameter), Z, method == "speckman")
    return _fit(model, (raw_Z, raw_x, raw_y, weights), smoother, parameter, method, limits, status)


@scoped
def _fit(
    model: Hat,
    data: tuple[Array, ...],
    smoother: Smoother,
    parameter: Scalar,
    method: Method,
    limits: tuple,
    status: Scalar,
) -> PartialLinearFit:
    raw_Z, raw_x, raw_y, weights = data
    (_, _, y), _, checked = clean(weights, raw_Z, raw_x, raw_y, settings=(smoother, limits))
    coef, iterations = model.coefficients(y), jnp.zeros((), jnp.int32)
    if method == "backfit":
        coef, iterations, converged = _backfit(model, y, *limits)
        status |= flag(~converged, Status.NOT_CONVERGED)
    smoothed = model.apply(y, coef)
    on_curve = (model.operator.x == raw_x) & smoothed.defined
    known = on_curve & jnp.all(jnp.isfinite(raw_Z), axis=1)
    fields, extra = shared_fields(model, smoothed, coef, y, known, raw_y)

    inner = model.inverse if method == "mixed" else model.covariance()
    cov = fields["scale"] ** 2 * (model.t @ inner @ model.t.T)
    fit = PartialLinearFit(
        coef=coef,
        curve=nan_unless(on_curve, smoothed.values - model.center @ coef),
        **covariance_fields(cov, ~model.aliased),
        aliased=model.aliased,
        iterations=iterations,
        X=raw_Z,
        x=raw_x,
        weights=weights,
        intercept=False,
        smoother=smoother,
        parameter=parameter,
        method=method,
        status=status | checked | smoothed.status,
        **fields,
    )
    fit = finish(fit, extra)
    # A refit holds the parameter at its value, however that was found.
    recipe = Recipe.of(_partial_linear, (smoother._at(fit.parameter), limits), (method,))
    return fit._replace(_recipe=recipe)


def _backfit(model: Hat, y: Vector, max_iter: Scalar, tol: Scalar) -> tuple[Vector, Scalar, Array]:
    """Alternate ``m = S (y - Z b)`` and the regression of ``y - m`` on Z.

    S is linear, so once Z and y have been smoothed a cycle works on p numbers.
    """
    w = model.operator.w
    rough = model.operator.apply(y[:, None]).residuals[:, 0]
    weighted = (w[:, None] * model.left).T
    system = weighted @ model.u + jnp.diag(model.aliased).astype(y.dtype), weighted @ rough
    (gram, target), left, w, inverse, rough = lax.stop_gradient(
        (system, model.left, w, model.inverse, rough)
    )
    t = orthonormalize(left, w, intercept=False).t
    allowed = tol * jnp.sqrt(w @ (rough * rough))

    def unsettled(coordinates: Vector) -> Array:
        # Steps can be tiny long before the end, so the distance to go decides.
        return jnp.linalg.norm(inverse @ (target - gram @ coordinates)) > allowed

    def cycle(state: Any) -> tuple[Vector, Scalar]:
        return state.x + t @ ((target - gram @ state.x) @ t), state.count + 1

    found, count = loops.iterate(
        lambda state: (state.count < max_iter) & unsettled(state.x),
        cycle,
        x=jnp.zeros_like(target),
        count=jnp.int32(0),
    )
    converged = ~unsettled(found) & jnp.all(jnp.isfinite(found))
    found = implicit(lambda at, system: system[0] @ at - system[1], found, system)
    return model.t @ found, count, converged
