"""Least squares, and inference on it."""

from jaxreg.linear._anova import Anova, anova
from jaxreg.linear._least_squares import LeastSquaresFit
from jaxreg.linear._ols import MultiOLSFit, OLSFit, ols
from jaxreg.linear._wild import WildBootstrap, wild_cluster_bootstrap
from jaxreg.linear.absorbed._fit import AbsorbedFit
from jaxreg.linear.absorbed._levels import LevelEffects
from jaxreg.linear.instruments._anderson_rubin import AndersonRubinSet
from jaxreg.linear.instruments._fit import IVFit
from jaxreg.linear.instruments._iv import iv
from jaxreg.linear.instruments._tests import FirstStage, OveridentificationTest

__all__ = [
    "AbsorbedFit",
    "AndersonRubinSet",
    "Anova",
    "FirstStage",
    "IVFit",
    "LeastSquaresFit",
    "LevelEffects",
    "MultiOLSFit",
    "OLSFit",
    "OveridentificationTest",
    "WildBootstrap",
    "anova",
    "iv",
    "ols",
    "wild_cluster_bootstrap",
]
