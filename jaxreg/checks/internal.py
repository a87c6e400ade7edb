"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.checks._rows import as_ordering

__all__ = ["as_ordering"]
