"""The tau-estimator."""

import jax.numpy as jnp
from jaxtyping import Float

from jaxreg._base import Array, Data, Matrix, Scalar, Status, Vector, flag, nan_if_failed, per_row
from jaxreg._inputs import as_count, as_key, as_regression, as_setting, estimator
from jaxreg._model import Recipe
from jaxreg._numerics import safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import invert_positive
from jaxreg.robust.breakdown._fit import beyond_cutoff
from jaxreg.robust.breakdown._s import (
    SSettings,
    as_s_settings,
    consistent_constant,
    mean_loss,
    slopes,
    solve_s,
)
from jaxreg.robust.breakdown._sandwich import SandwichFit, sandwich_fields
from jaxreg.robust.breakdown._scaled import prepare


class TauFit(SandwichFit):
    """The result of ``tau_estimate``; ``scale`` is the least tau-scale found.

    ``cov`` is the sandwich of the M-estimate that has the same weights.

    Attributes:
        robust_weights: ``(n,)`` the weights under which the fit is least squares, from 1 down to 0.

    >>> jaxreg.tau_estimate(*jaxreg.datasets.stackloss(), jax.random.key(0)).stderr.shape
    (4,)
    """

    robust_weights: Float[Array, " n"] = per_row()


@estimator
def tau_estimate(
    X: Data,
    y: Data,
    *,
    key: Array,
    weights: Data | None = None,
    intercept: bool = True,
    c: Data = 6.08,
    breakdown: Data = 0.5,
    starts: int = 500,
    max_iter: Data = 500,
    tol: Data | None = None,
) -> TauFit:
    """Minimise the tau-scale, ``s * sqrt(mean(rho(r / s)) / E[rho])``, where s is the M-scale.

    ``rho`` is the bisquare loss with constant ``c``; 6.08 makes the fit 95 % efficient at the
    normal. Unlike in MM, the scale is efficient too. The other arguments are those of
    ``s_estimate``. See Yohai and Zamar (1988).

    >>> fit = jaxreg.tau_estimate(*jaxreg.datasets.stackloss(), jax.random.key(0))
    >>> print(np.flatnonzero(fit.outliers))
    [ 3 20]
    """
    X, y, w = as_regression(X, y, weights, intercept)
    c = as_setting("c", c, y.dtype, above=0)
    settings = as_s_settings(breakdown, max_iter, tol, y.dtype)
    return _fit(X, y, w, as_key(key), c, settings, bool(intercept), as_count("starts", starts))


@kernel("intercept", "starts", rows="X y weights")
def _fit(
    X: Matrix,
    y: Vector,
    weights: Vector,
    key: Array,
    c: Scalar,
    settings: SSettings,
    intercept: bool,
    starts: int,
) -> TauFit:
    scaled, status = prepare(X, y, weights, intercept, (c, settings))
    ratio = consistent_constant(settings.breakdown) / c
    found = solve_s(scaled, key, settings, starts, ratio)
    r = scaled.residuals(found.theta)
    weight, curvature, to_tau = slopes(r / found.rejection_point, ratio)
    weight, curvature = (
        jnp.where(found.exact | ~scaled.present, found.on_fit, a) for a in (weight, curvature)
    )
    scale = found.scale * to_tau / safe_sqrt(scaled.n.astype(y.dtype) * mean_loss(c)[0])
    bread, pivots = invert_positive((scaled.u * curvature[:, None]).T @ scaled.u)
    effects = ((weight * r)[:, None] * scaled.u) @ bread
    curved = jnp.all((pivots > 0) | scaled.basis.aliased)
    covariance, vanished = sandwich_fields(
        scaled, found.theta, effects.T @ effects, bread, curved & ~found.exact
    )
    fit = TauFit(
        **scaled.fields(found.theta, X, y, weights),
        **covariance,
        df_resid=scaled.n - scaled.basis.rank,
        scale=scale * scaled.scale_unit,
        status=status,
        outliers=beyond_cutoff(scaled, found.theta, scale),
        iterations=found.iterations,
        robust_weights=weight,
        _slopes=jnp.stack([weight, curvature], axis=1),
        _recipe=Recipe.of(_fit, (c, settings), (intercept, starts), key),
    )
    flat = flag(~curved & ~found.exact, Status.DEGENERATE)
    return nan_if_failed(fit, outcome=found.status | flat | vanished)
