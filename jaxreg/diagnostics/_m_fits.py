"""Influence on M-estimates, by refitting without each row."""

from typing import ClassVar

import jax.numpy as jnp

from jaxreg._core import (
    Array,
    Matrix,
    Scalar,
    Status,
    Vector,
    clean,
    divide,
    flag,
    has,
    kernel,
    nan_if_failed,
    nan_unless,
    per_row,
    safe_sqrt,
)
from jaxreg.diagnostics._influence import Influence, Tail, flag_undefined, measure
from jaxreg.diagnostics._limits import linear_limits
from jaxreg.linalg._basis import orthonormalize
from jaxreg.linear._ols import leverages
from jaxreg.montecarlo import loo
from jaxreg.robust.m._estimate import MFit, estimate

MAX_ROWS = 20_000


class MInfluence(Influence):
    """Influence measures of an M-estimate, from n true refits, each with its own scale.

    With e the weighted residual, h the design's leverage, s the scale and (i) marking the fit
    without row i, the fields are below; ``(n,)`` unless a shape is given. They are the usual
    measures if the loss is squared, but for the scale. A row of weight 0 has leverage 0 and NaN
    elsewhere.

    Attributes:
        leverage: h, as for least squares.
        standardized: e / s.
        press_residual: d, the weighted error in predicting the row from the others.
        press: its sum of squares, a scalar.
        deleted_scale: s(i).
        rstudent: d sqrt(1 - h) / s(i).
        dfbeta: ``(n, p)`` b - b(i).
        dfbetas: ``(n, p)`` dfbeta_j / (s(i) sqrt(inv(X'WX)_jj)).
        dffit: the weighted change in the row's own fitted value, d - e.
        dffits: dffit / (s(i) sqrt(h)).
        cook: dfbeta' X'WX dfbeta / (p s^2).
        degenerate: marks rows whose refit lost a coefficient or failed; their measures are NaN.
        rows, rank: n and p.
    """

    _shown = ("leverage", "rstudent", "cook")
    _tails: ClassVar[dict[str, Tail]] = {
        "standardized": "absolute",
        "press_residual": "absolute",
        "rstudent": "absolute",
        "dfbeta": "absolute",
        "dfbetas": "absolute",
        "dffit": "absolute",
        "dffits": "absolute",
        "cook": "upper",
    }

    leverage: Vector = per_row()
    standardized: Vector = per_row()
    press_residual: Vector = per_row()
    press: Scalar
    deleted_scale: Vector = per_row()
    rstudent: Vector = per_row()
    dfbeta: Matrix = per_row()
    dfbetas: Matrix = per_row()
    dffit: Vector = per_row()
    dffits: Vector = per_row()
    cook: Vector = per_row()
    rows: Scalar
    rank: Scalar

    def cutoffs(self) -> dict[str, tuple[Scalar, Scalar]]:
        """Return the least-squares ``(low, high)`` limits, and 2.5 for ``standardized``."""
        return _cutoffs(self)

    def _explain(self, flag: Status) -> str | None:
        rows = self._name_rows(self.degenerate)
        if flag is Status.DEGENERATE and rows:
            return (
                f"without any one of rows {rows} the fit is not determined; their measures are NaN"
            )
        if flag is Status.NOT_CONVERGED:
            return f"refits failed for rows {rows}, whose measures are NaN; raise max_iter"
        return super()._explain(flag)


@measure.register
def _(fit: MFit, exact: bool) -> MInfluence:
    if len(fit.y) > MAX_ROWS:
        raise ValueError(
            f"influence refits an M-estimate once per row, for at most {MAX_ROWS} rows; got "
            f"{len(fit.y)}. Use influence(ols(X, y, weights=fit.robust_weights)) to screen them."
        )
    return _influence(fit)


@kernel(rows="fit")
def _influence(fit: MFit) -> MInfluence:
    (X, r), w, _ = clean(fit.weights, fit.X, fit.residuals)

    def refit(X: Matrix, y: Vector, weights: Vector) -> tuple[Array, ...]:
        one = estimate(X, y, weights, fit._settings)
        moved = jnp.where(w > 0, fit.fitted - one.fitted, 0)
        own = jnp.sum(jnp.where(weights > 0, 0, moved))
        return one.coef, one.scale, own, w @ moved**2, jnp.sum(one.aliased), one.status

    coef, deleted_scale, own, distance, aliased, status = loo(
        refit, fit.X, fit.y, weights=fit.weights
    )
    basis = orthonormalize(X, w, fit.intercept)
    (h, unit_leverage), used = leverages(basis, w), w > 0
    unpenalized = sum(fit._settings.strengths()) == 0
    lost = (
        (aliased > jnp.sum(fit.aliased))
        | (unit_leverage & unpenalized)
        | has(status, Status.DEGENERATE)
    )
    stalled = used & has(status, Status.NOT_CONVERGED)
    defined = used & ~lost & ~stalled
    studentized = defined & (deleted_scale > 0)

    e, dffit, dfbeta = safe_sqrt(w) * r, safe_sqrt(w) * own, fit.coef[None] - coef
    press, s = e + dffit, jnp.where(studentized, deleted_scale, 1)
    unit = safe_sqrt(jnp.sum(basis.transform**2, axis=1))
    p = jnp.maximum(fit.rank, 1).astype(h.dtype)
    result = MInfluence(
        leverage=h,
        standardized=nan_unless(used, divide(e, fit.scale, jnp.nan)),
        press_residual=nan_unless(defined, press),
        press=nan_unless(jnp.all(defined | ~used), press @ press),
        deleted_scale=nan_unless(defined, deleted_scale),
        rstudent=nan_unless(studentized & ~unit_leverage, press * safe_sqrt(1 - h) / s),
        dfbeta=nan_unless(defined, dfbeta),
        dfbetas=nan_unless(studentized, divide(dfbeta, s[:, None] * unit[None], jnp.nan)),
        dffit=nan_unless(defined, dffit),
        dffits=nan_unless(studentized, divide(dffit, s * safe_sqrt(h))),
        cook=nan_unless(defined, divide(distance, p * fit.scale**2, jnp.nan)),
        degenerate=used & ~defined,
        rows=jnp.sum(used, dtype=jnp.int32),
        rank=fit.rank,
        status=fit.status,
    )
    extra = flag(jnp.any(used & lost), Status.DEGENERATE) | flag(
        jnp.any(stalled), Status.NOT_CONVERGED
    )
    return flag_undefined(nan_if_failed(result)._replace(status=fit.status | extra), used)


@kernel()
def _cutoffs(result: MInfluence) -> dict[str, tuple[Scalar, Scalar]]:
    dtype = result.cook.dtype
    n, p = result.rows.astype(dtype), jnp.maximum(result.rank, 1).astype(dtype)
    limits, limit = linear_limits(n, p), jnp.asarray(2.5, dtype)
    del limits["rstandard"]
    return limits | {"standardized": (-limit, limit)}
