"""What a public method does around its compiled kernel: labels, warnings and errors."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, Literal, ParamSpec, TypeVar, get_args, overload

import jax
import numpy as np

from jaxreg._base import reasons, with_labels
from jaxreg._base.keys import is_key
from jaxreg._base.result import Labels, Result, single
from jaxreg._base.scope import scoped
from jaxreg._base.screening import SCREEN, screening
from jaxreg._base.status import FitWarning, Status, warn
from jaxreg._base.tracing import is_eager, record_status
from jaxreg._inputs.conversion import column_labels, row_index
from jaxreg._inputs.settings import as_choice

P = ParamSpec("P")
T = TypeVar("T")
Takes = Literal[
    "regression", "mixed", "curve", "partial", "additive", "system", "multivariate", "density"
]


def method(fn: Callable[P, T]) -> Callable[P, T]:
    """Mark a public method whose first argument is data or a fit.

    In an eager call the result takes over that argument's labels, and each status flag that
    the argument did not already carry becomes a warning, or an error for invalid input.
    In a traced call the status is recorded for the engine to count.
    """

    fn = key_after_data(fn)

    @scoped
    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        source = args[0] if args else kwargs.get("fit", kwargs.get("X"))
        known = (
            getattr(single(source, fn.__name__), "status", 0) if isinstance(source, Result) else 0
        )
        screen = SCREEN.get()
        # A screen is for what the user gets, not for what one method gets from another.
        with screening(None) if screen else contextlib.nullcontext():
            result: Any = fn(*args, **kwargs)
        if isinstance(result, Result) and is_eager():
            if result.labels is Result.labels:
                result = with_labels(result, labels_of(source, (*args, *kwargs.values())))
            announce(fn.__name__, result, int(known))
        elif isinstance(result, Result) and hasattr(result, "status"):
            record_status(result.status)
            result = _with_coefficient_names(result, source)
        if screen and isinstance(result, Result) and hasattr(result, "status"):
            return screen(result)
        return result

    return wrapped


@overload
def estimator(fn: Callable[P, T]) -> Callable[P, T]: ...
@overload
def estimator(*, takes: Takes) -> Callable[[Callable[P, T]], Callable[P, T]]: ...
def estimator(fn: Any = None, *, takes: Takes = "regression") -> Any:
    """Mark a function that fits data, so that it works as jaxreg's own do.

    An eager call then gets the labels of a frame, and warns of status flags. The engine counts
    those flags, and ``jaxreg.formula`` knows how to pass the terms.

    Args:
        fn: the function; leave it out to give ``takes``.
        takes: its first arguments: ``"regression"`` for ``X, y``; ``"mixed"`` for ``X, y, Z``;
            ``"curve"`` for ``x, y, smoother``; ``"partial"`` for ``Z, x, y, smoother``;
            ``"additive"`` for ``X, y, smoother``; ``"system"`` for ``Xs, Y``;
            ``"multivariate"`` for ``X``; or ``"density"`` for ``x``.

    >>> @jaxreg.extend.estimator
    ... def winsorized(X, y, **options):
    ...     return jaxreg.ols(X, jnp.minimum(jnp.asarray(y), 30.0), **options)
    >>> winsorized(*jaxreg.datasets.stackloss()).coef.shape
    (4,)
    """
    if fn is None:
        return functools.partial(estimator, takes=takes)
    marked: Any = method(fn)
    marked.takes = as_choice("takes", takes, get_args(Takes))
    return marked


def key_after_data(fn: Callable[P, T]) -> Callable[P, T]:
    """Let a keyword-only ``key`` be the last positional argument, as in ``calibrate(fit, key)``."""
    key = inspect.signature(fn).parameters.get("key")
    if key is None or key.kind is not key.KEYWORD_ONLY:
        return fn

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> T:
        last = args[-1] if args else None
        raw = isinstance(last, jax.Array) and last.dtype == np.uint32 and last.shape == (2,)
        if "key" not in kwargs and (raw or (isinstance(last, jax.Array) and is_key(last))):
            return fn(*args[:-1], key=last, **kwargs)  # type: ignore[arg-type]
        return fn(*args, **kwargs)

    return wrapped


def _with_coefficient_names(result: Any, source: Any) -> Any:
    """Let a study find a traced fit's coefficients by the names of a frame that it closes over."""
    labels = labels_of(source, ())
    if result.labels is not Result.labels or not hasattr(result, "coef_names"):
        return result
    names = labels.coefficients or (labels.columns and with_labels(result, labels).coef_names())
    return with_labels(result, Labels(coefficients=names)) if names else result


def announce(name: str, result: Result, known: int = 0) -> None:
    """Turn a concrete result's flags, other than the ``known`` ones, into one message."""
    combined = np.bitwise_or.reduce(np.asarray(getattr(result, "status", 0)), axis=None)
    flags = Status(int(combined) & ~known)
    if not flags:
        return
    message = f"{name}: {' '.join(reasons(result, flags))}"
    if Status.INVALID_INPUT in flags:
        raise ValueError(message)
    warn(message, FitWarning)


def labels_of(source: Any, arguments: tuple[Any, ...]) -> Labels:
    """Take the column names of the first argument, and the row labels of any that has its rows."""
    if isinstance(source, Result):
        return source.labels
    columns, n = column_labels(source), getattr(source, "shape", ())[:1]
    rows = next((r for r in map(row_index, arguments) if r is not None and (len(r),) == n), None)
    return Result.labels if columns is None and rows is None else Labels(columns, rows)
