"""Influence on smoothers and on partially linear fits."""

from jaxreg.diagnostics._partial_linear import PartialLinearInfluence
from jaxreg.diagnostics._smooth import SmoothInfluence

__all__ = ["PartialLinearInfluence", "SmoothInfluence"]
