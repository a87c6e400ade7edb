"""One line per public method: see the files in ``cases``."""

import dataclasses
import importlib
import operator
import pathlib
from collections.abc import Callable

import jax
import numpy as np


def regression(rng, n=24, k=2):
    """Return X and y with correlated columns and heavy-tailed errors."""
    X = rng.normal(size=(n, k)) + 0.5 * rng.normal(size=(n, 1))
    return X, 1 + X @ np.linspace(2, -1, k) + 0.5 * rng.standard_t(4, size=n)


@dataclasses.dataclass(eq=False)
class Case:
    """A method under contract.

    Attributes:
        name: the public name, then any variant after a hyphen.
        fn: ``fn(X, y, w, t)``; ``t`` is near 1 and multiplies the tuning value, if any.
        fields: result attributes (dotted paths allowed) that do not have one entry per row.
            With neither ``fields`` nor ``rows``, the whole result is compared.
        rows: result attributes whose first axis is the rows.
        data: makes ``(X, y)`` from a NumPy generator; any two arrays with n rows.
        weights: "any", "binary", or "none" for a method that has no rows to delete.
        ordered: the result rightly depends on row order (serial tests, random subsets).
        retraces: the method takes the user's function, which it must trace at every call.
        smooth: the fields to differentiate, if not every float field.
        float32: tolerance against float64, relative to a field's largest entry.
        rtol: the same between two float64 runs.
    """

    name: str
    fn: Callable
    fields: str = ""
    rows: str = ""
    data: Callable = regression
    weights: str = "any"
    ordered: bool = False
    retraces: bool = False
    smooth: str | None = None
    float32: float = 2e-4
    rtol: float = 1e-8

    def __call__(self, X, y, w, t):
        result = self.fn(X, y, w, t)
        names = f"{self.fields} {self.rows}".split()
        out = {name: operator.attrgetter(name)(result) for name in names} or {"all": result}
        return out | ({"status": result.status} if hasattr(result, "status") else {})

    def inputs(self, seed):
        rng = np.random.default_rng(seed)
        X, y = self.data(rng)
        w = rng.uniform(0.5, 2, len(y)) if self.weights == "any" else np.ones(len(y))
        return X, y, w, np.float64(1 + seed / 20)

    def differentiable(self, out):
        chosen = out if self.smooth is None else [out[name] for name in self.smooth.split()]
        return [leaf for leaf in jax.tree.leaves(chosen) if leaf.dtype.kind == "f"]


def families():
    """Return the cases of each file in ``cases``."""
    paths = sorted((pathlib.Path(__file__).parent / "cases").glob("*.py"))
    return {p.stem: importlib.import_module(f"tests.contract.cases.{p.stem}").CASES for p in paths}


def all_cases():
    return [case for cases in families().values() for case in cases]
