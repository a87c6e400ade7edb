"""A routine as its callers see it: with JAX's arguments and results, and kept on disk."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxreg._runtime import disk
from jaxreg._runtime.host.draws import KEY, words
from jaxreg._runtime.host.routine import Budget
from jaxreg._runtime.host.rules import flushed
from jaxreg._runtime.host.translate import Unsupported, as_host, translate, type_of

_RESULT_SECONDS = 5e-5
"""What it takes to hand one array to JAX."""


def allowed() -> bool:
    """Tell whether NumPy may run anything; ``JAXREG_NUMPY=off`` sends everything to XLA."""
    return os.environ.get("JAXREG_NUMPY", "on").lower() not in ("0", "off")


class Function:
    """A jaxpr for NumPy, with the structure of its results."""

    def __init__(self, closed: Any, tree: Any = None) -> None:
        jaxpr = getattr(closed, "jaxpr", closed)
        self.routine, self.tree = translate(closed), tree
        self.dtypes = [type_of(var.aval).dtype for var in jaxpr.invars]
        self.keys = [type_of(atom.aval).dtype == KEY for atom in jaxpr.outvars]
        self.weak = [atom.aval.weak_type and not atom.aval.shape for atom in jaxpr.outvars]

    def __call__(self, budget: Budget, args: Sequence[Any], flush: bool = True) -> list:
        """Return the results, keys as integers. ``flush`` says that ``args`` may be subnormal."""
        with np.errstate(all="ignore"):
            args = list(map(as_host, args, self.dtypes))
            args = flushed(args) if flush else args
        with np.errstate(all="ignore", under="raise"):
            results = self.routine(budget, *args)
        return [words(x) if key else x for x, key in zip(results, self.keys, strict=True)]

    def result(self, budget: Budget, args: Sequence[Any]) -> Any:
        """Return the results in their structure, with keys and weak types as JAX has them."""
        budget.spend(_RESULT_SECONDS * len(self.weak))
        return self.tree.unflatten(
            jax.random.wrap_key_data(x, impl="threefry2x32") if key else x.item() if weak else x
            for x, key, weak in zip(self(budget, args), self.keys, self.weak, strict=True)
        )


def stored(name: Any, trace: Callable[[], jax.stages.Traced]) -> Function:
    """Return the function that ``name`` identifies, from disk or else from a trace."""
    if not allowed():
        raise Unsupported
    if (function := disk.load(path := disk.entry("numpy", name))) is None:
        traced = trace()
        disk.store(path, function := Function(traced.jaxpr, jax.tree.structure(traced.out_info)))
    return function
