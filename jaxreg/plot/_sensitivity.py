"""An estimate as the rows that overturn it leave."""

import numpy as np
from matplotlib.axes import Axes

from jaxreg.diagnostics import Sensitivity
from jaxreg.plot._labels import shorten
from jaxreg.plot._style import BAND, BLUE, LIMIT, RED, canvas, dots, legend, whole_ticks
from jaxreg.plot._view import expect
from jaxreg.report.internal import coef_names, unit_name


def sensitivity(result: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """Plot the estimate and its interval as the set of ``jaxreg.sensitivity`` leaves.

    >>> found = jaxreg.sensitivity(jaxreg.ols(*jaxreg.datasets.stackloss()), 3, max_rows=5)
    >>> jaxreg.plot.sensitivity(found).get_xlabel()
    'Rows dropped'
    """
    expect("sensitivity", result, Sensitivity, "the result of jaxreg.sensitivity")
    if not result.found:
        raise ValueError("There is nothing to draw: no set was found; raise max_rows.")
    sizes, estimates, limits = map(np.asarray, result.path())
    ax = canvas(ax)
    if np.isfinite(limits).any():
        label = f"{100 * (1 - float(result.level)):g} % interval"
        ax.fill_between(sizes, *limits.T, color=BAND, linewidth=0, label=label)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.plot(
        sizes,
        estimates,
        color=BLUE,
        marker="o" if len(sizes) < 30 else "",
        markersize=4,
        label="Estimate",
    )
    dots(ax, sizes[-1:], estimates[-1:], 1, color=RED, marker="D", alpha=1, s=36)
    if (bound := int(result.lower_bound)) > 1:
        ax.axvline(bound, **LIMIT, label="Lower bound")
    whole_ticks(ax.xaxis)
    name = coef_names(result, len(result.coef))[int(result.column)]
    ax.set(xlabel=f"{unit_name(result).capitalize()}s dropped", ylabel=shorten(name))
    legend(ax)
    return ax
