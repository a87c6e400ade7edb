"""Iterative solvers that work under jit and vmap and share one implicit-derivative rule."""

from jaxreg._model.deletion import one_step
from jaxreg.solvers._cone import ConeSolution, cone_program
from jaxreg.solvers._gradient import minimize
from jaxreg.solvers._implicit import implicit
from jaxreg.solvers._proximal import ProximalSolution, proximal_gradient
from jaxreg.solvers._reweighted import reweighted_least_squares
from jaxreg.solvers._solution import Solution

__all__ = [
    "ConeSolution",
    "ProximalSolution",
    "Solution",
    "cone_program",
    "implicit",
    "minimize",
    "one_step",
    "proximal_gradient",
    "reweighted_least_squares",
]
