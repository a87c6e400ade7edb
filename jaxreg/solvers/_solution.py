"""What a solver returns, and the limits that every solver takes."""

from typing import Any

import jax.numpy as jnp

from jaxreg._core import Data, Result, Scalar, as_setting


class Solution(Result):
    """The result of a solver.

    Attributes:
        x: the solution, differentiable by the implicit rule.
        iterations: the number of steps taken.
        status: ``Status`` flags, 0 when all is well.
    """

    _inputs = ()

    x: Any
    iterations: Scalar
    status: Scalar


def as_limits(
    max_iter: Data, tol: Data | None, dtype: Any, power: float = 0.75
) -> tuple[Scalar, Scalar]:
    """Check a solver's two limits; the default ``tol`` is the dtype's epsilon to ``power``."""
    tol = float(jnp.finfo(dtype).eps) ** power if tol is None else tol
    return (
        as_setting("max_iter", max_iter, dtype, at_least=0),
        as_setting("tol", tol, dtype, at_least=0),
    )
