"""The one status scheme: integer flags that travel with every result."""

import enum
import sys
import warnings
from types import FrameType

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxreg._base.types import Array


class Status(enum.IntFlag):
    """Flags in a result's ``status``, which is 0 when all is well.

    >>> jaxreg.Status(12)
    <Status.RANK_DEFICIENT|ILL_CONDITIONED: 12>
    """

    OK = 0
    INVALID_INPUT = 1
    TOO_FEW_ROWS = 2
    RANK_DEFICIENT = 4
    ILL_CONDITIONED = 8
    NOT_CONVERGED = 16
    EXACT_FIT = 32
    SINGULAR_COVARIANCE = 64
    INFEASIBLE = 128
    DEGENERATE = 256
    SEPARATED = 512


FATAL = Status.INVALID_INPUT | Status.TOO_FEW_ROWS
"""The flags after which, as a rule, no number of a result means anything."""


class FitWarning(UserWarning):
    """An eager call returned a result whose status is not 0."""


ADVICE = {
    Status.INVALID_INPUT: "an input is not finite or is out of range",
    Status.TOO_FEW_ROWS: "too few rows have positive weight; add rows or drop columns",
    Status.RANK_DEFICIENT: "some columns depend on earlier ones; drop them",
    Status.ILL_CONDITIONED: (
        "the problem is too ill-conditioned for this precision; centre or drop nearly "
        "dependent columns, or use float64"
    ),
    Status.NOT_CONVERGED: "the solver stopped before it converged; raise max_iter",
    Status.EXACT_FIT: "the model fits exactly, so measures that divide by the scale are undefined",
    Status.SINGULAR_COVARIANCE: "the covariance matrix is singular",
    Status.INFEASIBLE: "no solution satisfies the constraints; relax them",
    Status.DEGENERATE: "part of the result is undefined for these data",
    Status.SEPARATED: (
        "the regressors predict some responses perfectly, so some coefficients have no finite "
        "estimate; use firth=True, or drop or merge those columns"
    ),
}


def flag(condition: ArrayLike, status: Status) -> Array:
    """Return ``status`` where ``condition`` holds and 0 elsewhere; combine with ``|``."""
    return jnp.where(condition, jnp.int32(status.value), jnp.int32(0))


def has(status: ArrayLike, flags: Status) -> Array:
    """Tell whether any of ``flags`` is set."""
    return (jnp.asarray(status) & flags.value) != 0


def union(statuses: Array) -> Array:
    """Return every flag that is set anywhere in an array of statuses."""
    return lax.reduce(statuses.ravel(), jnp.int32(0), lax.bitwise_or, (0,))


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line, however deep the call."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxreg":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
