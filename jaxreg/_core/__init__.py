"""The base that every method shares: results, status, input checks and precision."""

from jaxreg._core.compilation import kernel
from jaxreg._core.conversion import same_rows
from jaxreg._core.design import as_new_rows, column_names, linear_prediction, with_intercept
from jaxreg._core.fields import covariance_fields, row_fields, total_squares
from jaxreg._core.fit import AdditiveErrors, Fit, InferenceFit, LinearFit, OneStep, flat
from jaxreg._core.groups import Clusters, as_clusters, by_name
from jaxreg._core.hypotheses import FTest
from jaxreg._core.inference import t_interval, t_pvalues, t_ratios
from jaxreg._core.inputs import as_arrays, as_regression, as_rows, clean
from jaxreg._core.masking import by_row, divide, draw_by_row, nan_unless, safe_sqrt
from jaxreg._core.method import estimator, method
from jaxreg._core.noise import Errors
from jaxreg._core.order import MAD_TO_SD, mad, median, order_statistic
from jaxreg._core.precision import PrecisionWarning, epsilon
from jaxreg._core.recipe import Recipe
from jaxreg._core.result import (
    Labels,
    Result,
    flag_nan,
    nan_if_failed,
    per_coef,
    per_row,
    single,
    static,
)
from jaxreg._core.scope import scoped
from jaxreg._core.settings import as_choice, as_count, as_key, as_limits, as_setting, as_subset
from jaxreg._core.status import FitWarning, Status, flag, has, union
from jaxreg._core.ties import coarse, first_least, tie_margin
from jaxreg._core.tracing import is_eager
from jaxreg._core.types import Array, Data, Indices, Mask, Matrix, Scalar, Vector

__all__ = [
    "MAD_TO_SD",
    "AdditiveErrors",
    "Array",
    "Clusters",
    "Data",
    "Errors",
    "FTest",
    "Fit",
    "FitWarning",
    "Indices",
    "InferenceFit",
    "Labels",
    "LinearFit",
    "Mask",
    "Matrix",
    "OneStep",
    "PrecisionWarning",
    "Recipe",
    "Result",
    "Scalar",
    "Status",
    "Vector",
    "as_arrays",
    "as_choice",
    "as_clusters",
    "as_count",
    "as_key",
    "as_limits",
    "as_new_rows",
    "as_regression",
    "as_rows",
    "as_setting",
    "as_subset",
    "by_name",
    "by_row",
    "clean",
    "coarse",
    "column_names",
    "covariance_fields",
    "divide",
    "draw_by_row",
    "epsilon",
    "estimator",
    "first_least",
    "flag",
    "flag_nan",
    "flat",
    "has",
    "is_eager",
    "kernel",
    "linear_prediction",
    "mad",
    "median",
    "method",
    "nan_if_failed",
    "nan_unless",
    "order_statistic",
    "per_coef",
    "per_row",
    "row_fields",
    "safe_sqrt",
    "same_rows",
    "scoped",
    "single",
    "static",
    "t_interval",
    "t_pvalues",
    "t_ratios",
    "tie_margin",
    "total_squares",
    "union",
    "with_intercept",
]
