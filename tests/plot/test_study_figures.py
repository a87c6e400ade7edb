import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import plot

pytestmark = pytest.mark.slow

RENT = pd.DataFrame(jaxreg.datasets.rent().columns).rename(index="flat number {}".format)
STUDY = {
    "n": [10, 10, 20, 20],
    "method": ["a", "b"] * 2,
    "measure": ["bias"] * 4,
    "value": [0.4, 0.3, 0.2, 0.1],
    "mcse": [0.01] * 4,
}


@pytest.fixture
def fit():
    yield jaxreg.formula.fit(jaxreg.ols, "log(rent) ~ area + floor + deposit", RENT)
    plt.close("all")


def test_the_cook_panel_is_not_flattened(fit):
    ax = plot.overview(fit)[1, 2]
    ax.figure.canvas.draw()
    assert ax.get_ylim()[1] < 2.2 * jaxreg.influence(fit).cook.max() and len(ax.texts) == 3


def test_labels_stay_inside_a_scatter_matrix(fit):
    grid = plot.scatter_matrix(fit, flagged=np.arange(20))
    grid[0, 0].figure.canvas.draw()
    boxes = [(ax.bbox, Text.get_window_extent(text)) for ax in grid.flat for text in ax.texts]
    assert boxes and all(
        frame.contains(*box.min) and frame.contains(*box.max) for frame, box in boxes
    )


def test_residuals_by_a_category_of_the_frame(fit):
    ax = plot.residuals(fit, "heating", scaled=False)
    medians = pd.Series(fit.residuals, RENT.index).groupby(RENT.heating).median()
    assert [label.get_text() for label in ax.get_xticklabels()] == list(medians.index)
    assert_allclose([lines.get_segments()[0][0, 1] for lines in ax.collections[:4]], medians)


def test_figures_of_a_study_show_its_numbers(fit):
    assert_allclose(plot.performance(STUDY, "bias")[0, 0].containers[1][0].get_ydata(), [0.3, 0.1])
    assert_allclose(plot.nested_loop(STUDY, "bias").patches[0].get_data().values, [0.4, 0.2])
    ax = plot.zip_plot(np.array([0.0, 1.9, -2.0, 0.5]), 0.0, stderr=np.ones(4))
    assert [len(lines.get_segments()) for lines in ax.collections] == [3, 1]


def test_every_method_keeps_its_own_line_and_name():
    methods = ["_ref", *(f"a long name with tuning {k} in the very middle" for k in (1, 2))]
    study = {"n": np.repeat([9, 25], 3), "method": methods * 2, "measure": ["bias"] * 6}
    study |= {"value": np.arange(6.0), "mcse": np.ones(6)}
    for ax in jaxreg.plot.performance(study, "bias")[0, 0], jaxreg.plot.nested_loop(study, "bias"):
        texts = [text.get_text() for text in ax.get_legend().get_texts()]
        assert texts[0] == "_ref" and len(set(texts)) == 3
