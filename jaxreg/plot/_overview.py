"""The first look at a fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxreg._base import Array, Data
from jaxreg._model import Fit
from jaxreg.plot._curves import smoother
from jaxreg.plot._distribution import histogram, normal
from jaxreg.plot._influence import index, leverage
from jaxreg.plot._residuals import draw_trend, residuals
from jaxreg.plot._style import GUIDE, panels, scatter
from jaxreg.plot._view import Column, View, view
from jaxreg.smoothing.internal import CurveFit
from jaxreg.systems import SURFit


def overview(
    fit: Fit,
    *,
    key: Array | None = None,
    flagged: Data | None = None,
    equation: Column | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Draw six diagnostic panels of any fit, and return their 2 by 3 grid of Axes.

    The top row has residuals against the fit, the normal plot, and spread against the fit. The
    bottom row has residuals in order, or a smoother's curve; then leverage and Cook's distance,
    or for a system's equation a histogram and the response against the fit.

    ``key`` is as in ``normal``, ``flagged`` and ``equation`` as in ``residuals``, and ``ax``
    holds six Axes.

    >>> jaxreg.plot.overview(jaxreg.ols(*jaxreg.datasets.stackloss())).shape
    (2, 3)
    """
    data = view("overview", fit, flagged, equation)
    grid = panels(ax, (2, 3), (11, 6.8))
    shared: dict[str, Any] = {"flagged": flagged, "equation": equation}
    residuals(fit, ax=grid[0, 0], **shared)
    normal(fit, key=key, ax=grid[0, 1], **shared)
    _spread(grid[0, 2], data)
    if isinstance(fit, CurveFit):
        smoother(fit, flagged=flagged, ax=grid[1, 0])
    else:
        residuals(fit, "order", ax=grid[1, 0], **shared)
    if isinstance(fit, SURFit) or not fit.can_refit():
        histogram(fit, equation=equation, ax=grid[1, 1])
        _response(grid[1, 2], data)
    else:
        leverage(fit, flagged=flagged, ax=grid[1, 1])
        index(fit, "cook", flagged=flagged, ax=grid[1, 2])
    return grid


def _spread(ax: Axes, data: View) -> None:
    roots = np.sqrt(np.abs(data.scaled))
    scatter(ax, data.fitted, roots, data.flagged, data.names)
    draw_trend(ax, data.fitted, roots, data.trust)
    ax.set(xlabel=f"Fitted {data.response}", ylabel=f"√|{data.scaled_name}|")


def _response(ax: Axes, data: View) -> None:
    ends = [data.fitted.min(), data.fitted.max()]
    ax.plot(ends, ends, **GUIDE)
    observed = data.fitted + data.residuals
    scatter(ax, data.fitted, observed, data.flagged, data.names, np.abs(data.scaled))
    ax.set(xlabel=f"Fitted {data.response}", ylabel=data.response)
