"""Summaries, frames and HTML of least squares; other families are in tests/plot."""

import json
import pathlib
import re

import jax
import numpy as np
import pandas as pd
import pytest

import jaxreg
from jaxreg import FitWarning, checks

R = json.loads((pathlib.Path(__file__).parents[1] / "reference" / "checks.json").read_text())
RENT = jaxreg.datasets.rent()
X = pd.DataFrame(RENT.X, columns=RENT.names, index=[f"flat {i + 1}" for i in range(56)])


def fact(summary, name):
    return float(re.search(rf"(?:^|  ){re.escape(name)} +(\S+)", summary, re.MULTILINE)[1])


def test_summary_holds_the_published_figures():
    summary = jaxreg.ols(X, RENT.y).summary()
    assert repr(summary) == str(summary)
    for name, value in {"intercept": 5.407, "R-squared": 0.861, "F(8, 47)": 36.289}.items():
        assert round(fact(summary, name), 3) == value


def test_information_criteria_agree_with_r():
    summary = jaxreg.ols(X, RENT.y, weights=1 + np.arange(1, 57) % 5 / 2).summary()
    shown = [fact(summary, name) for name in ("Log-likelihood", "AIC", "BIC")]
    np.testing.assert_allclose(shown, R["information"], rtol=1e-4)


def test_summary_explains_flags():
    with pytest.warns(FitWarning):
        fit = jaxreg.ols(X.assign(seaside=2 * X.area), RENT.y)
    assert re.search("RANK_DEFICIENT.*seaside", fit.summary())


def test_influence_frame_and_summary_carry_names():
    measures = jaxreg.influence(jaxreg.ols(X, RENT.y))
    frame = measures.to_frame()
    assert frame.cook.idxmax() == "flat 35"
    np.testing.assert_array_equal(frame["dfbetas[area]"], measures.dfbetas[:, 1])
    polars = measures.to_frame("polars")
    assert polars.columns == ["row", *frame] and polars["row"][34] == "flat 35"
    assert re.search(r"rstudent +-3.553 +3.553 +flat 35\n", measures.summary())


def test_names_are_escaped_and_cannot_break_a_table():
    names = {"area": "<b>size</b>", "floor": "$ and $", "deposit": "two\nlines", "seaside": "海辺"}
    fit = jaxreg.ols(X.rename(columns=names), RENT.y)
    html = fit._repr_html_()
    assert "<b>" not in html and "&lt;b&gt;size" in html and "$ and $" not in html
    lines = fit.summary().split("\n\n")[2].splitlines()
    assert len(lines) == 11
    assert {len(line) + 2 * ("海" in line) for line in lines} == {len(lines[0])}


def test_a_batch_has_no_table():
    batch = jax.tree.map(lambda a: np.stack([a, a]), jaxreg.ols(X, RENT.y))
    assert batch._repr_html_() is None
    for call in (batch.summary, batch.to_frame):
        with pytest.raises(ValueError, match="one data set"):
            call()


def test_summaries_of_checks():
    fit = jaxreg.ols(X, RENT.y)
    assert fact(checks.runs(fit).summary(), "Positive") == np.sum(fit.residuals > 0)
    assert fact(checks.vif(fit).summary(), "area") == pytest.approx(
        float(checks.vif(fit).factors[0]), 1e-4
    )
    table = checks.lack_of_fit(fit, variance=0.02).summary()
    assert round(fact(table, "residual"), 3) == 0.816
    with pytest.raises(TypeError, match="no per-row fields"):
        checks.runs(fit).to_frame()


@pytest.mark.parametrize(
    ("value", "error", "cell"),
    [
        (0.0381, 0.0025, "0.0381 (0.0025)"),
        (0.9996, 0.00002, "1.00 (0.00002)"),
        (-0.00001, 0.0123, "-0.0000100 (0.0123)"),
        (0.0, 0.004, "0.00000 (0.00400)"),
        (3e-17, 0.0, "3.00e-17 (0.00)"),
        (np.nan, np.nan, "NaN (NaN)"),
    ],
)
def test_no_value_of_a_study_is_rounded_away(value, error, cell):
    study = {"method": ["a", "b"], "measure": ["mse"] * 2}
    study |= {"value": [10400.0, value], "mcse": [101.0, error]}
    assert f"| 10400 (101) | {cell} |" in jaxreg.report.table(study, "mse").to_markdown()


def test_a_study_table_keeps_levels_and_names_apart():
    study = {"variance": [1.0, 1.0, 2.0, 2.0], "n": [5, 5, 6, 6], "value": [1.0, 2, 3, 4]}
    study |= {"mcse": [0.1] * 4, "method": ["n", "m"] * 2, "rho": [0.9999998, 0.9999999] * 2}
    head = jaxreg.report.table(study, columns="rho").to_markdown().splitlines()[0]
    assert head == "| variance | n | method | 0.9999998 | 0.9999999 |"
    head = jaxreg.report.table(study).to_markdown().splitlines()[0]
    assert head == "| variance | n | rho | method = n | m |"
