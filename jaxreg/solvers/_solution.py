"""What a solver returns, and the limits that every solver takes."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxreg._core import Data, Result, Scalar, Status, as_setting, has, seal

S = TypeVar("S", bound="Solution")


class Solution(Result):
    """The result of a solver.

    Attributes:
        x: the solution, differentiable by the implicit rule.
        iterations: the number of steps taken.
        status: ``Status`` flags, 0 when all is well.
    """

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


def sealed(solution: S) -> S:
    """Blank a solution whose input was invalid; ``seal`` alone takes a field ``x`` for an input."""
    failed = has(solution.status, Status.INVALID_INPUT | Status.TOO_FEW_ROWS)
    x = jax.tree.map(lambda leaf: jnp.where(failed, jnp.nan, leaf), solution.x)
    return seal(solution)._replace(x=x)
