"""The reweighting step and the result of LTS and LMS."""

import math

import jax.numpy as jnp

from jaxreg._core import Mask, Matrix, Scalar, Status, Vector, divide, flag, root
from jaxreg.robust.breakdown._fit import CUTOFF, BreakdownFit, beyond_cutoff, frame_status, settled
from jaxreg.robust.breakdown._frame import Frame

_DENSITY = math.exp(-(CUTOFF**2) / 2) / math.sqrt(2 * math.pi)
_KEPT_VARIANCE = 1 - 2 * CUTOFF * _DENSITY / math.erf(CUTOFF / math.sqrt(2))
"""The variance of a standard normal variable that lies within the cut-off."""


class TrimmedFit(BreakdownFit):
    """The result of ``lts`` and ``lms``: least squares on the rows that a raw fit accepts.

    Attributes:
        raw_coef: ``(p,)`` coefficients that minimise the objective.
        raw_scale: the scale that follows from the objective.
        objective: the least objective found, in weighted squared residuals.
        h: the number of rows that the objective covers.
        support: ``(n,)`` those rows.
        kept: ``(n,)`` rows within 2.5 raw scales of the raw fit, on which ``coef`` rests.
    """

    raw_coef: Vector
    raw_scale: Scalar
    objective: Scalar
    h: Scalar
    support: Mask
    kept: Mask

    def _explain(self, flag: Status) -> str | None:
        if flag is Status.INVALID_INPUT:
            n = int(jnp.sum(self.weights > 0))
            return f"h must be a whole number above the number of coefficients, and at most {n}"
        return super()._explain(flag)


def reweighted(
    frame: Frame,
    data: tuple[Matrix, Vector, Vector],
    raw: Vector,
    *,
    support: Mask,
    objective: Scalar,
    raw_scale: Scalar,
    h: Scalar,
    iterations: Scalar,
    status: Scalar,
) -> TrimmedFit:
    """Drop the rows beyond 2.5 raw scales and refit; numbers come in the frame's units."""
    exact = jnp.sum(frame.on_fit(raw), dtype=jnp.int32) >= h
    raw_scale = jnp.where(exact, 0, raw_scale)
    kept = frame.present & ~beyond_cutoff(frame, raw, raw_scale)
    theta, conditioning = frame.refit(raw, kept)
    df = jnp.sum(kept, dtype=jnp.int32) - frame.basis.rank
    rss = jnp.sum(jnp.where(kept, frame.residuals(theta), 0) ** 2)
    scale = jnp.where(exact, 0, root(divide(rss, df.astype(rss.dtype) * _KEPT_VARIANCE)))
    status |= frame_status(frame)
    fit = TrimmedFit(
        **frame.fields(theta, *data),
        scale=scale * frame.scale_unit,
        status=status | conditioning | flag(exact, Status.EXACT_FIT),
        outliers=jnp.where(exact, frame.present & ~kept, beyond_cutoff(frame, theta, scale)),
        iterations=iterations,
        raw_coef=frame.coef(raw),
        raw_scale=raw_scale * frame.scale_unit,
        objective=jnp.where(exact, 0, objective) * frame.scale_unit**2,
        h=h,
        support=support,
        kept=kept,
    )
    return settled(fit)
