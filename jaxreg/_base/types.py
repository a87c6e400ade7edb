"""Names for the array shapes used in annotations."""

from typing import Any, TypeAlias

from jaxtyping import Array, Bool, Float, Int, Shaped

Data: TypeAlias = Any
"""Whatever a user may pass: an array, a number, a list, or a pandas or polars object."""

Scalar: TypeAlias = Shaped[Array, ""]
Vector: TypeAlias = Float[Array, " _"]
Matrix: TypeAlias = Float[Array, "_ _"]
Mask: TypeAlias = Bool[Array, " _"]
Indices: TypeAlias = Int[Array, " _"]

__all__ = ["Array", "Data", "Indices", "Mask", "Matrix", "Scalar", "Vector"]
