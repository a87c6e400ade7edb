"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.linear._clusters import complement_power, lost_directions, shares
from jaxreg.linear._covariance import HETEROSCEDASTIC, leverages, squared_residual_factors
from jaxreg.linear._ols import _ols as fit_least_squares
from jaxreg.linear._ols import as_least_squares

__all__ = [
    "HETEROSCEDASTIC",
    "as_least_squares",
    "complement_power",
    "fit_least_squares",
    "leverages",
    "lost_directions",
    "shares",
    "squared_residual_factors",
]
