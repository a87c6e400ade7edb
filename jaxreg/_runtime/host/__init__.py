"""Running a traced function with NumPy, which answers a small job sooner than XLA compiles it."""

from jaxreg._runtime.host.function import Function, allowed, stored
from jaxreg._runtime.host.routine import Budget, OverBudget
from jaxreg._runtime.host.translate import Unsupported

__all__ = ["Budget", "Function", "OverBudget", "Unsupported", "allowed", "stored"]
