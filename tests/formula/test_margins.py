"""Marginal means against emmeans, and average effects against brute force."""

import json
import pathlib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxreg
from jaxreg.formula import average_effects, marginal_means

R = json.loads((pathlib.Path(__file__).parents[1] / "reference" / "margins.json").read_text())
FRAME = pd.DataFrame(R["data"])
LINEAR = "y ~ log(x) * a + z + C(b)"


def fit(formula, estimator=jaxreg.ols, *args, frame=FRAME, **options):
    return jaxreg.formula.fit(estimator, formula, frame, *args, **options)


def assert_as_in_r(table, name):
    theirs = [[np.nan if cell == "NA" else cell for cell in row] for row in R[name]]
    assert_allclose(table[["estimate", "stderr", "low", "high"]], theirs, 1e-6)


def brute_force(found, statistic):
    """Return a function of a fit, and its standard error by differences in the coefficients."""

    def at(change):
        moved = found._replace(coef=np.asarray(found.coef) + change)
        return statistic(moved)

    gradient = np.array([at(step) - at(-step) for step in 1e-4 * np.eye(len(found.coef))]) / 2e-4
    return at(0), np.sqrt(gradient @ np.asarray(found.cov) @ gradient)


def mean_at(found, frame=FRAME, **values):
    return np.average(found.predict(frame.assign(**values)), weights=found.weights)


def slope_in_x(found):
    return (mean_at(found, x=FRAME.x + 1e-4) - mean_at(found, x=FRAME.x - 1e-4)) / 2e-4


def test_means_equal_emmeans():
    found = fit(LINEAR, weights="w")
    assert_as_in_r(marginal_means(found, "a"), "equal")
    assert_as_in_r(marginal_means(found, "a", average="proportional"), "proportional")
    table = marginal_means(found, "b", at={"x": [2, 5]})
    assert_as_in_r(table, "at")
    assert table.index.names == ["b", "x"] and table.index[1] == (1, 5)
    assert_as_in_r(marginal_means(found.with_covariance("CR1", clusters="g"), "b"), "clustered")


def test_a_mean_over_an_empty_cell_is_not_made_up():
    with pytest.warns(jaxreg.FitWarning):
        found = fit("y ~ a * C(b) + x", frame=FRAME[(FRAME.a != "r") | (FRAME.b != 2)])
    with pytest.warns(jaxreg.FitWarning, match="cannot determine 1 of the 3"):
        assert_as_in_r(marginal_means(found, "a"), "gap")
    assert_allclose(average_effects(found, "x").stderr, found.stderr[found.coef_names().index("x")])


@pytest.mark.parametrize("estimator", [jaxreg.ols, jaxreg.quantile_regression])
@pytest.mark.slow
def test_effects_equal_brute_force(estimator):
    found = fit(LINEAR, estimator, weights="w")
    table = average_effects(found)[["estimate", "stderr"]]
    assert list(table.index) == ["x", "a: q - p", "a: r - p", "z: 1 - 0", "b: 2 - 1", "b: 3 - 1"]
    assert_allclose(table.loc["x"], brute_force(found, slope_in_x), 1e-6)
    change = brute_force(found, lambda one: mean_at(one, a="r") - mean_at(one, a="p"))
    assert_allclose(table.loc["a: r - p"], change, 1e-6)
    observed = marginal_means(found, "a", average="observed").loc["q", ["estimate", "stderr"]]
    assert_allclose(observed, brute_force(found, lambda one: mean_at(one, a="q")), 1e-6)


def test_means_through_a_link_equal_emmeans():
    logit = fit("yes ~ x + a + z", jaxreg.glm, "binomial")
    assert_as_in_r(marginal_means(logit, "a"), "response")
    assert_as_in_r(marginal_means(logit, "a", scale="link"), "link")
    rate = fit("count ~ x + a + offset(log(t))", jaxreg.glm, "poisson")
    assert_as_in_r(marginal_means(rate, "a", at={"t": 2}), "rate")


@pytest.mark.parametrize(
    ("formula", "family"),
    [("yes ~ log(x) * a", "binomial"), ("count ~ x + a + offset(log(t * x))", "poisson")],
)
def test_effects_through_a_link_equal_brute_force(formula, family):
    found = fit(formula, jaxreg.glm, family).with_covariance("HC0")
    table = average_effects(found)[["estimate", "stderr"]]
    assert list(table.index) == ["x", "a: q - p", "a: r - p"]
    assert_allclose(table.loc["x"], brute_force(found, slope_in_x), 1e-5)
    change = brute_force(found, lambda one: mean_at(one, a="r") - mean_at(one, a="p"))
    assert_allclose(table.loc["a: r - p"], change, 1e-5)


def test_an_offset_may_be_an_array():
    written = fit("count ~ x + a + offset(log(t))", jaxreg.glm, "poisson")
    passed = fit("count ~ x + a", jaxreg.glm, "poisson", offset=np.log(FRAME.t))
    assert_allclose(average_effects(passed), average_effects(written), 1e-7)
    at = {"t": np.exp(np.log(FRAME.t).mean())}
    assert_allclose(marginal_means(passed, "a"), marginal_means(written, "a", at=at), 1e-7)


@pytest.mark.slow
def test_the_interval_of_an_effect_holds_its_level():
    rng, share = np.random.default_rng(0), 1 / (1 + np.exp(1.5 - FRAME.x / 2))
    truth, covered = np.mean(share * (1 - share)) / 2, []
    for _ in range(200):
        frame = FRAME.assign(yes=1.0 * (rng.uniform(size=80) < share))
        found = average_effects(fit("yes ~ x", jaxreg.glm, "binomial", frame=frame)).loc["x"]
        covered.append(found.low < truth < found.high)
    assert 0.89 < np.mean(covered) < 0.99


def test_effects_at_chosen_values():
    found = fit("y ~ x * t")
    table = average_effects(found, "x", at={"t": [1, 3]})
    tests = jaxreg.contrast(found, [[0, 1, 0, 1], [0, 1, 0, 3]])
    assert list(table.index) == [(1, "x"), (3, "x")]
    assert_allclose(table[["estimate", "pvalue"]].T, [tests.estimate, tests.pvalue], 1e-7)


def test_rows_that_were_left_out_have_no_say():
    frame = FRAME.assign(x=FRAME.x.where(FRAME.index > 4), a=FRAME.a.where(FRAME.index > 0, "new"))
    with pytest.warns(jaxreg.formula.MissingRowsWarning):
        found = fit(LINEAR, frame=frame)
    kept = fit(LINEAR, frame=FRAME[5:])
    pd.testing.assert_frame_equal(marginal_means(found, "a:z"), marginal_means(kept, ["a", "z"]))
    pd.testing.assert_frame_equal(average_effects(found), average_effects(kept))


def test_absorbed_effects_are_averaged_as_dummies_are():
    absorbed, dummies = (
        fit("y ~ log(x) + a | g", weights="w"),
        fit("y ~ log(x) + a + C(g)", weights="w"),
    )
    assert_allclose(average_effects(absorbed), average_effects(dummies, ["x", "a"]), 1e-6)
    expected = marginal_means(dummies, "a", average="proportional")
    assert_allclose(marginal_means(absorbed, "a"), expected, 1e-8)


def test_only_what_the_effects_absorb_is_unknown():
    with pytest.warns(jaxreg.FitWarning):
        found = fit("y ~ x + I(g**2) | g")
    with pytest.warns(jaxreg.FitWarning, match="cannot determine 1 of the 2"):
        assert_allclose(average_effects(found).estimate, [found.coef[0], np.nan])


def test_slopes_that_cancel_are_no_jump():
    found = fit("y ~ I(c**2)", frame=FRAME.assign(c=FRAME.x - FRAME.x.mean()))
    assert_allclose(average_effects(found).estimate, 0, atol=1e-9)


def test_a_lag_adds_to_the_effect_of_its_variable():
    with pytest.warns(jaxreg.formula.MissingRowsWarning):
        found = fit("y ~ x + lag(x, by=g)")
    total = jaxreg.contrast(found, [0, 1, 1])
    assert_allclose(
        average_effects(found)[["estimate", "stderr"]], [[total.estimate, total.stderr]]
    )
    with pytest.raises(ValueError, match='average="observed"'):
        marginal_means(found, "x")


def test_a_system_and_a_fit_without_covariance():
    system = fit({"one": "y ~ x", "two": "count ~ t + z"}, jaxreg.sur)
    effects = average_effects(system, equation="two")
    assert_allclose(effects[["estimate", "stderr"]].T, [system.coef[1][1:], system.stderr[1][1:]])
    lasso = fit("y ~ x + t", jaxreg.lasso, 0.01)
    assert_allclose(average_effects(lasso).estimate, lasso.coef[1:], 1e-8)
    assert average_effects(lasso).stderr.isna().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "formula"),
    [
        (jaxreg.smooth, "y ~ s(x)"),
        (jaxreg.partial_linear, "y ~ t + s(x)"),
        (jaxreg.additive, "y ~ s(t) + s(x)"),
    ],
)
def test_curves_have_their_own_bands(estimator, formula):
    found = fit(formula, estimator, jaxreg.LocalPolynomial(0.8), weights="w")
    table = marginal_means(found, "x", at={"x": [2, 4]})
    new = pd.DataFrame({"x": [2, 4], "t": FRAME.t.mean()})
    assert_allclose(table[["low", "high"]], found.predict_interval(new, kind="confidence"), 1e-6)
    assert_allclose(average_effects(found, "x").estimate, slope_in_x(found), 1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: marginal_means(fit(LINEAR), "log(x)"), "variables are .*without any transform"),
        (lambda: marginal_means(fit(LINEAR), "a", at={"a": "s"}), "has not seen"),
        (lambda: marginal_means(fit(LINEAR), "a", at={"x": np.nan}), "no missing"),
        (lambda: marginal_means(fit(LINEAR), "a", level=95), "level must"),
        (lambda: average_effects(fit("y ~ I(b >= 2)")), "jumps at some fitted values of b"),
        (lambda: average_effects(fit("y ~ I(x.rank())")), "depends on the other rows"),
        (lambda: average_effects(jaxreg.ols(FRAME[["x"]], FRAME.y)), "from jaxreg.formula.fit"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
