"""Least squares, and inference on it."""

from jaxreg.linear._anova import Anova, anova
from jaxreg.linear._ols import OLSFit, ols
from jaxreg.linear._wild import WildBootstrap, wild_cluster_bootstrap

__all__ = ["Anova", "OLSFit", "WildBootstrap", "anova", "ols", "wild_cluster_bootstrap"]
