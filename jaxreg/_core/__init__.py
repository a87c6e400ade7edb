"""The base that every method shares: results, status, input checks and precision."""

from jaxreg._core.compilation import kernel
from jaxreg._core.fit import Fit, InferenceFit, LinearFit, with_intercept
from jaxreg._core.inputs import (
    as_arrays,
    as_choice,
    as_count,
    as_key,
    as_rows,
    as_setting,
    clean,
    plain_call,
)
from jaxreg._core.masking import divide, keep, root
from jaxreg._core.method import method
from jaxreg._core.order import MAD_TO_SD, mad, median, order_statistic
from jaxreg._core.precision import PrecisionWarning, epsilon, highest
from jaxreg._core.result import Labels, Result, seal, static
from jaxreg._core.status import FitWarning, Status, flag, has
from jaxreg._core.types import Array, Data, Indices, Mask, Matrix, Scalar, Vector

__all__ = [
    "MAD_TO_SD",
    "Array",
    "Data",
    "Fit",
    "FitWarning",
    "Indices",
    "InferenceFit",
    "Labels",
    "LinearFit",
    "Mask",
    "Matrix",
    "PrecisionWarning",
    "Result",
    "Scalar",
    "Status",
    "Vector",
    "as_arrays",
    "as_choice",
    "as_count",
    "as_key",
    "as_rows",
    "as_setting",
    "clean",
    "divide",
    "epsilon",
    "flag",
    "has",
    "highest",
    "keep",
    "kernel",
    "mad",
    "median",
    "method",
    "order_statistic",
    "plain_call",
    "root",
    "seal",
    "static",
    "with_intercept",
]
