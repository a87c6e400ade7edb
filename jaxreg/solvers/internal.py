"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.solvers._absolute import Vertex, least_absolute, smallest_size
from jaxreg.solvers._gradient import is_optimizer
from jaxreg.solvers._proximal import _solve as solve_proximal
from jaxreg.solvers._quadratic import Norms, minimize_quadratic
from jaxreg.solvers._reweighted import solve_in_basis
from jaxreg.solvers._scalar import POINTS, Plan, attach, bisect, locate, minimize, slope

__all__ = [
    "POINTS",
    "Norms",
    "Plan",
    "Vertex",
    "attach",
    "bisect",
    "is_optimizer",
    "least_absolute",
    "locate",
    "minimize",
    "minimize_quadratic",
    "slope",
    "smallest_size",
    "solve_in_basis",
    "solve_proximal",
]
