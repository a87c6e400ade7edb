"""What a solver returns."""

from typing import Any

from jaxreg._base import Result, Scalar


class Solution(Result):
    """The result of a solver.

    Attributes:
        x: the solution, differentiable by the implicit rule.
        iterations: the number of steps taken.
        status: ``Status`` flags, 0 when all is well.
    """

    input_fields = ()

    x: Any
    iterations: Scalar
    status: Scalar
