"""Precision follows the input, and every matrix product runs at full precision."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._core.status import warn

P = ParamSpec("P")
T = TypeVar("T")


class PrecisionWarning(UserWarning):
    """Data were cut to float32 because JAX's 64-bit mode is off."""


def epsilon(array: Any) -> float:
    """Return the machine epsilon of an array's dtype, from which all tolerances derive."""
    return float(jnp.finfo(array.dtype).eps)


def highest(fn: Callable[P, T]) -> Callable[P, T]:
    """Run ``fn``'s products at highest precision; accelerators default to fewer bits.

    Derivative rules are traced outside their function's scope, so each needs this too.
    """

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return wrapped


def warn_if_truncated(arrays: dict[str, Any]) -> None:
    """Give one warning if JAX is about to drop digits from any of these host arrays."""
    if jax.dtypes.canonicalize_dtype(np.float64) == np.float64:
        return
    names = [name for name, array in arrays.items() if _loses_digits(array)]
    if names:
        warn(
            f"{', '.join(names)} will be cut to 32 bits. To keep all digits, start your program "
            'with jax.config.update("jax_enable_x64", True); or pass float32 arrays.',
            PrecisionWarning,
        )


def _loses_digits(array: Any) -> bool:
    if not isinstance(array, np.ndarray) or array.ndim == 0:
        return False
    if array.dtype.kind in "iu":
        return bool(np.any(array.astype(np.float32) != array.astype(np.float64)))
    return bool(array.dtype == np.float64)
