"""Iterative solvers that work under jit and vmap and share one implicit-derivative rule."""

from jaxreg.solvers._implicit import implicit
from jaxreg.solvers._reweighted import reweighted_least_squares
from jaxreg.solvers._solution import Solution

__all__ = ["Solution", "implicit", "reweighted_least_squares"]
