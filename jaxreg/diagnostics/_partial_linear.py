"""Single-row influence in a partially linear model: published closed forms, and true deletion."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    nan_if_failed,
    per_row,
    static,
)
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.diagnostics._influence import Influence, Tail, flag_undefined, measure
from jaxreg.diagnostics._limits import mad_limits, smoother_limits
from jaxreg.linalg.internal import lapack
from jaxreg.smoothing import PartialLinearFit
from jaxreg.smoothing.internal import linear_smoother, outer


class PartialLinearInfluence(Influence):
    """Influence measures of a partially linear fit.

    Write Z~ = (I - S) Z, b = A y, H* = S (I - Z A) and H = Z A + H*; h, h* and h~ are the
    diagonals of H, of H* and of the projection on Z~; e is the weighted residual, s the scale,
    and (j) marks the fit without row j at the same smoothing parameter.

    The published forms (Kim, Park and Kim, 2002; Turkan, 2012) are approximations: they drop a
    row of Z~ but leave that row inside the smoother. They exist for Speckman's method only;
    the other methods always give true deletion. Fields are ``(n,)`` unless a shape is given.

    Attributes:
        leverage, leverage_linear, leverage_smooth: h, h~ and the diagonal of S.
        dfbeta: ``(n, p)`` b - b(j); published, inv(Z~'Z~) z~ e / (1 - h~).
        dffit: the weighted drop in the row's own fitted value; published, h e / (1 - h).
        cook_coef: dfbeta' Z~'Z~ dfbeta / (p s^2).
        cook_smooth: the squared change of the curve at row j over s^2 tr H*; published, the
            change is h* (y - curve) / (1 - h*). Either depends on the origin of Z.
        cook: the squared change of all fitted values over s^2 tr H; published,
            h e^2 / ((1 - h)^2 s^2 tr H).
        covratio: the ratio of det(s^2 inv(Z~'Z~)) after and before; published,
            ((n - p - r^2) / (n - p - 1))^p / (1 - h~) with r^2 = e^2 / (s^2 (1 - h~)).
        covratio_linear: the published form with s^2 = RSS / (n - p), as in Turkan (2012).
        hadi: p d / ((1 - h~)(1 - d)) + h~ / (1 - h~), with d = e^2 / RSS, in both modes.
        pena: the squared changes of this row's fitted value under each deletion, summed, over p
            times that value's variance.
        degenerate: marks rows of leverage 1, some of whose measures are NaN.
        rows, rank, edf: n, p and tr H.
        exact: whether these are true deletions.
    """

    shown_fields = ("leverage", "cook_coef", "cook")
    tails: ClassVar[dict[str, Tail]] = {
        "dfbeta": "absolute",
        "cook_coef": "upper",
        "cook_smooth": "upper",
        "cook": "upper",
        "covratio": "both",
        "hadi": "upper",
        "pena": "both",
    }

    leverage: Float[Array, " n"] = per_row()
    leverage_linear: Float[Array, " n"] = per_row()
    leverage_smooth: Float[Array, " n"] = per_row()
    dfbeta: Float[Array, "n p"] = per_row()
    cook_coef: Float[Array, " n"] = per_row()
    cook_smooth: Float[Array, " n"] = per_row()
    cook: Float[Array, " n"] = per_row()
    covratio: Float[Array, " n"] = per_row()
    hadi: Float[Array, " n"] = per_row()
    pena: Float[Array, " n"] = per_row()
    rows: Scalar
    rank: Scalar
    edf: Scalar
    exact: bool = static()
    dffit: Float[Array, " n"] = per_row()
    covratio_linear: Float[Array, " n"] = per_row()

    def published_flags(self) -> dict[str, Mask]:
        """Flag by Turkan's rules: COVRATIO below 1; Hadi and Pena above median + 4.5 raw MADs."""
        return _published_flags(self)

    def cutoffs(self) -> dict[str, tuple[Scalar, Scalar]]:
        """Return ``(low, high)`` limits by measure; an open side is infinite.

        Leverage is high above twice its mean, a Cook distance above the median plus 4.5 MAD,
        Hadi's measure above the median plus 4.5 MAD / 0.6745, Pena's 4.5 MAD from its median,
        and ``covratio`` outside 1 -+ 3p/n. These rules hold no level; ``calibrate`` does.
        """
        return _cutoffs(self)


class _Deletion(NamedTuple):
    """What deleting each row does, before scaling.

    Attributes:
        step: ``(n, p)`` the drop in the coordinates of the orthonormal basis of Z~.
        dffit, curve: the drops in the row's fitted value, and in the curve there.
        fitted: the weighted sum of squared changes in all fitted values.
        received: the sum of squared changes in the row's fitted value under all deletions.
        linear, own, smooth: where the coefficients, the row's fit and its curve stay defined.
    """

    step: Matrix
    dffit: Vector
    curve: Vector
    fitted: Vector
    received: Vector
    covratio: Vector
    linear: Mask
    own: Mask
    smooth: Mask


@measure.register
def _(fit: PartialLinearFit, exact: bool) -> PartialLinearInfluence:
    return _influence(fit, exact or fit.method != "speckman")


@kernel()
def _cutoffs(result: PartialLinearInfluence) -> dict[str, tuple[Scalar, Scalar]]:
    limits = smoother_limits(result, ("cook_coef", "cook_smooth", "cook"))
    margin = 3 * result.rank.astype(result.edf.dtype) / result.rows.astype(result.edf.dtype)
    hadi = limits["cook"][0], mad_limits(result.hadi, normal=True)[1]
    return {**limits, "covratio": (1 - margin, 1 + margin), "hadi": hadi}


@kernel()
def _published_flags(result: PartialLinearInfluence) -> dict[str, Mask]:
    upper = {name: getattr(result, name) for name in ("hadi", "pena")}
    flags = {name: values > mad_limits(values)[1] for name, values in upper.items()}
    return flags | {"covratio": result.covratio_linear < 1}


@kernel("exact")
def _influence(fit: PartialLinearFit, exact: bool) -> PartialLinearInfluence:
    model, _ = linear_smoother(fit)
    w = model.operator.w
    used, rank = w > 0, jnp.sum(~model.aliased, dtype=jnp.int32)
    p, e = rank.astype(w.dtype), jnp.where(used, fit.residuals, 0)
    h_linear = w * jnp.sum(model.u * model.u, axis=1)
    h_smooth = fit.leverage - w * jnp.sum(model.u * model.dual, axis=1)
    raw_Z = (model.Z + model.center[None]) @ model.t
    h_curve = fit.leverage - w * jnp.sum(raw_Z * model.dual, axis=1)
    one_minus_h, regular = _complement(h_linear)

    change = _exact(fit, e, raw_Z) if exact else _published(fit, e, h_linear, h_curve)
    variance = fit.scale**2
    scaled = used & ~has(fit.status, Status.EXACT_FIT)
    share, df = divide(w * e * e, fit.rss), jnp.sum(used, dtype=w.dtype) - p
    own = change.linear & change.own
    result = PartialLinearInfluence(
        leverage=fit.leverage,
        leverage_linear=h_linear,
        leverage_smooth=h_smooth,
        dfbeta=nan_unless(used & change.linear, change.step @ model.t.T),
        dffit=nan_unless(used & own, safe_sqrt(w) * change.dffit),
        cook_coef=nan_unless(
            scaled & change.linear, divide(jnp.sum(change.step**2, axis=1), p * variance, jnp.nan)
        ),
        cook_smooth=nan_unless(
            scaled & change.smooth, divide(w * change.curve**2, variance * jnp.sum(h_curve))
        ),
        cook=nan_unless(scaled & own, divide(change.fitted, variance * fit.edf)),
        covratio=nan_unless(scaled & change.linear, change.covratio),
        covratio_linear=nan_unless(
            scaled & regular,
            (divide(df, df - 1, jnp.nan) * (1 - share / one_minus_h)) ** p / one_minus_h,
        ),
        hadi=nan_unless(
            scaled & regular, (divide(p * share, 1 - share, jnp.inf) + h_linear) / one_minus_h
        ),
        pena=nan_unless(
            scaled & own, divide(change.received, p * variance * model.variance(), jnp.nan)
        ),
        degenerate=used & ~(own & change.smooth & regular),
        rows=jnp.sum(used, dtype=jnp.int32),
        rank=rank,
        edf=fit.edf,
        exact=exact,
        status=fit.status,
    )
    outcome = flag(jnp.any(result.degenerate), Status.DEGENERATE)
    return flag_undefined(nan_if_failed(result, outcome=outcome), used)


def _complement(h: Vector) -> tuple[Vector, Mask]:
    """Return ``1 - h``, or a harmless 1 where that is mere rounding, and where it is not."""
    regular = jnp.abs(1 - h) > 256 * epsilon(h)
    return jnp.where(regular, 1 - h, 1), regular


def _published(fit: PartialLinearFit, e: Vector, h_linear: Vector, h_curve: Vector) -> _Deletion:
    model, partial = linear_smoother(fit)
    operator, u, w = model.operator, model.u, model.operator.w
    n, p = jnp.sum(w > 0, dtype=e.dtype), jnp.sum(~model.aliased, dtype=e.dtype)
    (one_minus_h, linear), (one_minus_h_all, own), (one_minus_h_curve, smooth) = map(
        _complement, (h_linear, fit.leverage, h_curve)
    )
    step = u * jnp.where(linear, w * e / one_minus_h, 0)[:, None]

    # Deleting j moves row i by u[i] @ step[j] plus the shift in the smooth of y.
    y = (partial + model.Z @ fit.coef)[:, None]
    shift, deletable = operator.left_out(y)
    square, cross = operator.deletion_spread(y, jnp.ones_like(y), step)
    from_coef = u @ (step.T @ step) + 2 * (cross + shift * step)
    r2 = divide(w * e * e, fit.scale**2 * one_minus_h)
    return _Deletion(
        step=step,
        dffit=fit.leverage * e / one_minus_h_all,
        curve=h_curve * jnp.where(w > 0, fit.y - fit.curve, 0) / one_minus_h_curve,
        fitted=fit.leverage * w * (e / one_minus_h_all) ** 2,
        received=square + shift[:, 0] ** 2 + jnp.sum(from_coef * u, axis=1),
        covratio=divide(n - p - r2, n - p - 1, jnp.nan) ** p / one_minus_h,
        linear=linear,
        own=own & deletable,
        smooth=smooth,
    )


def _exact(fit: PartialLinearFit, e: Vector, raw_Z: Matrix) -> _Deletion:
    """Refit without each row, from sums over the other rows of what the smoother then leaves.

    The columns V are Z in the orthonormal basis and ``y - Z b``, so ``T = (I - S) V`` is ``[u e]``
    and deleting j turns it into ``T + shift[:, j]``. Each refit solves a system near the identity.
    """
    model, partial = linear_smoother(fit)
    operator, u, w = model.operator, model.u, model.operator.w
    size, speckman = u.shape[1], fit.method == "speckman"
    V = jnp.concatenate([model.Z @ model.t, partial[:, None]], axis=1)
    T = jnp.concatenate([u, e[:, None]], axis=1)
    L = T if speckman else jnp.concatenate([T, model.left], axis=1)
    shift, deletable = operator.left_out(V)
    cross, square = operator.deletion_gram(V, L)

    weighted = w[:, None] * L
    moments = (weighted.T @ T)[None] - outer(weighted, T) + cross
    gram = moments[:, : size + 1] + cross[:, : size + 1].mT + square
    system = gram[:, :size] if speckman else moments[:, size + 1 :]
    filler = jnp.diag(model.aliased).astype(e.dtype)[None]
    log_det, linear = _log_det(gram[:, :size, :size] + filler, w * jnp.sum(shift[:, :-1] ** 2, 1))
    matrix = jnp.where(
        linear[:, None, None], system[:, :, :size] + filler, jnp.eye(size, dtype=e.dtype)
    )
    step = -jax.vmap(lapack.solve)(matrix, system[:, :, size:])[:, :, 0]
    step = jnp.where((linear & (w > 0))[:, None], step, 0)

    # Fitted values drop by shift[i, j] @ mix[j] + u[i] @ step[j].
    mix = jnp.concatenate([step, jnp.ones_like(e)[:, None]], axis=1) * linear[:, None]
    own, along = jnp.sum(shift * mix, axis=1), jnp.sum(u * step, axis=1)
    fitted = (
        _form(mix, square, mix)
        + 2 * _form(step, cross[:, :size], mix)
        + jnp.sum(step * step, axis=1)
        + w * own * (own + 2 * along)
    )
    spread, carried = operator.deletion_spread(V, mix, step)
    from_coef = u @ (step.T @ step) + 2 * (carried + own[:, None] * step)

    p = jnp.sum(~model.aliased, dtype=e.dtype)
    ratio = divide(_form(mix, gram, mix), fit.rss) * divide(fit.df_resid, fit.df_resid - 1)
    return _Deletion(
        step=step,
        dffit=own + along,
        curve=own + along - jnp.sum(raw_Z * step, axis=1),
        fitted=fitted,
        received=spread + own * own + jnp.sum(from_coef * u, axis=1),
        covratio=nan_unless(fit.df_resid > 1, jnp.maximum(ratio, 0) ** p * jnp.exp(-log_det)),
        linear=linear,
        own=deletable,
        smooth=linear & deletable,
    )


def _form(left: Matrix, matrices: Array, right: Matrix) -> Vector:
    return jnp.sum(outer(left, right) * matrices, axis=(1, 2))


def _log_det(gram: Array, cancelled: Vector) -> tuple[Vector, Mask]:
    """Return the log determinants of near-identity matrices, and which are beyond rounding."""
    sign, log_det = jax.vmap(lapack.slogdet)(lax.stop_gradient(gram))
    regular = (sign > 0) & (log_det > jnp.log(256 * epsilon(gram) * (1 + cancelled)))
    unit = jnp.eye(gram.shape[1], dtype=gram.dtype)[None]
    return jax.vmap(lapack.slogdet)(jnp.where(regular[:, None, None], gram, unit))[1], regular
