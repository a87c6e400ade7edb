import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxreg

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.lognormal(size=(60, 4)), columns=["y", "a", "a b", "c"])
DATA["g"] = RNG.choice(["low", "mid-range", "top"], 60)
FIT = jaxreg.formula.fit(jaxreg.ols, "y ~ a + `a b` + log(c) + I(c - 1) + g + a:c", DATA)
NAMES = FIT.coef_names()


def row(**factors):
    return np.array([factors.get(f"b{j}", 0.0) for j in range(len(NAMES))])


@pytest.mark.parametrize(
    "text, R, r",
    [
        ("a = log(c)", row(b1=1, b3=-1), 0),
        ("2 * a - `a b` / 4 = 1e-1", row(b1=2, b2=-0.25), 0.1),
        (f"-(a + {NAMES[2]}) + 3 == {NAMES[4]}", row(b1=-1, b2=-1, b4=-1), -3),
        (f"{NAMES[5]} = {NAMES[6]}", row(b5=1, b6=-1), 0),
        ("a:c=a", row(b7=1, b1=-1), 0),
        ("g = 0, a", np.stack([row(b5=1), row(b6=1), row(b1=1)]), 0),
        ("I(c-1)", row(b4=1), 0),
        ("c:a = a = 0", np.stack([row(b7=1), row(b1=1)]), 0),
        ("a = 1, intercept = 2", np.stack([row(b1=1), row(b0=1)]), [1, 2]),
    ],
)
def test_wald_reads_equations(text, R, r):
    assert_allclose(FIT.wald(text).statistic, FIT.wald(R, r).statistic, rtol=1e-10)


@pytest.mark.parametrize(
    "text, message",
    [
        ("a * log(c) = 1", "not linear"),
        ("a / 0", "not linear"),
        ("a = d", "no term or coefficient 'd'"),
        ("g = 1", "several coefficients"),
        ("a = ", "Cannot read"),
    ],
)
def test_unreadable_text_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        FIT.wald(text)


@pytest.mark.parametrize("cov_type", ["classical", "HC3"])
def test_contrasts_equal_statsmodels(cov_type):
    theirs = sm.OLS(DATA.y.values, sm.add_constant(np.asarray(FIT.X))).fit(
        cov_type=cov_type.replace("classical", "nonrobust"), use_t=True
    )
    R = np.stack([row(b1=1, b3=-1), row(b5=0.5, b6=0.5)])
    want, fit = theirs.t_test((R, [0.3, 0])), FIT.with_covariance(cov_type)
    found = jaxreg.contrast(fit, R, [0.3, 0], level=0.9)
    assert_allclose(
        [found.estimate, found.stderr, found.pvalue], [want.effect, want.sd, want.pvalue]
    )
    assert_allclose(np.column_stack([found.low, found.high]), want.conf_int(0.1))
    one = jaxreg.contrast(fit, "a - log(c) = 0.3")
    assert one.pvalue.shape == () and np.isclose(one.pvalue, want.pvalue[0])
    assert "a - log(c) = 0.3" in one.summary()
    assert_allclose(jaxreg.contrast(fit, "a + 1").estimate, fit.coef[1] + 1)


def test_a_contrast_under_cr2_has_satterthwaites_df():
    fit = FIT.with_covariance("CR2", clusters=np.arange(60) % 12)
    found = jaxreg.contrast(fit, "g")
    assert_allclose([found.df, found.pvalue], [fit.df_coef[5:7], fit.pvalues[5:7]], rtol=1e-8)


def test_a_system_has_contrasts_across_equations():
    fit = jaxreg.sur(*jaxreg.datasets.grunfeld(["IBM", "Chrysler"]))
    found = jaxreg.delta_method(fit, lambda coef: coef[0][1] - coef[1][1])
    assert_allclose(found.statistic**2, fit.wald([0, 1, 0, 0, -1, 0]).statistic, rtol=1e-8)


def test_what_has_no_standard_error_is_flagged():
    with pytest.warns(jaxreg.FitWarning, match="derivative is 0"):
        assert np.isnan(jaxreg.delta_method(FIT, lambda b: 0 * b[1]).stderr)
    with pytest.warns(jaxreg.FitWarning, match="aliased"):
        twice = jaxreg.ols(DATA[["a", "c"]].assign(d=DATA.a), DATA.y)
    assert np.isnan(jaxreg.contrast(twice, ["d - c", "c"]).estimate).tolist() == [True, False]
    with pytest.raises(TypeError, match="has a covariance"):
        jaxreg.contrast(jaxreg.ridge(DATA[["a"]], DATA.y, 1.0), "a")


def test_a_name_that_reads_as_a_sum_is_not_guessed_at():
    fit = jaxreg.ols(DATA[["a", "c", "a b"]].set_axis(["a", "c", "a-c"], axis=1), DATA.y)
    found = jaxreg.contrast(fit, ["a - c", "a-c", "2 * `a-c`"]).estimate
    assert_allclose(found, [fit.coef[1] - fit.coef[2], fit.coef[3], 2 * fit.coef[3]])
    with pytest.raises(ValueError, match="backticks or spaces"):
        fit.wald("2*a-c")


def test_the_delta_method_names_arrays_and_checks_indices():
    found = jaxreg.delta_method(FIT, lambda b: {"sum": b.sum(), "g": b[5:7]})
    assert list(found.to_frame().index) == ["sum", "g[0]", "g[1]"]
    with pytest.raises(ValueError, match="counts from 0"):
        jaxreg.delta_method(FIT, lambda b: b[8])
