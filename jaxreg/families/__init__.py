"""Families and links for ``glm``: the usual ones, and the bases of your own."""

from jaxreg.families._continuous import Gamma, Gaussian, InverseGaussian
from jaxreg.families._counts import Binomial, NegativeBinomial, Poisson, QuasiBinomial, QuasiPoisson
from jaxreg.families._family import Family
from jaxreg.families._links import (
    Cauchit,
    CLogLog,
    Identity,
    Inverse,
    InverseSquare,
    Link,
    Log,
    Logit,
    Probit,
    Sqrt,
)

__all__ = [
    "Binomial",
    "CLogLog",
    "Cauchit",
    "Family",
    "Gamma",
    "Gaussian",
    "Identity",
    "Inverse",
    "InverseGaussian",
    "InverseSquare",
    "Link",
    "Log",
    "Logit",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "QuasiBinomial",
    "QuasiPoisson",
    "Sqrt",
]
