"""The primitives that read or write at computed places, as rules like those of ``rules``."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxreg._runtime.host.rules import UFUNCS, Operation, Rule, Type, require


def _window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Any]) -> tuple:
    """Return the slices of a window, moved as far as it takes to fit."""
    window = []
    for length, size, start in zip(shape, sizes, starts, strict=True):
        start = min(max(int(start), 0), length - size)
        window.append(slice(start, start + size))
    return tuple(window)


def _dynamic_slice(ins: list[Type], out: Type, slice_sizes: Sequence[int]) -> Operation:
    return lambda x, *starts: x[_window(x.shape, slice_sizes, starts)]


def _dynamic_update_slice(ins: list[Type], out: Type) -> Operation:
    def update(x: Any, new: Any, *starts: Any) -> Any:
        x = np.array(x)
        x[_window(x.shape, new.shape, starts)] = new
        return x

    return update


def _locator(
    operand: Type, indices: Type, rank: int, sizes: Sequence[int], numbers: Sequence[Any]
) -> Callable[[Any], tuple[tuple, Any]]:
    """Return the function that finds the windows of a gather or a scatter in the operand.

    It gives an index array for each of the operand's axes, and a mask of the windows that had to
    be moved to fit. All broadcast to the array of windows, which has ``rank`` axes. ``numbers``
    are the dimension numbers, whose fields have the same order for both primitives.
    """
    window_axes, collapsed, started, operand_batch, indices_batch = numbers
    require(len(started) > 0 and 0 not in operand.shape)
    batch_axes = [axis for axis in range(rank) if axis not in window_axes]
    lengths = dict(zip(batch_axes, indices.shape[:-1], strict=True))
    spread = [lengths.get(axis, 1) for axis in range(rank)]
    kept = [axis for axis in range(len(sizes)) if axis not in (*collapsed, *operand_batch)]

    def along(axis: int, size: int) -> Any:
        return np.arange(size).reshape([size if other == axis else 1 for other in range(rank)])

    offsets: list[Any] = [0] * len(sizes)
    for axis, place in zip(kept, window_axes, strict=True):
        offsets[axis] = along(place, sizes[axis])
    for axis, place in zip(operand_batch, indices_batch, strict=True):
        offsets[axis] = along(batch_axes[place], operand.shape[axis])
    last = np.array([operand.shape[axis] - sizes[axis] for axis in started])

    def locate(starts: Any) -> tuple[tuple, Any]:
        fitting = np.minimum(np.maximum(starts.astype(np.int64), 0), last)
        places = list(offsets)
        for j, axis in enumerate(started):
            places[axis] = places[axis] + fitting[..., j].reshape(spread)
        return tuple(places), (fitting != starts).any(axis=-1).reshape(spread)

    return locate


def _gather(
    ins: list[Type],
    out: Type,
    dimension_numbers: Any,
    slice_sizes: Sequence[int],
    mode: Any,
    fill_value: Any = None,
) -> Operation:
    locate = _locator(ins[0], ins[1], len(out.shape), slice_sizes, dimension_numbers)
    fill = np.array(fill_value, out.dtype) if mode.name == "FILL_OR_DROP" else None

    def gather(x: Any, starts: Any) -> Any:
        places, outside = locate(starts)
        return x[places] if fill is None else np.where(outside, fill, x[places])

    return gather


def _scatter(
    ins: list[Type], out: Type, dimension_numbers: Any, mode: Any, combine: str | None = None
) -> Operation:
    operand, indices, updates = ins
    window_axes, inserted, _, operand_batch, _ = dimension_numbers
    widths = (updates.shape[axis] for axis in window_axes)
    thin = (*inserted, *operand_batch)
    sizes = [1 if axis in thin else next(widths) for axis in range(len(operand.shape))]
    locate = _locator(operand, indices, len(updates.shape), sizes, dimension_numbers)

    strides = [math.prod(operand.shape[axis + 1 :]) for axis in range(len(sizes))]

    def scatter(x: Any, starts: Any, new: Any) -> Any:
        # NumPy is many times faster with one index than with several.
        x, (places, outside) = x.flatten(), locate(starts)
        flat = np.broadcast_to(sum(map(np.multiply, places, strides)), new.shape)
        if mode.name != "CLIP" and outside.any():
            inside = np.broadcast_to(~outside, new.shape)
            flat, new = flat[inside], new[inside]
        if combine is None:
            x[flat] = new
        else:
            UFUNCS[combine].at(x, flat.ravel(), new.ravel())
        return x.reshape(out.shape)

    return scatter


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    **dict.fromkeys(("scatter", "scatter-add", "scatter-max", "scatter-mul"), _scatter),
}
