"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.diagnostics.multirow._envelopes import as_search

__all__ = ["as_search"]
