"""What jaxreg remembers between calls: bounded, and cleared by ``jax.clear_caches``."""

import collections
import dataclasses
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax


class Recent:
    """The values of the keys that were asked for last."""

    def __init__(self, size: int) -> None:
        self.size, self.lock = size, threading.Lock()
        self.values: collections.OrderedDict[Any, Any] = collections.OrderedDict()

    def get(
        self, key: Any, make: Callable[[], Any], keep: Callable[[Any], bool] | None = None
    ) -> Any:
        """Return what is kept for ``key``, or else ``make()``, kept unless ``keep`` says no."""
        with self.lock:
            if key in self.values:
                self.values.move_to_end(key)
                return self.values[key]
        value = make()
        if keep is not None and not keep(value):
            return value
        with self.lock:
            # Of two threads that made a value at once, both go on with the first one's.
            value = self.values.setdefault(key, value)
            if len(self.values) > self.size:
                self.values.popitem(last=False)
        return value


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class Caches:
    """Kernels by type, programs by what was traced, and each ``batch`` function's traces."""

    kernels: Recent = dataclasses.field(default_factory=lambda: Recent(256))
    programs: Recent = dataclasses.field(default_factory=lambda: Recent(128))
    traces: weakref.WeakKeyDictionary = dataclasses.field(default_factory=weakref.WeakKeyDictionary)


def caches() -> Caches:
    """Return the caches for JAX's present settings.

    They are the result of a trace, so JAX keeps one for each combination of the settings that
    affect tracing, and drops them with its own.
    """
    return _new_caches.eval_shape()


@jax.jit
def _new_caches() -> Caches:
    return Caches()
