"""Programs keep working: no column of a frame ever goes or changes its name.

After adding one, run ``python -m tests.test_public_frames`` to append its line.
"""

import dataclasses
import inspect
import pathlib

import jax
import numpy as np
import pandas as pd
import pytest

import jaxreg
from tests.contract.case import regression

pytestmark = pytest.mark.slow

PINNED = pathlib.Path(__file__).with_name("public_frames.txt")


def declared():
    """List the fields that each kind of result shows in its frames."""
    for module in (jaxreg, jaxreg.checks):
        for name in module.__all__:
            if inspect.isclass(kind := getattr(module, name)) and dataclasses.is_dataclass(kind):
                for field in dataclasses.fields(kind):
                    shown = field.metadata.get("shown") or field.metadata.get("per_coef")
                    if shown and not field.name.startswith("_"):
                        yield f"{name}: {field.name}"


def frames(X, y):
    """Make the frames in which one field becomes several columns."""
    x, curve = np.asarray(X)[:, 0] + np.sin(np.arange(len(y))), jaxreg.LocalPolynomial(2.5)
    fits = {
        "ols": jaxreg.ols(X, y),
        "huber": jaxreg.huber(X, y),
        "ridge": jaxreg.ridge(X, y, 1.0),
        "smooth": jaxreg.smooth(x, y, jaxreg.PenalizedSpline(1.0, 1, [0.0])),
        "partial_linear": jaxreg.partial_linear(X, x, y, curve),
        "sur": jaxreg.sur([X, X], np.column_stack([y, x])),
    }
    for name, fit in fits.items():
        yield name, fit.to_frame()
        yield f"influence({name})", jaxreg.influence(fit).to_frame()
    yield "additive", jaxreg.additive(X, y, curve).to_frame()
    yield "clusters", jaxreg.influence(fits["ols"], clusters=np.arange(len(y)) % 6).to_frame()
    yield "ols in polars", fits["ols"].to_frame("polars")
    yield "coef_frame", fits["ols"].coef_frame("polars")
    yield "predict_frame(ols)", fits["ols"].predict_frame(X, level=0.9)
    yield "predict_frame(sur)", fits["sur"].predict_frame([X, X], level=0.9)


def current():
    X, y = regression(np.random.default_rng(0))
    lines = list(declared())
    for kind, given in ("arrays", X), ("names", pd.DataFrame(X, columns=["a", "b"])):
        lines += [f"{name} of {kind}: {c}" for name, one in frames(given, y) for c in one.columns]
    return lines


def test_the_columns_are_as_pinned():
    pinned, now = set(PINNED.read_text().splitlines()), set(current())
    assert not pinned - now, "these were promised to users"
    assert not now - pinned, "these are new: pin them"


def test_an_m_estimate_has_its_columns_by_name_and_by_place():
    found = jaxreg.influence(jaxreg.huber(*regression(np.random.default_rng(0))))
    for column in ("dfbetas[1]", "dfbetas[x0]"):
        np.testing.assert_array_equal(found.to_frame()[column], found.dfbetas[:, 1])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    known = PINNED.read_text().splitlines() if PINNED.exists() else []
    PINNED.write_text("".join(f"{line}\n" for line in dict.fromkeys([*known, *current()])))
