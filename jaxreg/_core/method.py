"""What a public method does around its compiled kernel: labels, warnings and errors."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from jaxreg._core.conversion import column_labels, row_index
from jaxreg._core.result import Labels, Result, single
from jaxreg._core.scope import scoped
from jaxreg._core.status import FitWarning, Status, warn
from jaxreg._core.tracing import is_eager, record_status

P = ParamSpec("P")
T = TypeVar("T")


def method(fn: Callable[P, T]) -> Callable[P, T]:
    """Mark a public method whose first argument is data or a fit.

    In an eager call the result takes over that argument's labels, and each status flag that
    the argument did not already carry becomes a warning, or an error for invalid input.
    In a traced call the status is recorded for the engine to count.
    """

    @scoped
    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        source = args[0] if args else kwargs.get("fit", kwargs.get("X"))
        known = (
            getattr(single(source, fn.__name__), "status", 0) if isinstance(source, Result) else 0
        )
        result: Any = fn(*args, **kwargs)
        if isinstance(result, Result) and is_eager():
            if result.labels is Result.labels:
                result = result._labelled(_labels_of(source, (*args, *kwargs.values())))
            announce(fn.__name__, result, int(known))
        elif isinstance(result, Result) and hasattr(result, "status"):
            record_status(result.status)
        return result

    return wrapped


def announce(name: str, result: Result, known: int = 0) -> None:
    """Turn a concrete result's flags, other than the ``known`` ones, into one message."""
    combined = np.bitwise_or.reduce(np.asarray(getattr(result, "status", 0)), axis=None)
    flags = Status(int(combined) & ~known)
    if not flags:
        return
    message = f"{name}: {' '.join(result._reasons(flags))}"
    if Status.INVALID_INPUT in flags:
        raise ValueError(message)
    warn(message, FitWarning)


def _labels_of(source: Any, arguments: tuple[Any, ...]) -> Labels:
    """Take the column names of the first argument, and the row labels of any that has its rows."""
    if isinstance(source, Result):
        return source.labels
    columns, n = column_labels(source), getattr(source, "shape", ())[:1]
    rows = next((r for r in map(row_index, arguments) if r is not None and (len(r),) == n), None)
    return Result.labels if columns is None and rows is None else Labels(columns, rows)
