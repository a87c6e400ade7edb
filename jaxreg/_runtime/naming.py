"""The one name by which the caches know a program: a digest of what it computes."""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxreg._base.keys import raw
from jaxreg._runtime.jaxprs import is_kernel

_PLAIN = (type(None), bool, int, float, str, bytes)
_KNOWN: weakref.WeakKeyDictionary[Any, dict[tuple, "Name"]] = weakref.WeakKeyDictionary()


class Name(NamedTuple):
    """A digest that is alike in every process, and the objects that no text can identify.

    A name with ``foreign`` objects, such as a user's function, holds in this process only.
    """

    digest: str
    foreign: tuple


def name_of(value: Any, derivatives: bool = False) -> Name:
    """Name static values, arrays and jaxprs, in any nesting.

    Custom derivative rules are new objects in each trace, so they count only if the program may
    yet be differentiated, as ``derivatives`` says.
    """
    namer = _Namer(derivatives, False)
    return namer.finish(namer.text(value))


def hashable(value: Any) -> bool:
    """Tell whether a value can be a key."""
    try:
        hash(value)
    except TypeError:
        return False
    return True


@dataclasses.dataclass
class _Namer:
    derivatives: bool
    in_kernel: bool
    foreign: list = dataclasses.field(default_factory=list)

    def finish(self, text: str) -> Name:
        return Name(hashlib.sha256(text.encode()).hexdigest(), tuple(self.foreign))

    def text(self, value: Any) -> str:
        if type(value) in _PLAIN or isinstance(value, np.dtype):
            return repr(value)
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return self.text(self.nested(value, self.in_kernel))
        if isinstance(value, Name):
            self.foreign += value.foreign
            return value.digest
        if isinstance(value, tuple | list):
            return f"{self.text(type(value))}({','.join(map(self.text, value))})"
        if isinstance(value, dict):
            return ",".join(f"{self.text(key)}={self.text(part)}" for key, part in value.items())
        if isinstance(value, jax.tree_util.PyTreeDef):
            return self.text((value.node_data(), value.children()))
        if hasattr(value, "__array__") and not isinstance(value, type | jax.core.Tracer):
            array = np.asarray(raw(value))
            return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
        if isinstance(value, core.Primitive) and value in _built_in():
            return value.name
        if (isinstance(value, type | types.FunctionType) and _is_ours(value)) or _is_member(value):
            return f"{value.__module__}.{value.__qualname__}"
        if _is_ours(type(value)) and (fields := self.fields(value)) is not None:
            return f"{type(value).__name__}({fields})"
        self.foreign.append(value if hashable(value) else _Same(value))
        return type(value).__name__

    def fields(self, value: Any) -> str | None:
        """Write out an object of a class of ours or of JAX's, unless its text leaves things out."""
        if type(value).__module__.startswith("jaxreg."):
            return self.text(vars(value)) if dataclasses.is_dataclass(value) else None
        text = repr(value)
        if isinstance(mesh := getattr(value, "mesh", value), jax.sharding.Mesh):
            return text if mesh.empty else None
        if callable(value) or isinstance(value, core.Primitive) or hasattr(value, "call_wrapped"):
            return None
        plain = isinstance(value, enum.Enum) or text in ("key<fry>", "key<rbg>")
        return text if plain or not any(part in text for part in ("<", "Array(")) else None

    def nested(self, closed: Any, in_kernel: bool) -> Name:
        # JAX caches the traces of jitted functions, so most of a new trace is already known.
        known, key = _KNOWN.setdefault(closed, {}), (self.derivatives, in_kernel)
        if key not in known:
            inner = _Namer(*key)
            constants = inner.text(list(getattr(closed, "consts", ())))
            known[key] = inner.finish(constants + inner.jaxpr(getattr(closed, "jaxpr", closed)))
        return known[key]

    def jaxpr(self, jaxpr: core.Jaxpr) -> str:
        numbers: dict[core.Var, str] = {}

        def bind(variables: Any) -> str:
            for var in variables:
                numbers[var] = str(len(numbers))
            return ",".join(_typed(var.aval) for var in variables)

        def read(atoms: Any) -> str:
            return ",".join(
                _typed(atom.aval) + self.text(np.asarray(atom.val))
                if isinstance(atom, core.Literal)
                else numbers[atom]
                for atom in atoms
            )

        lines = [bind([*jaxpr.constvars, *jaxpr.invars])]
        for eqn in jaxpr.eqns:
            name, params = eqn.primitive.name, eqn.params
            if not self.derivatives and name in ("custom_jvp_call", "custom_vjp_call"):
                params = {"call": params["call_jaxpr"]}
            elif not self.derivatives and self.in_kernel and name == "custom_vmap_call":
                params = {"call": params["call"]}
            elif is_kernel(eqn):
                params = params | {"jaxpr": self.nested(params["jaxpr"], in_kernel=True)}
            call = f"{self.text(eqn.primitive)}[{self.text(params)}{_printed(eqn.ctx)}]"
            lines.append(f"{call}({read(eqn.invars)}){bind(eqn.outvars)}")
        return "\n".join([*lines, read(jaxpr.outvars)])


_printed = functools.lru_cache(64)(repr)


@functools.lru_cache(4096)
def _typed(aval: Any) -> str:
    return repr((aval, getattr(aval, "sharding", None)))


def _is_ours(value: Any) -> bool:
    """Tell whether a class or function is fixed by the versions of jaxreg, JAX and Python."""
    # A wrapper takes on the module of what it wraps, but not its globals.
    space = value.__globals__ if isinstance(value, types.FunctionType) else {"__name__": "jax"}
    modules = value.__module__ or "", space.get("__name__", "")
    known = all(one.partition(".")[0] in ("jaxreg", "jax", "jaxlib", "builtins") for one in modules)
    return known and "<" not in value.__qualname__


def _is_member(value: Any) -> bool:
    """Tell whether a module of jaxreg defines this very object, such as a jitted function."""
    if not isinstance(value, jax.stages.Wrapped) or not str(value.__module__).startswith("jaxreg."):
        return False
    return getattr(sys.modules[value.__module__], getattr(value, "__name__", ""), None) is value


@functools.cache
def _built_in() -> set[core.Primitive]:
    """Return JAX's own primitives, but for the one that calls a user's compiled code."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.")]
    found = (one for module in modules for one in vars(module).values())
    return {one for one in found if isinstance(one, core.Primitive) and one.name != "ffi_call"}


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value
