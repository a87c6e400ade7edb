"""Smoothing one response on one variable."""

from typing import Any, Self

import jax.numpy as jnp

from jaxreg._base import Array, Data, Matrix, Scalar, Vector, is_eager, scoped
from jaxreg._inputs import as_rows, clean, estimator
from jaxreg._inputs.new_weights import finds_new_weights
from jaxreg._runtime import kernel
from jaxreg.smoothing._criteria import resolve
from jaxreg.smoothing._curve import BandKind, CurveFit, finish, shared_fields
from jaxreg.smoothing._hat import Hat, hat
from jaxreg.smoothing._operator import finite_x
from jaxreg.smoothing._pspline import PSplineOperator
from jaxreg.smoothing._smoothers import Smoother, as_smoother


class SmoothFit(CurveFit):
    """The result of ``smooth``.

    For a penalised spline ``coef`` holds the coefficients of 1, x, ..., x**degree and then of the
    truncated powers at ``knots``. The other smoothers have no coefficients, so it is empty.
    """

    shown_fields = ("parameter", "edf", "scale")

    def predict(self, x: Data | None = None, derivative: int = 0) -> Array:
        """Return the ``(m,)`` curve, or a derivative up to the degree, at ``x`` or at the rows.

        For a local polynomial derivative j is j! times local coefficient j.
        """
        if x is not None and self.labels.encode is not None:
            x = self.labels.encode(x)
        return self._predict(x, None, derivative)

    @finds_new_weights
    def band(
        self, x: Data | None = None, level: Data = 0.95, *, kind: BandKind = "confidence"
    ) -> Matrix:
        """Return ``(m, 2)`` pointwise t limits at ``x``, or at the rows, for a fixed parameter.

        ``"confidence"`` uses the sampling variance of the curve and ignores its bias.
        ``"bayesian"``, for splines, uses the posterior variance, which allows for the bias on
        average. ``"prediction"`` covers a new response of weight 1.
        """
        if x is not None and self.labels.encode is not None:
            x = self.labels.encode(x)
        return self._band(x, None, level, kind)

    @finds_new_weights
    def predict_interval(
        self, x: Data, level: Data = 0.95, *, kind: BandKind = "prediction", weights: Data = 1.0
    ) -> Matrix:
        """Return ``band``, by default for new responses of these ``weights``."""
        x = x if self.labels.encode is None else self.labels.encode(x)
        return self._band(x, None, level, kind, weights)

    def fit_to(self, y: Array, weights: Vector) -> Self:
        fit: Any
        if weights is self.weights and not is_eager():
            fit = _fit(self._hat, self.x, y, weights, self.smoother, self.parameter, jnp.int32(0))
        else:
            fit = _smooth(self.x, y, weights, self.smoother._at(self.parameter))
        return fit


@estimator(takes="curve")
def smooth(x: Data, y: Data, smoother: Smoother, *, weights: Data | None = None) -> SmoothFit:
    """Estimate the curve m in ``y = m(x) + error``.

    See Ruppert, Wand and Carroll (2003).

    Args:
        x: ``(n,)`` in any order, ties allowed.
        y: ``(n,)`` response.
        smoother: a ``LocalPolynomial``, ``SmoothingSpline`` or ``PenalizedSpline``. If it names
            a criterion, each replicate of a batch chooses its own parameter.
        weights: ``(n,)`` precision weights; 0 removes a row.

    >>> X, y = jaxreg.datasets.diabetes()
    >>> fit = jaxreg.smooth(X[:, 0], y, jaxreg.LocalPolynomial(5.6))
    >>> print(fit.edf.round(3))
    2.533
    """
    (x, y), w = as_rows(weights, x=(x, 1), y=(y, 1))
    return _smooth(x, y, w, as_smoother(smoother, y.dtype))


@kernel()
def _smooth(raw_x: Vector, raw_y: Vector, weights: Vector, smoother: Smoother) -> SmoothFit:
    (y,), w, _ = clean(weights, raw_y)
    operator = smoother._prepare(finite_x(raw_x, w), w)
    nothing = jnp.zeros((len(y), 0), y.dtype)
    parameter, status = resolve(smoother, operator, nothing, y, speckman=True)
    model = hat(operator.tuned(parameter), nothing, speckman=True)
    return _fit(model, raw_x, raw_y, weights, smoother, parameter, status)


@scoped
def _fit(
    model: Hat,
    raw_x: Vector,
    raw_y: Vector,
    weights: Vector,
    smoother: Smoother,
    parameter: Scalar,
    searched: Scalar,
) -> SmoothFit:
    (_, y), _, status = clean(weights, raw_x, raw_y, settings=smoother)
    operator, none = model.operator, y[:0]
    smoothed = model.apply(y, none)
    fields, extra = shared_fields(model, smoothed, none, y, operator.x == raw_x, raw_y)
    fit = SmoothFit(
        coef=operator.coefficients(y) if isinstance(operator, PSplineOperator) else none,
        x=raw_x,
        weights=weights,
        smoother=smoother,
        parameter=parameter,
        status=status | searched | smoothed.status,
        **fields,
    )
    return finish(fit, extra)
