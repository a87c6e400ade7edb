"""Precision follows the input, and no digits are dropped unannounced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base.status import warn
from jaxreg._base.types import Array


class PrecisionWarning(UserWarning):
    """Data were cut to float32 because JAX's 64-bit mode is off."""


def epsilon(array: Any) -> float:
    """Return the machine epsilon of an array's dtype, from which all tolerances derive."""
    return float(jnp.finfo(array.dtype).eps)


def without_last_bits(x: Array, count: int) -> Array:
    """Round off bits by Veltkamp's splitting; a TPU has no float64 ``reduce_precision``."""
    small = x / 2.0**count
    both = x + small
    return 2.0**count * (both - (both - small))


def needs_double(dtype: Any) -> bool:
    """Tell whether float32 lacks digits for some values of a dtype.

    The values at hand do not count, since a transform cannot see them.
    """
    return bool(dtype.itemsize >= (4 if dtype.kind in "iu" else 8))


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
