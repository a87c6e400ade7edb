"""Running a traced function with NumPy, which answers a small job sooner than XLA compiles it."""

from jaxreg._core.host.routine import Budget, OverBudget, Routine
from jaxreg._core.host.translate import Unsupported, translate

__all__ = ["Budget", "OverBudget", "Routine", "Unsupported", "translate"]
