"""The one check of everything but the data: tuning values, options, keys and row numbers."""

import operator
from collections.abc import Collection
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base.keys import is_key
from jaxreg._base.status import warn
from jaxreg._base.tracing import is_eager
from jaxreg._base.types import Array, Data, Scalar
from jaxreg._inputs.conversion import as_numeric, row_index, same_rows

T = TypeVar("T")


def as_setting(
    name: str,
    value: Data,
    dtype: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    ndim: int = 0,
    finite: bool = True,
) -> Array:
    """Convert a tuning value. Out of range, it raises in an eager call and is NaN otherwise.

    In an eager call it stays on the host, as the arrays of ``as_rows`` do.
    """
    array = as_numeric(name, value)
    if array.ndim != ndim:
        wanted = "a single number" if ndim == 0 else f"{ndim}-dimensional"
        raise ValueError(f"{name} must be {wanted}, but has shape {array.shape}.")
    eagerly = is_eager()
    xp: Any = np if eagerly else jnp
    array = xp.asarray(array).astype(dtype)
    valid = xp.isfinite(array) if finite else ~xp.isnan(array)
    rules = ["finite" if finite else "a number"]
    for words, bound, holds in (
        ("above", above, operator.gt),
        ("at least", at_least, operator.ge),
        ("below", below, operator.lt),
        ("at most", at_most, operator.le),
    ):
        if bound is not None:
            valid = valid & holds(array, bound)
            rules.append(f"{words} {bound:g}")
    if not eagerly:
        return jnp.where(valid, array, jnp.nan)
    if not np.all(valid):
        raise ValueError(f"{name} must be {' and '.join(rules)}, but is {array[~valid][0]:g}.")
    return array


class _Default(float):
    """A default that can be told from the same number passed on purpose."""


FIVE_PERCENT = _Default(0.05)
"""The default of ``level`` where it is the older name of ``alpha``."""


def as_alpha(alpha: Data | None, level: Data, dtype: Any, **limit: Any) -> Array:
    """Convert the size of a test, which may also come as ``level``; by default it is below 1."""
    if alpha is not None and level is not FIVE_PERCENT:
        raise ValueError("alpha and level are two names for the size of the test; pass only alpha.")
    name, value = ("level", level) if alpha is None else ("alpha", alpha)
    value = float(value) if value is FIVE_PERCENT else value
    return as_setting(name, value, dtype, above=0, **(limit or {"below": 1}))


def as_choice(name: str, value: T, choices: Collection[T]) -> T:
    """Check that an option is one of ``choices``."""
    if not any(value is choice or (type(value) is str and value == choice) for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def as_count(name: str, value: Any, at_least: int = 1, at_most: int | None = None) -> int:
    """Check a whole number that fixes a shape, and so cannot be traced."""
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a Python integer; got {value!r}.") from None
    if count < at_least or (at_most is not None and count > at_most):
        limit = "" if at_most is None else f" and at most {at_most}"
        raise ValueError(f"{name} must be at least {at_least}{limit}; got {count}.")
    return count


def as_key(key: Any) -> Array:
    """Check a single random key, typed or raw, and return it typed."""
    if is_key(key) and key.shape == ():
        return key
    if getattr(key, "dtype", None) == np.uint32 and np.ndim(key) == 1:
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")


def as_limits(
    max_iter: Data, tol: Data | None, dtype: Any, power: float = 0.75, *, strict: bool = False
) -> tuple[Scalar, Scalar]:
    """Check an iteration's two limits; the default ``tol`` is the dtype's epsilon to ``power``.

    A ``strict`` iteration has no result before its first step, and cannot meet a ``tol`` of 0.
    """
    tol = float(jnp.finfo(dtype).eps) ** power if tol is None else tol
    bound: dict[str, Any] = {"above" if strict else "at_least": 0}
    steps = as_setting("max_iter", max_iter, dtype, at_least=int(strict))
    if strict and is_eager() and steps % 1:
        raise ValueError(f"max_iter must be a whole number, but is {steps:g}.")
    if strict and not is_eager():
        steps = jnp.where(steps == jnp.round(steps), steps, jnp.nan)
    return steps, as_setting("tol", tol, dtype, **bound)


def as_subset(name: str, rows: Data, n: int, *, of: Any, empty: bool = False) -> Any:
    """Check row numbers or an ``(n,)`` mask ``of`` some data or a fit.

    What is not traced comes back as a NumPy array.
    """
    if isinstance(rows, set | frozenset):
        rows = sorted(rows)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(rows))
    array = jnp.atleast_1d(jnp.asarray(rows)) if traced else np.atleast_1d(np.asarray(rows))
    if array.size == 0:
        if not empty:
            raise ValueError(f"{name} is empty; name at least one row.")
        return np.zeros(0, np.int32)
    if array.ndim != 1 or array.dtype.kind not in "biu":
        raise ValueError(
            f"{name} must be row numbers, as integers, or a boolean mask, but has shape "
            f"{array.shape} and dtype {array.dtype}."
        )
    if array.dtype.kind == "b":
        same_rows(**{"the data": of, name: rows})
        if len(array) != n:
            raise ValueError(f"{name} is a mask of {len(array)} rows but the data have {n}.")
    elif is_eager():
        if len(bad := array[(array < 0) | (array >= n)]):
            raise ValueError(f"{name} holds {bad[0]}, but row numbers run from 0 to {n - 1}.")
        values, counts = np.unique(array, return_counts=True)
        if np.any(counts > 1):
            raise ValueError(f"{name} holds row {values[counts > 1][0]} twice; name each row once.")
        labels = row_index(of)
        # A pandas index, as from frame.index[mask], is seldom meant as positions.
        if labels is not None and hasattr(rows, "get_indexer"):
            if rows.isin(labels).all() and not labels[array].equals(rows):
                warn(
                    f"{name} looks like row labels, but is read as positions from 0, which name "
                    "other rows here. Pass a mask, as from frame.index.isin(labels).",
                    UserWarning,
                )
    return array
