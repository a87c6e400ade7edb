"""The words that every other room uses: array types, status flags, results and JAX's settings."""

from jaxreg._base.clusters import Clusters
from jaxreg._base.precision import PrecisionWarning, epsilon
from jaxreg._base.result import (
    Labels,
    Result,
    field_names,
    flag_nan,
    marked_fields,
    name_rows,
    nan_if_failed,
    per_coef,
    per_row,
    reasons,
    single,
    static,
    with_labels,
)
from jaxreg._base.scope import scoped
from jaxreg._base.status import FATAL, FitWarning, Status, flag, has, union
from jaxreg._base.tracing import is_eager
from jaxreg._base.types import Array, Data, Indices, Mask, Matrix, Scalar, Vector

__all__ = [
    "FATAL",
    "Array",
    "Clusters",
    "Data",
    "FitWarning",
    "Indices",
    "Labels",
    "Mask",
    "Matrix",
    "PrecisionWarning",
    "Result",
    "Scalar",
    "Status",
    "Vector",
    "epsilon",
    "field_names",
    "flag",
    "flag_nan",
    "has",
    "is_eager",
    "marked_fields",
    "name_rows",
    "nan_if_failed",
    "per_coef",
    "per_row",
    "reasons",
    "scoped",
    "single",
    "static",
    "union",
    "with_labels",
]
