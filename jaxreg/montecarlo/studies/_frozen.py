"""Noticing a study that runs on one frozen data set, because its draws are not from its key."""

import contextlib
import functools
import gc
import itertools
import random
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxreg._base.status import warn
from jaxreg.montecarlo.engine._program import Program

_MOST_OBJECTS = 2000
_HOLDERS = (
    functools.partial,
    types.MethodType,
    types.CellType,
    staticmethod,
    classmethod,
    list,
    tuple,
)
_LIBRARIES = {"jax", "jaxlib", "jaxreg", "numpy", "scipy", "pandas", *sys.stdlib_module_names}
"""Their globals and classes hold no generator of the user's, and would crowd out what does."""
_CURE = "Draw with jax.random from the key; make what should stay fixed outside the function."


def warn_if_key_is_unused(program: Program) -> None:
    """The key is made from the replicate's number, and dead code is gone from an outline."""
    index = program.outline.invars[0]
    if not any(x is index for eqn in program.outline.eqns for x in eqn.invars):
        warn(f"The function ignores its key, so all replicates are equal. {_CURE}", UserWarning)


@contextlib.contextmanager
def watch_generators(*roots: Any) -> Iterator[None]:
    """Warn if a global generator of NumPy or Python moves on, or one that ``roots`` refer to."""
    found = [np.random, random, *_generators(roots)]
    before = list(map(_state, found))
    yield
    if before != list(map(_state, found)):
        warn(
            "The function drew from a generator of NumPy or Python while it was traced. That "
            f"happens once, so all replicates share those numbers. {_CURE}",
            UserWarning,
        )


def _state(generator: Any) -> Any:
    # Unlike the state of its bits, this holds the spare one of a pair of normal draws.
    if hasattr(generator, "get_state"):
        return _frozen(generator.get_state(legacy=False))
    if hasattr(generator, "getstate"):
        return generator.getstate()
    return _frozen(generator.bit_generator.state)


def _frozen(state: Any) -> Any:
    if isinstance(state, dict):
        return list(map(_frozen, state.values()))
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _generators(roots: tuple) -> Iterator[Any]:
    """Search the nearest objects that closures, the globals in use and attributes lead to."""
    queue, seen = list(roots), set()
    for value in queue:
        if id(value) in seen or isinstance(value, types.ModuleType | random.SystemRandom):
            continue
        seen.add(id(value))
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            yield value
        elif len(queue) < _MOST_OBJECTS:
            queue += itertools.islice(_referred(value), _MOST_OBJECTS // 10)


def _referred(value: Any) -> Iterable[Any]:
    if isinstance(value, types.FunctionType):
        used = _looked_up(value.__globals__, _names(value.__code__))
        return [value.__closure__, value.__defaults__, value.__kwdefaults__, *used]
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, _HOLDERS):
        return gc.get_referents(value)
    if isinstance(value, type):
        return [] if _is_library(value.__module__) else [*vars(value).values(), *value.__bases__]
    if _is_library(type(value).__module__):
        return [getattr(value, "__dict__", None)]
    # These are its attributes, also those in slots, and its class.
    return gc.get_referents(value)


def _looked_up(scope: dict[str, Any], names: list[str]) -> list:
    """Return what the names mean in a module, and in the modules that they lead to."""
    scopes, found = [scope], []
    for one in scopes:
        if not _is_library(one.get("__name__")):
            found += [one[name] for name in names if name in one]
            inner = {id(x): vars(x) for x in found if isinstance(x, types.ModuleType)}
            scopes += [new for new in inner.values() if not any(new is old for old in scopes)]
    return found


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _names(code: types.CodeType) -> list[str]:
    inner = (one for one in code.co_consts if isinstance(one, types.CodeType))
    return [*code.co_names, *(name for one in inner for name in _names(one))]
