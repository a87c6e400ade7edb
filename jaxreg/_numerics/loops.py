"""JAX's control flow, for values that may differ between the devices of a ``shard_map``.

There, an array's type says along which mesh axes it varies, and JAX refuses a loop that starts
from a constant and a conditional with one constant branch. These wrappers cast both to the type
of what they compute. Outside ``shard_map`` they add nothing.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base.types import Array
from jaxreg._runtime.sharding import in_shard_map, vary, varying_axes

T = TypeVar("T")


def while_loop(going: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """Do as ``lax.while_loop``."""
    axes = _axes(lambda: (start, going(start), step(start)))
    return lax.while_loop(going, lambda state: vary(step(state), axes), vary(start, axes))


def iterate(going: Callable[[Any], Array], step: Callable[[Any], Any], /, **start: Any) -> Any:
    """Do as ``while_loop``, on a named tuple of the parts in ``start``; ``step`` returns them."""
    state = _named_tuple(tuple(start))
    return while_loop(going, lambda parts: state(*step(parts)), state(**start))


@functools.cache
def _named_tuple(names: tuple[str, ...]) -> Any:
    return collections.namedtuple("State", names)


def fori_loop(low: Any, high: Any, step: Callable[[Any, Any], Any], start: T) -> T:
    """Do as ``lax.fori_loop``."""
    axes = _axes(lambda: (low, high, start, step(jnp.asarray(low), start)))
    if varying_axes((low, high)):
        low, high = vary((low, high), axes)
    return lax.fori_loop(low, high, lambda i, state: vary(step(i, state), axes), vary(start, axes))


def scan(
    step: Callable[[T, Any], tuple[T, Any]], start: T, rows: Any = None, **options: Any
) -> tuple[T, Any]:
    """Do as ``lax.scan``."""

    def first_row(x: Array) -> Array:
        return jnp.zeros_like(x, shape=x.shape[1:])

    axes = _axes(lambda: (start, rows, step(start, jax.tree.map(first_row, rows))))

    def cast(state: T, row: Any) -> tuple[T, Any]:
        state, output = step(state, row)
        return vary(state, axes), output

    return lax.scan(cast, vary(start, axes), rows, **options)


def prefixes(combine: Callable[[T, T], T], elements: T) -> T:
    """Do as ``lax.associative_scan``, in a loop of log2(n) steps that compiles ``combine`` once.

    This is the doubling scheme of Hillis and Steele, whose n log n work suits an accelerator.
    """
    n = len(jax.tree.leaves(elements)[0])
    index = jnp.arange(n, dtype=jnp.int32)

    def double(partial: T, distance: Array) -> tuple[T, None]:
        def update(new: Array, old: Array) -> Array:
            return jnp.where(jnp.expand_dims(index >= distance, range(1, new.ndim)), new, old)

        earlier = jax.tree.map(lambda a: jnp.roll(a, distance, axis=0), partial)
        return jax.tree.map(update, combine(earlier, partial), partial), None

    return scan(double, elements, 1 << jnp.arange(max(n - 1, 1).bit_length(), dtype=jnp.int32))[0]


def switch(index: Array, branches: Sequence[Callable[[], T]]) -> T:
    """Do as ``lax.switch``."""
    axes = _axes(lambda: (index, [branch() for branch in branches]))
    return lax.switch(index, [lambda branch=branch: vary(branch(), axes) for branch in branches])


def _axes(compute: Callable[[], Any]) -> frozenset:
    """Return the mesh axes along which any result of ``compute`` would vary."""
    found: list[frozenset] = []
    if in_shard_map():
        jax.eval_shape(lambda: found.append(varying_axes(compute())))
    return frozenset().union(*found)
