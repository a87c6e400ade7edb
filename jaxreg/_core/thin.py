"""Thin matrix products for a TPU, as sums of elementwise products.

A TPU's matrix unit takes tiles of 128 by 128. A batch of products with two short sides fills
almost none of it, is padded to it in memory, and takes the compiler seconds for each ``@``. The
vector unit does the same in full precision, and lets XLA put the batch on its lanes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxreg._core.platform import platform
from jaxreg._core.types import Array

T = TypeVar("T")

_THIN = 128
"""The most that the two shortest sides of a thin product multiply to."""


def thin_products(fn: Callable[..., T]) -> Callable[..., T]:
    """On a TPU, write out the thin products in the trace of ``fn``, which returns arrays.

    Derivative rules are traced later, so one that has such products needs this too.
    """

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> T:
        if platform() != "tpu":
            return fn(*args, **kwargs)
        closed, shapes = jax.make_jaxpr(lambda: fn(*args, **kwargs), return_shape=True)()
        results = core.jaxpr_as_fun(_rewritten(closed))()
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return wrapped


def _rewritten(value: Any) -> Any:
    """Rewrite a jaxpr, or any that a parameter of a loop, branch or call holds."""
    if isinstance(value, core.Jaxpr):
        return value.replace(eqns=list(map(_equation, value.eqns)))
    if isinstance(value, core.ClosedJaxpr):
        return value.replace(jaxpr=_rewritten(value.jaxpr))
    if type(value) is tuple:
        return tuple(map(_rewritten, value))
    return value


def _equation(eqn: core.JaxprEqn) -> core.JaxprEqn:
    if eqn.primitive.name != "dot_general":
        return eqn.replace(params={name: _rewritten(value) for name, value in eqn.params.items()})
    types: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    a, b, result = types
    summed, shared = eqn.params["dimension_numbers"]
    sides = [_own_axes(x, summed[i] + shared[i]) for i, x in enumerate((a, b))] + [summed[0]]
    sizes = (math.prod(x.shape[i] for i in axes) for x, axes in zip((a, b, a), sides, strict=True))
    least, middle, _ = sorted(sizes)
    # XLA writes out a product with a vector by itself.
    if least < 2 or least * middle > _THIN or not a.dtype == b.dtype == result.dtype:
        return eqn
    with eqn.ctx.manager:
        call = jax.make_jaxpr(lambda a, b: _written_out(a, b, summed, shared))(a, b).eqns[-1]
    return call.replace(invars=eqn.invars, outvars=eqn.outvars, source_info=eqn.source_info)


def _own_axes(x: Any, others: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(i for i in range(x.ndim) if i not in others)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _written_out(a: Array, b: Array, summed: tuple, shared: tuple) -> Array:
    """Do as ``lax.dot_general``, on the axes (shared, a's own, b's own, summed)."""
    own = [_own_axes(x, summed[i] + shared[i]) for i, x in enumerate((a, b))]
    a, b = (x.transpose(shared[i] + own[i] + summed[i]) for i, x in enumerate((a, b)))
    first = len(shared[0])
    second = first + len(own[0])
    third = second + len(own[1])
    terms = lax.expand_dims(a, range(second, third)) * lax.expand_dims(b, range(first, second))
    return jnp.sum(terms, axis=range(third, terms.ndim), dtype=terms.dtype)
