"""Text, booleans and arithmetic in formulas."""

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
        (["2020Q1", "2020-Q2", "Q3 2020"], "dates"),
        (["1.5 kg", "2kg", "0,5 KG"], "unit"),
        (["20 °C", "25 °C", "-3 °C"], "unit"),
        (["u", "v", "N/A"], "'N/A' .row .* missing"),
        (["u", "v", "U"], "'u' .*'U' .* case or spaces"),
        (["new york", "new  york", "rome"], "case or spaces"),
        (["\ufeffu", "u", "v"], "encoding"),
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


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("(x > 0) + (x > 1)", lambda d: np.digitize(d.x, [0, 1])),
        ("(x > 0) - (x < 0)", lambda d: np.sign(d.x)),
        ("-(x > 0)", lambda d: np.where(d.x > 0, -1, 0)),
        ("(x > 0) * (x < 1) + (b | c)", lambda d: np.sum([d.x.between(0, 1), d.b | d.c], axis=0)),
        ("x.gt(0) + np.isfinite(x)", lambda d: np.where(d.x > 0, 2, 1)),
        ("-abs(x) + 1", lambda d: 1 - d.x.abs()),
    ],
)
def test_comparisons_count_in_arithmetic(term, expected):
    found = fit(jaxreg.ols, f"y ~ I({term})", FRAME)
    assert found.labels.columns == (f"I({term})",)
    np.testing.assert_array_equal(found.X[:, 0], expected(FRAME))
    np.testing.assert_allclose(found.predict(FRAME), found.fitted)


@pytest.mark.parametrize(
    "response",
    ["y - x", "1/y", "y**2", "-y", "y + 1", "100 * y", "(y - x)", "exp(y) - exp(x)", "y > 0"],
)
def test_the_response_is_arithmetic(response):
    found = fit(jaxreg.ols, f"{response} ~ b", FRAME)
    np.testing.assert_allclose(found.y, eval(response, {"exp": np.exp, **FRAME}))


def test_an_arithmetic_response_with_a_dot_and_in_a_system():
    frame = FRAME.rename(columns={"x": "x 0"})
    assert fit(names, "y - `x 0` ~ .", frame) == ["b", "c"]
    system = fit(jaxreg.sur, {"change": "y - x ~ b", "ratio": "1/x ~ c"}, FRAME)
    np.testing.assert_allclose(
        system.fitted + system.residuals, np.c_[FRAME.y - FRAME.x, 1 / FRAME.x]
    )
    with pytest.raises(ValueError, match=r"\*\*"):
        fit(jaxreg.ols, "y^2 ~ x", FRAME)


def test_a_logarithm_takes_a_base():
    found = fit(jaxreg.ols, "y ~ log(exp(x), 2)", FRAME)
    np.testing.assert_allclose(found.X[:, 0], FRAME.x / np.log(2))


def test_removing_a_misspelt_column_warns():
    frame = FRAME.rename(columns={"c": "person"})
    with pytest.warns(UserWarning, match="removes 'persn'.*Did you mean person"):
        fit(names, "y ~ . - persn", frame)
    with warnings.catch_warnings(action="error"):
        assert fit(names, "y ~ . - person - 1", frame) == ["x", "b"]
        assert len(fit(names, "y ~ I(x - k) + I(b - pi)", frame, context={"k": 2})) == 2


def test_text_still_joins():
    frame = FRAME.assign(g=["u", "v"] * 12, h=["p", "q", "r"] * 8)
    assert fit(names, "y ~ C(g.str.upper() + h)", frame)[0] == "C(g.str.upper() + h)[T.Uq]"


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(x^2)", r"\*\*"),
        ("I(x > 0 & x < 1)", "brackets"),
        ("factor(b)", r"C\(g\)"),
        ("ifelse(b, x, 0)", "np.where"),
        ("offset(x)", "from the response"),
    ],
)
def test_habits_from_r_get_advice(term, advice):
    with pytest.raises(ValueError, match=advice):
        fit(jaxreg.ols, f"y ~ {term}", FRAME)


def test_a_series_in_the_context_keeps_its_rows():
    found = fit(jaxreg.ols, "y ~ I(x * z)", FRAME, context={"z": FRAME.x})
    np.testing.assert_allclose(found.X[:, 0], FRAME.x**2)


@pytest.mark.parametrize(
    ("odd", "message"),
    [("North", "only by case"), ("nor\u200bth", "encoding"), ("n/a", "missing value")],
)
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
