"""Terms that depend on other rows, columns with misleading names, and random terms."""

import functools
import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_lsq_spline

import jaxreg
from jaxreg.formula import fit

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxreg.formula.MissingRowsWarning"),
]
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.uniform(1, 3, (24, 4)), columns=[*"xzwy"]).assign(g=np.arange(24) % 3)
GAPPY = FRAME.assign(y=FRAME.y.mask(FRAME.x == FRAME.x.max()))
close = functools.partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-12)


def column(term, frame=GAPPY, **options):
    """Return a term's values in the fitted rows."""
    found = fit(jaxreg.ols, f"y ~ {term}", frame, **options)
    return pd.Series(found.X[:, 0])[np.asarray(found.weights) > 0]


def test_a_split_predicts_from_the_fitted_mean():
    found = pickle.loads(pickle.dumps(fit(jaxreg.ols, "y ~ I(x > x.mean())", FRAME)))
    close(found.predict({"x": [2.8, 2.9]}), FRAME.y[FRAME.x > FRAME.x.mean()].mean())


@pytest.mark.parametrize("levels", [[4, 6, 8], [0.5, 1.5, 2.0], [2**60, 2**60 + 1, 2**60 + 2]])
def test_a_category_of_numbers_predicts_from_plain_ones(levels):
    found = fit(jaxreg.ols, "y ~ g", FRAME.assign(g=pd.Categorical.from_codes(FRAME.g, levels)))
    close(found.predict({"g": levels}), FRAME.groupby("g").y.mean())
    with pytest.raises(ValueError, match="category 5 in row 1"):
        found.predict({"g": [levels[0], 5]})


@pytest.mark.parametrize(("fitted", "new"), [("f4", "f8"), ("f8", "f4")])
@pytest.mark.parametrize(("term", "kind"), [("C(g)", None), ("g", "category")])
def test_a_decimal_level_is_the_same_in_either_precision(fitted, new, term, kind):
    levels = np.array([0.05, 0.3, 1.5])
    doses = pd.Series(levels.astype(fitted)[FRAME.g]).astype(kind or fitted)
    found = fit(jaxreg.ols, f"y ~ {term}", FRAME.assign(g=doses.array))
    for column in levels.astype(new), pd.Categorical(levels.astype(new)):
        close(found.predict({"g": column}), FRAME.groupby("g").y.mean())
    with pytest.raises(ValueError, match=r"category 1\.50000001 in row 0"):
        found.predict({"g": [1.50000001]})


def test_new_columns_take_the_fitted_types():
    grades = pd.Categorical.from_codes(FRAME.g, ["low", "mid", "high"], ordered=True)
    found = fit(jaxreg.ols, "y ~ I(g > 'mid')", FRAME.assign(g=grades))
    close(found.predict({"g": ["high"]}), FRAME.y[FRAME.g == 2].mean())
    with pytest.raises(ValueError, match="category 'top'"):
        found.predict({"g": ["top"]})
    found = fit(jaxreg.ols, "y ~ g", FRAME)
    close(found.predict(FRAME.astype({"g": "category"})), found.fitted)
    with pytest.raises(ValueError, match="'g' must hold text"):
        fit(jaxreg.ols, "y ~ I(g == '1')", FRAME.astype({"g": str})).predict({"g": [1]})


def test_a_spline_continues_beyond_the_fitted_rows():
    found, rows = fit(jaxreg.ols, "y ~ bs(x, df=4)", GAPPY), GAPPY.dropna().sort_values("x")
    right = make_lsq_spline(rows.x, rows.y, np.pad(rows.x.quantile([0, 0.5, 1]), 3, "edge"))
    close(found.fitted, right(GAPPY.x))
    with pytest.warns(UserWarning, match="beyond the fitted range"):
        close(found.predict({"x": [0.5, 4]}), right([0.5, 4]))


@pytest.mark.parametrize("term", ["center(log(x))", "poly(log(x), 2)", "bs(log(x), df=3)"])
@pytest.mark.parametrize("cell", [0, -1])
def test_a_row_outside_the_domain_is_named_and_weight_zero_cures_it(term, cell):
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.index == 7, cell))
    with pytest.raises(ValueError, match="in row 7;"):
        column(term, frame)
    close(column(term, frame, weights=FRAME.index != 7), column(term, FRAME.drop(7)))


def test_a_comparison_does_not_hide_a_gap():
    assert column("I(lag(x) > 2)", FRAME).index[0] == 1
    with pytest.raises(ValueError, match="is nan in row"):
        column("I(log(x - 2) > -1)")
    close(
        column("np.where(x > 2, log(x - 2), 0)", FRAME), np.log((FRAME.x - 2).where(FRAME.x > 2, 1))
    )


@pytest.mark.parametrize("term", ["center(lag(x))", "I(x.shift() - np.mean(x.shift().values))"])
def test_a_lag_reads_all_rows_and_is_centred_on_the_fitted_ones(term):
    lagged = GAPPY.x.shift()[GAPPY.y.notna()].dropna()
    close(column(term), lagged - lagged.mean())


def test_rows_that_a_lag_costs_have_no_say_in_other_terms():
    close(column("center(z) + lag(x, 2)", FRAME), FRAME.z[2:] - FRAME.z[2:].mean())
    close(column("lag(x.rank())", FRAME), FRAME.x.rank()[:-1])


@pytest.mark.parametrize(
    "term",
    [
        "I((-x).rank())",
        "above(x)",
        "clipped(x)",
        "I(x.groupby(g).transform('max'))",
        "pd.qcut(x, 2)",
    ],
)
def test_what_cannot_be_learnt_pools_the_fitted_rows_and_refuses_new_ones(term):
    context = {"above": lambda x: x > x.mean(), "clipped": lambda x: x.clip(0, x.quantile(0.9))}
    context["pd"] = pd
    close(column(term, context=context), column(term, GAPPY.dropna(), context=context))
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit(jaxreg.ols, f"y ~ {term}", FRAME, context=context).predict(FRAME)


def test_a_vector_of_the_context_may_feed_a_statistic_but_no_new_row():
    found = fit(jaxreg.ols, "y ~ I(x > v.mean())", FRAME, context={"v": FRAME.z})
    close(found.predict({"x": [3]}), FRAME.y[FRAME.x > FRAME.z.mean()].mean())
    with pytest.raises(ValueError, match="depends on the other rows"):
        fit(jaxreg.ols, "y ~ I(x * v)", FRAME, context={"v": FRAME.z}).predict(FRAME)


def test_code_that_cannot_bear_a_gap_still_predicts_nan_for_one():
    found = fit(jaxreg.ols, "y ~ C(g.astype(int))", FRAME)
    close(found.predict({"g": [None, 1]}), [np.nan, FRAME.y[FRAME.g == 1].mean()])
    close(found.predict({"g": [None]}), [np.nan])


def test_an_equation_learns_from_its_observed_rows():
    observed = np.c_[FRAME.index > 4, FRAME.index >= 0]
    Xs = fit(lambda Xs, Y, **_: Xs, ["y ~ center(x)", "z ~ x"], FRAME, observed=observed)
    close(Xs[0].iloc[:, 0], FRAME.x - FRAME.x[5:].mean())


def test_functions_mean_what_they_say():
    close(column("exp10(x)", FRAME), 10**FRAME.x)
    close(column("np.where(x > 2, 'high', 'low')", FRAME), FRAME.x <= 2)
    close(column("Q('a b')", FRAME.rename(columns={"x": "a b"})), FRAME.x)


@pytest.mark.parametrize("name", ["I", "log", "np", "scale"])
def test_a_dot_goes_by_columns_not_functions(name):
    frame = FRAME[["x", "y"]].assign(**{name: FRAME.z})
    assert fit(jaxreg.ols, "I(log(np.abs(y))) ~ .", frame).labels.columns == ("x", name)
    assert fit(jaxreg.ols, f"log({name}) ~ .", frame).labels.columns == ("x", "y")


@pytest.mark.parametrize("name", ["x:z", "z:x", "C(x)", "intercept", "x "])
def test_no_name_changes_a_test(name):
    right = fit(jaxreg.ols, "y ~ x + z + w + x:z", FRAME)
    found = fit(jaxreg.ols, f"y ~ x + z + `{name}` + x:z", FRAME.rename(columns={"w": name}))
    close(jaxreg.anova(found, type=2).sum_squares, jaxreg.anova(right, type=2).sum_squares)
    close(found.wald(f"`{name}`").pvalue, right.pvalues[3])
    close(found.wald("x : z").pvalue, right.pvalues[4])


def test_columns_of_a_plain_frame_contain_no_others():
    found = jaxreg.ols(FRAME[["x", "z", "w", "g"]].rename(columns={"w": "x:z"}), FRAME.y)
    close(jaxreg.anova(found, type=2).statistic, found.tvalues[1:] ** 2)


@pytest.mark.filterwarnings("ignore::jaxreg.FitWarning")
def test_nested_fits_go_by_rank():
    small = fit(jaxreg.ols, "y ~ x + I(2 * x) + I(3 * x) + I(4 * x)", FRAME)
    large = fit(jaxreg.ols, "y ~ x + z", FRAME)
    for test in jaxreg.anova(small, large), jax.jit(jaxreg.anova)(large, small):
        close(test.statistic, large.tvalues[2] ** 2)


@pytest.mark.parametrize("term", ["(0 + f | g)", "(f | g)", "(C(f) - 1 | g)"])
def test_a_random_category_has_correlated_effects(term):
    rng = np.random.default_rng(0)
    y = 2 * rng.normal(size=(8, 1, 1)) + rng.normal(size=(8, 2, 1)) + rng.normal(size=(8, 2, 3)) / 2
    frame = {"y": y.ravel(), "g": np.repeat(range(8), 6), "f": [*"aaabbb"] * 8}
    # The design is balanced, so this is the paired t test.
    right = np.diff(y.mean(axis=2)).std(ddof=1) / 8**0.5
    close(fit(jaxreg.mixed_model, f"y ~ f + {term}", frame).stderr[1], right, rtol=1e-5)


@pytest.mark.parametrize("term", ["(1 | g/w)", "(x || g)", "(0 | g)", "(1 | g) + (x | g)"])
def test_other_random_terms_are_refused(term):
    with pytest.raises(ValueError, match="random"):
        fit(jaxreg.mixed_model, f"y ~ x + {term}", FRAME)


@pytest.mark.parametrize(
    ("estimator", "formula", "args"),
    [
        (jaxreg.ols, "y ~ x", ()),
        (jaxreg.sur, ["y ~ x", "z ~ x"], ()),
        (jaxreg.smooth, "y ~ x", (jaxreg.LocalPolynomial(1.5),)),
    ],
)
def test_prediction_intervals_take_the_new_weights_or_warn(estimator, formula, args):
    found, new = fit(estimator, formula, FRAME, *args, weights="w"), FRAME[:3]
    with warnings.catch_warnings(action="error"):
        right = found.predict_interval(new, weights=new.w)
        close(found.predict_interval(new), right)
        found.predict_interval(new[["x"]], kind="confidence")
        partly = found.predict_interval(new.assign(w=[0, None, new.w[2]]))
    assert np.isnan(partly[:2]).all() and np.allclose(partly[2], right[2])
    with pytest.warns(UserWarning, match="weight 1"):
        close(found.predict_interval(new[["x"]]), found.predict_interval(new, weights=1))
