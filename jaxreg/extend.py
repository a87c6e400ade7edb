"""What an estimator of your own is built from; the page "Adding an estimator" shows how.

Subclass one of the fits, and decorate the function that returns it with ``estimator``.
"""

from jaxreg._base import Result, nan_if_failed, per_coef, per_row, static
from jaxreg._inputs import as_regression, clean, estimator, with_intercept
from jaxreg._model import (
    AdditiveErrors,
    Derivatives,
    Effects,
    Fit,
    InferenceFit,
    LinearFit,
    OneStep,
)

__all__ = [
    "AdditiveErrors",
    "Derivatives",
    "Effects",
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
