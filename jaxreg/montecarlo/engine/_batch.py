"""Many data sets through one compiled function."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxreg.montecarlo.engine._arguments import as_arguments, is_table
from jaxreg.montecarlo.engine._job import as_options, run


def batch(
    fn: Callable[..., Any],
    *,
    in_axes: Any = 0,
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Callable[..., Any]:
    """Return a compiled function like ``jax.vmap(fn, in_axes)`` that runs in bounded memory.

    Work that does not depend on a mapped argument, such as factorising a shared design, is
    done once. Return only the fields that you need: the others are never computed.

    Args:
        fn: a function of one data set.
        in_axes: as for ``jax.vmap``; None marks an argument that all replicates share.
            Keyword arguments are mapped over their first axis.
        chunk_size: replicates that run side by side on a device. The default suits the
            platform and ``max_memory``. Results depend on it only through rounding.
        max_memory: working memory in bytes, apart from inputs and results; by default 1 GiB on
            a CPU and a quarter of an accelerator's memory.
        mesh: devices to spread the replicates over; an eager call uses all local ones by default.
        progress: whether an eager call shows a bar; by default, long runs do.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> slopes = jaxreg.batch(lambda X, y: jaxreg.ols(X, y).coef[1], in_axes=(None, 0))
    >>> print(slopes(X, np.stack([y, 2 * y])).round(3))
    [0.716 1.431]
    """
    as_options(chunk_size, max_memory, mesh, progress)
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes

    @functools.wraps(fn)
    def batched(*args: Any, **kwargs: Any) -> Any:
        # The default mesh is that of the call.
        options = as_options(chunk_size, max_memory, mesh, progress)
        axes = _axes((in_axes, 0), jax.tree.map(lambda _: 0, (args, kwargs), is_leaf=is_table))
        arguments = as_arguments(args, kwargs, axes)
        count = _count(arguments, axes)
        return run(_call, fn, count, arguments, options, axes, batched)

    return batched


def _call(fn: Callable[..., Any], index: Any, arguments: Any) -> Any:
    return fn(*arguments[0], **arguments[1])


def _axes(prefix: Any, arguments: Any) -> list[int | None]:
    axes: list[int | None] = []

    def extend(axis: int | None, part: Any) -> None:
        axes.extend([axis] * len(jax.tree.leaves(part)))

    try:
        jax.tree.map(extend, prefix, arguments, is_leaf=lambda node: node is None)
    except ValueError:
        raise ValueError(
            f"in_axes={prefix[0]!r} does not match the {len(arguments[0])} positional arguments; "
            "give one axis, or None, for each."
        ) from None
    return axes


def _count(arguments: Any, axes: list[int | None]) -> int:
    sizes = set()
    for leaf, axis in zip(jax.tree.leaves(arguments), axes, strict=True):
        if axis is not None:
            if not -np.ndim(leaf) <= axis < np.ndim(leaf):
                raise ValueError(
                    f"An argument of shape {np.shape(leaf)} has no axis {axis} to map over; "
                    "mark shared arguments with None in in_axes."
                )
            sizes.add(leaf.shape[axis])
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            "The mapped arguments must hold the same, positive, number of data sets; "
            f"they hold {sorted(sizes) or 'none'}."
        )
    return sizes.pop()
