"""What every fit shares: the protocol, covariances, hypotheses and likelihoods."""

from jaxreg._model.deletion import OneStep
from jaxreg._model.dependence import CovType
from jaxreg._model.fields import covariance_fields, row_fields, total_squares
from jaxreg._model.fit import AdditiveErrors, Fit, flat
from jaxreg._model.hypotheses import FTest
from jaxreg._model.inference import InferenceFit
from jaxreg._model.linear import Derivatives, LinearFit
from jaxreg._model.noise import Errors
from jaxreg._model.recipe import Recipe
from jaxreg._model.sandwich import Effects

__all__ = [
    "AdditiveErrors",
    "CovType",
    "Derivatives",
    "Effects",
    "Errors",
    "FTest",
    "Fit",
    "InferenceFit",
    "LinearFit",
    "OneStep",
    "Recipe",
    "covariance_fields",
    "flat",
    "row_fields",
    "total_squares",
]
