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
from jaxreg._model.responses import MultiResponseFit, by_response, with_response_names
from jaxreg._numerics import divide, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import is_tall
from jaxreg.penalized._ridge_choice import CRITERIA, choose
from jaxreg.penalized._ridge_solve import estimate, row_measures
from jaxreg.penalized._ridge_tall import estimate_in_blocks
from jaxreg.penalized._shared import (
    Centered,
    Form,
    as_data,
    as_factors,
    center,
    one_of,
    penalty_units,
    without_barred,
)
from jaxreg.solvers import one_step

_FAILED = FATAL | Status.INFEASIBLE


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
        penalty_factors: ``(k,)`` as passed, or None.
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
    penalty_factors: Float[Array, " k"] | None = None
    standardize: bool = static()
    _rule: str = static()

    def one_step(self) -> OneStep:
        w, factors = self.weights, self.penalty_factors
        units = penalty_units(self.X, w, Form(self.intercept, self.standardize), factors)
        terms: Any = {"intercept": self.intercept, "penalty": self.penalty * units}
        X = without_barred(self.X, factors)
        return one_step(X, w * self.residuals, w, **terms)._replace(exact=not self.standardize)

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


class MultiRidgeFit(MultiResponseFit):
    """The result of ``ridge`` for several responses, which share the penalty.

    Attributes:
        gcv, press: ``(m,)`` as in ``RidgeFit``.
        penalty, penalty_factors, leverage, edf, aliased, standardize: as in ``RidgeFit``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> jaxreg.ridge(X, np.column_stack([y, np.log(y)]), "loo").press.shape
    (2,)
    """

    shown_fields = ("coef", "penalty", "edf")
    shared_fields = ("penalty", "leverage", "edf", "aliased")

    penalty: Scalar
    leverage: Float[Array, " n"] = per_row()
    edf: Scalar
    gcv: Float[Array, " m"]
    press: Float[Array, " m"]
    aliased: Bool[Array, " p"]
    penalty_factors: Float[Array, " k"] | None = None
    standardize: bool = static()
    _rule: str = static()
    _choice: Scalar

    def _fit_one(self, y: Vector) -> RidgeFit:
        return _with_choice(super()._fit_one(y), self._choice, self._rule)


@estimator
def ridge(
    X: Data,
    y: Data,
    penalty: Data | Literal["gcv", "loo", "cv", "lcurve", "discrepancy"] | None = None,
    *,
    weights: Data | None = None,
    intercept: bool = True,
    standardize: bool = False,
    penalty_factors: Data | None = None,
    noise: Data | None = None,
    max_l2_norm: Data | None = None,
    max_residual_norm: Data | None = None,
) -> Any:
    """Fit ridge regression: minimise ``sum(w * r**2) + penalty * sum(b**2)``.

    The intercept is not penalised. Give ``penalty`` or one of the two bounds. A penalty that is
    chosen is differentiable too. See Hoerl and Kennard (1970).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column; k may exceed n.
        y: ``(n,)`` response, or ``(n, m)`` for several. Those share one factorisation and one
            penalty: a criterion or a bound takes its sums of squares over all of them.
        penalty: a number, or a rule: least ``"gcv"``, least exact leave-one-out error
            (``"loo"`` or ``"cv"``), the largest curvature of log norm against log residual norm
            (``"lcurve"``), or ``rss = n * noise**2`` (``"discrepancy"``).
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        standardize: whether to penalise the slopes of columns scaled to unit variance.
        penalty_factors: ``(k,)`` multiples f of each slope's penalty, which becomes
            ``sum(f * b**2)``, in the bounds too; or a dict of some by column name. They are not
            rescaled. 0 leaves a slope free, and infinity holds it at 0.
        noise: the known standard deviation of an error of weight 1, for ``"discrepancy"``.
        max_l2_norm: find the least residuals among slopes of at most this norm.
        max_residual_norm: find the slopes of least norm that keep ``sqrt(rss)`` within this.

    Returns:
        A ``RidgeFit``; for several responses, a ``MultiRidgeFit``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.ridge(X, y, 50.0).coef.round(4))
    [-39.1983   0.7945   0.8719  -0.1122]
    """
    given = X, y, weights
    X, y, w = as_data(X, y, weights, many=True)
    factors = as_factors(penalty_factors, X, given[0])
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
    form, fit_all = Form(bool(intercept), bool(standardize)), _ridge if y.ndim == 1 else _many
    return with_response_names(fit_all(X, y, w, value, factors, rule, form), *given)


@kernel("rule", "form", rows="X y weights")
def _many(
    X: Matrix,
    y: Matrix,
    weights: Vector,
    given: Scalar,
    factors: Vector | None,
    rule: str,
    form: Form,
) -> MultiRidgeFit:
    penalty, status = given, jnp.int32(0)
    if rule != "penalty":
        data, status = center(X, y, weights, form, given, factors)
        penalty, status = _chosen(data, jnp.where(jnp.isnan(given), 1, given), rule, form, status)

    def one(y: Vector) -> RidgeFit:
        return _with_choice(_ridge(X, y, weights, penalty, factors, "penalty", form), status, rule)

    return by_response(
        MultiRidgeFit,
        one,
        X=X,
        y=y,
        weights=weights,
        penalty_factors=factors,
        **form._asdict(),
        _recipe=Recipe.of(_ridge, (penalty, factors), ("penalty", form)),
        _rule=rule,
        _choice=status,
    )


@kernel("rule", rows="fit")
def _with_choice(fit: RidgeFit, status: Scalar, rule: str) -> RidgeFit:
    """Give the fit of one response the flags of the choice that it shares with others."""
    return nan_if_failed(fit._replace(status=status, _rule=rule), _FAILED, outcome=fit.status)


def _chosen(
    data: Centered, value: Scalar, rule: str, form: Form, status: Scalar
) -> tuple[Scalar, Scalar]:
    """Return the penalty that a rule picks, and the input's ``status`` or else its own."""
    if rule == "discrepancy":
        entries = jnp.sum(data.w > 0, dtype=value.dtype) * jnp.size(data.y_mean)
        rule, value = "max_residual_norm", value * jnp.sqrt(entries)
    penalty, flags = choose(data, rule, value, form.intercept)
    return penalty, jnp.where(status == 0, flags, status)


@kernel("rule", "form", rows="X y weights")
def _ridge(
    X: Matrix,
    y: Vector,
    weights: Vector,
    given: Scalar,
    factors: Vector | None,
    rule: str,
    form: Form,
) -> RidgeFit:
    penalty = jnp.where(jnp.isnan(given), 1, given)
    if is_tall(X) and rule == "penalty" and factors is None:
        (_, finite), w, status = clean(weights, X, y, settings=given)
        fit = estimate_in_blocks(X, finite, w, penalty, form)
    else:
        data, status = center(X, y, weights, form, given, factors)
        if rule != "penalty":
            penalty, status = _chosen(data, penalty, rule, form, status)
        fit, w = estimate(data, penalty, form.intercept), data.w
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
        penalty_factors=factors,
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
    result = nan_if_failed(result, _FAILED, outcome=flags)
    # A refit holds the penalty at its value, however that was found.
    recipe = Recipe.of(_ridge, (result.penalty, factors), ("penalty", form))
    return flag_nan(result._replace(_recipe=recipe), result.press)
