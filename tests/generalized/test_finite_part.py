"""Beside a separated level, whatever the other rows determine equals the fit to those rows."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxreg
from jaxreg import FitWarning, Status, formula

pytestmark = pytest.mark.filterwarnings("ignore:.*SEPARATED")
RNG = np.random.default_rng(3)
FRAME = pd.DataFrame({"x": RNG.normal(size=36), "g": np.repeat(["b", "c", "d"], [16, 16, 4])})
FRAME["y"] = RNG.poisson(np.exp(1 + FRAME["x"] / 3)) * (FRAME["g"] != "d")
FRAME["site"] = np.arange(36) % 6
NEW = {"x": [0.5, -1.0], "g": ["b", "c"]}


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9, equal_nan=False)


def fits(level, method=jaxreg.glm):
    """As the baseline, "a" takes the intercept and all dummies to infinity; "z" only its own."""
    frame = FRAME.replace({"g": {"d": level}})
    return [formula.fit(method, "y ~ g + x", rows, "poisson") for rows in (frame, frame[:32])]


@pytest.mark.parametrize("method", [jaxreg.glm, jaxreg.robust_glm])
@pytest.mark.parametrize("level", ["a", "z"])
def test_limits_and_means_of_the_other_levels(level, method):
    whole, rest = fits(level, method)
    assert whole.status == Status.SEPARATED
    close(whole.predict_interval(NEW), rest.predict_interval(NEW))
    with pytest.warns(FitWarning, match="1 of the 3 estimates.*separated"):
        means = formula.marginal_means(whole, "g")
    assert means.loc[level, ["estimate", "stderr"]].isna().all()
    expected = formula.marginal_means(rest, "g", at={"x": FRAME["x"].mean()})
    close(means.loc[["b", "c"]], expected)
    with pytest.warns(FitWarning, match="separated"):
        assert formula.average_effects(whole, "x")["estimate"].isna().all()
    close(formula.average_effects(whole, "x", scale="link")["stderr"], rest.stderr[-1])


@pytest.mark.parametrize("level", ["a", "z"])
def test_robust_errors(level):
    whole, rest = (fit.with_covariance("HC3") for fit in fits(level))
    assert whole.status == Status.SEPARATED
    close(whole.stderr[-1], rest.stderr[-1])
    close(whole.predict_interval(NEW), rest.predict_interval(NEW))
    whole, rest = (fit.with_covariance("CR1", clusters="site") for fit in (whole, rest))
    close(whole.stderr[-1] ** 2 * 32 / 35, rest.stderr[-1] ** 2 * 29 / 31)


@pytest.mark.slow
@pytest.mark.parametrize("level", ["a", "z"])
def test_influence(level):
    whole, rest = fits(level)
    for options, count in ({}, 32), ({"one_step": True}, 32), ({"clusters": "site"}, 6):
        ours, theirs = (jaxreg.influence(fit, **options) for fit in (whole, rest))
        assert ours.status == Status.SEPARATED
        close(ours.dfbeta[:count, -1], theirs.dfbeta[:, -1])
        close(4 * ours.cook[:count], 3 * theirs.cook)
        close(ours.cook[count:], 0)
        assert (np.isnan(ours.dfbeta) == np.isnan(whole.coef)[None]).all()


@pytest.mark.slow
def test_the_same_under_jit():
    whole, rest = fits("a")
    close(
        jax.jit(lambda fit: fit.with_covariance("HC0").stderr[-1])(whole),
        rest.with_covariance("HC0").stderr[-1],
    )


def test_complete_separation_leaves_no_mean():
    with pytest.warns(FitWarning, match="the response is 0 in every row"):
        fit = formula.fit(jaxreg.glm, "y ~ g + x", FRAME.assign(y=0), "binomial")
    with pytest.warns(FitWarning, match="3 of the 3 estimates"):
        assert formula.marginal_means(fit, "g")["estimate"].isna().all()


def test_shares_need_their_trials():
    dose, dead = np.arange(4), np.array([1, 4, 9, 13])
    assert "one trial" in jaxreg.glm(dose, dead / 20, "binomial").summary()
    assert "one trial" not in jaxreg.glm(dose, dead / 20, "binomial", weights=[20] * 4).summary()
    assert "one trial" not in jaxreg.glm(dose, dead / 20, "quasibinomial").summary()
    with pytest.raises(ValueError, match="successes / trials"):
        jaxreg.glm(dose, np.column_stack([dead, 20 - dead]), "binomial")
