"""The MM-estimator."""

import jax.numpy as jnp

from jaxreg._base import Array, Data, Matrix, Vector
from jaxreg._inputs import as_count, as_key, as_regression, estimator
from jaxreg._model import Recipe
from jaxreg._numerics import divide
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import invert_positive
from jaxreg.losses import Bisquare, Loss
from jaxreg.robust._loss import as_loss
from jaxreg.robust.breakdown._m_step import MStepFit, m_step, m_step_fit
from jaxreg.robust.breakdown._s import (
    RHO_FACTOR,
    UNIT_BISQUARE,
    SSettings,
    SSolution,
    as_s_settings,
    solve_s,
)
from jaxreg.robust.breakdown._scaled import ScaledRegression, prepare


class MMFit(MStepFit):
    """The result of ``mm_estimate``; ``cov`` allows for the estimated scale."""


@estimator
def mm_estimate(
    X: Data,
    y: Data,
    *,
    key: Array,
    weights: Data | None = None,
    intercept: bool = True,
    c: Data = 4.685,
    breakdown: Data = 0.5,
    starts: int = 500,
    max_iter: Data = 500,
    tol: Data | None = None,
) -> MMFit:
    """Fit an S-estimate, then descend from it on a wider bisquare loss at the same scale.

    The fit keeps the S-estimate's breakdown point, and ``c=4.685`` makes it 95 % efficient at
    the normal. ``cov`` is the sandwich of the joint estimating equations, which holds under
    skewed errors and unequal variances. The other arguments are those of ``s_estimate``. See Yohai
    (1987).

    >>> X, y = jaxreg.datasets.stackloss()
    >>> fit = jaxreg.mm_estimate(X, y, key=jax.random.key(0))
    >>> print(fit.coef.round(2), fit.stderr.round(2))
    [-41.52   0.94   0.58  -0.11] [5.3  0.12 0.26 0.07]
    """
    X, y, w = as_regression(X, y, weights, intercept)
    loss = as_loss(Bisquare(c), y.dtype)
    settings = as_s_settings(breakdown, max_iter, tol, y.dtype)
    return _fit(X, y, w, as_key(key), loss, settings, bool(intercept), as_count("starts", starts))


@kernel("intercept", "starts", rows="X y weights")
def _fit(
    X: Matrix,
    y: Vector,
    weights: Vector,
    key: Array,
    loss: Loss,
    settings: SSettings,
    intercept: bool,
    starts: int,
) -> MMFit:
    scaled, status = prepare(X, y, weights, intercept, (loss, settings))
    first = solve_s(scaled, key, settings, starts)
    ones = jnp.ones_like(scaled.y)
    step = m_step(scaled, first, loss, settings, outer=ones, inner=ones)
    cov = _covariance(scaled, first, settings.breakdown, loss, step.z, step.bread)
    recipe = Recipe.of(_fit, (loss, settings), (intercept, starts), key)
    return m_step_fit(MMFit, scaled, (X, y, weights), first, step, cov, status, _recipe=recipe)


def _covariance(
    scaled: ScaledRegression,
    first: SSolution,
    breakdown: Array,
    loss: Loss,
    z: Vector,
    bread: Matrix,
) -> Matrix:
    """Return the covariance of Croux, Dhaene and Hoorelbeke, in units of the squared scale.

    Each row moves the fit through its own score, and through its effect on the scale.
    """
    z0 = scaled.residuals(first.theta) / first.rejection_point
    rho = RHO_FACTOR * UNIT_BISQUARE.rho(z0)
    slope = RHO_FACTOR * jnp.sum(UNIT_BISQUARE.psi(z0) * z0)
    coef_by_scale = divide(bread @ ((loss.dpsi(z) * z) @ scaled.u), slope)
    own = (loss.psi(z)[:, None] * scaled.u) @ bread
    effects = own - (scaled.present * (rho - breakdown))[:, None] * coef_by_scale[None]
    sandwich = effects.T @ effects
    # Their estimate of var(rho) takes its mean to be the breakdown point, which it falls short
    # of by p / n. That can leave a matrix that is not positive definite; the sandwich always is.
    published = sandwich - 2 * breakdown**2 * scaled.basis.rank * jnp.outer(
        coef_by_scale, coef_by_scale
    )
    positive = jnp.all((invert_positive(published)[1] > 0) | scaled.basis.aliased)
    return jnp.where(positive, published, sandwich)
