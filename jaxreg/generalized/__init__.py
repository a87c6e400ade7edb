"""Generalised linear models."""

from jaxreg.generalized._deviance import AnalysisOfDeviance
from jaxreg.generalized._envelope import ResidualEnvelope, residual_envelope
from jaxreg.generalized._fit import GeneralizedFit
from jaxreg.generalized._glm import GLMFit, glm
from jaxreg.generalized._robust import RobustGLMFit, robust_glm

__all__ = [
    "AnalysisOfDeviance",
    "GLMFit",
    "GeneralizedFit",
    "ResidualEnvelope",
    "RobustGLMFit",
    "glm",
    "residual_envelope",
    "robust_glm",
]
