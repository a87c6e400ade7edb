"""The engine's arguments, converted by the estimators' own rules."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base.precision import warn_if_truncated
from jaxreg._inputs import same_rows
from jaxreg._inputs.conversion import as_numeric


def as_arguments(args: tuple, kwargs: dict[str, Any], axes: list[int | None] | None = None) -> Any:
    """Return ``(args, kwargs)`` with their frames, masked arrays and lists of numbers as arrays.

    Row labels must agree among the leaves that have the same entry in ``axes``.
    """
    pairs, tree = jax.tree.flatten_with_path((args, kwargs), is_leaf=is_table)
    given = {
        f"argument {jax.tree_util.keystr(path[1:], simple=True, separator='.')}": leaf
        for path, leaf in pairs
    }
    axis_of = dict(zip(given, axes or [None] * len(given), strict=True))
    for axis in set(axis_of.values()):
        same_rows(**{name: leaf for name, leaf in given.items() if axis_of[name] == axis})
    arrays = {name: _convert(name, leaf) for name, leaf in given.items()}
    # Lists have no precision of their own, so they follow the arrays.
    typed = {name: a for name, a in arrays.items() if _is_array(a) and not is_table(given[name])}
    warn_if_truncated({name: a for name, a in typed.items() if a.dtype.itemsize == 8})
    sizes = {a.dtype.itemsize for a in typed.values() if jnp.issubdtype(a.dtype, jnp.floating)}
    for name, array in arrays.items():
        if is_table(given[name]) and array.dtype.kind == "f" and sizes and max(sizes) < 8:
            arrays[name] = array.astype(np.float32)
    return jax.tree.unflatten(tree, [unwrapped(array) for array in arrays.values()])


def is_table(node: Any) -> bool:
    """Tell whether a node is a list, perhaps nested, of numbers and gaps."""
    if not isinstance(node, list):
        return False
    cells = jax.tree.leaves(node)
    return bool(cells) and all(isinstance(cell, numbers.Real | np.bool_) for cell in cells)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray)


def _convert(name: str, leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | str) or not (
        is_table(leaf) or hasattr(type(leaf), "__array__")
    ):
        return leaf
    # A function of the user's may take complex numbers; an estimator refuses them itself.
    if isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind == "c":
        return np.asarray(leaf)
    return as_numeric(name, leaf)


def unwrapped(leaf: Any) -> Any:
    """Make floats of integers that JAX would wrap around when its 64-bit mode is off."""
    if not isinstance(leaf, np.ndarray) or leaf.dtype.kind not in "iu" or not leaf.size:
        return leaf
    narrow = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
    fits = narrow.dtype == leaf.dtype or (narrow.min <= leaf.min() and leaf.max() <= narrow.max)
    return leaf if fits else leaf.astype(np.float32)
