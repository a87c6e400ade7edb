"""Models from formulas and data frames; needs the ``formula`` extra.

A formula is evaluated as Python code, so never take one from a source that you do not trust.
The cells and column names of a frame are never evaluated.
"""

from jaxreg.report.internal import require as _require

for _package in ("formulaic", "narwhals"):
    _require(_package, "formula")

from jaxreg._inputs.levels import SuspectLevelsWarning  # noqa: E402
from jaxreg.formula._fit import fit  # noqa: E402
from jaxreg.formula._grouped import GroupedFit  # noqa: E402
from jaxreg.formula._margins import average_effects, marginal_means  # noqa: E402
from jaxreg.formula._refits import bootstrap, bootstrap_interval, kfold, loo  # noqa: E402
from jaxreg.formula._sample import MissingRowsWarning  # noqa: E402

__all__ = [
    "GroupedFit",
    "MissingRowsWarning",
    "SuspectLevelsWarning",
    "average_effects",
    "bootstrap",
    "bootstrap_interval",
    "fit",
    "kfold",
    "loo",
    "marginal_means",
]
