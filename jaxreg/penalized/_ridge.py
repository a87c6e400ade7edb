"""Ridge regression."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxreg._base import (
    FATAL,
    Array,
    Data,
    Matrix,
    Scalar,
    Status,
    Vector,
    flag,
    flag_nan,
    name_rows,
    nan_if_failed,
    per_row,
    static,
)
from jaxreg._inputs import as_choice, as_setting, clean, estimator
from jaxreg._model import AdditiveErrors, LinearFit, OneStep, Recipe, row_fields
from jaxreg._numerics import divide, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import is_tall
from jaxreg.penalized._ridge_choice import CRITERIA, choose
from jaxreg.penalized._ridge_solve import estimate, row_measures
from jaxreg.penalized._ridge_tall import estimate_in_blocks
from jaxreg.penalized._shared import Form, as_data, center, one_of, penalty_units
from jaxreg.solvers import one_step


class RidgeFit(LinearFit, AdditiveErrors):
    """The result of ``ridge``; ``scale`` is ``sqrt(rss / (n - edf))``.

    Attributes:
        penalty: the value used.
        rss: weighted residual sum of squares.
        leverage: ``(n,)`` diagonal of the hat matrix.
        edf: its sum, the effective number of coefficients, intercept included.
        gcv: ``rss / (1 - edf / n)**2``.
        press: weighted sum of squared leave-one-out errors at this penalty.
        aliased: ``(p,)`` marks columns that depend on earlier ones, at a penalty near 0.
        standardize: as passed; ``coef`` is in the units of ``X`` either way.
    """

    shown_fields = ("coef", "penalty", "edf")
    paddable = True

    penalty: Scalar
    rss: Scalar
    leverage: Float[Array, " n"] = per_row()
    edf: Scalar
    gcv: Scalar
    press: Scalar
    aliased: Bool[Array, " p"]
    standardize: bool = static()
    _rule: str = static()

    def one_step(self) -> OneStep:
        w = self.weights
        units = penalty_units(self.X, w, self.intercept, self.standardize)
        terms: Any = {"intercept": self.intercept, "penalty": self.penalty * units}
        return one_step(self.X, w * self.residuals, w, **terms)._replace(exact=not self.standardize)

    def dimension(self) -> Scalar:
        return self.edf

    def explain(self, flag: Status) -> str | None:
        if flag is Status.INFEASIBLE:
            return "even least squares leaves larger residuals; raise max_residual_norm or noise"
        if flag is Status.DEGENERATE and np.isnan(self.press).any():
            rows = name_rows(self, self.leverage == 1)
            return f"rows {rows} have leverage 1 to rounding, so press is NaN; raise the penalty"
        if flag is Status.DEGENERATE and self._rule == "lcurve":
            return 'the L-curve has no corner, so the penalty is an end of its range; try "gcv"'
        if flag is Status.DEGENERATE:
            return "the criterion is undefined at every penalty; add rows"
        if flag is Status.RANK_DEFICIENT and not self.aliased.any():
            return "there are more columns than rows, and the penalty is too small to count"
        return super().explain(flag)


@estimator
def ridge(
    X: Data,
    y: Data,
    penalty: Data | Literal["gcv", "loo", "cv", "lcurve", "discrepancy"] | None = None,
    *,
    weights: Data | None = None,
    intercept: bool = True,
    standardize: bool = False,
    noise: Data | None = None,
    max_l2_norm: Data | None = None,
    max_residual_norm: Data | None = None,
) -> RidgeFit:
    """Fit ridge regression: minimise ``sum(w * r**2) + penalty * sum(b**2)``.

    The intercept is not penalised. Give ``penalty`` or one of the two bounds. A penalty that is
    chosen is differentiable too. See Hoerl and Kennard (1970).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column; k may exceed n.
        y: ``(n,)`` response.
        penalty: a number, or a rule: least ``"gcv"``, least exact leave-one-out error
            (``"loo"`` or ``"cv"``), the largest curvature of log norm against log residual norm
            (``"lcurve"``), or ``rss = n * noise**2`` (``"discrepancy"``).
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        standardize: whether to penalise the slopes of columns scaled to unit variance.
        noise: the known standard deviation of an error of weight 1, for ``"discrepancy"``.
        max_l2_norm: find the least residuals among slopes of at most this norm.
        max_residual_norm: find the slopes of least norm that keep ``sqrt(rss)`` within this.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.ridge(X, y, 50.0).coef.round(4))
    [-39.1983   0.7945   0.8719  -0.1122]
    """
    X, y, w = as_data(X, y, weights)
    rule, value = one_of(
        penalty=penalty, max_l2_norm=max_l2_norm, max_residual_norm=max_residual_norm
    )
    name = rule
    if isinstance(penalty, str):
        rule = as_choice("penalty", {"cv": "loo"}.get(penalty, penalty), (*CRITERIA, "discrepancy"))
        name, value = "noise", 0.0 if noise is None else noise
    if (rule == "discrepancy") != (noise is not None):
        raise ValueError('penalty="discrepancy" and noise, the errors\' known sd, go together.')
    value = as_setting(name, value, y.dtype, at_least=0, finite=False)
    return _ridge(X, y, w, value, rule, Form(bool(intercept), bool(standardize)))


@kernel("rule", "form", rows="X y weights")
def _ridge(X: Matrix, y: Vector, weights: Vector, given: Scalar, rule: str, form: Form) -> RidgeFit:
    penalty = value = jnp.where(jnp.isnan(given), 1, given)
    if is_tall(X) and rule == "penalty":
        (_, finite), w, status = clean(weights, X, y, settings=given)
        fit = estimate_in_blocks(X, finite, w, penalty, form)
    else:
        data, status = center(X, y, weights, form, given)
        w, goal = data.w, rule
        if rule == "discrepancy":
            goal, value = "max_residual_norm", value * jnp.sqrt(jnp.sum(w > 0, dtype=y.dtype))
        if rule != "penalty":
            penalty, flags = choose(data, goal, value, form.intercept)
            status |= jnp.where(status == 0, flags, 0)
        fit = estimate(data, penalty, form.intercept)
    measures = row_measures(fit.residuals, fit.leverage, fit.one_minus_h, w)
    overflow = ~jnp.isfinite(measures.rss)
    result = RidgeFit(
        **row_fields(X, y, weights, fit.residuals),
        coef=fit.coef,
        scale=safe_sqrt(divide(measures.rss, measures.df, jnp.nan)),
        status=status,
        intercept=form.intercept,
        penalty=penalty,
        rss=measures.rss,
        leverage=fit.leverage,
        edf=measures.edf,
        gcv=measures.gcv,
        press=measures.press,
        aliased=fit.aliased,
        standardize=form.standardize,
        _rule=rule,
    )
    flags = (
        fit.status
        | flag(measures.df <= 0, Status.TOO_FEW_ROWS)
        | flag(fit.exact & (measures.df > 0) & ~overflow, Status.EXACT_FIT)
        | flag(overflow, Status.ILL_CONDITIONED)
    )
    # An interpolant has no scale, but it still has coefficients.
    result = nan_if_failed(result, FATAL | Status.INFEASIBLE, outcome=flags)
    # A refit holds the penalty at its value, however that was found.
    recipe = Recipe.of(_ridge, (result.penalty,), ("penalty", form))
    return flag_nan(result._replace(_recipe=recipe), result.press)
