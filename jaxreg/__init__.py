"""Regression methods as pure JAX functions."""
# ruff: noqa: F401, F403

from jaxreg import checks, datasets, linalg, losses, solvers
from jaxreg._core import Fit, FitWarning, PrecisionWarning, Status
from jaxreg.diagnostics import *
from jaxreg.linear import *
from jaxreg.montecarlo import *
from jaxreg.penalized import *
from jaxreg.robust.breakdown import *
from jaxreg.robust.m import *
from jaxreg.smoothing import *
from jaxreg.systems import *


def __getattr__(name: str) -> object:
    # These need optional packages, so they load on first use.
    if name in ("formula", "plot", "report"):
        import importlib

        return importlib.import_module(f"jaxreg.{name}")
    raise AttributeError(f"module 'jaxreg' has no attribute {name!r}")
