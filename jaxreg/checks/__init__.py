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
from jaxreg.checks._scores import normal_scores
from jaxreg.checks._serial import RunsCheck, breusch_godfrey, runs
from jaxreg.checks._variance import bartlett, breusch_pagan, goldfeld_quandt, white

__all__ = [
    "AnscombeCheck",
    "Check",
    "ConditionIndices",
    "DurbinWatsonCheck",
    "JarqueBeraCheck",
    "LackOfFitCheck",
    "RunsCheck",
    "VarianceInflation",
    "anscombe",
    "bartlett",
    "breusch_godfrey",
    "breusch_pagan",
    "condition_indices",
    "durbin_watson",
    "goldfeld_quandt",
    "jarque_bera",
    "lack_of_fit",
    "normal_scores",
    "reset",
    "runs",
    "shapiro_wilk",
    "vif",
    "white",
]
