"""The engine's executables: read from disk where possible, and compiled ahead on request."""

import functools
import hashlib
import pathlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxreg._core import disk
from jaxreg._core.compilation import compiled
from jaxreg._core.eager import is_ordinary
from jaxreg._core.jaxprs import walk
from jaxreg._core.keys import raw
from jaxreg._core.platform import compiler_options
from jaxreg._core.tracing import is_eager
from jaxreg.montecarlo._program import Program
from jaxreg.montecarlo._progress import compiling


class Executable:
    """A jitted function, lowered for its arguments at once and compiled when first needed.

    One that runs on the first device alone may be ``stored`` on disk.
    """

    def __init__(self, jitted: Any, args: tuple, stored: bool, optimize: bool) -> None:
        traced = jitted.trace(*args)
        lowered, options = traced.lower(), compiler_options()
        options = options if optimize else options | {"xla_backend_optimization_level": 0}
        path = _entry(traced, lowered, options) if stored and disk.folder() else None
        self.make: Any = functools.partial(disk.executable, path, lambda: lowered.compile(options))
        self.ahead: Future | None = None
        self.ready: Any = None

    def start(self) -> None:
        """Compile in the background."""
        if self.ready is None and self.ahead is None:
            self.ahead = _pool().submit(jax.enable_x64(jax.config.jax_enable_x64)(self.make))

    def get(self, progress: bool | None) -> Any:
        """Return the compiled function, and show the wait for it."""
        make, ahead, self.ahead = self.make, self.ahead, None
        if self.ready is None:
            with compiling(progress):
                self.ready = ahead.result() if ahead else make()
            self.make = None
        return self.ready


def call(
    program: Program, name: Any, fn: Callable[..., Any], *args: Any, progress: bool | None = False
) -> Any:
    """Return ``fn(*args)``, compiled once for a program, which fixes the types of ``args``."""
    if is_eager() and is_ordinary(jax.tree.leaves(args)):
        stored = program.memo(
            (name, "stored"), lambda: Executable(jax.jit(fn), args, True, program.optimize)
        )
        return stored.get(progress)(*args)
    return program.memo(name, lambda: compiled(fn))(*args)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(2, thread_name_prefix="jaxreg-compile")


def _entry(traced: Any, lowered: Any, options: dict) -> pathlib.Path | None:
    text = lowered.as_text()
    if "callback" in text:
        return None
    digest = hashlib.sha256(text.encode())
    # JAX may pass constants beside the text, and then stores them with the executable.
    for value in _constants(traced.jaxpr):
        digest.update(np.asarray(raw(value)).tobytes())
    return disk.entry(
        "engine", digest.hexdigest(), options, str(lowered.in_tree), str(lowered.out_tree)
    )


def _constants(closed: Any) -> Iterator[Any]:
    yield from closed.consts
    atoms = list(closed.jaxpr.outvars)
    for eqn in walk(closed.jaxpr):
        atoms += eqn.invars
        atoms += [atom for inner in core.jaxprs_in_params(eqn.params) for atom in inner.outvars]
    yield from (atom.val for atom in atoms if isinstance(atom, core.Literal) and np.ndim(atom.val))
