"""Text and booleans in formulas."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxreg
from jaxreg.formula import MissingRowsWarning, SuspectLevelsWarning, fit

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.normal(size=24), "y": RNG.normal(size=24)})
FRAME = FRAME.assign(b=np.arange(24) % 2 == 0, c=np.arange(24) % 3 == 0)
FRAME.index = RNG.permutation(24)


def names(X, y, **options):
    return list(X.columns)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2020-01-01", "2020-02-01", "2020-03-01"], "dates"),
        (["1/2/20 10:30", "2/2/20 9:00", "3/2/20 9:15"], "dates"),
        (["5 Jan 2020", "March 3, 2021", "Feb-21"], "dates"),
        (["1.5 kg", "2kg", "0,5 KG"], "unit"),
        (["20 °C", "25 °C", "-3 °C"], "unit"),
        (["u", "v", "N/A"], "'N/A' .row .* missing"),
        (["u", "v", "U"], "'u' .*'U' .* case or spaces"),
        (["new york", "new  york", "rome"], "case or spaces"),
    ],
)
def test_suspect_levels_warn_unless_insisted_on(cells, message):
    frame = FRAME.assign(t=cells * 8)
    for data in (frame, pl.from_pandas(frame)):
        with pytest.warns(SuspectLevelsWarning, match=f"'t'.*{message}.*C.t."):
            fit(names, "y ~ x + t", data)
    with warnings.catch_warnings(action="error"):
        assert len(fit(names, "y ~ x + C(t)", frame)) == 3


@pytest.mark.parametrize("cells", [["1st", "2nd", "3rd"], ["Jan", "Feb", "May"], ["+", "-", "o"]])
def test_ordinary_levels_do_not(cells):
    with warnings.catch_warnings(action="error"):
        assert len(fit(names, "y ~ t", FRAME.assign(t=cells * 8))) == 2


@pytest.mark.parametrize("library", [lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"])
@pytest.mark.parametrize("term", ["~b", "b & (x > 0)", "b | ~c", "b ^ c", "x * ~b"])
def test_logical_operators(term, library):
    found, column = fit(jaxreg.ols, f"y ~ I({term})", library(FRAME)), eval(term, dict(FRAME))
    assert found.labels.columns == (f"I({term})",)
    np.testing.assert_array_equal(found.X[:, 0], column)
    np.testing.assert_allclose(found.predict(library(FRAME)), found.fitted)


def test_booleans_still_add_up_and_may_be_missing():
    assert fit(jaxreg.ols, "y ~ I(b + c)", FRAME).X.max() == 2
    gappy = FRAME.assign(b=FRAME.b.astype("boolean").mask(np.arange(24) == 0))
    with pytest.warns(MissingRowsWarning, match=r"b \(1\)"):
        found = fit(jaxreg.ols, "y ~ I(~b)", gappy)
    measures = jaxreg.influence(found)
    assert found.weights[0] == 0 and measures.largest("cook") == np.nanargmax(measures.cook) != 0
    assert measures.largest("dfbetas", 24)[-1] == -1


def test_a_caret_points_to_the_power_operator():
    with pytest.raises(ValueError, match=r"\*\*"):
        fit(jaxreg.ols, "y ~ I(x^2)", FRAME)


def test_a_series_in_the_context_keeps_its_rows():
    found = fit(jaxreg.ols, "y ~ I(x * z)", FRAME, context={"z": FRAME.x})
    np.testing.assert_allclose(found.X[:, 0], FRAME.x**2)


@pytest.mark.parametrize(("odd", "message"), [("North", "only by case"), ("n/a", "missing value")])
def test_stray_labels_of_clusters_and_groups(odd, message):
    frame = FRAME.assign(g=["north", "south", "east", odd] * 6)
    frame["y"] += [3, 0, -3, 1] * 6
    for call in (
        lambda: fit(jaxreg.ols, "y ~ x", frame, cov_type="CR1", clusters="g"),
        lambda: fit(jaxreg.mixed_model, "y ~ x + (1 | g)", frame),
        lambda: jaxreg.checks.bartlett(jaxreg.ols(frame.x, frame.y), frame.g),
    ):
        with pytest.warns(SuspectLevelsWarning, match=message):
            call()
