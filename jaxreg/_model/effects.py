"""The effects of rows and clusters on any fit that has scores, from its protocol alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Clusters, Mask, Matrix, Scalar, Status, Vector, epsilon, flag, has
from jaxreg._inputs import clean
from jaxreg._model.dependence import CovType
from jaxreg._model.estimable import is_determined
from jaxreg._model.sandwich import Effects
from jaxreg._numerics import divide, nan_unless
from jaxreg._numerics.branching import only_if
from jaxreg.linalg.internal import Basis, invert_positive, refactorized


def bread_in_basis(basis: Basis, curvature: Vector) -> Matrix:
    """Invert ``sum(curvature * u u')``; it is NaN unless that is definite."""
    inverse, pivots = invert_positive((basis.u * curvature[:, None]).T @ basis.u)
    return nan_unless(jnp.all((pivots > 0) | basis.aliased), inverse)


def leverage_power(cov_type: CovType, h: Vector, rows: Scalar, rank: Scalar) -> Any:
    """Return the power of ``1 - h`` by which HC2, HC3 or HC4 divides a squared residual."""
    if cov_type == "HC4":
        # Cribari-Neto (2004).
        return jnp.minimum(4, divide(h * rows.astype(h.dtype), rank.astype(h.dtype)))
    return 1 if cov_type == "HC2" else 2


def effects_of(fit: Any, cov_type: CovType, clusters: Clusters | None) -> Effects:
    """Do what ``InferenceFit.effects`` says."""
    if cov_type == "CR2":
        raise TypeError(f'CR2 is defined for least squares; for a {type(fit).__name__} use "CR3".')
    used, identity = fit.weights > 0, jnp.eye(len(fit.coef), dtype=fit.coef.dtype)
    if (rows := fit.loss_derivatives()) is None:
        values, transform = jnp.where(used[:, None], fit.scores(), 0) @ fit.bread().T, identity
    else:
        # The basis spares the products the digits that columns far from 0 would cost.
        basis = fit.finite_part().design_basis()
        score, curvature = (jnp.where(used, one, 0) for one in (rows.score, rows.curvature))
        values = (score[:, None] * basis.u) @ bread_in_basis(basis, curvature)
        transform = basis.transform
    n, rank = jnp.sum(used, dtype=jnp.int32), fit.dimension()
    effects = Effects(values, transform, n - rank, spread=jnp.sum(values**2, axis=0))
    if clusters is not None and cov_type == "CR3":
        changes, known, status = _jackknife(fit, clusters)
        spread = jnp.sum((values @ transform.T) ** 2, axis=0)
        return Effects(changes, identity, n - rank, spread, known=known, status=status)
    if clusters is not None:
        return effects._replace(values=clusters.totals(values))
    if cov_type not in ("HC2", "HC3", "HC4"):
        return effects
    h = fit.leverages()
    lost = 1 - h < epsilon(h) ** 0.5
    divisor = jnp.where(lost, 1, 1 - h) ** (leverage_power(cov_type, h, n, rank) / 2)
    # A row with its own dummy adds nothing. In any other, 1 - h has lost its digits.
    held = (fit.X != 0) & used[:, None]
    alone = jnp.any(held & (jnp.sum(held, axis=0, keepdims=True) == 1), axis=1)
    return effects._replace(
        values=jnp.where(lost[:, None], 0, values / divisor[:, None]),
        status=flag(jnp.any(lost & ~alone), Status.ILL_CONDITIONED),
    )


def _jackknife(fit: Any, clusters: Clusters) -> tuple[Matrix, Mask, Scalar]:
    """Return the drop in the coefficients without each cluster, which are known, and a status."""
    sizes, aliased = clusters.sizes(fit.weights), fit.aliased_coef()
    columns = jnp.arange(len(aliased), dtype=jnp.int32)

    def without(cluster: Scalar) -> tuple[Vector, Mask, Scalar]:
        weights = jnp.where(clusters.codes == cluster, 0, fit.weights)
        refit = fit.fit_to(fit.y, weights)

        def unaffected() -> Mask:
            (X,), w, _ = lax.stop_gradient(clean(weights, fit.X))
            basis = refactorized(X, w, fit.intercept)
            return jax.vmap(lambda column: is_determined(basis, X, w, aliased, column))(columns)

        # A cluster may take its own dummy with it, and leave the other coefficients determined.
        fewer = jnp.sum(refit.aliased_coef()) > jnp.sum(aliased)
        known = only_if(fewer, unaffected, jnp.full_like(aliased, ~fit.is_lost_in(refit)))
        stalled = has(refit.status, Status.NOT_CONVERGED)
        known &= jnp.isfinite(refit.coef) & ~stalled
        return jnp.where(known, fit.coef - refit.coef, 0), known, stalled

    @jax.checkpoint
    def unless_empty(cluster: Scalar) -> tuple[Vector, Mask, Scalar]:
        unchanged = jnp.zeros_like(fit.coef), jnp.ones_like(aliased), jnp.bool_(False)
        return only_if(sizes[cluster] > 0, lambda: without(cluster), unchanged)

    changes, known, stalled = lax.map(unless_empty, jnp.arange(clusters.count, dtype=jnp.int32))
    return changes, jnp.all(known, axis=0), flag(jnp.any(stalled), Status.NOT_CONVERGED)
