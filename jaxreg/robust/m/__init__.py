"""M-estimation and the mean-shift model."""

from jaxreg.robust.m._choose_huber import HuberChoice, choose_huber
from jaxreg.robust.m._estimate import MFit, huber, m_estimate
from jaxreg.robust.m._mean_shift import MeanShiftFit, mean_shift
from jaxreg.robust.m._measures import FitMeasures, fit_measures
from jaxreg.robust.m._stepwise import StepwiseMeanShiftFit, stepwise_mean_shift

__all__ = [
    "FitMeasures",
    "HuberChoice",
    "MFit",
    "MeanShiftFit",
    "StepwiseMeanShiftFit",
    "choose_huber",
    "fit_measures",
    "huber",
    "m_estimate",
    "mean_shift",
    "stepwise_mean_shift",
]
