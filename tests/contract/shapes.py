"""A check of results against the shapes in their annotations."""

import dataclasses
import types
import typing

import jax
import jax.numpy as jnp
import jaxtyping
import numpy as np

from jaxreg._base import Result


def results_in(value):
    """Yield every result in a value, and in the public fields of those."""
    if isinstance(value, Result):
        yield value
    if isinstance(value, Result | types.SimpleNamespace):
        value = [part for name, part in vars(value).items() if not name.startswith("_")]
    if isinstance(value, list | tuple):
        for part in value:
            yield from results_in(part)


def is_array_type(hint):
    return isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray)


def array_types(hint):
    """Return the array types in an annotation such as ``tuple[X, ...] | None``."""
    if hint is jax.Array or is_array_type(hint):
        return [hint]
    return [found for part in typing.get_args(hint) for found in array_types(part)]


def suits(value, hint):
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin in (typing.Union, types.UnionType):
        return any(suits(value, part) for part in parts)
    if origin is dict:
        return isinstance(value, dict) and all(suits(one, parts[1]) for one in value.values())
    if origin is tuple and isinstance(value, tuple):
        parts = parts[:1] * len(value) if parts[-1] is ... else parts
        return len(parts) == len(value) and all(map(suits, value, parts))
    if is_array_type(hint) and isinstance(value, np.ndarray | np.generic):
        value = jnp.asarray(value)
    return hint is typing.Any or isinstance(value, origin or hint)


def misshapen(result):
    """Describe the fields that break their annotations; an axis has one length in all of them."""
    if np.ndim(getattr(result, "status", 0)):
        # Annotations describe one member of a batch, such as the fit at one quantile.
        return misshapen(jax.tree.map(lambda a: a[0], result))
    hints, found = typing.get_type_hints(type(result)), []
    with jaxtyping.jaxtyped("context"):
        for field in dataclasses.fields(result):
            value, hint = getattr(result, field.name), hints[field.name]
            if array_types(hint) and not suits(value, hint):
                shapes = jax.tree.map(lambda a: f"{np.asarray(a).dtype}{np.shape(a)}", value)
                found.append(f"{type(result).__name__}.{field.name} is {shapes}, not {hint}")
    return found
