"""The fewest rows, or clusters, whose removal overturns a conclusion."""

from jaxreg.diagnostics.overturn._sensitivity import OverturnRate, Sensitivity, sensitivity

__all__ = ["OverturnRate", "Sensitivity", "sensitivity"]
