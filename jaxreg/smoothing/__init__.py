"""Smoothers, and the models built on them."""

from jaxreg.smoothing._additive import AdditiveFit, additive
from jaxreg.smoothing._density import DensityFit, kernel_density
from jaxreg.smoothing._density_2d import Density2DFit, kernel_density_2d
from jaxreg.smoothing._mixed import MixedFit, mixed_model
from jaxreg.smoothing._partial_linear import PartialLinearFit, partial_linear
from jaxreg.smoothing._smooth import SmoothFit, smooth
from jaxreg.smoothing._smoothers import LocalPolynomial, PenalizedSpline, Smoother, SmoothingSpline

__all__ = [
    "AdditiveFit",
    "Density2DFit",
    "DensityFit",
    "LocalPolynomial",
    "MixedFit",
    "PartialLinearFit",
    "PenalizedSpline",
    "SmoothFit",
    "Smoother",
    "SmoothingSpline",
    "additive",
    "kernel_density",
    "kernel_density_2d",
    "mixed_model",
    "partial_linear",
    "smooth",
]
