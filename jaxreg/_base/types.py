"""Names for the array shapes used in annotations.

These serve local helpers. The fields of a result name their axes, as in ``Float[Array, "n p"]``:
``n`` rows, ``k`` columns of X, ``p`` coefficients, ``m`` responses, or else a short word. A starred
axis may be absent, ``_`` is any length, and a lone name has a space before it to keep ruff quiet.
The contract suite holds every result to its annotations.
"""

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
