"""Each family from a formula to its summary, frame and figures, which share one fit."""

import itertools

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.collections import PathCollection
from matplotlib.text import Text

import jaxreg
from jaxreg import plot
from jaxreg.formula import MissingRowsWarning, fit

pytestmark = pytest.mark.slow

matplotlib.use("Agg")
KEY = jax.random.key(0)
DAYS = pd.DataFrame(jaxreg.datasets.stackloss().columns, [f"day {i + 1}" for i in range(21)])
MODEL = "stack_loss ~ air_flow + water_temp + acid_conc"
close = np.testing.assert_allclose


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return fit(jaxreg.ols, MODEL, DAYS)


def ordered(x, y):
    xy = np.column_stack([x, y])
    xy = xy[np.isfinite(xy).all(axis=1)]
    return xy[np.lexsort(xy.round(9).T[::-1])]


def points(ax):
    scattered = [c for c in ax.collections if isinstance(c, PathCollection)]
    return ordered(*np.vstack([c.get_offsets().filled(np.nan) for c in scattered]).T)


def labels(ax):
    return {text.get_text() for text in ax.texts}


def line(ax, label):
    return next(one for one in ax.lines if one.get_label().startswith(label)).get_xydata()


def test_residual_plots_show_statsmodels_residuals(model):
    reference = smf.ols(MODEL, DAYS).fit()
    r = reference.get_influence().resid_studentized_internal
    for against, x in {
        "fitted": reference.fittedvalues,
        "water_temp": DAYS.water_temp,
        "order": np.arange(21),
        "lag": np.append(np.nan, r[:-1]),
    }.items():
        ax = plot.residuals(model, against)
        close(points(ax), ordered(x, r))
        assert labels(ax) == {"day 21"}
    close(points(plot.residuals(model, "order", order_by=-np.arange(21)))[:, 1], r[::-1])
    assert len(points(plot.residuals(model, pd.date_range("2020", periods=21)))) == 21
    close(sum(bar.get_height() * bar.get_width() for bar in plot.histogram(model).patches), 1)
    assert len(np.unique(points(plot.dot_plot(model)), axis=0)) == 21


def test_partial_plots_have_the_coefficient_as_slope(model):
    for draw in (plot.added_variable, plot.component_residual):
        close(np.polyfit(*points(draw(model, "water_temp")).T, 1)[0], 1.2953, atol=1e-4)
    others = smf.ols("water_temp ~ air_flow + acid_conc", DAYS).fit()
    close(points(plot.added_variable(model, 1))[:, 0], np.sort(others.resid))


def test_envelopes_agree_between_their_two_simulations(model):
    direct = plot.half_normal(model, replicates=999)
    refitted = plot.half_normal(model, "rstandard", replicates=999)
    close(points(direct), points(refitted))
    close(line(direct, "Median"), line(refitted, "Median"), atol=0.06)
    assert not plot.normal(model, replicates=0).lines


def test_index_plots_label_the_rows_beyond_the_cutoff(model):
    ax = plot.index(model, "dffits")
    close(line(ax, "Textbook")[:, 1], -2 * np.sqrt(4 / 21))
    assert labels(ax) == {"day 21"}
    assert labels(plot.index(model, "cook", cutoff=0.15)) == {"day 1", "day 21"}
    assert labels(plot.leverage(model)) == {"day 17"}
    ax = plot.index(model, "dfbetas", column="air_flow")
    close(points(ax)[:, 1], jaxreg.influence(model).dfbetas[:, 1])


def test_labels_neither_overlap_nor_leave_the_axes(model):
    ax = plt.subplots(figsize=(4, 3))[1]
    assert plot.residuals(model, "air_flow", flagged=np.ones(21, bool), ax=ax) is ax
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 15
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.get_points())


def test_missing_rows_and_dollar_signs_draw():
    frame = DAYS.rename(columns={"stack_loss": "$\\loss$"}, index={"day 21": "$_$"})
    frame.loc["day 2", "air_flow"] = np.nan
    with pytest.warns(MissingRowsWarning):
        grid = plot.overview(fit(jaxreg.ols, "`$\\loss$` ~ .", frame))
    grid[0, 0].figure.canvas.draw()
    assert all(len(points(ax)) == 20 for ax in grid.flat)
    assert labels(grid[0, 0]) == {r"\$_\$"}


def test_scatter_matrix(model):
    grid = plot.scatter_matrix(model, ["air_flow", "stack_loss"])
    close(points(grid[1, 0]), ordered(DAYS.air_flow, DAYS.stack_loss))
    assert labels(plot.scatter_matrix(DAYS.iloc[:, :2], flagged=[3])[1, 0]) == {"day 4"}


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda m: plot.residuals(m, "wind"), ValueError, "one of .'air_flow'"),
        (lambda m: plot.residuals(m, flagged=[21]), ValueError, "from 0 to 20"),
        (lambda m: plot.index(m, "cooks"), ValueError, "must be one of .*leverage"),
        (lambda m: plot.smoother(m), TypeError, "smooth term"),
        (lambda m: plot.normal(jax.tree.map(lambda a: a[None], m)), ValueError, "one data set"),
    ],
)
def test_bad_input(model, call, error, message):
    with pytest.raises(error, match=message):
        call(model)


def test_partially_linear_model():
    formula = "stack_loss ~ water_temp + s(air_flow, LocalPolynomial(8))"
    result = fit(jaxreg.partial_linear, formula, DAYS)
    assert "s(air_flow)" in result.summary() and "curve" in result.to_frame()
    close(result.predict(DAYS), result.fitted)
    ax = plot.smoother(result)
    close(line(ax, "Fit")[[0, -1], 1], result.curve[np.array([15, 0])])
    close(
        points(ax),
        ordered(DAYS.air_flow, DAYS.stack_loss - float(result.coef[0]) * DAYS.water_temp),
    )
    close(line(plot.criterion(result), "Used")[:, 0], 8)


def test_ridge_path():
    path = fit(jaxreg.ridge_path, MODEL, DAYS)
    assert "of 100 penalties" in path.summary()
    ax = plot.coefficient_path(path)
    assert [text.get_text() for text in ax.get_legend().texts] == list(path.labels.columns)
    close(ax.lines[-1].get_ydata()[0], -0.1521, atol=1e-3)
    close(line(plot.criterion(path), "Least")[:, 0], path.penalties[np.argmin(path.gcv)])
    close(np.sort(plot.l_curve(path).lines[0].get_ydata()), np.sort(path.norm))


def test_forward_search():
    search = fit(jaxreg.forward_search, MODEL, DAYS, start=[5, 9, 12, 17])
    last = {DAYS.index[i] for i in search.order[-3:].tolist()}
    assert all(name in search.summary() for name in last)
    assert list(search.to_frame()) == ["entry", "start", "y", "weights"]
    assert labels(plot.forward_search(search)) == last
    ax = plot.forward_search(search, "coef", column="air_flow")
    close(ax.lines[0].get_ydata()[-1], 0.7156, 1e-4)
    ax = plot.forward_search(search, "scaled_residuals")
    ax.figure.canvas.draw()
    assert "day 21" in labels(ax)
    assert "day 21" in {tick.get_text() for tick in plot.stalactite(search).get_xticklabels()}


def test_outlier_map_and_ellipses():
    result = fit(jaxreg.outlier_map, MODEL, DAYS, key=KEY)
    classes = result.to_frame().classes
    assert classes["day 4"] == "vertical outlier" and classes["day 1"] == "bad leverage"
    assert labels(plot.outlier_map(result)) == set(DAYS.index[classes != "regular"])
    assert "day 21" in result.summary() and "Outliers: day 1" in result.fit.summary()

    estimate = fit(jaxreg.mcd, "~ air_flow + water_temp + acid_conc", DAYS, key=KEY)
    assert "Outliers: day 1" in estimate.summary()
    outline = line(plot.tolerance_ellipses(estimate, DAYS, ("air_flow", 1)), "Robust")
    shifted = outline - np.asarray(estimate.location[:2])
    squares = np.sum(shifted @ np.linalg.inv(estimate.covariance[:2, :2]) * shifted, axis=1)
    close(squares, 7.3778, atol=1e-4)


def test_system():
    formulas = {"loss": "stack_loss ~ air_flow", "heat": "water_temp ~ acid_conc"}
    result = fit(jaxreg.sur, formulas, DAYS)
    close(result.predict(DAYS), result.fitted)
    close(result.to_frame()["residuals[heat]"], result.residuals[:, 1])
    ax = plot.residuals(result, "acid_conc", scaled=False, equation="heat")
    close(points(ax), ordered(DAYS.acid_conc, result.residuals[:, 1]))
    with pytest.raises(ValueError, match="equation must be one of"):
        plot.residuals(result)


@pytest.mark.parametrize(
    "estimator, options, expected",
    [
        (jaxreg.huber, {}, "Huber(k=1.345)"),
        (jaxreg.mean_shift, {"rows": [3, 20]}, "\nday 21 "),
        (jaxreg.lasso, {"penalty": 1.0}, "LASSO: stack_loss"),
    ],
)
def test_other_summaries(estimator, options, expected):
    result = fit(estimator, MODEL, DAYS, **options)
    assert expected in result.summary() and "water_temp" in result._repr_html_()
    assert result.to_frame().index.equals(DAYS.index)
