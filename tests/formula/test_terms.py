"""Terms that could be read as another model without a word."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxreg
from jaxreg.formula import MissingRowsWarning, fit

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.normal(size=24), "g": np.arange(24) % 4, "t": np.arange(24) + 1990})
FRAME = FRAME.assign(b=FRAME.x > 0.5, c=FRAME.g == 1, h=np.arange(24) // 8)
FRAME["y"] = FRAME.x + 2 * FRAME.g + 3 * FRAME.h + RNG.normal(size=24)


@pytest.mark.parametrize("term", ["np.arange(len(t))", "I(x.cumsum())", "I(x.diff().fillna(0))"])
def test_a_term_that_counts_from_the_first_row_predicts_with_a_warning(term):
    found = fit(jaxreg.ols, f"y ~ {term}", FRAME)
    with pytest.warns(UserWarning, match="first rows"):
        np.testing.assert_allclose(found.predict(FRAME), found.fitted)


def test_a_lag_does_not():
    with pytest.warns(MissingRowsWarning):
        found = fit(jaxreg.ols, "y ~ lag(x) + center(t)", FRAME)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(found.predict(FRAME[10:])[1:], found.fitted[11:])


@pytest.mark.parametrize("library", [lambda frame: frame, pl.from_pandas], ids=["pandas", "polars"])
def test_identifiers_that_floats_would_merge(library):
    frame = FRAME.assign(g=2**60 + FRAME.g + 4096 * (FRAME.g > 1))
    for estimator, formula in [(jaxreg.ols, "y ~ C(g)"), (jaxreg.mixed_model, "y ~ x + (1 | g)")]:
        found, right = fit(estimator, formula, library(frame)), fit(estimator, formula, FRAME)
        np.testing.assert_allclose(found.coef, right.coef)
        np.testing.assert_allclose(found.predict(library(frame[:3])), right.predict(FRAME[:3]))
    gappy = frame.assign(g=frame.g.astype("Int64").mask(frame.index == 0))
    with pytest.warns(MissingRowsWarning):
        found = fit(jaxreg.ols, "y ~ C(g)", library(gappy))
    np.testing.assert_allclose(found.coef, fit(jaxreg.ols, "y ~ C(g)", FRAME[1:]).coef)


@pytest.mark.parametrize(
    "terms", ["(1 | g) + (1 | h) + x", "(1 | g) + x + (1 | h)", "x+(1|g)+(1|h)", "(1|g)+(1|h)-t+x"]
)
def test_random_terms_stand_anywhere(terms):
    right = jaxreg.mixed_model(FRAME.x, FRAME.y, [np.eye(4)[FRAME.g], np.eye(3)[FRAME.h]])
    np.testing.assert_allclose(fit(jaxreg.mixed_model, f"y ~ {terms}", FRAME).coef, right.coef)


@pytest.mark.parametrize("terms", ["x + (1 | g):t", "x * (1 | g) + t"])
def test_a_random_term_in_a_product_is_refused(terms):
    with pytest.raises(ValueError, match="Cannot read"):
        fit(jaxreg.mixed_model, f"y ~ {terms}", FRAME)


@pytest.mark.parametrize("term", ["I(b | c)", "I(x + (b | c) + t)"])
def test_a_bar_inside_a_term_means_or(term):
    assert fit(jaxreg.mixed_model, f"y ~ {term} + (1 | g)", FRAME).labels.columns == (term,)
