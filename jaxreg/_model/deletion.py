"""The effect of deleting each row, by one Newton step from the fit to all rows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Matrix, Vector, epsilon
from jaxreg._inputs import as_arrays, clean
from jaxreg._inputs.design import with_intercept
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import Basis, invert_positive, orthonormalize


class OneStep(NamedTuple):
    """What deleting each row would do, found without a refit; NaN where it is not determined.

    Attributes:
        dfbeta: ``(n, p)`` the drop in the coefficients.
        dffit: ``(n,)`` the drop in the row's own fitted value.
        leverage: ``(n,)`` the diagonal of the hat matrix.
        squares: ``(n,)`` the weighted sum of squared changes in all fitted values.
        unit_stderr: ``(p,)`` what ``dfbetas`` divides by, for errors of variance 1.
        scale: ``(n,)`` the scale without the row, or None to hold it fixed.
        exact: whether this equals true deletion.

    >>> jaxreg.huber(*jaxreg.datasets.stackloss()).one_step().dfbeta.shape
    (21, 4)
    """

    dfbeta: Matrix
    dffit: Array
    leverage: Array
    squares: Vector | None = None
    unit_stderr: Vector | None = None
    scale: Array | None = None
    exact: Any = False


def one_step(
    X: Matrix,
    score: Vector,
    curvature: Vector,
    *,
    intercept: bool = True,
    weights: Vector | None = None,
    slope: Vector | float = 1.0,
    penalty: Vector | None = None,
    share: Vector | None = None,
) -> OneStep:
    """Approximate every row's deletion from a fit that minimises a sum of ``loss(b0 + x @ b)``.

    With ``H = sum(curvature * x x') + diag(penalty)``, the coefficients drop by
    ``inv(H) x score / (1 - curvature * x' inv(H) x)``. That takes O(n p^2) in all, and is exact
    for least squares. See Pregibon (1981).

    Args:
        X: ``(n, k)`` regressors, without a constant column. A column of zeros stays at 0.
        score, curvature: ``(n,)`` minus the first, and the second, derivative of each row's
            weighted loss in its linear predictor.
        intercept: whether the first coefficient is an intercept.
        weights: ``(n,)`` those that define ``leverage``; by default ``curvature``.
        slope: the derivative of a fitted value in its linear predictor.
        penalty: ``(p,)`` the second derivative of any penalty on each coefficient.
        share: ``(n,)`` the part of the penalty that leaves with each row, if it is per row.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> step = jaxreg.solvers.one_step(X, jaxreg.ols(X, y).residuals, np.ones(21))
    >>> print(step.dfbeta[20].round(3))
    [ 3.784 -0.173  0.479 -0.045]
    """
    rows = {"X": (X, 2), "score": (score, 1), "curvature": (curvature, 1)}
    X, score, curvature = as_arrays(**rows)
    if not len(X) == len(score) == len(curvature):
        raise ValueError("X, score and curvature must have the same number of rows.")
    w = curvature if weights is None else weights
    return _one_step(X, score, curvature, w, slope, penalty, share, bool(intercept))._replace(
        exact=False
    )


@kernel("intercept")
def _one_step(
    X: Matrix,
    score: Vector,
    curvature: Vector,
    w: Vector,
    slope: Vector | float,
    penalty: Vector | None,
    share: Vector | None,
    intercept: bool,
) -> OneStep:
    (X, score, curvature, slope), w, _ = clean(w, X, score, curvature, slope * jnp.ones_like(w))
    basis, extra = penalized_basis(X, w, intercept, penalty)
    u = basis.u[: len(X)]
    hessian = (basis.u * jnp.concatenate([curvature, extra])[:, None]).T @ basis.u
    inverse, pivots = invert_positive(hessian)
    direction = u @ inverse
    variance = jnp.sum(direction * u, axis=1)
    one_minus_h = 1 - curvature * variance
    defined = (one_minus_h > 256 * epsilon(u)) & jnp.all((pivots > 0) | basis.aliased)
    step, inflation = direction * score[:, None], divide(1, jnp.where(defined, one_minus_h, 0))
    if share is not None:
        # At the minimum the penalty's gradient is the sum of the scores.
        step -= share[:, None] * (score @ direction)[None]
    step += direction * (curvature * inflation * jnp.sum(step * u, axis=1))[:, None]
    squares = jnp.sum((step @ ((u * (w * slope**2)[:, None]).T @ u)) * step, axis=1)
    transform = basis.transform
    return OneStep(
        dfbeta=nan_unless(defined, step @ transform.T),
        dffit=nan_unless(defined, slope * jnp.sum(step * u, axis=1)),
        leverage=jnp.minimum(w * jnp.sum(u * u, axis=1), 1),
        squares=nan_unless(defined, squares),
        unit_stderr=safe_sqrt(jnp.sum(transform * transform, axis=1)),
    )


def penalized_basis(
    X: Matrix, w: Vector, intercept: bool, penalty: Vector | None
) -> tuple[Basis, Vector]:
    """Orthonormalise the design with a penalty as further rows, and return their weights."""
    if penalty is None:
        return orthonormalize(X, w, intercept), w[:0]
    center = lax.stop_gradient(divide(w @ X, jnp.sum(w))) * intercept
    rows = jnp.eye(len(penalty), dtype=X.dtype)
    rows = rows.at[0, 1:].set(-center) if intercept else rows
    design = jnp.concatenate([with_intercept(X - center[None], intercept), rows])
    basis = orthonormalize(design, jnp.concatenate([w, penalty]), intercept=False)
    return basis._replace(center=center, intercept=intercept), penalty
