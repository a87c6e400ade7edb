"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.diagnostics._influence import measure
from jaxreg.diagnostics.multirow._envelopes import as_search
from jaxreg.diagnostics.overturn._sensitivity import dropped_units

__all__ = ["as_search", "dropped_units", "measure"]
