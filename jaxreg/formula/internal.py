"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.formula._margins import read

__all__ = ["read"]
