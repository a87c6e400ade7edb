"""Iterative solvers that work under jit and vmap and share one implicit-derivative rule."""

from jaxreg.solvers._implicit import implicit

__all__ = ["implicit"]
