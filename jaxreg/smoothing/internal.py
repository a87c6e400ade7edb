"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.smoothing._curve import CurveFit, linear_smoother
from jaxreg.smoothing._operator import outer
from jaxreg.smoothing._pspline import PSplineOperator

__all__ = ["CurveFit", "PSplineOperator", "linear_smoother", "outer"]
