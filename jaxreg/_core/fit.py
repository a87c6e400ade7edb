"""The fields and methods that regression fits share."""

from typing import ClassVar, Self

import numpy as np

from jaxreg._core.design import as_new_rows, column_names, linear_prediction
from jaxreg._core.estimable import nan_unless_estimable
from jaxreg._core.inference import t_interval, t_pvalues, t_ratios
from jaxreg._core.result import Result, per_row, static
from jaxreg._core.settings import as_setting
from jaxreg._core.status import Status
from jaxreg._core.types import Array, Data, Matrix, Scalar, Vector


class Fit(Result):
    """What every regression fit has.

    Attributes:
        coef: ``(p,)`` coefficients; the intercept, if any, comes first.
        fitted: ``(n,)`` fitted values; predictions in rows of zero weight.
        residuals: ``(n,)`` unweighted residuals, ``y - fitted``.
        scale: the estimated standard deviation of an error of weight 1.
        weights: ``(n,)`` precision weights, as passed.
        status: ``Status`` flags, 0 when all is well.
    """

    _shown: ClassVar[tuple[str, ...]] = ("coef", "scale")

    coef: Vector
    fitted: Vector = per_row()
    residuals: Vector = per_row()
    scale: Scalar
    weights: Vector = per_row()
    status: Scalar

    def _refit(self, y: Vector) -> Self:
        """Fit the same model, with the same tuning values, to another response."""
        raise TypeError(f"A {type(self).__name__} cannot be refitted to a simulated response.")


class LinearFit(Fit):
    """A fit of the form ``y = b0 + X b + error``.

    Attributes:
        X: ``(n, k)`` regressors as passed, without a constant column.
        y: ``(n,)`` response as passed.
        intercept: whether ``coef[0]`` is an intercept.
    """

    X: Matrix = per_row()
    y: Vector = per_row()
    intercept: bool = static()

    def predict(self, X: Data) -> Array:
        """Return the ``(m,)`` predictions for new rows ``X`` of shape ``(m, k)``.

        A mean that the fitted rows cannot determine, such as that of an empty cell, is NaN.
        """
        new = self._new_rows(X)
        means = linear_prediction(self.coef, new, self.intercept)
        if (aliased := getattr(self, "aliased", None)) is None:
            return means
        return nan_unless_estimable(means, self.X, self.weights, aliased, new, self.intercept)

    def _new_rows(self, X: Data) -> Matrix:
        return as_new_rows(X, self.labels, self.X.shape[-1], self.coef.dtype)

    def _coef_names(self) -> list[str]:
        return column_names(self.labels.columns, self.X.shape[-1], self.intercept)

    def _explain(self, flag: Status) -> str | None:
        aliased = getattr(self, "aliased", None)
        if flag is not Status.RANK_DEFICIENT or aliased is None or not np.asarray(aliased).any():
            return None
        names = self._coef_names()
        listed = ", ".join(f"{names[j]} (coef[{j}])" for j in np.flatnonzero(aliased))
        return f"aliased with earlier columns and given coefficient 0: {listed}"


class InferenceFit(LinearFit):
    """A linear fit with a coefficient covariance.

    Attributes:
        cov: ``(p, p)`` covariance of ``coef``; NaN where undefined.
        stderr: ``(p,)`` square roots of its diagonal.
        df_resid: degrees of freedom of the t tests.
    """

    cov: Matrix
    stderr: Vector
    df_resid: Scalar

    @property
    def tvalues(self) -> Vector:
        """``(p,)`` ratios ``coef / stderr``."""
        return t_ratios(self.coef, self.stderr)

    @property
    def pvalues(self) -> Vector:
        """``(p,)`` two-sided p-values of ``tvalues``, by the t distribution."""
        return t_pvalues(self.coef, self.stderr, self._coef_df())

    def conf_int(self, level: Data = 0.95) -> Matrix:
        """Return the ``(p, 2)`` limits ``coef -+ t * stderr``."""
        return self._interval(self.coef, self.stderr, self._coef_df(), level)

    def _coef_df(self) -> Array:
        return self.df_resid

    def _interval(self, center: Array, stderr: Array, df: Array, level: Data) -> Array:
        level = as_setting("level", level, center.dtype, above=0, below=1)
        return t_interval(center, stderr, df, level)
