"""The regression table, and long summaries."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxreg
from jaxreg.report import compare

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(rng.normal(size=(180, 3)), columns=["x", "z", "e"])
FRAME = FRAME.assign(y=FRAME.x + 0.15 * FRAME.z + FRAME.e, firm=np.arange(180) // 3)
FRAME["year"] = np.arange(180) % 3


def fit(formula, estimator=jaxreg.ols, **options):
    return jaxreg.formula.fit(estimator, formula, FRAME, **options)


def cells(table):
    lines = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    return [[cell.strip().replace("\\", "") for cell in line[1:-1].split(" | ")] for line in lines]


def rows(table):
    return {row[0]: row[1:] for row in cells(table)[2:]}


def terms(table):
    names = list(rows(table))
    return names[: names.index("Rows")]


FITS = {"a": fit("y ~ x"), "b": fit("y ~ z + x + C(year)", cov_type="CR1", clusters="firm")}


def test_terms_are_kept_dropped_ordered_and_renamed():
    years = ["C(year)[T.1]", "C(year)[T.2]"]
    assert terms(compare(FITS, keep=["z", "x"])) == ["z", "x"]
    assert terms(compare(FITS, keep=re.compile("year"))) == years
    assert terms(compare(FITS, drop=["C(year)", "intercept"])) == ["x", "z"]
    assert terms(compare(FITS, order="C(year)", drop="z")) == [*years, "intercept", "x"]
    table = rows(compare(FITS, rename={"x": "Size", "y": "Sales", "Rows": "N"}))
    assert table["Size"] == rows(compare(FITS))["x"] and table["N"] == ["180", "180"]
    assert table["Response"] == ["Sales", "Sales"]


def test_one_new_name_joins_the_rows_of_different_fits():
    table = compare([fit("y ~ x"), fit("y ~ z")], rename={"x": "Size", "z": "Size"})
    assert terms(table) == ["intercept", "Size"] and all(rows(table)["Size"])


def test_each_covariance_and_response_is_named():
    more = {
        "c": fit("x ~ z", jaxreg.huber),
        "d": fit("y ~ x", cov_type="HAC", lags=2),
        "e": fit("y ~ x", jaxreg.quantile_regression),
        "f": fit("y ~ x", jaxreg.ridge, penalty=1.0),
    }
    table = rows(compare(FITS | more))
    assert table["Standard errors"][:5] == ["classical", "CR1", "classical", "HAC(2)", "nid"]
    assert table["Clusters"] == ["", "60", "", "", "", ""]
    assert table["Response"] == list("yyxyyy")


@pytest.mark.slow
def test_clusters_and_absorbed_effects_are_named():
    within = fit("y ~ x | firm + year", cov_type="CR1", clusters="firm")
    fits = [
        within,
        fit("y ~ x | year").with_covariance("CR1", clusters=("firm", "year")),
        within.with_covariance("CR1", clusters=np.arange(180) // 6),
        within.with_covariance("classical"),
    ]
    table = rows(compare(fits, rename={"firm": "Firm"}))
    assert table["Firm effects"] == ["yes", "no", "yes", "yes"]
    assert table["Clustered by"] == ["Firm", "Firm and year", "", ""]
    assert table["Clusters"] == ["60", "60 and 3", "30", ""]


def test_errors_go_beneath_starred_estimates():
    one = FITS["b"]
    table = compare([one], errors="below", stars=True, decimals=3, measures=["r2"])
    body = cells(table)[3:]
    for j, p in enumerate(np.asarray(one.pvalues)):
        stars = "*" * sum(p < limit for limit in (0.1, 0.05, 0.01))
        assert body[2 * j] == [one.coef_names()[j], f"{one.coef[j]:.3f}{stars}"]
        assert body[2 * j + 1] == ["", f"({one.stderr[j]:.3f})"]
    assert "* p < 0.1, ** p < 0.05, *** p < 0.01" in table and "AIC" not in table
    assert rf"{one.coef[2]:.3f}\rlap{{$^{{***}}$}}" in table.to_latex()
    assert len({line.index(".") for line in table.splitlines()[3:7]}) == 1


@pytest.mark.slow
def test_own_rows_notes_and_sensitivity():
    table = compare(
        FITS,
        rows={"Controls": [False, True], "Mean": {"b": 0.123456}},
        notes="Sales in $.",
        sensitivity=["x", {"column": "z", "clusters": "firm", "max_rows": 30}],
    )
    count = jaxreg.sensitivity(FITS["b"], "z", clusters="firm", max_rows=30).count
    assert count > 0 and rows(table)["Clusters to flip the sign of z"] == ["", str(count)]
    assert rows(table)["Rows to flip the sign of x"] == ["none to 18"] * 2
    assert rows(table)["Controls"] == ["no", "yes"] and rows(table)["Mean"] == ["", "0.1235"]
    assert table.to_latex().endswith(r"Sales in \$.")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "C(yaer)"}, r"Did you mean 'C\(year\)'"),
        ({"rename": {"xx": "X"}}, "rename names 'xx'"),
        ({"rename": {"x": "z"}}, "two coefficients of 'b'"),
        ({"rows": {"Controls": ["yes"]}}, "list of 2 values"),
        ({"rows": {"Controls": {"c": 1}}}, "names 'c'"),
        ({"stars": [5, 1]}, "between 0 and 1"),
        ({"measures": ["rsq"]}, "no single value"),
        ({"sensitivity": "w"}, "coefficient's name"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        compare(FITS, **options)


def test_greek_and_signs_become_mathematics():
    text = compare(FITS, rename={"x": "β̂₁ ≤ ΔΩ²"}).to_latex()
    assert r"$\hat{\beta}$${}_{1}$ $\leq$ $\Delta$$\Omega$${}^{2}$" in text and text.isascii()


def test_a_long_summary_loses_its_dummies_and_says_so():
    long = fit("y ~ C(firm) + x + z")
    summary = long.summary()
    assert re.search(r"\n\.\.\. 56 more\nx .*\nz ", summary)
    assert "Shortened to 6 of 62 rows" in summary and "Shortened" in long._repr_html_()
    for whole in (summary.in_full(), summary.to_markdown(), summary.to_latex()):
        assert whole.count("C(firm)") == 59 and "Shortened" not in whole
    wide = jaxreg.ols(rng.normal(size=(180, 70)), FRAME.y).summary()
    assert "... 31 more" in wide and "x69" in wide


@pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
@pytest.mark.slow
def test_doubtful_instruments_are_noted():
    halves = {"cov_type": "CR1", "clusters": np.arange(180) // 90}
    fits = {
        "strong": fit("z ~ [y ~ x]", jaxreg.iv),
        "weak": fit("y ~ [x ~ year]", jaxreg.iv),
        "untested": fit("z ~ [y ~ x + year]", jaxreg.iv, **halves),
    }
    text = " ".join(compare(fits).split())
    assert "weak: The instruments are weak" in text and "strong:" not in text
    assert "untested: First stage: INFEASIBLE" in text
    assert "First stage: INFEASIBLE" in fits["untested"].summary()
