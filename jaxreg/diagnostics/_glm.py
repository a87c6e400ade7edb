"""Influence on a generalised linear model."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Scalar,
    Status,
    epsilon,
    field_names,
    name_rows,
    per_row,
    with_labels,
)
from jaxreg._model import Fit
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.diagnostics._deletion import DeletionInfluence
from jaxreg.diagnostics._influence import Tail, flag_undefined, measure
from jaxreg.generalized import GLMFit

_LARGE_DROP = 4.0
"""About the upper 5 % point of chi-square on 1 df (Hosmer and Lemeshow, 2000)."""


class GLMInfluence(DeletionInfluence):
    """What deleting each row does to a ``glm``.

    ``dfbeta``, ``dfbetas``, ``dffit`` and ``cook`` are those of true deletion if ``exact`` is set.
    The ``(n,)`` fields below are Pregibon's (1981), and always of one step. In them h is the
    leverage, and r and d are the Pearson and deviance residuals over the fit's scale.

    Attributes:
        standardized_pearson: r / sqrt(1 - h).
        rstandard: d / sqrt(1 - h).
        rstudent: the signed root of ``delta_deviance``; as in R, an estimated dispersion is
            replaced by the mean deviance of the other rows.
        displacement: C = r^2 h / (1 - h)^2, which is p times R's ``cooks.distance``.
        displacement_bar: C (1 - h).
        delta_deviance: d^2 + C (1 - h), the drop in the scaled deviance.
        delta_chi2: r^2 / (1 - h), the drop in Pearson's statistic.

    >>> fit = jaxreg.glm([1, 2, 3, 4, 5, 6], [1, 2, 30, 4, 6, 9], "poisson")
    >>> print(jaxreg.influence(fit).largest("delta_deviance"))
    2
    """

    shown_fields = ("leverage", "rstudent", "cook")
    tails: ClassVar[dict[str, Tail]] = {
        "rstandard": "absolute",
        "rstudent": "absolute",
        "displacement": "upper",
        "displacement_bar": "upper",
        "delta_deviance": "upper",
        "delta_chi2": "upper",
        **DeletionInfluence.tails,
    }

    standardized_pearson: Float[Array, " n"] = per_row()
    rstandard: Float[Array, " n"] = per_row()
    rstudent: Float[Array, " n"] = per_row()
    displacement: Float[Array, " n"] = per_row()
    displacement_bar: Float[Array, " n"] = per_row()
    delta_deviance: Float[Array, " n"] = per_row()
    delta_chi2: Float[Array, " n"] = per_row()

    def cutoffs(self) -> dict[str, tuple[Scalar, Scalar]]:
        """Return the least-squares ``(low, high)`` limits, and 4 for the two drops."""
        drop = _drop_limits(self.rows, self.cook)
        return super().cutoffs() | {"delta_deviance": drop, "delta_chi2": drop}

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE and self.exact and (rows := name_rows(self, self.degenerate)):
            return (
                f"the changes that rows {rows} make are NaN: without one, the data are separated "
                "or a coefficient is not determined"
            )
        return super().explain(flag)


@measure.register
def _(fit: GLMFit, exact: bool | None) -> GLMInfluence:
    deletion: Any = measure.dispatch(Fit)(fit, exact)
    return with_labels(_with_pregibon(fit, deletion), deletion.labels)


@kernel(rows="fit deletion")
def _with_pregibon(fit: GLMFit, deletion: DeletionInfluence) -> GLMInfluence:
    h, used = deletion.leverage, fit.weights > 0
    defined = used & (1 - h > 256 * epsilon(h)) & (fit.scale > 0)
    # Undefined entries are computed on harmless stand-ins and blanked at the end.
    r, d = (
        divide(jnp.where(defined, one, 0), jnp.where(fit.scale > 0, fit.scale, 1))
        for one in (fit.pearson_residuals, fit.deviance_residuals)
    )
    h = jnp.where(defined, h, 0)
    chi2 = r * r / (1 - h)
    drop, rest = d * d + h * chi2, jnp.ones_like(h)
    if fit.family.dispersed:
        others = divide(fit.deviance, fit.dispersion) - d * d / (1 - h)
        rest = divide(others, (fit.df_resid - 1).astype(h.dtype))
    measures: dict[str, Any] = {
        "standardized_pearson": r / jnp.sqrt(1 - h),
        "rstandard": d / jnp.sqrt(1 - h),
        "rstudent": nan_unless(rest > 0, jnp.sign(d) * safe_sqrt(divide(drop, rest))),
        "displacement": chi2 * h / (1 - h),
        "displacement_bar": chi2 * h,
        "delta_deviance": drop,
        "delta_chi2": chi2,
    }
    fields = {name: getattr(deletion, name) for name in field_names(deletion)}
    fields |= {name: nan_unless(defined, values) for name, values in measures.items()}
    result = GLMInfluence(**fields)
    return result._replace(status=flag_undefined(result._replace(dfbetas=result.cook), used).status)


@kernel()
def _drop_limits(rows: Array, like: Array) -> tuple[Scalar, Scalar]:
    return jnp.full(rows.shape, -jnp.inf, like.dtype), jnp.full(rows.shape, _LARGE_DROP, like.dtype)
