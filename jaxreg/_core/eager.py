"""A kernel's eager call: NumPy runs its trace until compiling it would have paid, then XLA.

Both forms are kept on disk. Which one runs follows from counted work, never from a clock, so a
program that is run again gives the same digits.
"""

import dataclasses
import functools
import math
import pathlib
import threading
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxreg._core import disk, host
from jaxreg._core.cache import caches
from jaxreg._core.platform import compiler_options, on_cpu
from jaxreg._core.transfer import first_device, to_device

SMALL = 2**17
"""The most entries of the arguments for which NumPy is tried."""
_LARGE = 2**18
"""The entries of an array above which a copy of it is worth avoiding."""
COMPILE_SECONDS = 1.5e-3
"""What XLA takes to compile one step of a routine."""
_RESULT_SECONDS = 5e-5
"""What it takes to hand one array to JAX."""
_NUMBERS = (bool, int, float)
_HOST = (np.ndarray, np.generic, *_NUMBERS)
_FOREIGN = "<foreign>"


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


@dataclasses.dataclass
class _OnHost:
    """A routine, the dtypes of its arguments, and the structure and weak types of its results."""

    routine: host.Routine
    dtypes: list
    tree: Any
    weak: list[bool]

    def __call__(self, budget: host.Budget, leaves: list) -> Any:
        budget.spend(_RESULT_SECONDS * len(self.weak))
        with np.errstate(all="ignore"):
            pairs = zip(leaves, self.dtypes, strict=True)
            results = self.routine(
                budget, *[x if t is None else np.asarray(x, t) for x, t in pairs]
            )
        pairs = zip(results, self.weak, strict=True)
        return self.tree.unflatten([x.item() if weak else x for x, weak in pairs])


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
        self.name = _describe((fn, statics, tree)), kinds
        self.lock = threading.Lock()
        self.on_host: _OnHost | None = None
        self.budget: host.Budget | None = None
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
                        self.compiled = disk.executable(
                            self._entry("xla"), lambda: self._compile(leaves)
                        )
                        self.on_host = None
        return self.compiled(*leaves)

    def _by_numpy(self, leaves: list) -> Any:
        if self.on_host is not None and self.budget is not None:
            return self.on_host(self.budget, leaves)
        if not on_cpu() or sum(map(np.size, leaves)) > SMALL:
            raise host.Unsupported
        path = self._entry("numpy")
        stored = disk.load(path)
        if stored == "too slow":
            raise host.OverBudget
        on_host = stored or _translated(self.jitted.trace(*leaves))
        allowed = COMPILE_SECONDS * (on_host.routine.size + 200)
        # A first call gets half, which bounds what a job that is too large can waste.
        budget = host.Budget(allowed / 2)
        try:
            host.Budget(budget.left).spend(on_host.routine.likely_cost())
            result = on_host(budget, leaves)
        except host.OverBudget:
            disk.store(path, "too slow")
            raise
        if stored is None:
            disk.store(path, on_host)
        self.on_host, self.budget = on_host, host.Budget(budget.left + allowed / 2)
        return result

    def _compile(self, leaves: list) -> jax.stages.Compiled:
        return self.jitted.lower(*leaves).compile(compiler_options())

    def _entry(self, form: str) -> pathlib.Path | None:
        return None if _FOREIGN in self.name[0] else disk.entry(form, self.name)


def _translated(traced: jax.stages.Traced) -> _OnHost:
    closed = traced.jaxpr
    dtypes = [aval.dtype if isinstance(aval.dtype, np.dtype) else None for aval in closed.in_avals]
    weak = [aval.weak_type and not aval.shape for aval in closed.out_avals]
    return _OnHost(host.translate(closed), dtypes, jax.tree.structure(traced.out_info), weak)


def _describe(value: Any) -> str:
    """Name a static value alike in every process. Code from outside this package has no name."""
    if value is None or type(value) in (*_NUMBERS, str):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if isinstance(value, type | types.FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        ours = name.startswith(("jaxreg.", "builtins.")) and "<" not in name
        return name if ours else _FOREIGN
    if isinstance(value, dict):
        return _describe(list(value.items()))
    if isinstance(value, tuple | list):
        return f"{_describe(type(value))}({', '.join(map(_describe, value))})"
    if dataclasses.is_dataclass(value):
        return _describe((type(value), vars(value)))
    return _FOREIGN
