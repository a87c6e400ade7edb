"""Generalised least squares and systems of equations."""

from jaxreg.systems._ar1 import AR1Fit, ar1
from jaxreg.systems._gls import GLSFit, gls
from jaxreg.systems._hypotheses import SURFTest, SURTest
from jaxreg.systems._sur import sur
from jaxreg.systems._sur_fit import SURFit

__all__ = ["AR1Fit", "GLSFit", "SURFTest", "SURFit", "SURTest", "ar1", "gls", "sur"]
