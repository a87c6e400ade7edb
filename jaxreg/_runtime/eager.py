"""A kernel's eager call: NumPy runs its trace until compiling it would have paid, then XLA.

Both forms are kept on disk. Which one runs follows from counted work, never from a clock, so a
program that is run again gives the same digits.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxreg._runtime import disk, host
from jaxreg._runtime.cache import caches
from jaxreg._runtime.executable import Executable
from jaxreg._runtime.platform import on_cpu
from jaxreg._runtime.transfer import first_device, to_device

SMALL = 2**17
"""The most entries of the arguments for which NumPy is tried."""
_LARGE = 2**18
"""The entries of an array above which a copy of it is worth avoiding."""
_NUMBERS = (bool, int, float)
_HOST = (np.ndarray, np.generic, *_NUMBERS)


def is_ordinary(leaves: list) -> bool:
    """Tell whether arrays and settings leave a call on the first device, and under ``jit``."""
    if jax.config.jax_disable_jit or jax.config.jax_default_device is not None:
        return False
    first = first_device()
    return jax.sharding.get_abstract_mesh().empty and all(
        x.sharding == first if isinstance(x, jax.Array) else isinstance(x, _HOST) for x in leaves
    )


def call(fn: Callable[..., Any], statics: dict[str, Any], arguments: dict[str, Any]) -> Any:
    """Return ``fn(**arguments, **statics)``; its arrays may still be NumPy's."""
    leaves, tree = jax.tree.flatten(arguments)
    kinds = tuple(
        type(x) if type(x) in _NUMBERS else (x.shape, x.dtype, getattr(x, "weak_type", False))
        for x in leaves
    )
    key = fn, tuple((name, type(value), value) for name, value in statics.items()), tree, kinds
    return caches().kernels.get(key, lambda: _Kernel(fn, statics, tree, kinds))(leaves)


def on_device(tree: Any) -> Any:
    """Turn the NumPy arrays of a result into JAX's; they are copied, as some may be the user's."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, x in enumerate(leaves) if not isinstance(x, jax.Array)]
    copies = [leaves[i] if type(leaves[i]) in _NUMBERS else np.array(leaves[i]) for i in places]
    for i, array in zip(places, jax.device_put(copies), strict=True):
        leaves[i] = array
    return jax.tree.unflatten(structure, leaves) if places else tree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Argument:
    """Stands in a result for an argument that is returned as it is, which XLA would copy."""

    place: int


class _Kernel:
    """One kernel for one type of arguments."""

    def __init__(self, fn: Any, statics: dict[str, Any], tree: Any, kinds: tuple) -> None:
        @functools.wraps(fn, ("__name__",), ())
        def flat(*leaves: Any) -> Any:
            places = {id(leaves[i]): _Argument(i) for i in self.large}
            result = fn(**tree.unflatten(leaves), **statics)
            return jax.tree.map(lambda x: places.get(id(x), x), result) if places else result

        self.large = [
            i for i, kind in enumerate(kinds) if type(kind) is tuple and math.prod(kind[0]) > _LARGE
        ]
        self.jitted = jax.jit(flat)
        self.name = fn, statics, tree, kinds
        self.lock = threading.Lock()
        self.on_host: host.Function | None = None
        self.budget = host.Budget(0)
        self.compiled: jax.stages.Compiled | None = None

    def __call__(self, leaves: list) -> Any:
        if not self.large:
            return self._run(leaves)
        leaves = [to_device(x) if i in self.large else x for i, x in enumerate(leaves)]
        return jax.tree.map(
            lambda x: leaves[x.place] if isinstance(x, _Argument) else x,
            self._run(leaves),
            is_leaf=lambda x: isinstance(x, _Argument),
        )

    def _run(self, leaves: list) -> Any:
        if self.compiled is None:
            with self.lock:
                if self.compiled is None:
                    try:
                        return self._by_numpy(leaves)
                    except (host.OverBudget, host.Unsupported):
                        self.on_host = None
                        self.compiled = Executable(self.name, lambda: self.jitted.lower(*leaves))()
        return self.compiled(*leaves)

    def _by_numpy(self, leaves: list) -> Any:
        if self.on_host is not None:
            return self.on_host.result(self.budget, leaves)
        if not on_cpu() or sum(map(np.size, leaves)) > SMALL:
            raise host.Unsupported
        function = host.stored(self.name, lambda: self.jitted.trace(*leaves))
        # A first call gets half, which bounds what a job that is too large can waste.
        half = function.routine.compile_cost / 2
        # These very numbers would run out of budget again, so the mark changes no route.
        mark = disk.entry("too slow", self.name, leaves)
        if function.routine.likely_cost() > half or disk.load(mark):
            raise host.OverBudget
        self.budget.left = half
        try:
            result = function.result(self.budget, leaves)
        except host.OverBudget:
            disk.store(mark, True)
            raise
        self.on_host, self.budget.left = function, self.budget.left + half
        return result
