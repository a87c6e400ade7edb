"""The exact deletion of each row from two-stage least squares (Phillips, 1977).

Let x be a row in the second stage's basis, v the part of it that the instruments leave, e its
residual, r the part of that which they leave, and h its leverage among them. Without the row, the
normal equations lose ``x x' - v v' / (1 - h)`` and ``x e - v r / (1 - h)``. So the step is
``alpha x + gamma v``, from two equations, and alpha is the error in predicting the row.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Scalar, Vector, epsilon
from jaxreg._model import OneStep
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._numerics.branching import only_if
from jaxreg._runtime import kernel
from jaxreg.linear._heavy import least_remainder, listed
from jaxreg.linear.instruments._stages import Stages, stages_of

_SPARE_REFITS = 8
"""Beside one for each column, for the rows that hold nearly all of the residuals or of a level."""


class Deleted(NamedTuple):
    """The drop in the coefficients and in the row's fitted value, and the RSS that is left."""

    dfbeta: Array
    dffit: Array
    rss: Array
    defined: Array


def leverages(stages: Stages) -> Vector:
    """Return those of the second stage, absorbed effects included."""
    return stages.w * (jnp.sum(stages.second.u**2, axis=1) + _of_effects(stages))


@kernel()
def delete_rows(fit: Any) -> OneStep:
    """Delete each row of a fit; where the formula would divide by rounding, by a refit."""
    stages = stages_of(fit, leverages=True)
    w, e, effects, v = stages.w, stages.e, _of_effects(stages), stages.unexplained()
    x, z, n = stages.second.u + v, stages.first.u, len(w)
    r, spare = e - z @ ((w * e) @ z), 1 - w * (jnp.sum(z * z, axis=1) + effects)
    xx = w * (jnp.sum(x * x, axis=1) + effects)
    xv, vv = w * jnp.sum(x * v, axis=1), w * jnp.sum(v * v, axis=1) + spare
    determinant, least = (1 - xx) * vv + xv**2, least_remainder(w)
    clear = (spare > least) & (determinant > least * ((1 + xx) * vv + xv**2))
    inverse = divide(1, jnp.where(clear, determinant, 0))
    alpha, gamma = inverse * (e * vv - r * xv), -inverse * (r * (1 - xx) + e * xv)

    step, rss = w[:, None] * (alpha[:, None] * x + gamma[:, None] * v), (w * e) @ e
    moved = jnp.sum(step * (step + step @ ((w[:, None] * v).T @ v)), axis=1)
    moved += (w * alpha) ** 2 * effects
    left = rss + 2 * step @ ((w * e) @ v) + moved - w * alpha**2
    clear &= (stages.df <= 1) | (left >= least * (rss + moved))
    quick = Deleted(step @ stages.second.transform.T, alpha * xx + gamma * xv, left, clear)

    def without(row: Scalar) -> Deleted:
        weights = jnp.where(jnp.arange(n, dtype=jnp.int32) == row, 0, w)
        rest = stages_of(fit._replace(weights=weights))
        defined = rest.identified & (rest.rank == stages.rank)
        return Deleted(stages.coef - rest.coef, rest.e[row] - e[row], weights @ rest.e**2, defined)

    @jax.checkpoint
    def refit(row: Scalar) -> Deleted:
        nothing = jax.tree.map(lambda a: jnp.zeros_like(a[0]), quick)
        return only_if(row < n, lambda: without(jnp.minimum(row, n - 1)), nothing)

    def mended() -> Deleted:
        rows = listed(doubtful, min(z.shape[1] + fit.endogenous + _SPARE_REFITS, n))
        refits = lax.map(refit, rows)
        return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), quick, refits)

    # A singleton takes its own effect with it.
    doubtful = (w > 0) & ~clear & (1 - w * effects > epsilon(w) ** (2 / 3))
    found = only_if(jnp.any(doubtful), mended, quick)
    defined, df = found.defined & stages.identified, (stages.df - 1).astype(w.dtype)
    return OneStep(
        dfbeta=nan_unless(defined, found.dfbeta),
        dffit=nan_unless(defined, found.dffit),
        leverage=leverages(stages),
        # Cook's distance then looks along the row's own regressors, as in R's ivreg.
        squares=nan_unless(defined, divide(w * found.dffit**2, xx)),
        unit_stderr=safe_sqrt(jnp.sum(stages.second.transform**2, axis=1)),
        scale=nan_unless(defined & (df > 0), safe_sqrt(divide(found.rss, df))),
        exact=True,
    )


def _of_effects(stages: Stages) -> Any:
    """Return the leverage that absorbed effects give each row, over its weight."""
    return 0 if stages.absorber is None else stages.absorber.variances()
