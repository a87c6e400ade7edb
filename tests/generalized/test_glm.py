import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxreg
from jaxreg import families
from tests.generalized.data import FRAME, OFFSET, R, X, close


@pytest.mark.parametrize("case", R["fits"], ids=lambda c: f"{c['y']}-{c['family']}-{c['link']}")
def test_fits_equal_those_of_r(case):
    formula = f"{case['y']} ~ a + b + g" + " + offset(log(t))" * case["offset"]
    options = {"link": case["link"], "weights": case["weights"] or None}
    fit = jaxreg.formula.fit(jaxreg.glm, formula, FRAME, case["family"], **options)
    for name in "coef stderr pvalues dispersion deviance null_deviance deviance_residuals".split():
        close(getattr(fit, name), case[name], 2e-7)
    close(fit.aic, np.nan if case["aic"] == "NA" else case["aic"])
    close(fit.pearson_residuals, case["pearson"])
    close(fit.working_residuals, case["working"])
    close(fit.leverages(), case["leverage"], 1e-6)
    close(fit.with_covariance("HC0").stderr, case["hc0"], 1e-6)
    half = stats.t.ppf(0.975, min(float(fit.coef_df()), 1e12)) * np.array(case["predicted_stderr"])
    limits = np.array(case["predicted"])[:, None] + np.outer(half, [-1, 1])
    close(fit.predict(R["new"], scale="link"), case["predicted"])
    close(fit.predict_interval(R["new"], scale="link"), limits, 1e-6)
    close(fit.predict_interval(R["new"]), np.sort(fit.link.inverse(limits), axis=1), 1e-6)
    if case["offset"] or case["link"] == "logit":
        close(jaxreg.anova(fit).deviance, case["drops"])
    assert case["family"] in fit.summary() and fit.iterations < 30


def test_the_shape_and_its_test_equal_those_of_glm_nb():
    options = {"offset": OFFSET, "weights": FRAME["w"]}
    large, small = (
        jaxreg.glm(Z, FRAME["spread"], "negative_binomial", **options) for Z in (X, X[:, 0])
    )
    close(large.family.shape, R["theta"][0])
    close(large.shape_stderr, R["theta"][1], 1e-4)
    test = jaxreg.anova(large, small)
    close([test.statistic * test.df, test.pvalue], R["nb_test"])
    held = jaxreg.glm(X, FRAME["spread"], large.family, **options)
    close(held.coef, large.coef)
    close(held.aic, large.aic - 2)


def test_counts_that_are_not_overdispersed_give_the_poisson_fit():
    y = np.random.default_rng(0).binomial(8, 0.5, 60)
    fit, poisson = jaxreg.glm(X, y, "negative_binomial"), jaxreg.glm(X, y, "poisson")
    assert fit.family.shape == np.inf and "not overdispersed" in fit.summary()
    close(fit.stderr, poisson.stderr)
    close(fit.loglik, poisson.loglik)


@pytest.mark.parametrize(("shape", "mean"), [(0.05, 3), (300, 2000), (3, 1e7), (1, 0.2)])
def test_the_shape_maximises_the_likelihood_at_any_scale(shape, mean):
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    y = rng.poisson(mean * np.exp(0.3 * x) * rng.gamma(shape, 1 / shape, 400))
    fit = jaxreg.glm(x, y, "negative_binomial")

    def loglik(theta):
        return stats.nbinom.logpmf(y, theta, theta / (theta + np.asarray(fit.fitted))).sum()

    best = optimize.minimize_scalar(
        lambda s: -loglik(np.exp(s)), (np.log(shape), np.log(2 * shape))
    )
    close(fit.family.shape, np.exp(best.x), 1e-4)
    close(fit.loglik, -best.fun)


@pytest.mark.slow
def test_analyses_of_deviance_equal_those_of_r_and_car():
    gamma = jaxreg.formula.fit(jaxreg.glm, "size ~ a + b + g", FRAME, "gamma", link="log")
    small = jaxreg.glm(X[:, 0], FRAME["size"], "gamma", link="log")
    np.testing.assert_allclose(jaxreg.anova(gamma).pvalue, R["gamma_f"], 1e-6)
    close(jaxreg.anova(small, gamma).pvalue, R["gamma_nested"], 1e-6)
    crossed = jaxreg.formula.fit(jaxreg.glm, "count ~ a * g + offset(log(t))", FRAME, "poisson")
    for kind in 2, 3:
        np.testing.assert_allclose(jaxreg.anova(crossed, type=kind).pvalue, R[f"type_{kind}"], 1e-6)
    assert "a:g" in jaxreg.anova(crossed).summary()
    with pytest.raises(ValueError, match="not nested"):
        jaxreg.anova(small, jaxreg.glm(X[:, 1:], FRAME["size"], "gamma", link="log"))
    with pytest.raises(ValueError, match="inverse link"):
        jaxreg.anova(small, jaxreg.glm(X, FRAME["size"], "gamma"))
    with pytest.raises(ValueError, match="offsets"):
        jaxreg.anova(jaxreg.glm(X[:, 0], FRAME["count"], "poisson"), crossed)


def test_a_clustered_fit_has_the_sandwich_of_r_and_wald_tests():
    fit = jaxreg.glm(X, FRAME["binary"], "binomial")
    clustered = fit.with_covariance("CR1", clusters=FRAME["cluster"])
    close(clustered.stderr, R["clustered"], 1e-6)
    assert np.all(clustered.coef_df() == 11)
    close(jaxreg.anova(clustered, type=3).pvalue, clustered.pvalues[1:])
    with pytest.raises(TypeError, match="conf_int"):
        clustered.profile_interval()


def test_profile_intervals():
    close(jaxreg.glm(X, FRAME["binary"], "binomial").profile_interval(), R["profile"], 1e-6)
    y, w = FRAME["size"], FRAME["w"]
    close(
        jaxreg.glm(X, y, weights=w).profile_interval(0.9), jaxreg.ols(X, y, weights=w).conf_int(0.9)
    )


@pytest.mark.parametrize(("family", "link"), [("gamma", "identity"), ("poisson", "log")])
def test_the_deviance_at_a_profile_limit_has_risen_by_the_quantile(family, link):
    Z, y = X + [2000, 0, 0, 0], FRAME["size"]
    fit = jaxreg.glm(Z, y, family, link=link)
    rise = fit.dispersion * stats.t.ppf(0.995, min(float(fit.coef_df()), 1e12)) ** 2
    for limit in np.asarray(fit.profile_interval(0.99)[2]):
        held = jaxreg.glm(Z[:, [0, 2, 3]], y, family, link=link, offset=limit * Z[:, 1])
        close(held.deviance - fit.deviance, rise)


@pytest.mark.parametrize("name", R["firth"])
def test_firths_fits_equal_those_of_brglm2(name):
    y, family = (FRAME["none"], "poisson") if name == "none" else (FRAME["split"], "binomial")
    fit = jaxreg.glm(X, y, family, link="probit" if name == "probit" else None, firth=True)
    close(fit.coef, R["firth"][name]["coef"])
    close(fit.stderr, R["firth"][name]["stderr"])
    assert np.max(np.abs(np.sum(fit.scores(), axis=0))) < 1e-8


def test_firths_profile_interval_is_that_of_the_penalised_likelihood():
    x = np.arange(12.0)
    design, y = np.column_stack([np.ones(12), x]), x > 5

    def deviance(coef):
        eta = design @ coef
        weights = np.exp(-np.logaddexp(0, eta) - np.logaddexp(0, -eta))
        logdet = np.linalg.slogdet(design.T @ (weights[:, None] * design))[1]
        return 2 * np.sum(np.logaddexp(0, eta) - y * eta) - logdet

    fit = jaxreg.glm(x, y, "binomial", firth=True)
    for slope in np.asarray(fit.profile_interval()[1]):
        least = optimize.minimize_scalar(lambda a, b=slope: deviance([a - 5.5 * b, b])).fun
        close(least - deviance(np.asarray(fit.coef)), stats.chi2.ppf(0.95, 1), 1e-6)


class Power(families.Family):
    power: float
    default_link, bounds = "log", (0, np.inf)

    def variance(self, mean):
        return mean**self.power

    def deviance(self, y, mean):
        a, b = 1 - self.power, 2 - self.power
        return 2 * (y**b / (a * b) - y * mean**a / a + mean**b / b)


class LogLog(families.Link):
    limits = (0, 1)

    def predictor(self, mean):
        return -jnp.log(-jnp.log(mean))

    def inverse(self, eta):
        return jnp.exp(-jnp.exp(-eta))


def test_a_family_and_a_link_of_the_users():
    import statsmodels.api as sm

    y, design = FRAME["spread"], sm.add_constant(X)
    theirs = sm.GLM(y, design, sm.families.Tweedie(var_power=1.4)).fit(tol=1e-14)
    fit = jaxreg.glm(X, y, Power(1.4))
    close(fit.coef, theirs.params)
    close(fit.stderr, theirs.bse)
    close(fit.deviance, theirs.deviance)
    assert np.isnan(fit.aic) and "Power" in fit.summary()
    with pytest.raises(TypeError, match="draw"):
        fit.draw(jax.random.key(0))
    mirrored = jaxreg.glm(X, 1 - FRAME["binary"], "binomial", link="cloglog")
    close(jaxreg.glm(X, FRAME["binary"], "binomial", link=LogLog()).coef, -mirrored.coef)


def test_labels_and_truth_values_are_a_binary_response():
    y = FRAME["binary"]
    expected, text = jaxreg.glm(X, y, "binomial").coef, np.where(y == 1, "yes", "no")
    backwards = pd.Series(pd.Categorical(text, ["maybe", "yes", "no"]))
    for response, sign in (y == 1, 1), (text, 1), (list(text), 1), (backwards, -1):
        close(jaxreg.glm(X, response, "binomial").coef, sign * expected)
        frame = pd.DataFrame(FRAME | {"said": response})
        fit = jaxreg.formula.fit(jaxreg.glm, "said ~ a + b + g", frame, family="binomial")
        close(fit.coef, sign * expected)
    assert fit.labels.response == "said[no]"
    with pytest.raises(ValueError, match="3 distinct labels"):
        jaxreg.glm(X, FRAME["g"], "binomial")
    with pytest.raises(ValueError, match="two categories"):
        jaxreg.formula.fit(jaxreg.glm, "g ~ a", FRAME, "binomial")
    with pytest.raises(ValueError, match="must be numeric"):
        jaxreg.formula.fit(jaxreg.glm, "said ~ a", frame, "poisson")


@pytest.mark.parametrize(
    ("y", "family", "options", "message"),
    [
        ([1, -2, 3], "poisson", {}, "-2 in row 1.*count"),
        ([0, 1, 2], "binomial", {}, "2 in row 2.*trials as weights"),
        ([1, 0, 2], "gamma", {}, "0 in row 1.*positive"),
        ([1, 0, 2], "poison", {}, "family must be one of"),
        ([1, 0, 2], families.Poisson, {}, "instance"),
        ([1, 0, 2], families.NegativeBinomial(-1), {}, "shape must be"),
        ([1, 0, 2], "poisson", {"link": "logit"}, "below 1"),
        ([1, 0, 2], "poisson", {"offset": [0, -np.inf, 0]}, "offset holds an infinite"),
        ([1, 0, 2], "poisson", {"offset": [0, 1]}, "offset has 2 rows"),
        ([1, 0, 2], "quasipoisson", {"firth": True}, "firth needs"),
    ],
)
def test_bad_input_is_named(y, family, options, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.glm([1, 2, 3], y, family, **options)


def test_offsets_follow_their_rows():
    frame = pd.DataFrame(FRAME | {"exposure": OFFSET})
    plain = jaxreg.glm(X, FRAME["count"], "poisson", offset=OFFSET)
    named = jaxreg.formula.fit(jaxreg.glm, "count ~ a + b + g", frame, "poisson", offset="exposure")
    close(named.predict(frame), plain.fitted)
    close(plain.predict(X, offset=OFFSET), plain.fitted)
    close(named.predict_frame(frame, level=0.9, offset=0)["prediction"], plain.fitted / FRAME["t"])
    with pytest.raises(ValueError, match="has an offset"):
        plain.predict(X)
    frame.loc[3, "t"] = np.nan
    with pytest.warns(jaxreg.formula.MissingRowsWarning):
        two = jaxreg.formula.fit(
            jaxreg.glm, "count ~ a + offset(log(t) - b) + b + g + offset(b)", frame, "poisson"
        )
    close(two.coef, plain.refit(weights=np.arange(60) != 3).coef)
    for formula in "count ~ a:offset(t)", "count ~ a - offset(t)", "count ~ offset(g)":
        with pytest.raises(ValueError, match="An offset"):
            jaxreg.formula.fit(jaxreg.glm, formula, FRAME, "poisson")
    with pytest.raises(ValueError, match="cannot fit an offset"):
        jaxreg.formula.fit(jaxreg.ols, "count ~ a + offset(t)", FRAME)


@pytest.mark.slow
def test_a_resample_draws_each_rows_offset():
    frame, key = FRAME | {"exact": 3 * FRAME["t"]}, jax.random.key(0)
    formula = "exact ~ a + offset(log(t))"
    fits = jaxreg.formula.bootstrap(jaxreg.glm, formula, frame, "poisson", key=key, replicates=4)
    close(fits.coef, np.tile([np.log(3), 0], (4, 1)))


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize(
    ("family", "link"), [("gamma", "inverse"), ("gaussian", "log"), ("quasipoisson", "log")]
)
def test_units_do_not_matter(unit, family, link):
    plain = jaxreg.glm(X, FRAME["size"], family, link=link)
    scaled = jaxreg.glm((X + 100) / unit, unit * FRAME["size"], family, link=link)
    close(scaled.fitted, unit * plain.fitted, 1e-9)
    close(scaled.tvalues[1:], plain.tvalues[1:])


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_gross_value_on_the_right_side_changes_nothing(link):
    y, gross = FRAME["binary"], X.copy()
    row = int(np.argmax(y))
    gross[row, 0] = 99999
    without = jaxreg.glm(X, y, "binomial", link=link, weights=np.arange(60) != row)
    close(jaxreg.glm(gross, y, "binomial", link=link).coef, without.coef, 1e-6)


def test_aliased_columns_an_exact_fit_and_a_bound_are_flagged():
    y = FRAME["count"]
    with pytest.warns(jaxreg.FitWarning, match="aliased.*x4"):
        fit = jaxreg.glm(np.column_stack([X, X[:, 0] - X[:, 1]]), y, "poisson")
    close(fit.stderr, np.append(jaxreg.glm(X, y, "poisson").stderr, np.nan))
    with pytest.warns(jaxreg.FitWarning, match="EXACT_FIT"):
        jaxreg.glm(X, np.exp(X[:, 0]), "gamma", link="log")
    with pytest.warns(jaxreg.FitWarning, match="NOT_CONVERGED.*bound"):
        jaxreg.glm([0, 1, 2, 3, 4], [0, 0, 0, 5, 20], "poisson", link="identity")
    assert jaxreg.glm(np.eye(3)[:, 1:], [1, 4, 2], "poisson").deviance < 1e-20


@pytest.mark.slow
def test_a_tall_design_equals_its_weighted_table():
    y, copies = FRAME["binary"], 4500
    tall = jaxreg.glm(
        np.tile(X, (copies, 1)), np.tile(y, copies), "binomial", offset=np.tile(OFFSET, copies)
    )
    table = jaxreg.glm(X, y, "binomial", offset=OFFSET, weights=np.full(60, copies))
    for name in "coef", "stderr", "deviance":
        close(getattr(tall, name), getattr(table, name), 1e-9)
