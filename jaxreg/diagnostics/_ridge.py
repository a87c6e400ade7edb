"""Single-row influence on a ridge fit, in closed form."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    nan_if_failed,
    per_row,
)
from jaxreg._inputs import clean
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.diagnostics._influence import Influence, Tail, flag_undefined, measure
from jaxreg.diagnostics._limits import linear_limits, mad_limits
from jaxreg.penalized import RidgeFit
from jaxreg.penalized.internal import Form, center, solve


class RidgeInfluence(Influence):
    """Influence measures of a ridge fit: true deletion, with the penalty held at its value.

    With e the weighted residual, H the hat matrix, h its diagonal, s the scale and (i) marking
    the fit without row i, the fields are below. All are ``(n,)`` unless a shape is given, and
    at a penalty of 0 all equal those of least squares.

    Attributes:
        leverage: h.
        standardized: e / s.
        rstandard: e / (s sqrt(1 - h)).
        rstudent: t = e / (s(i) sqrt(1 - h)).
        press_residual: e / (1 - h).
        press: its sum of squares, a scalar.
        deleted_scale: s(i), from the deleted fit's own RSS and effective degrees of freedom.
        dfbeta: ``(n, p)`` b - b(i).
        dfbetas: ``(n, p)`` dfbeta over the ridge estimate's standard error, with s(i) for s.
        dffit: h e / (1 - h).
        dffits: dffit over the fitted value's standard error, with s(i) for s.
        cook: the weighted sum of squared changes in all fitted values, over edf s^2.
        pena: the sum over j of the squared change in this row's fitted value when row j is
            deleted, over edf times that value's variance.
        degenerate: marks rows of leverage 1, whose deletion measures are NaN.
        rows, edf: n and the trace of H.
    """

    shown_fields = ("leverage", "rstudent", "cook")
    tails: ClassVar[dict[str, Tail]] = {
        "standardized": "absolute",
        "rstandard": "absolute",
        "rstudent": "absolute",
        "press_residual": "absolute",
        "dfbeta": "absolute",
        "dfbetas": "absolute",
        "dffit": "absolute",
        "dffits": "absolute",
        "cook": "upper",
        "pena": "both",
    }

    leverage: Float[Array, " n"] = per_row()
    standardized: Float[Array, " n"] = per_row()
    rstandard: Float[Array, " n"] = per_row()
    rstudent: Float[Array, " n"] = per_row()
    press_residual: Float[Array, " n"] = per_row()
    press: Scalar
    deleted_scale: Float[Array, " n"] = per_row()
    dfbeta: Float[Array, "n p"] = per_row()
    dfbetas: Float[Array, "n p"] = per_row()
    dffit: Float[Array, " n"] = per_row()
    dffits: Float[Array, " n"] = per_row()
    cook: Float[Array, " n"] = per_row()
    pena: Float[Array, " n"] = per_row()
    rows: Scalar
    edf: Scalar

    def cutoffs(self) -> dict[str, tuple[Scalar, Scalar]]:
        """Return the least-squares ``(low, high)`` limits by measure, with edf in place of p."""
        return _cutoffs(self)


@measure.register
def _(fit: RidgeFit, exact: bool) -> RidgeInfluence:
    return _influence(fit)


@kernel(rows="fit")
def _influence(fit: RidgeFit) -> RidgeInfluence:
    (residuals,), w, _ = clean(fit.weights, fit.residuals)
    form = Form(fit.intercept, fit.standardize)
    data = center(fit.X, fit.y, fit.weights, form, factors=fit.penalty_factors)[0]
    solved = solve(data, jnp.where(jnp.isnan(fit.penalty), 1, fit.penalty), fit.intercept)
    # How the coefficients move with each weighted response.
    direction = solved.direction / data.x_scale[None]
    if fit.intercept:
        direction = jnp.column_stack([divide(1, jnp.sum(w)) - direction @ data.x_mean, direction])
    u, h, s, used = solved.u, fit.leverage, fit.scale, w > 0
    rows = jnp.sum(used, dtype=jnp.int32)
    degenerate = solved.one_minus_h == 0
    deletable = used & ~degenerate
    scaled = ~has(fit.status, Status.EXACT_FIT) & (s > 0)
    one_minus_h = jnp.where(deletable, solved.one_minus_h, 1)
    e = safe_sqrt(w) * residuals
    press = jnp.where(deletable, e / one_minus_h, 0)

    def weighted_squares(values: Vector) -> Vector:
        """Return the sum over j of H_ij^2 values_j."""
        return w * jnp.sum((u @ (((w * values)[:, None] * u).T @ u)) * u, axis=1)

    # H is no projection: its square has a smaller diagonal, and it does not remove residuals.
    spread = weighted_squares(jnp.ones_like(w))
    # This is h - spread, which would cancel where h is near 1.
    squares = solved.direction**2 if data.factors is None else solved.direction**2 * data.factors
    shrunk = jnp.nan_to_num(fit.penalty, posinf=0) * w * jnp.sum(squares, axis=1)
    smoothed = safe_sqrt(w) * (u @ ((w * residuals) @ u))
    rss = fit.rss + press * (2 * smoothed - press * (one_minus_h + shrunk))
    rss = jnp.where(rss > 8 * epsilon(e) * fit.rss / one_minus_h, rss, 0)
    df = solved.measures.df - 1 + shrunk / one_minus_h
    # Nearer to leverage 1, the deleted fit's RSS is lost in the rounding of its terms.
    studentized = deletable & scaled & (df > epsilon(e) ** 0.5) & (one_minus_h > epsilon(e) ** 0.75)
    s_deleted = safe_sqrt(rss / jnp.where(studentized, df, 1))

    dfbeta = direction * (w * residuals / one_minus_h)[:, None]
    unit_stderr = safe_sqrt(w @ direction**2)
    result = RidgeInfluence(
        leverage=h,
        standardized=nan_unless(used & scaled, divide(e, s)),
        rstandard=nan_unless(deletable & scaled, divide(e, s * jnp.sqrt(one_minus_h))),
        rstudent=nan_unless(studentized, e / (s_deleted * jnp.sqrt(one_minus_h))),
        press_residual=nan_unless(deletable, press),
        press=fit.press,
        deleted_scale=nan_unless(studentized, s_deleted),
        dfbeta=nan_unless(deletable, dfbeta),
        dfbetas=nan_unless(
            studentized, divide(dfbeta, unit_stderr[None], jnp.nan) / s_deleted[:, None]
        ),
        dffit=nan_unless(deletable, h * press),
        dffits=nan_unless(studentized, divide(h, safe_sqrt(spread)) * press / s_deleted),
        cook=nan_unless(deletable & scaled, divide(press * press * spread, fit.edf * s * s)),
        pena=nan_unless(
            deletable & scaled & (spread > 0),
            divide(weighted_squares(press * press), fit.edf * s * s * spread),
        ),
        degenerate=degenerate,
        rows=rows,
        edf=fit.edf,
        status=fit.status | flag(jnp.any(degenerate), Status.DEGENERATE),
    )
    result = nan_if_failed(result, Status.INVALID_INPUT | Status.TOO_FEW_ROWS | Status.INFEASIBLE)
    return flag_undefined(result, used)


@kernel()
def _cutoffs(result: RidgeInfluence) -> dict[str, tuple[Scalar, Scalar]]:
    limits = linear_limits(result.rows.astype(result.edf.dtype), result.edf)
    return limits | {"pena": mad_limits(result.pena)}
