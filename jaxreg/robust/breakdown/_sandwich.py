"""The sandwich covariance that MM, GM and tau estimates have by default."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxreg._base import Matrix, Scalar, Status, Vector, epsilon, flag
from jaxreg._model import InferenceFit, covariance_fields
from jaxreg.robust.breakdown._fit import BreakdownFit
from jaxreg.robust.breakdown._scaled import ScaledRegression


class SandwichFit(BreakdownFit, InferenceFit):
    """A high-breakdown fit whose own covariance is a sandwich."""

    def explain(self, flag: Status) -> str | None:
        lost = np.isnan(self.stderr) & ~np.asarray(self.aliased)
        if (reason := super().explain(flag)) or flag is not Status.DEGENERATE or not lost.any():
            return reason
        if np.isnan(self.stderr).all():
            return (
                "the loss is flat in some direction at the fit, or no residual is left, so there "
                "are no standard errors; merge rare categories or widen the loss"
            )
        return (
            f"there is no standard error for {', '.join(np.array(self.coef_names())[lost])}: the "
            "rows that decide have no residuals, as in a group of equal responses"
        )


def sandwich_fields(
    scaled: ScaledRegression, theta: Vector, cov: Matrix, bread: Matrix, usable: Scalar
) -> tuple[dict[str, Any], Scalar]:
    """Return ``cov``, ``stderr`` and a status, from the covariance of ``theta``.

    A variance is undefined if rounding alone could give it, in the product or in the residuals.
    """
    transform = scaled.basis.transform * scaled.unit
    noise = 32 * epsilon(cov) * jnp.diagonal(cov)
    noise += scaled.typical_rounding(theta) ** 2 * jnp.diagonal(bread)
    cov, defined = transform @ cov @ transform.T, ~scaled.basis.aliased & usable
    vanishes = defined & (jnp.diagonal(cov) < transform**2 @ noise)
    return covariance_fields(cov, defined & ~vanishes), flag(jnp.any(vanishes), Status.DEGENERATE)
