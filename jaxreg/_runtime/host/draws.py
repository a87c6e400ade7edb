"""JAX's default random keys, as rules like those of ``rules``. They give the very same bits.

Entry i of a draw, or of a split, is the Threefry-2x32 cipher of i under the key (Salmon, Moraes,
Dror and Shaw 2011). It does not depend on the shape, so compiled parts serve every shape.
"""

import math
from typing import Any

import jax
import numpy as np
from jax.extend.random import threefry2x32_p

from jaxreg._runtime.host import xla
from jaxreg._runtime.host.rules import Operation, Rule, Type, require

KEY = np.dtype("V8")
"""A key's two words as one entry, so that the rules that only move entries serve keys too."""
_WORD = np.dtype(np.uint32)
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def words(keys: Any) -> np.ndarray:
    """Return keys as their integers, on a new last axis."""
    return np.ascontiguousarray(np.asarray(keys)[..., None]).view(_WORD)


def _keys(*halves: Any) -> np.ndarray:
    return np.stack(halves, -1).view(KEY)[..., 0]


def _threefry(first: Any, second: Any, left: Any, right: Any) -> tuple[Any, Any]:
    schedule = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    left, right = left + first, right + second
    for i in range(1, 6):
        for turn in _ROTATIONS[1 - i % 2]:
            left = left + right
            right = (right << turn | right >> 32 - turn) ^ left
        left, right = left + schedule[i % 3], right + schedule[(i + 1) % 3] + np.uint32(i)
    return left, right


def _cipher(out: Type) -> Operation:
    """Return the function of keys and of counters below 2**32, which broadcast to ``out``."""
    run: Operation = _threefry
    if math.prod(out.shape) > xla.LENGTH // 2:
        run = xla.primitive([Type(out.shape, _WORD)] * 4, out, threefry2x32_p, {})
    return lambda keys, counters: run(*np.moveaxis(words(keys), -1, 0), np.uint32(0), counters)


def _counted(out: Type, shape: tuple[int, ...]) -> Operation:
    require(math.prod(shape) < 2**32)
    cipher, counters = _cipher(out), np.arange(math.prod(shape), dtype=_WORD).reshape(shape)
    return lambda keys: cipher(keys.reshape(keys.shape + (1,) * len(shape)), counters)


def _bits(
    ins: list[Type], out: Type, bit_width: int, shape: Any, num_streams: int | None = None
) -> Operation:
    require(num_streams in (None, 1))
    counted = _counted(out, shape)

    def bits(keys: Any) -> Any:
        high, low = counted(keys)
        if bit_width == 64:
            return high.astype(out.dtype) << 32 | low
        return (high ^ low).astype(out.dtype)

    # Where JAX has several streams, it returns a list.
    return bits if num_streams is None else lambda keys: [bits(keys)]


def _split(ins: list[Type], out: Type, shape: Any) -> Operation:
    counted = _counted(out, shape)
    return lambda keys: _keys(*counted(keys))


def _fold_in(ins: list[Type], out: Type) -> Operation:
    cipher = _cipher(out)
    return lambda keys, data: _keys(*cipher(keys, data.astype(_WORD)))


def _seed(ins: list[Type], out: Type, impl: Any) -> Operation:
    wide = ins[0].dtype.itemsize == 8
    return lambda x: _keys((x >> 32 if wide else x * 0).astype(_WORD), x.astype(_WORD))


def _gamma(ins: list[Type], out: Type, log_space: bool) -> Operation:
    """Each key's draws are the first of a longer row of them, and a few lengths serve all."""
    count = math.prod(ins[0].shape)
    require(math.prod(out.shape) > 0)
    width = math.prod(out.shape) // count
    length = 2 * 4 ** math.ceil(math.log(width / 2, 4))
    rows = max(2**11 // length, 1)
    types = [Type((rows, 2), _WORD), Type((rows, length), out.dtype)]
    run = xla.compiled(_gamma_rows, types, log_space)

    def gamma(keys: Any, shapes: Any) -> Any:
        keys, shapes = words(keys).reshape(count, 2), shapes.reshape(count, width)
        arrays = keys, xla.filled(shapes.T, length).T
        starts = range(0, count, rows)
        parts = [run(*(xla.filled(x[i : i + rows], rows) for x in arrays)) for i in starts]
        return np.concatenate(parts)[:count, :width].reshape(out.shape)

    return gamma


def _gamma_rows(log_space: bool, keys: Any, shapes: Any) -> Any:
    draw = jax.random.loggamma if log_space else jax.random.gamma
    with jax.threefry_partitionable(True):
        keys = jax.random.wrap_key_data(keys, impl="threefry2x32")
        return jax.vmap(lambda key, row: draw(key, row, dtype=row.dtype))(keys, shapes)


RULES: dict[str, Rule] = {
    "random_bits": _bits,
    "random_fold_in": _fold_in,
    "random_gamma": _gamma,
    "random_seed": _seed,
    "random_split": _split,
    "random_unwrap": lambda ins, out: words,
    "random_wrap": lambda ins, out, impl: lambda x: _keys(x[..., 0], x[..., 1]),
}
