"""Keeping the ``h`` rows of least size, for many candidates on the last axis at once."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Mask, Matrix, Scalar, Vector
from jaxreg._numerics import loops, order_statistic, tie_margin
from jaxreg._numerics.sums import fold, padded, total
from jaxreg._runtime.platform import materialize, on_cpu

_USUAL_BITS = 13
"""Five bits of mantissa place a cut within 3 %, which is enough to choose rows."""
FINEST_BITS = 15
"""All that a 16-bit key holds, for a search whose objective is the cut itself."""


def rough_cut(
    sizes: Matrix, present: Mask, h: Scalar, bits: int = _USUAL_BITS
) -> tuple[Vector, Matrix]:
    """Return about the ``h``-th smallest of each column, and weights that keep ``h`` rows.

    Only the leading ``bits`` of each size count, 8 of them for the exponent: such short keys
    are compared many at a time. Rows that tie with the cut share what is left of ``h``.
    """
    integer = jnp.int16 if len(sizes) < 2**15 - 8 else jnp.int32
    # Round numbers lie on the edge between two keys, where rounding would decide.
    raised = jnp.abs(sizes) * (1 + tie_margin(jnp.ones((), sizes.dtype)))
    keys = lax.bitcast_convert_type(raised.astype(jnp.float32), jnp.int32) >> (31 - bits)
    keys = jnp.where(present[:, None], keys, 2**bits - 1).astype(jnp.int16)
    keys, wanted = materialize(padded(keys, 2**bits - 1)), h.astype(integer)
    cut, below, through = _leading_bits(bits, keys, wanted)
    share = (wanted - below).astype(sizes.dtype) / (through - below).astype(sizes.dtype)
    value = lax.bitcast_convert_type(cut.astype(jnp.int32) << (31 - bits), jnp.float32)
    keys = keys[: len(sizes)]
    weights = jnp.where(keys < cut[None], 1, jnp.where(keys == cut[None], share[None], 0))
    return value.astype(sizes.dtype), weights


def _leading_bits(bits: int, keys: Array, wanted: Scalar) -> tuple[Array, ...]:
    """Return each column's ``wanted``-th key, and how many keys lie below it and up to it."""
    if not on_cpu():
        cut = order_statistic(keys.astype(jnp.float32), wanted).astype(keys.dtype)
        return cut, *(jnp.sum(side, 0, wanted.dtype) for side in (keys < cut, keys <= cut))

    def decide(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        bit, cut, below, through = state
        count = total(fold(jnp.add, (keys < (cut | bit)[None]).astype(wanted.dtype)))
        short = count < wanted
        cut, below = jnp.where(short, cut | bit, cut), jnp.where(short, count, below)
        return bit >> 1, cut, below, jnp.where(short, through, count)

    zero = jnp.zeros(keys.shape[1], wanted.dtype)
    start = jnp.int16(2 ** (bits - 1)), zero.astype(jnp.int16), zero, zero + len(keys)
    return loops.fori_loop(0, bits, decide, start)[1:]


def exact_cut(sizes: Matrix, present: Mask, h: Array) -> tuple[Vector, Matrix]:
    """Do as ``rough_cut``, with every bit; ``h`` may differ between columns."""

    def one(size: Vector, h: Scalar) -> tuple[Scalar, Vector]:
        cut, *sides = _sides(size, present, h)
        below, tied = (side.astype(size.dtype) for side in sides)
        return cut, below + tied * (h.astype(size.dtype) - jnp.sum(below)) / jnp.sum(tied)

    # With few candidates, the rows fill the vector lanes better than the candidates do.
    cut, weights = jax.vmap(one)(sizes.T, jnp.broadcast_to(h, sizes.shape[1:]))
    return cut, weights.T


def smallest(sizes: Vector, present: Mask, h: Scalar) -> Mask:
    """Mark exactly ``h`` rows of least size; among ties, the first."""
    _, below, tied = _sides(lax.stop_gradient(sizes), present, h)
    return below | (tied & (jnp.cumsum(tied, dtype=jnp.int32) <= h - jnp.sum(below, dtype=h.dtype)))


def _sides(sizes: Vector, present: Mask, h: Scalar) -> tuple[Scalar, Mask, Mask]:
    """Return the ``h``-th smallest size, the rows below it, and those that tie with it."""
    cut = order_statistic(sizes, h, present)
    below = present & (sizes < cut - tie_margin(cut))
    return cut, below, present & ~below & (sizes <= cut + tie_margin(cut))
