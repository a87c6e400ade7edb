"""Rows of zero weight, added so that data sets of about one size share a program."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import find_top_trace

from jaxreg._base import marked_fields
from jaxreg._base.clusters import Clusters
from jaxreg._base.result import Result
from jaxreg._base.tracing import is_eager
from jaxreg._runtime.host.xla import filled
from jaxreg._runtime.transfer import on_host

_SIZES = [32, 64] + [
    size * scale
    for scale in (1, 10, 100, 1000)
    for size in (100, 128, 160, 200, 256, 320, 400, 500, 640, 800)
]
"""They include the row counts at which a search changes its effort, so that padding does not."""
_STUDY_SIZES = [size * 10**i for i in range(2, 6) for size in (1, 2, 5)]
"""A study compiles what it pads, so it has fewer sizes."""
_MOST_ENTRIES = 2**20
"""On larger arrays the added rows would soon cost more than another compilation."""
_STUDY: contextvars.ContextVar[tuple[Any, list[float]]] = contextvars.ContextVar("study")


@contextlib.contextmanager
def as_study(shares: list[float]) -> Iterator[None]:
    """Pad the kernels that the present trace calls; ``shares`` gets their shares of real rows."""
    token = _STUDY.set((find_top_trace(()), shares))
    try:
        yield
    finally:
        _STUDY.reset(token)


def in_study() -> bool:
    """Tell whether the caller is in ``as_study``, and in no ``jit`` that would keep its trace."""
    return _STUDY.get([None])[0] is find_top_trace(())


def padded_call(call: Callable[[dict[str, Any]], Any], arguments: dict[str, Any], rows: str) -> Any:
    """Return ``call(arguments)``, run with more rows in the arguments that ``rows`` names."""
    data = {name: arguments[name] for name in rows.split() if name in arguments}
    if any(
        np.ndim(getattr(one, "status", 0)) or not getattr(one, "paddable", True)
        for one in data.values()
    ):
        return call(arguments)
    arrays: list[Any] = []
    counts: list[int] = []
    _map_rows(lambda x, _: arrays.append(x), counts.append, data)
    n, width = len(arrays[0]), max(max(x.shape[1:], default=1) for x in arrays)
    # Methods take other routes when there are no more rows than coefficients.
    if n <= width + 1 or n * width > _MOST_ENTRIES:
        return call(arguments)
    eagerly = is_eager()
    sizes = _SIZES if eagerly else _STUDY_SIZES
    size = _next(sizes, n)
    few = [] if eagerly else [10, 20, 50]
    more = {count: size if count == n else _next(few + sizes, count) for count in counts}
    if (size == n and not more) or (eagerly and not all(map(on_host, arrays))):
        return call(arguments)
    if not eagerly:
        _STUDY.get()[1].append(n / size)

    def pad(x: Any, absent: float) -> Any:
        if eagerly:
            return np.concatenate([x, np.full((size - n, *x.shape[1:]), absent, x.dtype)])
        widths = [(0, size - n, 0)] + [(0, 0, 0)] * (x.ndim - 1)
        return lax.pad(x, np.array(absent, x.dtype), widths)

    def cut(x: Any, _: float) -> Any:
        return (np.asarray(x) if eagerly else x)[:n]

    result = call(arguments | _map_rows(pad, more.get, data))
    if not isinstance(result, Result):
        return result
    # Where two counts were padded alike, the larger serves both.
    fewer = {padded: count for count, padded in sorted(more.items())}
    return _map_rows(cut, lambda count: fewer.get(count, count), {"": result})[""]


def by_new_rows(fn: Callable[..., Any], X: Any, *more: Any, axis: int = 0) -> Any:
    """Return ``fn(X, *more)``, which treats each row by itself; an eager call pads them.

    ``axis`` is that of the rows in the result. Each added row repeats the last.
    """
    m, size = len(X), _next(_SIZES, len(X))
    if not is_eager() or m in (0, size) or X.size > _MOST_ENTRIES or not on_host(X):
        return fn(X, *more)
    result = fn(*(filled(np.asarray(x), size) if np.ndim(x) else x for x in (X, *more)))
    place = result.sharding if result.committed else None
    return jax.device_put(np.asarray(result).take(np.arange(m), axis), place)


def _next(sizes: list[int], n: int) -> int:
    return next((size for size in sizes if size >= n), n)


def _map_rows(
    change: Callable[[Any, float], Any],
    recount: Callable[[int], Any],
    fields: dict[str, Any],
    absent: float = 0,
) -> dict[str, Any]:
    """Apply ``change(array, its filling)``, inside results to the ``per_row`` fields.

    ``recount`` is applied to the number of clusters, which is padded with empty ones.
    """

    def visit(value: Any) -> Any:
        if value is None:
            return None
        if not isinstance(value, Result):
            return change(value, absent if value.dtype.kind == "f" else 0)
        inner = {name: getattr(value, name) for name in marked_fields(value, "per_row")}
        count = {"count": recount(value.count)} if isinstance(value, Clusters) else {}
        return value._replace(**_map_rows(change, recount, inner, value.absent_value), **count)

    return {name: visit(value) for name, value in fields.items()}
