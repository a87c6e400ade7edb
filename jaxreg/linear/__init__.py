"""Least squares, and inference on it."""

from jaxreg.linear._anova import Anova, anova
from jaxreg.linear._least_squares import LeastSquaresFit
from jaxreg.linear._ols import OLSFit, ols
from jaxreg.linear._wild import WildBootstrap, wild_cluster_bootstrap
from jaxreg.linear.absorbed._fit import AbsorbedFit
from jaxreg.linear.absorbed._levels import LevelEffects

__all__ = [
    "AbsorbedFit",
    "Anova",
    "LeastSquaresFit",
    "LevelEffects",
    "OLSFit",
    "WildBootstrap",
    "anova",
    "ols",
    "wild_cluster_bootstrap",
]
