"""What every fit shares: the protocol, covariances, hypotheses and likelihoods."""

from jaxreg._model.fields import covariance_fields, row_fields, total_squares
from jaxreg._model.fit import AdditiveErrors, Fit, InferenceFit, LinearFit, OneStep, flat
from jaxreg._model.hypotheses import FTest
from jaxreg._model.noise import Errors
from jaxreg._model.recipe import Recipe

__all__ = [
    "AdditiveErrors",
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
