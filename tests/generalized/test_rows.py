"""What a fit says about its rows: influence, sensitivity, residuals and their figures."""

import jax
import matplotlib
import numpy as np
import pytest
from scipy import stats

import jaxreg
from jaxreg import Status
from tests.generalized.data import FRAME, R, X, close

matplotlib.use("Agg")
KEY = jax.random.key(0)


def test_one_step_measures_equal_those_of_r():
    found = jaxreg.influence(jaxreg.glm(X, FRAME["size"], "gamma", link="log"), one_step=True)
    for ours, theirs in (
        ("cook", "cook"),
        ("rstandard", "rstandard"),
        ("standardized_pearson", "pearson"),
    ):
        close(getattr(found, ours), R["influence"][theirs], 1e-6)
    close(found.displacement, 5 * found.cook)
    assert "delta_deviance" in found.summary()


@pytest.mark.slow
def test_the_default_is_true_deletion():
    found = jaxreg.influence(jaxreg.glm(X, FRAME["binary"], "binomial"))
    close(found.dfbeta, R["influence"]["dfbeta"])
    close(found.rstudent, R["influence"]["rstudent"], 1e-6)


def two_arms():
    """The treated have 2 events in 8 rows, and the controls 3 in 40: only separation turns that."""
    treated = np.arange(48) < 8
    return jaxreg.glm(treated, np.isin(np.arange(48), [0, 1, 10, 20, 30]), "binomial")


@pytest.mark.slow
@pytest.mark.parametrize("clusters", [None, np.arange(48) // 2], ids=["rows", "clusters"])
def test_a_set_that_separates_is_no_change_of_sign(clusters):
    with pytest.warns(jaxreg.FitWarning, match="SEPARATED"):
        found = jaxreg.sensitivity(two_arms(), 1, clusters=clusters, max_rows=3)
    assert not found.found and found.status == Status.SEPARATED
    assert list(np.flatnonzero(found.separating)) == [0, 1]
    assert f"{'2 rows' if clusters is None else '1 cluster'} separates" in found.summary()


@pytest.mark.parametrize(
    "family", ["binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian"]
)
def test_quantile_residuals_are_those_of_the_fitted_law(family):
    name = {"binomial": "share", "poisson": "dirty", "negative_binomial": "spread"}.get(
        family, "size"
    )
    y, w = FRAME[name], FRAME["trials"] if family == "binomial" else np.ones(60)
    fit = jaxreg.glm(X, y, family, link=None if family == "binomial" else "log", weights=w)
    mean, phi, theta = (
        np.asarray(fit.fitted),
        float(fit.dispersion),
        float(getattr(fit.family, "shape", 1)),
    )
    law = {
        "binomial": stats.binom(w, mean),
        "poisson": stats.poisson(mean),
        "negative_binomial": stats.nbinom(theta, theta / (theta + mean)),
        "gamma": stats.gamma(1 / phi, scale=mean * phi),
        "inverse_gaussian": stats.invgauss(mean * phi, scale=1 / phi),
    }[family]
    count = np.round(w * y) if fit.family.discrete else y
    low, high = (stats.norm.isf(law.sf(at)) for at in (count - fit.family.discrete, count))
    found = np.asarray(fit.quantile_residuals(KEY))
    assert np.all((low - 1e-6 <= found) & (found <= high + 1e-6) & np.isfinite(found))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "negative_binomial", "gamma", "inverse_gaussian"])
def test_the_quantile_residuals_of_a_fits_own_draws_are_normal(family):
    name = {"binomial": "share", "negative_binomial": "spread"}.get(family, "size")
    design, y, w = np.tile(X, (50, 1)), np.tile(FRAME[name], 50), np.tile(FRAME["trials"], 50)
    fit = jaxreg.glm(design, y, family, link=None if family == "binomial" else "log", weights=w)
    found = fit._replace(y=fit.draw(KEY)).quantile_residuals(jax.random.key(1))
    assert stats.kstest(found, "norm").pvalue > 0.01


@pytest.mark.slow
def test_a_planted_count_is_flagged_and_overdispersion_leaves_the_envelope():
    y = np.where(np.arange(60) == 7, 40, FRAME["level"])
    fit = jaxreg.glm(X, y, "poisson")
    flags = jaxreg.calibrate(fit, KEY, replicates=99, one_step=True).flags
    assert list(np.flatnonzero(flags["delta_deviance"])) == [7]
    clean, spread = (
        jaxreg.residual_envelope(fit.refit(FRAME[n]), KEY) for n in ("level", "spread")
    )
    assert clean.pvalue > 0.05 and spread.pvalue == 1 / 200
    assert np.mean(spread.observed > spread.high) > 0.7 and "p-value" in spread.summary()

    drawn = jaxreg.plot.half_normal(fit, key=KEY)
    assert drawn.get_ylabel() == "|Deviance residual|"
    band = drawn.collections[0].get_paths()[0].vertices[:, 1]
    close(band.max(), jaxreg.residual_envelope(fit, KEY).high[-1])
    matplotlib.pyplot.close("all")


def test_figures_show_quantile_residuals_where_there_are_any():
    fit = jaxreg.glm(X, FRAME["binary"], "binomial")
    points = np.vstack(
        [c.get_offsets() for c in jaxreg.plot.quantile_residuals(fit, key=KEY).collections]
    )
    close(np.sort(points[:, 1]), np.sort(fit.quantile_residuals(KEY)))
    assert jaxreg.plot.residuals(fit).get_ylabel() == "Quantile residual"
    quasi = jaxreg.glm(X, FRAME["spread"], "quasipoisson")
    assert jaxreg.plot.normal(quasi).get_ylabel() == "Deviance residual"
    with pytest.raises(TypeError, match="deviance_residuals"):
        jaxreg.plot.quantile_residuals(quasi)
    with pytest.raises(ValueError, match="pass a key"):
        fit.quantile_residuals()
    matplotlib.pyplot.close("all")
