"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.generalized._inputs import takes_labels

__all__ = ["takes_labels"]
