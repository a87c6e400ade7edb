"""Replacing equations throughout a trace."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.extend.core import primitives

from jaxreg._runtime.platform import platform
from jaxreg._runtime.tpu import lookups, products

T = TypeVar("T")

_RULES: dict[core.Primitive, Callable[..., Any]] = {
    primitives.dot_general_p: products.product,
    primitives.gather_p: lookups.gather,
    primitives.scatter_p: lookups.scatter,
    primitives.scatter_add_p: functools.partial(lookups.scatter, add=True),
}
"""Each takes the types of the operands and the result, and gives a function, or else None."""


def elementwise_on_tpu(fn: Callable[..., T]) -> Callable[..., T]:
    """On a TPU, write out the small products and lookups in the trace of ``fn``.

    ``fn`` returns arrays. Derivative rules are traced later, so they need this too.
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
    if eqn.primitive not in _RULES:
        return eqn.replace(params={name: _rewritten(value) for name, value in eqn.params.items()})
    operands = [atom.aval for atom in eqn.invars]
    fn = _RULES[eqn.primitive](*operands, eqn.outvars[0].aval, eqn.params)
    if fn is None:
        return eqn
    with eqn.ctx.manager:
        call = jax.make_jaxpr(jax.jit(fn))(*operands).eqns[-1]
    return call.replace(invars=eqn.invars, outvars=eqn.outvars, source_info=eqn.source_info)
