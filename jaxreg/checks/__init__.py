"""Tests of a fit's assumptions. Each works under ``jit`` and ``vmap``.

>>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
>>> jaxreg.checks.breusch_pagan(fit)
Check(statistic=4.89, pvalue=0.18, df=3, status=OK, ...)
"""

from jaxreg.checks._check import Check
from jaxreg.checks._collinearity import (
    ConditionIndices,
    VarianceInflation,
    condition_indices,
    vif,
)
from jaxreg.checks._durbin_watson import DurbinWatsonCheck, durbin_watson
from jaxreg.checks._form import AnscombeCheck, LackOfFitCheck, anscombe, lack_of_fit, reset
from jaxreg.checks._normality import JarqueBeraCheck, jarque_bera, shapiro_wilk
from jaxreg.checks._recursive import KianifardSwallowCheck, kianifard_swallow, recursive_residuals
from jaxreg.checks._remedies import BoxCox, VarianceFunction, box_cox, variance_function
from jaxreg.checks._scores import normal_scores
from jaxreg.checks._serial import RunsCheck, breusch_godfrey, runs
from jaxreg.checks._variance import bartlett, breusch_pagan, goldfeld_quandt, white

__all__ = [
    "AnscombeCheck",
    "BoxCox",
    "Check",
    "ConditionIndices",
    "DurbinWatsonCheck",
    "JarqueBeraCheck",
    "KianifardSwallowCheck",
    "LackOfFitCheck",
    "RunsCheck",
    "VarianceFunction",
    "VarianceInflation",
    "anscombe",
    "bartlett",
    "box_cox",
    "breusch_godfrey",
    "breusch_pagan",
    "condition_indices",
    "durbin_watson",
    "goldfeld_quandt",
    "jarque_bera",
    "kianifard_swallow",
    "lack_of_fit",
    "normal_scores",
    "recursive_residuals",
    "reset",
    "runs",
    "shapiro_wilk",
    "variance_function",
    "vif",
    "white",
]
