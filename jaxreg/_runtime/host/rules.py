"""JAX's array primitives in NumPy.

A rule takes the types of an operation and its parameters, and returns the function that computes
it. A rule that does not know a parameter raises ``TypeError``, and one that does not cover a case
raises ``NotImplementedError``; XLA then runs that one operation. No function changes its operands.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Operation: TypeAlias = Callable[..., Any]
Rule: TypeAlias = Callable[..., Operation]


class Type(NamedTuple):
    """The shape and dtype of an operand or a result."""

    shape: tuple[int, ...]
    dtype: np.dtype


UFUNCS: dict[str, Any] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "asin": np.arcsin,
    "ceil": np.ceil,
    "cos": np.cos,
    "cosh": np.cosh,
    "eq": np.equal,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "shift_left": np.left_shift,
    "sin": np.sin,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
    "tanh": np.tanh,
    "xor": np.bitwise_xor,
}


def require(covered: bool) -> None:
    """Leave a case that is not covered to XLA."""
    if not covered:
        raise NotImplementedError


def flushed(x: Any) -> Any:
    """Return an array, or a list of them, with subnormal numbers as 0, as XLA has them."""
    if isinstance(x, list):
        return list(map(flushed, x))
    if x.dtype.char not in "fd":
        return x
    small = np.abs(x) < np.finfo(x.dtype).tiny
    return np.where(small, np.copysign(0, x), x) if small.any() else x


def _ordered(x: Any, dtype: Any = None) -> Any:
    """Turn floats into integers in XLA's order, where -0 is below 0; or given a dtype, back."""
    bits = np.asarray(x).view(f"i{x.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits).view(dtype or bits.dtype)


def _signed(rule: Rule) -> Rule:
    """Make a rule for maxima or minima tell the two zeros apart, as XLA does."""

    def exact(ins: list[Type], out: Type, **params: Any) -> Operation:
        extreme = rule(ins, out, **params)

        def run(*arrays: Any) -> Any:
            if np.count_nonzero(found := extreme(*arrays)) == found.size:
                return found
            return np.where(found == 0, _ordered(extreme(*map(_ordered, arrays)), out.dtype), found)

        return run if out.dtype.kind == "f" else extreme

    return exact


def _always(operation: Operation) -> Rule:
    return lambda ins, out: operation


def _divide(ins: list[Type], out: Type) -> Operation:
    if out.dtype.kind not in "iu":
        return np.divide
    # XLA rounds towards 0, and sets every bit of a quotient by 0.
    return lambda a, b: np.where(b == 0, ~out.dtype.type(0), (a - np.fmod(a, b)) // b)


def _remainder(ins: list[Type], out: Type) -> Operation:
    return np.fmod if out.dtype.kind == "f" else lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _shift_right(kind: str, ins: list[Type], out: Type) -> Operation:
    bits = np.dtype(f"{kind}{out.dtype.itemsize}")
    return lambda a, b: np.right_shift(a.view(bits), b.view(bits)).view(out.dtype)


def _leading_zeros(ins: list[Type], out: Type) -> Operation:
    require(out.dtype.itemsize == 4)
    return lambda x: (32 - np.frexp(x.view(np.uint32).astype(np.float64))[1]).astype(out.dtype)


def _power(ins: list[Type], out: Type) -> Operation:
    return lambda a, b: np.power(a, b.astype(out.dtype))


def _integer_power(ins: list[Type], out: Type, y: int) -> Operation:
    if y == 0:
        return np.ones_like
    return lambda x: functools.reduce(np.multiply, [x if y > 0 else 1 / x] * abs(y))


def _polynomial(ins: list[Type], out: Type) -> Operation:
    def horner(x: Any, *coefficients: Any) -> Any:
        start = np.full(out.shape, coefficients[-1], out.dtype)
        return functools.reduce(lambda total, c: total * x + c, coefficients[-2::-1], start)

    return horner


def _special(fn: Callable[[float], float], ins: list[Type], out: Type) -> Operation:
    """Apply a function of ``math`` entry by entry, which spares the import of SciPy."""
    require(math.prod(out.shape) <= 10_000)

    def one(x: float) -> float:
        try:
            return fn(x)
        except (ValueError, OverflowError):  # A pole of the gamma function.
            return math.inf

    return lambda x: flushed(
        np.array(list(map(one, x.ravel().tolist())), out.dtype).reshape(x.shape)
    )


def _round(ins: list[Type], out: Type, rounding_method: Any) -> Operation:
    require(rounding_method.name == "TO_NEAREST_EVEN")
    return np.rint


def _reduce_precision(
    ins: list[Type], out: Type, exponent_bits: int, mantissa_bits: int
) -> Operation:
    require(exponent_bits == np.finfo(out.dtype).nexp)

    def shorten(x: Any) -> Any:
        fraction, exponent = np.frexp(x)
        return np.ldexp(
            np.rint(np.ldexp(fraction, mantissa_bits + 1)), exponent - mantissa_bits - 1
        )

    return shorten


def _convert(ins: list[Type], out: Type, new_dtype: Any) -> Operation:
    require(ins[0].dtype.kind != "c")
    if ins[0].dtype.kind != "f" or out.dtype.kind not in "iu":
        return lambda x: x.astype(out.dtype)
    low, high = np.iinfo(out.dtype).min, np.iinfo(out.dtype).max

    def saturate(x: Any) -> Any:
        whole = np.where(x != x, 0, np.maximum(x, float(low))).astype(out.dtype)
        return np.where(x >= float(high), out.dtype.type(high), whole)

    return saturate


def _bitcast(ins: list[Type], out: Type, new_dtype: Any) -> Operation:
    require(ins[0].dtype.itemsize == out.dtype.itemsize)
    return lambda x: x.view(out.dtype)


def _complex(real: Any, imaginary: Any) -> Any:
    return np.stack(np.broadcast_arrays(real, imaginary), -1).view(f"c{2 * real.itemsize}")[..., 0]


def _select(ins: list[Type], out: Type) -> Operation:
    if ins[0].dtype.kind == "b" and len(ins) == 3:
        return lambda which, no, yes: np.where(which, yes, no)
    require(len(ins) <= 32)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


def _reshape(ins: list[Type], out: Type, new_sizes: Any) -> Operation:
    return lambda x: x.reshape(out.shape)


def _broadcast(ins: list[Type], out: Type, shape: Any, broadcast_dimensions: Any) -> Operation:
    require(list(broadcast_dimensions) == sorted(broadcast_dimensions))
    sizes = dict(zip(broadcast_dimensions, ins[0].shape, strict=True))
    thin = tuple(sizes.get(axis, 1) for axis in range(len(shape)))

    def fill(x: Any) -> Any:
        filled = np.empty(shape, out.dtype)
        filled[...] = x.reshape(thin)
        return filled

    return (lambda x: x.reshape(thin)) if thin == out.shape else fill


def _iota(ins: list[Type], out: Type, dtype: Any, shape: Any, dimension: int) -> Operation:
    line = np.arange(shape[dimension]).astype(out.dtype)
    return lambda: np.broadcast_to(line.reshape(-1, *[1] * (len(shape) - dimension - 1)), shape)


def _slice(
    ins: list[Type], out: Type, start_indices: Any, limit_indices: Any, strides: Any = None
) -> Operation:
    window = tuple(map(slice, start_indices, limit_indices, strides or [1] * len(out.shape)))
    return lambda x: x[window]


def _pad(ins: list[Type], out: Type, padding_config: Any) -> Operation:
    require(all(low >= 0 and high >= 0 for low, high, _ in padding_config))
    inner = tuple(
        slice(low, size - high, between + 1)
        for (low, high, between), size in zip(padding_config, out.shape, strict=True)
    )

    def pad(x: Any, fill: Any) -> Any:
        padded = np.full(out.shape, fill, out.dtype)
        padded[inner] = x
        return padded

    return pad


def _reduce(ufunc: np.ufunc, ins: list[Type], out: Type, axes: Any) -> Operation:
    require(ufunc.identity is not None or 0 not in ins[0].shape)
    return lambda x: ufunc.reduce(x, tuple(axes), x.dtype)


def _reduce_by(ins: list[Type], out: Type, combine: str, dimensions: Any) -> Operation:
    return lambda x, first: [UFUNCS[combine].reduce(x, tuple(dimensions), out.dtype, initial=first)]


def _accumulate(ufunc: np.ufunc, ins: list[Type], out: Type, axis: int, reverse: bool) -> Operation:
    turned = axis if reverse else ()
    # XLA's sums start from 0, which turns a -0 into 0.
    begin = (lambda x: x + 0) if ufunc is np.add else np.asarray
    return lambda x: np.flip(ufunc.accumulate(np.flip(begin(x), turned), axis, x.dtype), turned)


def _extreme(find: Operation, ins: list[Type], out: Type, axes: Any, index_dtype: Any) -> Operation:
    return lambda x: find(x, axes[0]).astype(out.dtype)


def _dot(
    ins: list[Type], out: Type, dimension_numbers: Any, preferred_element_type: Any = None
) -> Operation:
    require(ins[0].dtype == ins[1].dtype == out.dtype)
    (left_sum, right_sum), (left_batch, right_batch) = dimension_numbers

    def as_matrices(shape: tuple[int, ...], batch: Any, summed: Any) -> Operation:
        free = [axis for axis in range(len(shape)) if axis not in (*batch, *summed)]
        order = (*batch, *free, *summed)
        sizes = [math.prod(shape[axis] for axis in axes) for axes in (batch, free, summed)]
        return lambda x: x.transpose(order).reshape(sizes)

    left = as_matrices(ins[0].shape, left_batch, left_sum)
    right = as_matrices(ins[1].shape, right_batch, right_sum)
    return lambda a, b: (left(a) @ right(b).swapaxes(1, 2)).reshape(out.shape)


def _sort(ins: list[Type], out: Type, dimension: int, is_stable: bool, num_keys: int) -> Operation:
    # NumPy too puts NaN last, and takes the two zeros as equal.
    require(ins[0].dtype.kind != "c")

    def sort(*arrays: Any) -> list:
        order = np.lexsort(arrays[:num_keys][::-1], dimension)
        return [np.take_along_axis(x, order, dimension) for x in arrays]

    return sort


def _top(ins: list[Type], out: Type, k: int, axis: int = -1, is_stable: bool = True) -> Operation:
    require(ins[0].dtype.kind == "f")

    def top(x: Any) -> list:
        order = np.argsort(~_ordered(x), axis, kind="stable").take(np.arange(k), axis)
        return [np.take_along_axis(x, order, axis), order.astype(np.int32)]

    return top


RULES: dict[str, Rule] = {
    **{name: _always(ufunc) for name, ufunc in UFUNCS.items()},
    "argmax": functools.partial(_extreme, np.argmax),
    "argmin": functools.partial(_extreme, np.argmin),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "clamp": _signed(_always(lambda low, x, high: np.minimum(np.maximum(x, low), high))),
    "clz": _leading_zeros,
    "complex": _always(_complex),
    "concatenate": lambda ins, out, dimension: lambda *parts: np.concatenate(parts, dimension),
    "convert_element_type": _convert,
    "cummax": _signed(functools.partial(_accumulate, np.maximum)),
    "cumsum": functools.partial(_accumulate, np.add),
    "div": _divide,
    "dot_general": _dot,
    "erf": functools.partial(_special, math.erf),
    "erfc": functools.partial(_special, math.erfc),
    "imag": _always(np.imag),
    "integer_pow": _integer_power,
    "iota": _iota,
    "lgamma": functools.partial(_special, math.lgamma),
    "max": _signed(_always(np.maximum)),
    "min": _signed(_always(np.minimum)),
    "pad": _pad,
    "polynomial": _polynomial,
    "pow": _power,
    "real": _always(np.real),
    "reduce": _reduce_by,
    "reduce_and": functools.partial(_reduce, np.bitwise_and),
    "reduce_max": _signed(functools.partial(_reduce, np.maximum)),
    "reduce_min": _signed(functools.partial(_reduce, np.minimum)),
    "reduce_or": functools.partial(_reduce, np.bitwise_or),
    "reduce_precision": _reduce_precision,
    "reduce_prod": functools.partial(_reduce, np.multiply),
    "reduce_sum": functools.partial(_reduce, np.add),
    "rem": _remainder,
    "reshape": _reshape,
    "rev": lambda ins, out, dimensions: lambda x: np.flip(x, dimensions),
    "round": _round,
    "rsqrt": _always(lambda x: 1 / np.sqrt(x)),
    "select_n": _select,
    "shift_right_arithmetic": functools.partial(_shift_right, "i"),
    "shift_right_logical": functools.partial(_shift_right, "u"),
    "sign": _always(lambda x: np.where(x == 0, x, np.sign(x))),
    "slice": _slice,
    "sort": _sort,
    "split": lambda ins, out, sizes, axis: lambda x: np.split(x, np.cumsum(sizes[:-1]), axis),
    "squeeze": lambda ins, out, dimensions: lambda x: x.reshape(out.shape),
    "stack": lambda ins, out, axis: lambda *parts: np.stack(parts, axis),
    "tile": lambda ins, out, reps: lambda x: np.tile(x, reps),
    "top_k": _top,
    "transpose": lambda ins, out, permutation: lambda x: x.transpose(permutation),
    "unstack": lambda ins, out, axis: lambda x: list(np.moveaxis(x, axis, 0)),
}
