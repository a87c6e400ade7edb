"""Least squares."""

from jaxreg.linear._ols import OLSFit, ols

__all__ = ["OLSFit", "ols"]
