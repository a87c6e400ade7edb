"""What fits with one smooth term share: criteria, predictions and bands."""

from typing import Any, Literal, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxreg._base import (
    FATAL,
    Array,
    Data,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    is_eager,
    nan_if_failed,
    per_row,
    single,
)
from jaxreg._inputs import as_arrays, as_choice, as_count, as_setting, same_rows
from jaxreg._inputs.method import announce
from jaxreg._model import AdditiveErrors, Fit
from jaxreg._model.inference import as_new_weights
from jaxreg._numerics import distributions, divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.smoothing._criteria import complete, nearly_interpolates, pose, score
from jaxreg.smoothing._hat import Hat
from jaxreg.smoothing._operator import PenalizedOperator, Smoothed, placed
from jaxreg.smoothing._pspline import PSplineOperator
from jaxreg.smoothing._smoothers import Criterion, LocalPolynomial, Smoother

F = TypeVar("F", bound=Fit)
BandKind = Literal["confidence", "prediction", "bayesian"]

AT_BOUND = 1.0001
"""A chosen parameter within this factor of its lower bound has run into it."""
THIN_WINDOW = (
    "a window holds too few distinct x for the degree, so a lower degree was used there, "
    "or NaN if the window is empty; raise the bandwidth, or bins if they are wider than that"
)


class Evaluation(Result):
    """Values at new points, with the flags that an eager call announces."""

    values: Array
    status: Scalar

    def explain(self, flag: Status) -> str | None:
        return THIN_WINDOW if flag is Status.DEGENERATE else None

    def announced(self, name: str) -> Array:
        if is_eager():
            announce(name, self)
        return self.values


class CurveFit(AdditiveErrors):
    """A fit with one smooth term; H is its hat matrix, ``fitted = H y``.

    Attributes:
        x, y: ``(n,)`` the smoothed variable and the response, as passed.
        smoother: the specification, as passed.
        parameter: the bandwidth or penalty that was used.
        leverage: ``(n,)`` the diagonal of H.
        edf: its sum, the effective number of parameters.
        rss: weighted residual sum of squares.
        df_resid: ``n - edf``; ``scale`` is ``sqrt(rss / df_resid)``.
    """

    x: Float[Array, " n"] = per_row()
    y: Float[Array, " n"] = per_row()
    smoother: Smoother
    parameter: Scalar
    leverage: Float[Array, " n"] = per_row()
    edf: Scalar
    rss: Scalar
    df_resid: Scalar
    _hat: Hat
    _partial: Float[Array, " n"]
    """The finite response less the centred linear terms; the curve is its smooth."""

    @property
    def penalty(self) -> Scalar | None:
        """A spline's ``parameter``; None for a local polynomial."""
        return None if isinstance(self.smoother, LocalPolynomial) else self.parameter

    @property
    def bandwidth(self) -> Scalar | None:
        """A local polynomial's ``parameter``; None for a spline."""
        return self.parameter if isinstance(self.smoother, LocalPolynomial) else None

    @property
    def bounds(self) -> Vector:
        """``(2,)`` the smallest and the largest parameter that a criterion can choose."""
        return _bounds(single(self, "bounds"))

    @property
    def knots(self) -> Vector | None:
        """A penalised spline's knots, then NaN for places not in use; None for other smoothers."""
        operator = self._hat.operator
        if not isinstance(operator, PSplineOperator):
            return None
        return jnp.where(operator.active, operator.knots, jnp.nan)

    def criterion(self, name: Criterion | None = None, parameter: Data | None = None) -> Array:
        """Return a criterion, differentiably; smaller is better, and infinity means undefined.

        Args:
            name: ``"cv"``, ``sum(w (e / (1 - h))**2)``; ``"gcv"``, ``rss / (1 - edf / n)**2``;
                ``"cp"``, ``rss + 2 s**2 edf`` with ``s`` from the GCV choice; ``"aic"``,
                ``ln(rss) + 2 edf / n``; ``"aicc"``, ``ln(rss / n) + 1 + 2 (edf + 1) /
                (n - edf - 2)``; for splines ``"reml"`` or ``"ml"``, -2 times the log likelihood.
                By default the fit's own criterion, or else ``"gcv"``.
            parameter: a bandwidth or penalty, or ``(m,)`` of them; by default the fit's.
        """
        chosen = self.smoother._as_criterion("name", name or self.smoother.criterion or "gcv")
        values = single(self, "criterion").parameter
        if parameter is not None:
            ndim = min(np.ndim(parameter), 1)
            values = as_setting("parameter", parameter, self.y.dtype, above=0, ndim=ndim)
        return _criterion(self, values, chosen)

    def criterion_curve(
        self, name: Criterion | None = None, points: int = 100
    ) -> tuple[Vector, Vector]:
        """Return ``points`` parameters, evenly spaced in logs over ``bounds``, and a criterion."""
        parameters = _log_grid(self.bounds, as_count("points", points, 2))
        return parameters, self.criterion(name, parameters)

    @property
    def _speckman(self) -> bool:
        return True

    def _linear(self) -> Vector:
        """Return the coefficients of the linear terms."""
        return self.coef[:0]

    def _predict(self, x: Data | None, Z: Matrix | None, derivative: int) -> Array:
        highest = getattr(self.smoother, "degree", 3)
        derivative = as_count("derivative", derivative, 0, highest)
        x = self._new_x(x, Z)
        return self._estimable(_predict(self, x, Z, derivative).announced("predict"), x, Z)

    def dimension(self) -> Scalar:
        return self.edf

    def _band(
        self, x: Data | None, Z: Matrix | None, level: Data, kind: BandKind, weights: Data = 1.0
    ) -> Matrix:
        as_choice("kind", kind, ("confidence", "prediction", "bayesian"))
        penalized = isinstance(self._hat.operator, PenalizedOperator)
        if kind == "bayesian" and not (penalized and self._posterior_applies()):
            raise ValueError(
                'kind="bayesian" needs a spline fitted by penalised least squares, not a local '
                'polynomial or Speckman\'s method; use kind="confidence".'
            )
        level = as_setting("level", level, self.y.dtype, above=0, below=1)
        same_rows(x=x, weights=weights)
        x = self._new_x(x, Z)
        w = as_new_weights("prediction", weights, x)
        return self._estimable(_band(self, x, Z, level, w, kind).announced("band").T, x, Z).T

    def _estimable(self, values: Array, x: Vector, Z: Matrix | None) -> Array:
        """Blank the ``(..., m)`` values that the fitted rows cannot determine."""
        return values

    def _posterior_applies(self) -> bool:
        return not (self._speckman and self._hat.Z.shape[1])

    def _new_x(self, x: Data | None, Z: Matrix | None) -> Vector:
        single(self, "This method")
        new = self.x if x is None else new_points(x, self.y.dtype)
        if Z is not None and len(Z) != len(new):
            raise ValueError(f"Z has {len(Z)} rows but x has {len(new)}; they must match.")
        return new

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE:
            at_bound = is_automatic(self) and self.parameter <= AT_BOUND * self.bounds[0]
            local = isinstance(self.smoother, LocalPolynomial)
            return doubtful_choice(self, bool(at_bound)) or (THIN_WINDOW if local else None)
        if flag is Status.TOO_FEW_ROWS:
            return "too few rows, or distinct x, for this smoother; add rows or smooth more"
        if flag is Status.ILL_CONDITIONED:
            return (
                "the fit is beyond this precision; rescale x, smooth more, use fewer knots, "
                "drop nearly dependent columns, or use float64"
            )
        return None


@kernel("points")
def _log_grid(bounds: Vector, points: int) -> Vector:
    return jnp.geomspace(bounds[0], bounds[1], points)


def new_points(x: Data, dtype: Any) -> Vector:
    """Convert points at which to predict; a number counts as one point."""
    (new,) = as_arrays(x=(x, None))
    return as_arrays(x=(jnp.atleast_1d(new), 1))[0].astype(dtype)


def interval(center: Vector, variance: Vector, fit: Any, level: Scalar) -> Matrix:
    """Return ``center -+ t scale sqrt(variance)`` on the fit's residual degrees of freedom."""
    half = distributions.t_isf((1 - level) / 2, fit.df_resid) * fit.scale * safe_sqrt(variance)
    return jnp.stack([center - half, center + half], axis=-1)


def spread(
    residuals: Vector, size: Vector, w: Vector, edf: Scalar
) -> tuple[dict[str, Any], Scalar]:
    """Return the fields that measure the noise, and a status; ``size`` sets their rounding."""
    n, eps = jnp.sum(w > 0, dtype=w.dtype), epsilon(w)
    rss, df = jnp.sum(w * residuals * residuals), n - edf
    free = df > 16 * eps * n
    exact = rss <= jnp.sum(w * (4 * eps * size) ** 2)
    status = (
        flag(~free & jnp.isfinite(df), Status.TOO_FEW_ROWS)
        | flag(exact & free & jnp.isfinite(rss), Status.EXACT_FIT)
        | flag(~jnp.isfinite(rss + df), Status.ILL_CONDITIONED)
    )
    scale = nan_unless(free, safe_sqrt(divide(rss, df)))
    return {"edf": edf, "rss": rss, "df_resid": df, "scale": scale}, status


def shared_fields(
    model: Hat, smoothed: Smoothed, coef: Vector, y: Vector, known: Array, raw_y: Vector
) -> tuple[dict[str, Any], Scalar]:
    """Return the fields of a ``CurveFit`` that follow from a pass, and their status."""
    linear, w = model.Z @ coef, model.operator.w
    size = jnp.abs(y) + jnp.abs(model.Z) @ jnp.abs(coef)
    fields, status = spread(smoothed.residuals, size, w, jnp.sum(smoothed.leverage))
    known = known & smoothed.defined
    return {
        **fields,
        "fitted": nan_unless(known, smoothed.values + linear),
        "residuals": nan_unless(known & jnp.isfinite(raw_y), smoothed.residuals),
        "leverage": smoothed.leverage,
        "y": raw_y,
        "_hat": model,
        "_partial": y - linear,
    }, status


def is_automatic(fit: Any) -> bool:
    """Tell whether a criterion chose any of a fit's smoothing parameters."""
    smoothers = fit.smoother if isinstance(fit.smoother, tuple) else (fit.smoother,)
    return any(smoother.criterion for smoother in smoothers)


def doubtful_choice(fit: Any, at_bound: bool) -> str | None:
    """Say why a concrete fit's chosen parameter is flagged, if it is."""
    n = int(np.sum(np.asarray(fit.weights) > 0))
    cure = 'give a number, or use a criterion that smooths more, such as "aicc"'
    if is_automatic(fit) and nearly_interpolates(float(fit.edf), n):
        return f"the chosen curve nearly interpolates, with {fit.edf:.1f} df for {n} rows; {cure}"
    return f"the criterion still falls at the least smoothing tried; {cure}" if at_bound else None


def finish(fit: F, extra: Scalar) -> F:
    """Blank a failed fit, then add flags under which the fitted values still stand."""
    if is_automatic(fit):
        rough = nearly_interpolates(fit.edf, jnp.sum(fit.weights > 0))  # type: ignore[attr-defined]
        extra |= flag(rough, Status.DEGENERATE)
    finished = nan_if_failed(
        fit._replace(status=fit.status & FATAL.value), outcome=fit.status | extra
    )
    return finished._replace(smoother=fit.smoother)  # type: ignore[attr-defined]


def linear_smoother(fit: CurveFit) -> tuple[Hat, Vector]:
    """Return a fit's hat matrix, and the finite response less its centred linear terms."""
    return fit._hat, fit._partial


@kernel()
def _bounds(fit: CurveFit) -> Vector:
    return jnp.exp(jnp.stack(fit._hat.operator.bounds()))


@kernel("name")
def _criterion(fit: CurveFit, parameter: Array, name: str) -> Array:
    model = fit._hat
    y = jnp.where(jnp.isfinite(fit.y), fit.y, 0)
    problem = pose(model.operator, model.Z + model.center[None], y)
    problem = complete(name, fit._speckman, problem)
    values = lax.map(lambda at: score(name, fit._speckman, problem, at), parameter.ravel())
    return nan_unless(~jnp.isnan(fit.edf) & ~jnp.isnan(parameter), values.reshape(parameter.shape))


@kernel("derivative")
def _predict(fit: CurveFit, x: Vector, Z: Matrix | None, derivative: int) -> Evaluation:
    model = fit._hat
    values, defined, status = model.operator.predict(
        placed(fit._hat.operator, x), fit._partial[:, None], derivative
    )
    values = values[:, 0]
    if derivative == 0:
        values = values + (_linear_rows(fit, x, Z) - model.center[None]) @ fit._linear()
    known = defined & jnp.isfinite(x) & ~jnp.isnan(fit.edf)
    return Evaluation(values=nan_unless(known, values), status=status)


@kernel("kind")
def _band(
    fit: CurveFit, x: Vector, Z: Matrix | None, level: Scalar, w: Any, kind: str
) -> Evaluation:
    center = _predict(fit, x, Z, 0)
    variance = fit._hat.variance(
        placed(fit._hat.operator, x), _linear_rows(fit, x, Z), kind == "bayesian"
    )
    variance = variance + 1 / w if kind == "prediction" else variance
    return center._replace(values=interval(center.values, variance, fit, level))


def _linear_rows(fit: CurveFit, x: Vector, Z: Matrix | None) -> Matrix:
    return jnp.zeros((len(x), fit._hat.Z.shape[1]), x.dtype) if Z is None else Z
