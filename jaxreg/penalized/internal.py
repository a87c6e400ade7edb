"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.penalized._ridge_choice import choose
from jaxreg.penalized._ridge_solve import solve
from jaxreg.penalized._shared import Form, Path, center

__all__ = ["Form", "Path", "center", "choose", "solve"]
