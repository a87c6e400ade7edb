"""Rows of zero weight, added so that data sets of about one size share a program."""

import contextlib
import contextvars
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax import lax

from jaxreg._core.result import Result
from jaxreg._core.tracing import is_eager
from jaxreg._core.transfer import on_host

Change: TypeAlias = Callable[[Any, str, float], Any]

_SIZES = [32, 64] + [
    size * scale
    for scale in (1, 10, 100, 1000)
    for size in (100, 128, 160, 200, 256, 320, 400, 500, 640, 800)
]
"""They include the row counts at which a search changes its effort, so that padding does not."""
_MOST_ENTRIES = 2**20
"""On larger arrays the added rows would soon cost more than another compilation."""


class _Alike(NamedTuple):
    """Row counts that are padded to the largest, and by its id each array that was cut back."""

    sizes: Collection[int]
    uncut: dict[tuple[int, bool], tuple[Any, Any]]


_ALIKE: contextvars.ContextVar[_Alike | None] = contextvars.ContextVar("alike", default=None)


@contextlib.contextmanager
def as_one_size(sizes: Collection[int]) -> Iterator[None]:
    """Have kernels that are traced with any of these row counts pad to the largest."""
    token = _ALIKE.set(_Alike(sizes, {}) if sizes else None)
    try:
        yield
    finally:
        _ALIKE.reset(token)


def sharing_sizes() -> bool:
    """Tell whether the caller is inside ``as_one_size``."""
    return _ALIKE.get() is not None


def padded_call(call: Callable[[dict[str, Any]], Any], arguments: dict[str, Any], rows: str) -> Any:
    """Return ``call(arguments)``, run with more rows in the arguments that ``rows`` names."""
    data = {name: arguments[name] for name in rows.split() if name in arguments}
    if any(
        np.ndim(getattr(one, "status", 0)) or not getattr(one, "_paddable", True)
        for one in data.values()
    ):
        return call(arguments)
    arrays: list[Any] = []
    _map_rows(lambda x, *_: arrays.append(x), data)
    n, width = len(arrays[0]), max(max(x.shape[1:], default=1) for x in arrays)
    # Methods take other routes when there are no more rows than coefficients.
    if n <= width + 1 or n * width > _MOST_ENTRIES:
        return call(arguments)
    if is_eager() and not all(map(on_host, arrays)):
        return call(arguments)
    alike = None if is_eager() else _ALIKE.get()
    if alike is not None and n in alike.sizes:
        pad, cut = _in_a_trace(n, max(alike.sizes), alike.uncut)
    elif alike is None and (size := next((s for s in _SIZES if s >= n), n)) > n:
        pad, cut = _on_the_host(n, size)
    else:
        return call(arguments)
    result = call(arguments | _map_rows(pad, data))
    return _map_rows(cut, {"": result})[""] if isinstance(result, Result) else result


def _on_the_host(n: int, size: int) -> tuple[Change, Change]:
    def pad(x: Any, _: str, absent: float) -> Any:
        return np.concatenate([x, np.full((size - n, *x.shape[1:]), absent, x.dtype)])

    return pad, lambda x, *_: np.asarray(x)[:n]


def _in_a_trace(n: int, size: int, uncut: dict) -> tuple[Change, Change]:
    """What passes from one kernel to the next is not cut and padded again, which would show n."""

    def pad(x: Any, name: str, absent: float) -> Any:
        # Added rows may hold anything, as long as their weights are 0.
        if known := uncut.get((id(x), name == "weights")):
            return known[1]
        widths = [(0, size - n, 0)] + [(0, 0, 0)] * (x.ndim - 1)
        return lax.pad(x, np.array(absent, x.dtype), widths)

    def cut(x: Any, name: str, _: float) -> Any:
        short = x[:n]
        uncut[id(short), name == "weights"] = short, x
        return short

    return pad, cut


def _map_rows(change: Change, fields: dict[str, Any], absent: float = 0) -> dict[str, Any]:
    """Apply ``change(array, its name, its filling)``, inside results to the ``per_row`` fields."""

    def visit(name: str, value: Any) -> Any:
        if value is None:
            return None
        if not isinstance(value, Result):
            return change(value, name, absent if value.dtype.kind == "f" else 0)
        inner = {name: getattr(value, name) for name in value._marked("per_row")}
        return value._replace(**_map_rows(change, inner, value._absent))

    return {name: visit(name, value) for name, value in fields.items()}
