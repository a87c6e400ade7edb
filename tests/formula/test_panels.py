"""Absorbed factors, instruments, panel lags, missing labels, and plain functions."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose as close

import jaxreg
from jaxreg.formula import MissingRowsWarning, fit

pytestmark = pytest.mark.filterwarnings("ignore::jaxreg.formula.MissingRowsWarning")
RNG = np.random.default_rng(0)
PANEL = pd.DataFrame(RNG.normal(size=(30, 4)), columns=[*"yxpz"]).assign(
    firm=np.repeat(["01", "02", "03", "04", "05"], 6), year=np.tile(range(2000, 2006), 5)
)


def passed(formula, frame=PANEL, **options):
    return fit(lambda *data, **options: (data, options), formula, frame, **options)


@pytest.mark.parametrize("frame", [PANEL, pl.DataFrame(PANEL.to_dict("list"))])
def test_every_part_reaches_its_option(frame):
    (X, y), options = passed("y ~ . + [p ~ z + I(z**2)] | firm + C(year) + firm^year", frame)
    assert list(X) == ["x"] and list(options["endogenous"]) == ["p"]
    close(options["instruments"], np.c_[PANEL.z, PANEL.z**2])
    assert [one.name for one in options["absorb"]] == ["firm", "year", "firm:year"]
    assert options["absorb"][2][7] == "02:2001"


def test_instruments_are_coded_beside_the_exogenous_terms():
    (X, _), options = passed("y ~ C(firm) + x + [p ~ C(firm):C(year > 2002) + x]")
    every = np.c_[np.ones(30), X, options["instruments"]]
    assert every.shape[1] == np.linalg.matrix_rank(every) == 11


@pytest.mark.parametrize("term", ["p:x", "I(p ** 2)"])
def test_a_function_of_an_endogenous_term_is_not_silently_exogenous(term):
    with pytest.warns(UserWarning, match="taken as exogenous, though p is endogenous"):
        passed(f"y ~ {term} + [p ~ z]")


@pytest.mark.filterwarnings("error:.*taken as exogenous")
@pytest.mark.parametrize(
    "right", ["x + [p + p:x ~ z + z:x]", "[p ~ lag(p, by=firm)]", "x + [p:x ~ z:x]"]
)
def test_lags_and_instrumented_interactions_are_in_order(right):
    assert passed(f"y ~ {right}")[1]["instruments"].shape[1] == right.count("p:x") + ("p " in right)


def test_a_system_shares_its_exogenous_terms():
    (Xs, _), options = passed(["y ~ x + [p ~ z]", "p ~ year + [y ~ x]"])
    assert [list(X) for X in Xs] == [["x", "p"], ["year", "y"]]
    assert list(options["instruments"]) == ["x", "z", "year"]
    assert list(passed(["y ~ p"], instruments="~ x + z")[1]["instruments"]) == ["x", "z"]


@pytest.mark.parametrize(
    ("estimator", "formula", "message"),
    [
        (jaxreg.ols, "y ~ [p ~ z]", "use jaxreg.iv"),
        (jaxreg.iv, "y ~ x + p | x + z", "instruments in brackets"),
        (jaxreg.lts, "y ~ x | firm", "factors after"),
        (jaxreg.ols, "y ~ x | log(year)", "Cannot absorb 'log"),
        (jaxreg.ols, "y ~ x | firm | p ~ z", "Its parts go"),
        (jaxreg.ols, "y ~ p + [p ~ z]", "p is endogenous"),
        (jaxreg.ols, "y ~ z + [p ~ z]", "no regressor"),
        (jaxreg.ols, "y ~ x + (1 | firm)", "only mixed_model"),
        (jaxreg.sur, ["y ~ [p ~ z]", "p ~ y"], "y is endogenous"),
        (lambda X, y: X, "y ~ s(x)", "Smooth terms are for"),
        (jaxreg.ols, "y ~ lag(x, time=year)", "2000 occurs twice"),
        (jaxreg.ols, "y ~ lag(x, time=z)", "whole numbers"),
        (jaxreg.ols, "y ~ lag(x, by='firm')", "without quotes"),
    ],
)
def test_mistakes_are_named(estimator, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(estimator, formula, PANEL)


@pytest.mark.parametrize("k", [1, 2, -1])
def test_a_lag_follows_time_within_units(k):
    frame = PANEL.drop([3, 14]).sample(frac=1, random_state=0)
    frame.loc[7, "y"] = frame.loc[20, "x"] = np.nan
    earlier = frame.assign(year=frame.year + k, before=frame.x)[["firm", "year", "before"]]
    merged = frame.merge(earlier, how="left")
    found = fit(jaxreg.ols, f"y ~ lag(x, {k}, by=firm, time=year)", frame)
    close(found.X[:, 0], merged.before)
    close(found.weights, merged[["y", "before"]].notna().all(axis=1))
    close(found.predict(frame[::-1]), found.fitted[::-1])


def test_a_lag_keeps_long_identifiers_apart():
    frame = PANEL.assign(firm=2**60 + np.repeat(range(5), 6))
    close(fit(jaxreg.ols, "y ~ lag(x, by=firm)", frame).X[:, 0], PANEL.groupby("firm").x.shift())


@pytest.mark.slow
def test_rows_without_a_label_are_left_out():
    frame = PANEL.assign(firm=PANEL.firm.mask(PANEL.index % 9 == 0))
    right = fit(jaxreg.ols, "y ~ center(x)", frame.dropna(), cov_type="CR1", clusters="firm")
    for clusters in "firm", frame.firm, list(frame.firm):
        with pytest.warns(MissingRowsWarning, match="4 of 30"):
            found = fit(jaxreg.ols, "y ~ center(x)", frame, cov_type="CR1", clusters=clusters)
        close(np.r_[found.coef, found.stderr], np.r_[right.coef, right.stderr])
    close(passed("y ~ x | year:firm", frame)[1]["weights"], frame.firm.notna())
    stacks = [
        jaxreg.formula.loo(jaxreg.ols, "y ~ x", f, clusters="firm") for f in (frame, frame.dropna())
    ]
    close(stacks[0].coef, stacks[1].coef)


def test_a_plain_function_gets_what_the_formula_holds():
    right = jaxreg.ols(PANEL.x, PANEL.y).coef
    for plain in (
        lambda x, response: jaxreg.ols(x, response),
        lambda Xs, Y: jaxreg.ols(Xs, Y),
        lambda Z, x: jaxreg.ols(Z, x),
    ):
        close(fit(plain, "y ~ x", PANEL).coef, right)
    shapes = {"y ~ p + s(x)": [(30, 1), (30,), (30,), ()], "~ x + p": [(30, 2)]}
    shapes |= {"y ~ x + (1 | firm)": [(30, 1), (30,), (1, 30, 5)]}
    for formula, wanted in shapes.items():
        assert list(map(np.shape, passed(formula)[0])) == wanted
    assert fit(lambda x, y, smoother: x.shape, "y ~ x", PANEL) == (30,)
    assert fit(lambda x, bandwidth=1: x.shape, "~ x", PANEL) == (30,)
