"""The door of a public method: conversion, checks of data and settings, labels and warnings."""

from jaxreg._inputs.conversion import same_rows
from jaxreg._inputs.data import as_arrays, as_regression, as_rows, clean
from jaxreg._inputs.design import as_new_rows, column_names, linear_prediction, with_intercept
from jaxreg._inputs.groups import as_clusters, by_name
from jaxreg._inputs.method import estimator, method
from jaxreg._inputs.settings import (
    FIVE_PERCENT,
    as_alpha,
    as_choice,
    as_count,
    as_key,
    as_limits,
    as_setting,
    as_subset,
)

__all__ = [
    "FIVE_PERCENT",
    "as_alpha",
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
    "clean",
    "column_names",
    "estimator",
    "linear_prediction",
    "method",
    "same_rows",
    "with_intercept",
]
