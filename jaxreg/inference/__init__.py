"""Estimates of functions of any fit's coefficients."""

from jaxreg.inference._estimates import Estimates, contrast, delta_method

__all__ = ["Estimates", "contrast", "delta_method"]
