"""Single-row influence in a linear model, in closed form."""

from typing import ClassVar, Literal

import jax.numpy as jnp
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    flag,
    has,
    nan_if_failed,
    per_row,
    static,
)
from jaxreg._inputs import FIVE_PERCENT, as_alpha, as_choice, as_setting, clean
from jaxreg._model.sandwich import split_heavy
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._numerics.branching import only_if
from jaxreg._numerics.distributions import chi2_isf, f_isf
from jaxreg._runtime import kernel
from jaxreg.diagnostics._influence import Influence, Tail, beyond, measure
from jaxreg.diagnostics._limits import jump, linear_limits, mad_limits
from jaxreg.linalg.internal import combine
from jaxreg.linear import AbsorbedFit, LeastSquaresFit, OLSFit
from jaxreg.linear.internal import (
    Deletions,
    deletions,
    is_expandable,
    leverages,
    require_table,
    row_deletions,
    row_leverages,
    row_responses,
    with_care_if_needed,
)


class OLSInfluence(Influence):
    """Influence measures of a least-squares fit.

    With e the weighted residual, h the leverage, C = inv(X'WX), s the scale and (i) marking
    the fit without row i, the fields are below. All are ``(n,)`` unless a shape is given.
    A row of weight 0 has leverage 0 and NaN elsewhere. A row of leverage 1 has NaN deletion
    measures and is marked in ``degenerate``. Absorbed effects count as their dummies would, but
    ``wssd`` and the columns by coefficient cover only the slopes.

    Attributes:
        leverage: h.
        mahalanobis: distance from the regressors' mean, sqrt((n - 1)(h - 1/n)).
        leverage_f: ((h - 1/n) / k) / ((1 - h) / (n - p)).
        wssd: sum over j of (b_j (x_ij - mean x_j))^2 / s^2.
        standardized: e / s.
        rstandard: r = e / (s sqrt(1 - h)).
        rstudent: t = e / (s(i) sqrt(1 - h)).
        press_residual: e / (1 - h).
        press: its sum of squares, a scalar.
        deleted_scale: s(i).
        dfbeta: ``(n, p)`` b - b(i).
        dfbetas: ``(n, p)`` dfbeta_j / (s(i) sqrt(C_jj)).
        dftstat: ``(n, p)`` change in the classical t values.
        dffit: h e / (1 - h).
        dffits: t sqrt(h / (1 - h)).
        cook: r^2 h / (p (1 - h)).
        atkinson: abs(dffits) sqrt((n - p) / p).
        welsch: abs(dffits) sqrt((n - 1) / (1 - h)).
        covratio: (s(i) / s)^(2p) / (1 - h).
        fvaratio: (s(i) / s)^2 / (1 - h).
        andrews_pregibon: 1 - h - e^2 / RSS.
        tatlidil: RSS(i) / RSS.
        cook_weisberg: log ratio of the volumes of the 95 % confidence ellipsoids.
        hadi: p d / ((1 - h)(1 - d)) + h / (1 - h), with d = e^2 / RSS.
        pena: how far the other rows' deletions move this row's fitted value.
        degenerate: marks rows of leverage 1.
        rows, rank: n and p.
    """

    shown_fields = ("leverage", "rstudent", "cook")
    tails: ClassVar[dict[str, Tail]] = {
        "standardized": "absolute",
        "rstandard": "absolute",
        "rstudent": "absolute",
        "press_residual": "absolute",
        "dfbeta": "absolute",
        "dfbetas": "absolute",
        "dftstat": "absolute",
        "dffit": "absolute",
        "dffits": "absolute",
        "cook": "upper",
        "atkinson": "upper",
        "welsch": "upper",
        "covratio": "both",
        "fvaratio": "both",
        "andrews_pregibon": "lower",
        "tatlidil": "lower",
        "cook_weisberg": "both",
        "hadi": "upper",
        "pena": "both",
    }

    leverage: Float[Array, " n"] = per_row()
    mahalanobis: Float[Array, " n"] = per_row()
    leverage_f: Float[Array, " n"] = per_row()
    wssd: Float[Array, " n"] = per_row()
    standardized: Float[Array, " n"] = per_row()
    rstandard: Float[Array, " n"] = per_row()
    rstudent: Float[Array, " n"] = per_row()
    press_residual: Float[Array, " n"] = per_row()
    press: Scalar
    deleted_scale: Float[Array, " n"] = per_row()
    dfbeta: Float[Array, "n p"] = per_row()
    dfbetas: Float[Array, "n p"] = per_row()
    dftstat: Float[Array, "n p"] = per_row()
    dffit: Float[Array, " n"] = per_row()
    dffits: Float[Array, " n"] = per_row()
    cook: Float[Array, " n"] = per_row()
    atkinson: Float[Array, " n"] = per_row()
    welsch: Float[Array, " n"] = per_row()
    covratio: Float[Array, " n"] = per_row()
    fvaratio: Float[Array, " n"] = per_row()
    andrews_pregibon: Float[Array, " n"] = per_row()
    tatlidil: Float[Array, " n"] = per_row()
    cook_weisberg: Float[Array, " n"] = per_row()
    hadi: Float[Array, " n"] = per_row()
    pena: Float[Array, " n"] = per_row()
    rows: Scalar
    rank: Scalar
    intercept: bool = static()

    @property
    def leverage_band(self) -> Array:
        """Huber's bands: 0 for leverage to 0.2 (safe), 1 to 0.5 (risky), 2 above (avoid)."""
        return (self.leverage > 0.2).astype(jnp.int32) + (self.leverage > 0.5)

    def cutoffs(
        self,
        level: Data = FIVE_PERCENT,
        *,
        alpha: Data | None = None,
        hadi: Literal["mad", "sd"] = "mad",
        sds: Data = 3.0,
    ) -> dict[str, tuple[Scalar, Scalar]]:
        """Return the textbook ``(low, high)`` limits by measure; an open side is infinite.

        ``alpha``, or ``level``, is that of the Bonferroni and chi-square limits. ``hadi="sd"`` puts
        Hadi's limit ``sds`` standard deviations above the mean, in place of the robust rule.
        """
        alpha = as_alpha(alpha, level, self.cook.dtype)
        sds = as_setting("sds", sds, self.cook.dtype, above=0)
        return _cutoffs(self, alpha, as_choice("hadi", hadi, ("mad", "sd")), sds)

    def flags(
        self,
        level: Data = FIVE_PERCENT,
        *,
        alpha: Data | None = None,
        hadi: Literal["mad", "sd"] = "mad",
        sds: Data = 3.0,
    ) -> dict[str, Mask]:
        """Return an ``(n,)`` mask by measure of the rows beyond ``cutoffs``."""
        return beyond(self, self.cutoffs(level, alpha=alpha, hadi=hadi, sds=sds))

    def explain(self, flag: Status) -> str | None:
        if flag is Status.TOO_FEW_ROWS:
            return "one residual degree of freedom leaves no scale once a row is deleted"
        return super().explain(flag)


@measure.register
def _(fit: OLSFit, exact: bool) -> OLSInfluence:
    return with_care_if_needed(_influence, fit)


@measure.register
def _(fit: AbsorbedFit, exact: bool) -> OLSInfluence:
    require_table(fit.factors(), "influence", "Absorb fewer factors, or refit by jaxreg.loo.")
    return with_care_if_needed(_influence, fit)


@kernel("careful", rows="fit")
def _influence(fit: LeastSquaresFit, careful: bool) -> OLSInfluence:
    basis, dtype = fit.design_basis(), fit.coef.dtype
    (X, residuals), w, _ = clean(fit.weights, fit.X, fit.residuals)
    used = w > 0
    rows = jnp.sum(used, dtype=jnp.int32)
    n, p = rows.astype(dtype), fit.rank.astype(dtype)
    df = n - p
    rss, s = fit.rss, fit.scale
    scaled = ~has(fit.status, Status.EXACT_FIT) & (df > 0)
    squares, centred = jnp.where(scaled, rss, 0), fit.intercept or isinstance(fit, AbsorbedFit)
    if isinstance(fit, AbsorbedFit):
        slopes = fit.slopes(leverages=True)
        without, h = row_deletions(slopes, squares, careful), row_leverages(slopes)
        received, most = row_responses(slopes, without), len(w)
    else:
        without = deletions(basis, fit.X, fit.y, w, residuals, squares, careful)
        received, most = _responses(basis.u, w, without, careful), len(fit.coef)
        h = leverages(basis, w)[0]
    remainder, errors, kept, _, flags = without
    unit_leverage = remainder == 0

    # Undefined entries are computed on harmless stand-ins and blanked at the end.
    deletable = used & ~unit_leverage
    studentized = deletable & scaled & (df > 1)
    one_minus_h = jnp.where(deletable, remainder, 1)
    press = safe_sqrt(w) * errors
    e = press * remainder
    r = e / (s * jnp.sqrt(one_minus_h))
    ratio = kept * (df / jnp.maximum(df - 1, 1))
    s_deleted = s * safe_sqrt(ratio)
    t = r / safe_sqrt(ratio)
    odds = h / one_minus_h
    dffits = t * safe_sqrt(odds)
    log_covratio = p * jnp.log(ratio) - jnp.log(one_minus_h)
    share = e * e / rss

    transform = basis.transform
    direction = combine(transform, basis.u.T).T
    c = jnp.sum(transform * transform, axis=1)
    c = jnp.where(basis.aliased, 1, c)
    dfbeta = direction * (w * errors)[:, None]
    c_deleted = c[None] + direction * direction * (w / one_minus_h)[:, None]
    t_deleted = (fit.coef[None] - dfbeta) / (s_deleted[:, None] * jnp.sqrt(c_deleted))
    by_coef = studentized[:, None] & ~basis.aliased[None]

    # Without an intercept the model's centre is the origin.
    k = p - centred
    spread = h - (w * basis.u[:, 0] ** 2 if fit.intercept else centred * divide(w, jnp.sum(w)))
    mean = divide(w, jnp.sum(w)) @ X if centred else jnp.zeros_like(X[0])
    effects = (X - mean[None]) * fit.coef[None, int(fit.intercept) :]

    quantiles = f_isf(jnp.asarray(0.05, dtype), p, jnp.stack([df, df - 1]))
    volume = p / 2 * jnp.log(quantiles[0] / quantiles[1])

    result = OLSInfluence(
        leverage=h,
        mahalanobis=nan_unless(used, safe_sqrt((n - centred) * spread)),
        leverage_f=nan_unless(deletable, divide(spread * df, k * one_minus_h, jnp.nan)),
        wssd=nan_unless(used & scaled, w * jnp.sum(effects * effects, axis=1) / (s * s)),
        standardized=nan_unless(used & scaled, e / s),
        rstandard=nan_unless(deletable & scaled, r),
        rstudent=nan_unless(studentized, t),
        press_residual=nan_unless(deletable, press),
        press=nan_unless(~jnp.any(unit_leverage), jnp.sum(press * press)),
        deleted_scale=nan_unless(studentized, s_deleted),
        dfbeta=nan_unless(deletable, dfbeta),
        dfbetas=nan_unless(by_coef, dfbeta * (1 / s_deleted)[:, None] * (1 / jnp.sqrt(c))[None]),
        dftstat=nan_unless(by_coef, (fit.coef / (s * jnp.sqrt(c)))[None] - t_deleted),
        dffit=nan_unless(deletable, h * press),
        dffits=nan_unless(studentized, dffits),
        cook=nan_unless(deletable & scaled, r * r * odds / p),
        atkinson=nan_unless(studentized, jnp.abs(dffits) * jnp.sqrt(df / p)),
        welsch=nan_unless(studentized, jnp.abs(dffits) * jnp.sqrt((n - 1) / one_minus_h)),
        covratio=nan_unless(studentized, _power(ratio, fit.rank, most) / one_minus_h),
        fvaratio=nan_unless(studentized, ratio / one_minus_h),
        andrews_pregibon=nan_unless(deletable & scaled, one_minus_h * kept),
        tatlidil=nan_unless(deletable & scaled, kept),
        cook_weisberg=nan_unless(studentized, volume - log_covratio / 2),
        hadi=nan_unless(
            deletable & scaled, p * share / (one_minus_h * (kept + share * odds)) + odds
        ),
        pena=nan_unless(deletable & scaled & (h > 0), divide(w * received, p * s * s * h)),
        degenerate=unit_leverage,
        rows=rows,
        rank=fit.rank,
        intercept=centred,
        status=fit.status,
    )
    # These are known without the measures, of which a batch computes only those that it takes.
    undefined = jnp.any(unit_leverage | (used & (h == 0))) | (k == 0)
    undefined |= isinstance(fit, AbsorbedFit) and not is_expandable(fit.factors(), len(c))
    extra = flag(undefined, Status.DEGENERATE) | flag(df == 1, Status.TOO_FEW_ROWS)
    return nan_if_failed(result, outcome=extra | flags)


def _responses(u: Matrix, w: Vector, without: Deletions, careful: bool) -> Vector:
    """Return the sum of the squared changes in each fitted value, over the deletion of each row."""
    moved, far = split_heavy(u * (w * without.errors)[:, None], without.heavy)
    light = jnp.sum((u @ moved) * u, axis=1)
    if not careful:
        return light
    needed = without.heavy[0] < len(w)
    return light + only_if(needed, lambda: jnp.sum((u @ far.T) ** 2, axis=1), jnp.zeros_like(w))


def _power(base: Vector, exponent: Scalar, limit: int) -> Vector:
    """Raise to a traced whole power by squaring, which is far cheaper than a float power."""
    result = jnp.ones_like(base)
    for bit in range(limit.bit_length()):
        result = jnp.where((exponent >> bit) & 1, result * base, result)
        base = base * base
    return result


@kernel("hadi", rows="result")
def _cutoffs(
    result: OLSInfluence, alpha: Scalar, hadi: str, sds: Scalar
) -> dict[str, tuple[Scalar, Scalar]]:
    n, p = result.rows.astype(alpha.dtype), result.rank.astype(alpha.dtype)
    k, df = p - result.intercept, n - p
    hadi_limit = mad_limits(result.hadi, normal=True)[1]
    if hadi == "sd":
        hadi_limit = jnp.nanmean(result.hadi) + sds * jnp.nanstd(result.hadi, ddof=1)
    upper = {
        "mahalanobis": jnp.sqrt(chi2_isf(alpha, k)),
        "leverage_f": f_isf(alpha / n, k, df),
        "wssd": jump(result.wssd),
        "atkinson": 2 * jnp.sqrt(df / n),
        "welsch": 3 * jnp.sqrt(p),
        "hadi": hadi_limit,
    }
    infinity = jnp.full_like(alpha, jnp.inf)
    # The textbooks say only "small" or "extreme" of these three, so they get the robust rule.
    return {
        **{name: (-infinity, limit) for name, limit in upper.items()},
        **linear_limits(n, p, alpha),
        "covratio": (1 - 3 * p / n, 1 + 3 * p / n),
        "pena": mad_limits(result.pena),
        "andrews_pregibon": (mad_limits(result.andrews_pregibon, normal=True)[0], infinity),
        "tatlidil": (mad_limits(result.tatlidil, normal=True)[0], infinity),
        "cook_weisberg": mad_limits(result.cook_weisberg, normal=True),
    }
