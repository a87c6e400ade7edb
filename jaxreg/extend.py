"""What an estimator of your own is built from; the page "Adding an estimator" shows how.

Subclass one of the fits, and decorate the function that returns it with ``estimator``.
"""

from jaxreg._core import (
    AdditiveErrors,
    Fit,
    InferenceFit,
    LinearFit,
    OneStep,
    Result,
    as_regression,
    clean,
    estimator,
    nan_if_failed,
    per_coef,
    per_row,
    static,
    with_intercept,
)

__all__ = [
    "AdditiveErrors",
    "Fit",
    "InferenceFit",
    "LinearFit",
    "OneStep",
    "Result",
    "as_regression",
    "clean",
    "estimator",
    "nan_if_failed",
    "per_coef",
    "per_row",
    "static",
    "with_intercept",
]
