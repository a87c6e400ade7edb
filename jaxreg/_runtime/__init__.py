"""How a kernel runs: compilation, eager calls by NumPy, the caches, padding, meshes and memory."""

from jaxreg._runtime.compilation import kernel

__all__ = ["kernel"]
