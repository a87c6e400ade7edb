"""What LTS and LMS share: their arguments, the reweighting step, and the result."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxreg._base import (
    Array,
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    flag,
    nan_if_failed,
    per_row,
    static,
)
from jaxreg._inputs import as_count, as_key, as_regression, as_setting
from jaxreg._model import InferenceFit, Recipe, covariance_fields
from jaxreg._numerics import divide, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import invert_positive
from jaxreg.robust.breakdown import _corrections
from jaxreg.robust.breakdown._fit import (
    CUTOFF,
    BreakdownFit,
    as_subset_size,
    beyond_cutoff,
    subset_size,
)
from jaxreg.robust.breakdown._scaled import ScaledRegression, prepare
from jaxreg.robust.breakdown._search import run_search

_DENSITY = math.exp(-(CUTOFF**2) / 2) / math.sqrt(2 * math.pi)
_KEPT_VARIANCE = 1 - 2 * CUTOFF * _DENSITY / math.erf(CUTOFF / math.sqrt(2))
"""The variance of a standard normal variable that lies within the cut-off."""
_SURVIVING = 1 - _KEPT_VARIANCE
"""The share of the raw fit's error that stays in the reweighted one."""


class TrimmedFit(BreakdownFit, InferenceFit):
    """The result of ``lts`` and ``lms``: least squares on the rows that a raw fit accepts.

    ``cov`` is that of least squares on those rows, widened for the trimming and for the raw fit's
    error, of which a share survives the refit (He and Portnoy, 1992).

    Attributes:
        raw_coef: ``(p,)`` coefficients that minimise the objective.
        raw_scale: the scale that follows from the objective.
        objective: the least objective found, in weighted squared residuals.
        h: the number of rows that the objective covers.
        support: ``(n,)`` those rows.
        kept: ``(n,)`` rows near the raw fit, on which ``coef`` rests: within 2.5 raw scales, and
            somewhat more in a small sample under ``correction``.
        method: ``"lts"`` or ``"lms"``.
    """

    refit_rows, rough_step = 1000, True

    raw_coef: Float[Array, " p"]
    raw_scale: Scalar
    objective: Scalar
    h: Scalar
    support: Bool[Array, " n"] = per_row()
    kept: Bool[Array, " n"] = per_row()
    method: Literal["lts", "lms"] = static(default="lts")

    def explain(self, flag: Status) -> str | None:
        if flag is Status.INVALID_INPUT:
            n = int(jnp.sum(self.weights > 0))
            return f"h must be a whole number above the number of coefficients, and at most {n}"
        return super().explain(flag)


class Raw(NamedTuple):
    """A fit before reweighting, in scaled units."""

    theta: Vector
    support: Mask
    objective: Scalar
    scale: Scalar


class Trimming(NamedTuple):
    """An estimator's name, its search, and the step from what that finds to a raw fit.

    ``search(key, table, present, h, max_iter, starts)`` also returns its steps and convergence.
    ``finish(scaled, found, h)`` supplies the derivative.
    """

    name: Literal["lts", "lms"]
    search: Callable[..., tuple[Any, Scalar, Scalar]]
    finish: Callable[[ScaledRegression, Any, Scalar], Raw]


def trimmed(
    trimming: Trimming,
    X: Data,
    y: Data,
    key: Array,
    weights: Data | None,
    intercept: bool,
    h: Data | None,
    starts: int,
    max_iter: Data,
    correction: bool,
) -> TrimmedFit:
    """Check the arguments of ``lts`` or ``lms``, and fit."""
    X, y, w = as_regression(X, y, weights, intercept)
    limits = as_subset_size(h, y.dtype), as_setting("max_iter", max_iter, y.dtype, at_least=1)
    starts = as_count("starts", starts)
    return fit_trimmed(
        X, y, w, as_key(key), *limits, trimming, bool(intercept), starts, bool(correction)
    )


@kernel("trimming", "intercept", "starts", "correction", rows="X y weights")
def fit_trimmed(
    X: Matrix,
    y: Vector,
    weights: Vector,
    key: Array,
    h: Scalar | None,
    max_iter: Scalar,
    trimming: Trimming,
    intercept: bool,
    starts: int,
    correction: bool,
) -> TrimmedFit:
    """Find the raw fit, drop the rows that lie far from it, and refit."""
    scaled, status = prepare(X, y, weights, intercept, max_iter)
    recipe = Recipe.of(fit_trimmed, (h, max_iter), (trimming, intercept, starts, correction), key)
    h, suits = subset_size(h, scaled.n, scaled.basis.rank, scaled.basis.rank + 1)
    table = jnp.column_stack([scaled.u, scaled.y])
    found, iterations, converged = run_search(
        trimming.search, key, table, scaled.present, h, max_iter, starts=starts
    )
    raw, support, objective, raw_scale = trimming.finish(scaled, found, h)
    exact = jnp.sum(scaled.on_fit(raw), dtype=jnp.int32) >= h
    unbias_raw = widen = unbias = jnp.ones_like(raw_scale)
    if correction:
        n, p, size = (jnp.maximum(a, 1).astype(y.dtype) for a in (scaled.n, scaled.basis.rank, h))
        unbias_raw, widen, unbias = _corrections.factors(trimming.name, n, p, size)
        unbias_raw *= _corrections.consistency(trimming.name, n, size)
    raw_scale = jnp.where(exact, 0, unbias_raw * raw_scale)
    kept = scaled.present & ~beyond_cutoff(scaled, raw, widen * raw_scale)
    theta, conditioning = scaled.refit(raw, kept)
    df = jnp.sum(kept, dtype=jnp.int32) - scaled.basis.rank
    rss = jnp.sum(jnp.where(kept, scaled.residuals(theta), 0) ** 2)
    scale = jnp.where(
        exact, 0, unbias * safe_sqrt(divide(rss, df.astype(rss.dtype) * _KEPT_VARIANCE))
    )
    u = jnp.where(kept[:, None], scaled.u, 0)
    inherited = _SURVIVING / (1 - _SURVIVING) * (raw - theta)
    cov = scale**2 / _KEPT_VARIANCE * invert_positive(u.T @ u)[0] + jnp.outer(inherited, inherited)
    transform = scaled.basis.transform * scaled.unit

    fit = TrimmedFit(
        **scaled.fields(theta, X, y, weights),
        scale=scale * scaled.scale_unit,
        status=status | suits,
        outliers=jnp.where(exact, scaled.present & ~kept, beyond_cutoff(scaled, theta, scale)),
        iterations=iterations,
        raw_coef=scaled.coef(raw),
        raw_scale=raw_scale * scaled.scale_unit,
        objective=jnp.where(exact, 0, objective) * scaled.scale_unit**2,
        h=h,
        support=support,
        kept=kept,
        method=trimming.name,
        **covariance_fields(transform @ cov @ transform.T, ~scaled.basis.aliased & ~exact),
        df_resid=df,
        _slopes=jnp.stack([kept, kept], axis=1).astype(y.dtype),
        _recipe=recipe,
    )
    outcome = flag(~converged, Status.NOT_CONVERGED) | flag(exact, Status.EXACT_FIT)
    return nan_if_failed(fit, outcome=outcome | scaled.basis.status | conditioning)
