"""Regression for the quantiles of a response."""

from jaxreg.robust.quantile._fit import QuantileFit, quantile_regression

__all__ = ["QuantileFit", "quantile_regression"]
