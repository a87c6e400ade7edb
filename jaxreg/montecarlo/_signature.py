"""A key that is equal for two traces exactly when they compute the same thing."""

import weakref
from typing import Any

import jax
import numpy as np
from jax.extend import core

_KNOWN: weakref.WeakKeyDictionary[Any, dict[bool, "Signature"]] = weakref.WeakKeyDictionary()


class Signature:
    """A long tuple that is hashed once."""

    def __init__(self, parts: tuple) -> None:
        self.parts, self.hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Signature) and self.parts == other.parts


def signature(jaxpr: core.Jaxpr, derivatives: bool) -> Signature:
    """Describe a jaxpr's operations and literals, but not the constants that it closes over.

    Python functions among the parameters count as equal only to themselves. Custom derivative
    rules are such, and new in each trace, so they are left out unless ``derivatives`` is set.
    """
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: i for i, var in enumerate(inputs)}

    def atoms(used: Any) -> tuple:
        return tuple(
            (atom.aval, _describe(np.asarray(atom.val), derivatives))
            if isinstance(atom, core.Literal)
            else numbers[atom]
            for atom in used
        )

    parts: list[Any] = [tuple(var.aval for var in inputs)]
    for eqn in jaxpr.eqns:
        params = eqn.params
        if not derivatives and eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            params = {"call_jaxpr": params["call_jaxpr"]}
        parts.append((eqn.primitive, eqn.ctx, atoms(eqn.invars), _describe(params, derivatives)))
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    return Signature((*parts, atoms(jaxpr.outvars)))


def _describe(value: Any, derivatives: bool) -> Any:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        # JAX caches the traces of jitted functions, so most of a new trace is already known.
        known = _KNOWN.setdefault(value, {})
        if derivatives not in known:
            inner = signature(getattr(value, "jaxpr", value), derivatives)
            constants = _describe(list(getattr(value, "consts", ())), derivatives)
            known[derivatives] = Signature((inner, constants))
        return known[derivatives]
    if isinstance(value, dict):
        return tuple((name, _describe(part, derivatives)) for name, part in value.items())
    if isinstance(value, tuple | list):
        return tuple(_describe(part, derivatives) for part in value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, jax.Array) or not hashable(value):
        return _Same(value)
    return type(value), value


def hashable(value: Any) -> bool:
    """Tell whether a value can be a key."""
    try:
        hash(value)
    except TypeError:
        return False
    return True


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value
