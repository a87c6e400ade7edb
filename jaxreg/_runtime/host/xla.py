"""Single operations that XLA runs for a routine, compiled once for all routines."""

import functools
import math
import threading
from typing import Any

import jax
import numpy as np

from jaxreg._runtime.cache import caches
from jaxreg._runtime.executable import Executable
from jaxreg._runtime.host.rules import Operation, Type
from jaxreg._runtime.jaxprs import FACTORISATIONS
from jaxreg._runtime.naming import name_of

_LAPACK = threading.Lock()
LENGTH = 2**15
"""Entries that an operation on each entry takes at a time, whatever the shape of its arrays."""
_ENTRYWISE = frozenset(
    "acos acosh asinh atan atan2 atanh cbrt digamma erf erf_inv erfc exp2 igamma igammac lgamma "
    "logistic nextafter regularized_incomplete_beta tan threefry2x32".split()
)


def compiled(fn: Operation, ins: list[Type], *static: Any) -> Operation:
    """Return ``fn(*static, *arrays)`` for NumPy arrays of these types."""

    def lower() -> jax.stages.Lowered:
        types = (jax.ShapeDtypeStruct(*one) for one in ins)
        return jax.jit(lambda *arrays: fn(*static, *arrays)).lower(*types)

    @functools.cache
    def ready() -> jax.stages.Compiled:
        name = name_of((fn, list(map(tuple, ins)), static))
        return caches().kernels.get(name, lambda: Executable(name, lower))()

    return lambda *arrays: jax.tree.map(np.asarray, ready()(*arrays))


def primitive(ins: list[Type], out: Type, primitive: Any, params: dict[str, Any]) -> Operation:
    """The rule for what has no other, such as a factorisation or a special function."""
    size = math.prod(out.shape)
    if primitive.name in FACTORISATIONS:
        return functools.partial(_alone, compiled(_bind, ins, primitive, params))
    if primitive.name not in _ENTRYWISE or not size:
        return compiled(_bind, ins, primitive, params)
    length = LENGTH if size > 2**10 else 2**6
    run = compiled(_bind, [Type((length,), one.dtype) for one in ins], primitive, params)

    def by_parts(*arrays: Any) -> Any:
        flat = [np.broadcast_to(x, out.shape).reshape(-1) for x in arrays]
        parts = [run(*(filled(x[i : i + length], length) for x in flat)) for i in starts]
        return jax.tree.map(lambda *xs: np.concatenate(xs)[:size].reshape(out.shape), *parts)

    starts = range(0, size, length)
    return by_parts


def _alone(run: Operation, *arrays: Any) -> Any:
    """Two batched calls of LAPACK at once can block each other; see ``linalg._lapack``."""
    with _LAPACK:
        return run(*arrays)


def filled(x: np.ndarray, length: int) -> np.ndarray:
    """Lengthen the first axis by repeating its last entry, which is valid input."""
    return x if len(x) == length else np.concatenate([x, np.repeat(x[-1:], length - len(x), 0)])


def _bind(primitive: Any, params: dict[str, Any], *arrays: Any) -> Any:
    return primitive.bind(*arrays, **params)
