"""The one way in which a program is compiled: in the background, and kept on disk."""

import contextlib
import copyreg
import functools
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout

from jaxreg._runtime import disk
from jaxreg._runtime.platform import compiler_options, cores


class Executable:
    """A program that begins to load or compile at once. Calling this waits, and returns it.

    ``name`` identifies the program and the types of its arguments, so that a stored one need not
    be lowered. It is None unless the program runs on the first device alone.
    """

    def __init__(self, name: Any, lower: Callable[[], jax.stages.Lowered]) -> None:
        ordinary = name is not None and jax.config.jax_default_device is None
        self.path = disk.entry("xla", name) if ordinary else None
        self.lower: Any = lower
        self.lock = threading.Lock()
        stored = disk.load(self.path)
        self.coming = self._compile() if stored is None else _submit(_load, stored)

    def __call__(self) -> jax.stages.Compiled:
        with self.lock:
            if self.coming.result() is None:
                self.coming = self._compile()
            self.lower = None
        return self.coming.result()

    def _compile(self) -> Future:
        # Lowering depends on the settings of the caller's thread.
        lowered, options, path = self.lower(), compiler_options(), self.path
        # Code that came from JAX's own cache serialises without its functions, and cannot be told
        # from fresh code.
        if jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir:
            path = None

        def compile_and_store() -> jax.stages.Compiled:
            compiled = lowered.compile(options)
            if path is not None:
                with contextlib.suppress(Exception):
                    disk.store(path, serialize_executable.serialize(compiled))
            return compiled

        return _submit(compile_and_store)


def _submit(task: Callable[..., Any], *args: Any) -> Future:
    try:
        return _pool().submit(jax.enable_x64(jax.config.jax_enable_x64)(task), *args)
    except RuntimeError:  # Once the main thread has ended, pools take no more work.
        (done := Future[Any]()).set_result(task(*args))
        return done


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(cores(), 8), thread_name_prefix="jaxreg-compile")


def _load(stored: tuple[bytes, Any, Any]) -> jax.stages.Compiled | None:
    device = jax.local_devices()[0]
    with contextlib.suppress(Exception):
        _find_lapack()
        return serialize_executable.deserialize_and_load(*stored, device.client, [device])
    return None


@functools.cache
def _find_lapack() -> None:
    """JAX looks up LAPACK's routines when it first lowers a call to one; stored code needs them."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))


def _automatic_layout() -> Any:
    return Layout.AUTO


# JAX compares this value, which array types hold, by identity. A copy of it, in the results of a
# stored executable, would make them fail the type checks of grad, scan and cond.
copyreg.pickle(type(Layout.AUTO), lambda _: (_automatic_layout, ()))
