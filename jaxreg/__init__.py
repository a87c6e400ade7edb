"""Regression methods as pure JAX functions.

Each method takes one data set and works under ``jit``, ``vmap`` and ``grad``; ``batch``,
``simulate`` and ``loo`` run it on many.
"""
# ruff: noqa: F401, F403

import functools
import importlib
import pathlib
from typing import TYPE_CHECKING, Any

from jaxreg._core import Fit, FitWarning, FTest, PrecisionWarning, Status
from jaxreg._core.result import present_with

if TYPE_CHECKING:
    from jaxreg import checks, datasets, extend, linalg, losses, solvers
    from jaxreg.diagnostics import *
    from jaxreg.linear import *
    from jaxreg.montecarlo import *
    from jaxreg.penalized import *
    from jaxreg.robust import *
    from jaxreg.smoothing import *
    from jaxreg.systems import *

__version__ = "0.3.0"
_MODULES = "checks", "datasets", "extend", "linalg", "losses", "solvers"
_OPTIONAL = "formula", "plot", "report"
_FAMILIES = "montecarlo", "linear", "penalized", "robust", "smoothing", "systems", "diagnostics"
"""The packages whose public names are jaxreg's own."""


def _load(name: str) -> Any:
    return importlib.import_module(f"jaxreg.{name}")


present_with(functools.partial(_load, "report"))


def __getattr__(name: str) -> Any:
    # Each package loads on first use.
    if name in _MODULES + _OPTIONAL + _FAMILIES:
        return _load(name)
    if name == "__all__":
        names = [one for family in _FAMILIES for one in _load(family).__all__]
        return sorted(
            [*names, *_MODULES, "FTest", "Fit", "FitWarning", "PrecisionWarning", "Status"]
        )
    for family in () if name.startswith("_") else _FAMILIES:
        # A look at the source spares loading the families that do not have the name.
        source = pathlib.Path(__file__).with_name(family) / "__init__.py"
        if source.exists() and f'"{name}"' not in source.read_text():
            continue
        if name in _load(family).__all__:
            globals()[name] = getattr(_load(family), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxreg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__getattr__("__all__")})
