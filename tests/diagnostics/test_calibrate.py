import jax
import numpy as np
import pytest

import jaxreg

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
