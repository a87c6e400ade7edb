"""Arrays between the host and the devices."""

import functools
import math
from typing import Any

import jax
import numpy as np

from jaxreg._runtime.platform import on_cpu


def on_host(x: Any) -> bool:
    """Tell whether NumPy can read a concrete value, and return its like, without a transfer."""
    if not isinstance(x, jax.Array):
        return True
    return jax.default_backend() == "cpu" and x.sharding == first_device()


@functools.cache
def first_device() -> jax.sharding.Sharding:
    """Return the sharding of an ordinary array."""
    return jax.sharding.make_single_device_sharding(jax.local_devices()[0])


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Allocate a host array that XLA's CPU backend can adopt without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    skip = -memory.ctypes.data % 64
    return memory[skip : skip + size].view(dtype).reshape(shape)


def to_device(array: Any) -> jax.Array:
    """Copy a host array; on a CPU into memory from NumPy, which gets it faster than XLA does."""
    if isinstance(array, jax.Array) or not on_cpu():
        return jax.device_put(array)
    copy = aligned_empty(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
    copy[...] = array
    return jax.device_put(copy, may_alias=True)
