"""The figures of a term's effect, and of coefficients across quantiles."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import formula, plot
from tests.formula.test_margins import FRAME, LINEAR

pytestmark = pytest.mark.slow
matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def extent(band):
    heights = band.get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def test_a_number_has_a_curve_and_band_for_each_level():
    fit = formula.fit(jaxreg.ols, "y ~ log(x) * a", FRAME)
    ax = plot.effect(fit, "x", by="a", level=0.9)
    x, y = ax.lines[1].get_data()
    new = {"x": x, "a": "q"}
    limits = fit.predict_interval(new, 0.9, kind="confidence")
    assert_allclose([x[0], x[-1]], [FRAME.x.min(), FRAME.x.max()])
    assert_allclose(y, fit.predict(new))
    assert_allclose(extent(ax.collections[1]), [limits.min(), limits.max()])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a = p", "a = q", "a = r"]


def test_a_category_has_points_and_bars():
    fit = formula.fit(jaxreg.ols, LINEAR, FRAME)
    ax, table = plot.effect(fit, "b"), formula.marginal_means(fit, "b")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2", "3"]
    assert_allclose(ax.lines[0].get_ydata(), table.estimate)
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 1], table[["low", "high"]])
    with pytest.raises(ValueError, match="one value for others"):
        plot.effect(fit, "b", at={"x": [1, 2]})


def test_coefficients_across_quantiles():
    fits = formula.fit(jaxreg.quantile_regression, "y ~ x + t", FRAME, [0.75, 0.25, 0.5])
    (ax,) = plot.quantile_coefficients(fits, "t")
    assert_allclose(ax.lines[0].get_ydata(), np.asarray(fits.coef)[[1, 2, 0], 2])
    assert_allclose(ax.lines[1].get_ydata()[0], formula.fit(jaxreg.ols, "y ~ x + t", FRAME).coef[2])
    limits = np.asarray(fits.conf_int())[:, 2]
    assert_allclose(extent(ax.collections[0]), [limits.min(), limits.max()])
    with pytest.raises(TypeError, match="list of quantiles"):
        plot.quantile_coefficients(fits.by_quantile()[0.5])
