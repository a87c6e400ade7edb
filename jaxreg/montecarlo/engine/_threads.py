"""Host threads, which let a CPU work on as many chunks as it has cores."""

import collections
import contextlib
import ctypes
import functools
import importlib
import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

T = TypeVar("T")

_BLAS_OWNER = threading.Lock()


def in_order(task: Callable[[int], T], items: Sequence[int], threads: int) -> Iterator[T]:
    """Yield ``task(item)`` for each item, working only a few items ahead."""
    if threads == 1 or len(items) < 2:
        yield from map(task, items)
        return
    pending: collections.deque[Future[T]] = collections.deque()
    with _single_threaded_blas():
        try:
            rest = (_pool(threads).submit(task, item) for item in items[1:])
            pending.extend(itertools.islice(rest, 2 * threads))
            # The caller takes the first item itself, while the other threads wake up.
            yield task(items[0])
            while pending:
                pending.extend(itertools.islice(rest, 1))
                yield pending.popleft().result()
        finally:
            wait([future for future in pending if not future.cancel()])


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxreg")


@contextlib.contextmanager
def _single_threaded_blas() -> Iterator[None]:
    """Keep OpenBLAS's own threads, which spin while they wait, off the cores for a while."""
    library = _openblas()
    if library is None or not _BLAS_OWNER.acquire(blocking=False):
        yield
        return
    before = library.scipy_openblas_get_num_threads()
    library.scipy_openblas_set_num_threads(1)
    try:
        yield
    finally:
        library.scipy_openblas_set_num_threads(before)
        _BLAS_OWNER.release()


@functools.cache
def _openblas() -> Any:
    """Return the OpenBLAS that JAX calls through SciPy, or None if SciPy has another BLAS."""
    try:
        library = ctypes.CDLL(importlib.import_module("scipy.linalg.cython_lapack").__file__)
    except (ImportError, OSError):
        return None
    return library if hasattr(library, "scipy_openblas_set_num_threads") else None
