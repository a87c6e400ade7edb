import warnings

import jax
import numpy as np
import pytest

import jaxreg

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
X, Y = jaxreg.datasets.rent()


def test_rent():
    fit = jaxreg.ols(X, Y)
    result, measures = jaxreg.calibrate(fit, KEY), jaxreg.influence(fit)
    # The Bonferroni bound is nearly exact for the largest studentised residual.
    assert result.cutoffs["rstudent"] == pytest.approx(3.553, abs=0.1)
    assert result.pvalues["rstudent"][34] == pytest.approx(0.016, abs=0.009)
    for name, pvalues in result.pvalues.items():
        np.testing.assert_array_equal(result.flags[name], pvalues <= 0.05, err_msg=name)
    low, high = result.cutoffs["covratio"]
    for name, expected in {
        "covratio": (measures.covratio < low) | (measures.covratio > high),
        "tatlidil": measures.tatlidil < result.cutoffs["tatlidil"],
        "dfbetas": abs(measures.dfbetas).max(1) > result.cutoffs["dfbetas"],
    }.items():
        np.testing.assert_array_equal(result.flags[name], expected)


def test_every_measure_holds_its_level_on_clean_weighted_data():
    design, w = X[:12, :2], np.linspace(0, 3, 12)

    def alarms(key):
        noise, draws = jax.random.split(key)
        y = design[:, 0] + 5 * jax.random.normal(noise, (12,)) / np.sqrt(w)
        result = jaxreg.calibrate(jaxreg.ols(design, y, weights=w), draws, replicates=19, level=0.1)
        return {name: flags.any() for name, flags in result.flags.items()}

    study = jaxreg.simulate(alarms, KEY, 3000, reduce=True)
    for name, rate in study.mean.items():
        # Both tails can fire on one data set, so those measures may fall short of the level.
        two_tails = name in ("covratio", "fvaratio", "cook_weisberg", "pena")
        assert (0.05 if two_tails else 0.08) < rate < 0.12, name


def test_too_few_replicates():
    with pytest.raises(ValueError, match="at least 19"):
        jaxreg.calibrate(jaxreg.ols(X, Y), KEY, replicates=10)


DESIGN = np.random.default_rng(1).uniform(1, 4, size=(40, 2))
NOISE = {
    "normal": lambda key, n: jax.random.normal(key, (n,)),
    "heavy": lambda key, n: 7 * jax.random.t(key, 3, (n,)),
    "unequal": lambda key, n: DESIGN[:, 0] ** 2 * jax.random.normal(key, (n,)),
}
FITS = {
    "ols": lambda y: jaxreg.ols(DESIGN, y),
    "ridge": lambda y: jaxreg.ridge(DESIGN, y, 1.0),
    "huber": lambda y: jaxreg.huber(DESIGN, y),
    "smooth": lambda y: jaxreg.smooth(DESIGN[:, 0], y, jaxreg.SmoothingSpline(1.0)),
}


@pytest.mark.parametrize(
    ("name", "noise"),
    [("ols", "heavy"), ("ols", "unequal"), ("ridge", "heavy"), ("ridge", "normal")]
    + [("huber", "normal"), ("smooth", "normal")],
)
def test_the_level_holds_for_other_fits_and_given_errors(name, noise):
    def alarm(key):
        a, b = jax.random.split(key)
        fit = FITS[name](DESIGN[:, 0] + NOISE[noise](a, 40))
        errors = None if noise == "normal" else NOISE[noise]
        return jaxreg.calibrate(fit, b, replicates=19, errors=errors).flags["cook"].any()

    assert 0.025 < np.mean(jaxreg.simulate(alarm, jax.random.key(0), 500)) < 0.08


def test_residuals_that_contradict_the_assumed_errors_give_a_warning():
    x, key = np.linspace(1, 4, 300), jax.random.key(0)

    def warned(draw, **options):
        count = 0
        for i in range(20):
            fit = jaxreg.ols(x, draw(jax.random.fold_in(key, i), 300))
            with warnings.catch_warnings(record=True, action="always") as seen:
                jaxreg.calibrate(fit, key, replicates=99, **options)
            count += any("unflagged residuals" in str(one.message) for one in seen)
        return count

    def unequal(key, n):
        return x * jax.random.normal(key, (n,))

    assert warned(NOISE["normal"]) <= 2 and warned(unequal, errors=unequal) <= 2
    assert warned(NOISE["heavy"]) >= 17 and warned(unequal) >= 19
