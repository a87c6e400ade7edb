"""Exact single-row influence on a smoother, at a fixed smoothing parameter."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxreg._base import Array, Scalar, Status, flag, has, nan_if_failed, per_row
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.diagnostics._influence import Influence, Tail, flag_undefined, measure
from jaxreg.diagnostics._limits import smoother_limits
from jaxreg.smoothing import SmoothFit
from jaxreg.smoothing.internal import PSplineOperator, linear_smoother


class SmoothInfluence(Influence):
    """Influence measures of a smoother.

    With e the weighted residual, h the diagonal of S, s the scale, and d[i, j] the drop in the
    curve at row i when row j is deleted, the ``(n,)`` fields are below. A row of weight 0 has
    leverage 0 and NaN elsewhere.

    Attributes:
        leverage: h.
        rstandard: e / (s sqrt(1 - h)).
        press_residual: the weighted error of predicting the row from the others, e / (1 - h).
        dfbeta: ``(n, p)`` the drop in a penalised spline's coefficients; others have none.
        dffit: sqrt(w[j]) d[j, j].
        cook: the sum over i of w[i] d[i, j]^2, over s^2 tr S.
        cook_short: the term i = j of that sum.
        pena: the sum over j of d[i, j]^2, over tr S times the variance of the curve at row i.
        degenerate: marks rows that no other row can stand in for; their measures are NaN.
        rows, edf: n and tr S.
    """

    shown_fields = ("leverage", "cook", "cook_short")
    tails: ClassVar[dict[str, Tail]] = {
        "rstandard": "absolute",
        "press_residual": "absolute",
        "dffit": "absolute",
        "cook": "upper",
        "cook_short": "upper",
        "pena": "both",
    }

    leverage: Float[Array, " n"] = per_row()
    rstandard: Float[Array, " n"] = per_row()
    press_residual: Float[Array, " n"] = per_row()
    dffit: Float[Array, " n"] = per_row()
    cook: Float[Array, " n"] = per_row()
    cook_short: Float[Array, " n"] = per_row()
    pena: Float[Array, " n"] = per_row()
    rows: Scalar
    edf: Scalar
    dfbeta: Float[Array, "n p"] = per_row()

    def cutoffs(self) -> dict[str, tuple[Scalar, Scalar]]:
        """Return ``(low, high)`` limits by measure; an open side is infinite.

        Leverage is high above twice its mean, a Cook distance above the median plus 4.5 MAD, and
        Pena's measure 4.5 MAD from its median. These rules hold no level; ``calibrate`` does.
        """
        return _cutoffs(self)


@measure.register
def _(fit: SmoothFit, exact: bool) -> SmoothInfluence:
    return _influence(fit)


@kernel()
def _cutoffs(result: SmoothInfluence) -> dict[str, tuple[Scalar, Scalar]]:
    return smoother_limits(result, ("cook", "cook_short"))


@kernel()
def _influence(fit: SmoothFit) -> SmoothInfluence:
    model, response = linear_smoother(fit)
    operator, y = model.operator, response[:, None]
    w = operator.w
    used = w > 0
    own, deletable = operator.left_out(y)
    own = own[:, 0]
    others = operator.deletion_gram(y, y[:, :0])[1][:, 0, 0]
    moved = operator.deletion_spread(y, jnp.ones_like(y), y[:, :0])[0]

    e, one_minus_h = jnp.where(used, fit.residuals, 0), 1 - fit.leverage
    defined = used & deletable
    scaled = defined & ~has(fit.status, Status.EXACT_FIT)
    unit = fit.scale**2 * fit.edf
    gains = y[:, :0]
    if isinstance(operator, PSplineOperator):
        gains = jax.jacrev(operator.coefficients)(y[:, 0]).T
    result = SmoothInfluence(
        leverage=fit.leverage,
        # e / sqrt(1 - h), written so that it stays right as h nears 1.
        rstandard=nan_unless(scaled, divide(safe_sqrt(w * one_minus_h) * (e + own), fit.scale)),
        press_residual=nan_unless(defined, safe_sqrt(w) * (e + own)),
        dffit=nan_unless(defined, safe_sqrt(w) * own),
        cook=nan_unless(scaled, divide(others + w * own * own, unit)),
        cook_short=nan_unless(scaled, divide(w * own * own, unit)),
        pena=nan_unless(scaled, divide(moved + own * own, unit * operator.variance())),
        dfbeta=nan_unless(defined, gains * (e + own)[:, None]),
        degenerate=used & ~deletable,
        rows=jnp.sum(used, dtype=jnp.int32),
        edf=fit.edf,
        status=fit.status,
    )
    outcome = flag(jnp.any(used & ~deletable), Status.DEGENERATE)
    return flag_undefined(nan_if_failed(result, outcome=outcome), used)
