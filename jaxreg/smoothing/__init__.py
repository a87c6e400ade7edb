"""Smoothers, and the models built on them."""

from jaxreg.smoothing._partial_linear import PartialLinearFit, partial_linear
from jaxreg.smoothing._smooth import SmoothFit, smooth
from jaxreg.smoothing._smoothers import LocalPolynomial, PenalizedSpline, Smoother, SmoothingSpline

__all__ = [
    "LocalPolynomial",
    "PartialLinearFit",
    "PenalizedSpline",
    "SmoothFit",
    "Smoother",
    "SmoothingSpline",
    "partial_linear",
    "smooth",
]
