"""The M-step that MM and GM take from an S-estimate, and their result."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Float

from jaxreg._base import Array, Matrix, Scalar, Status, Vector, flag, nan_if_failed, per_row
from jaxreg._numerics import divide
from jaxreg.linalg.internal import invert_positive, solve_positive
from jaxreg.losses import Loss
from jaxreg.robust.breakdown._fit import beyond_cutoff
from jaxreg.robust.breakdown._s import SSettings, SSolution
from jaxreg.robust.breakdown._sandwich import SandwichFit, sandwich_fields
from jaxreg.robust.breakdown._scaled import ScaledRegression
from jaxreg.solvers.internal import solve_in_basis

F = TypeVar("F", bound="MStepFit")


class MStepFit(SandwichFit):
    """An M-estimate at the scale of an S-estimate.

    Attributes:
        raw_coef: ``(p,)`` the S-estimate.
        robust_weights: ``(n,)`` the weights under which the fit is least squares.
    """

    raw_coef: Float[Array, " p"]
    robust_weights: Float[Array, " n"] = per_row()


class MStep(NamedTuple):
    """A solution of ``sum(outer * inner * psi(z) * u) = 0``, in scaled coordinates.

    Attributes:
        z: ``(n,)`` residuals over ``scale * inner``.
        bread: ``(p, p)`` inverse of ``sum(outer * dpsi(z) * u u')``.
        curved: whether that matrix is positive definite.
    """

    theta: Vector
    z: Vector
    weights: Vector
    curvature: Vector
    bread: Matrix
    curved: Scalar
    iterations: Scalar
    status: Scalar


def m_step(
    scaled: ScaledRegression,
    first: SSolution,
    loss: Loss,
    settings: SSettings,
    *,
    outer: Vector,
    inner: Vector,
    once: bool = False,
) -> MStep:
    """Reweight from the S-estimate, or take Newton's step ``once``; an exact fit stays."""
    spread = jnp.where(first.exact, 1, first.scale * inner)
    factor = jnp.where(first.exact, first.on_fit, scaled.present * outer)
    params = loss, spread, factor
    # Starting from the residuals makes the solver's stopping rule blind to the pilot fit.
    r, zero = scaled.residuals(first.theta), jnp.zeros_like(first.theta)
    if once:
        hessian = (scaled.u * (factor * loss.dpsi(divide(r, spread)))[:, None]).T @ scaled.u
        change, pivots = solve_positive(hessian, (_reweight(r, params) * r) @ scaled.u)
        flat = ~jnp.all((pivots > 0) | scaled.basis.aliased)
        steps, flags = jnp.int32(1), flag(flat, Status.DEGENERATE)
    else:
        found = solve_in_basis(
            scaled.u, r, jnp.ones_like(r), _reweight, params, zero, settings.max_iter, settings.tol
        )
        change, steps, flags = found.x, found.iterations, found.status
    theta = jnp.where(first.exact, first.theta, first.theta + change)
    r = scaled.residuals(theta)
    z = divide(r, spread)
    curvature = factor * loss.dpsi(z)
    bread, pivots = invert_positive((scaled.u * curvature[:, None]).T @ scaled.u)
    curved = jnp.all((pivots > 0) | scaled.basis.aliased)
    status = jnp.where(first.exact, 0, flags | flag(~curved, Status.DEGENERATE))
    return MStep(theta, z, _reweight(r, params), curvature, bread, curved, steps, status)


def m_step_fit(
    kind: type[F],
    scaled: ScaledRegression,
    data: tuple[Matrix, Vector, Vector],
    first: SSolution,
    step: MStep,
    cov: Matrix,
    status: Scalar,
    outcome: Scalar | int = 0,
    **more: Any,
) -> F:
    """Build the result; ``cov`` is that of the coordinates, in units of the squared scale."""
    covariance, vanished = sandwich_fields(
        scaled, step.theta, first.scale**2 * cov, step.bread, step.curved & ~first.exact
    )
    fit = kind(
        **scaled.fields(step.theta, *data),
        scale=first.scale * scaled.scale_unit,
        status=status,
        outliers=beyond_cutoff(scaled, step.theta, first.scale),
        iterations=step.iterations,
        **covariance,
        df_resid=scaled.n - scaled.basis.rank,
        raw_coef=scaled.coef(first.theta),
        robust_weights=step.weights,
        _slopes=jnp.stack([step.weights, step.curvature], axis=1),
        **more,
    )
    return nan_if_failed(fit, outcome=outcome | first.status | step.status | vanished)


def _reweight(r: Vector, params: tuple[Loss, Vector, Vector]) -> Vector:
    loss, spread, factor = params
    return factor * loss.weight(divide(r, spread))
