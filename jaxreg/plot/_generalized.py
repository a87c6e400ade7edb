"""Figures for generalised linear models."""

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxreg._base import Array, Data
from jaxreg.generalized import GeneralizedFit
from jaxreg.plot._residuals import draw_trend
from jaxreg.plot._style import GUIDE, canvas, scatter
from jaxreg.plot._view import cutoff, expect, view


def quantile_residuals(
    fit: GeneralizedFit,
    *,
    key: Array | None = None,
    flagged: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the quantile residuals against the linear predictor.

    If the model holds they are standard normal everywhere, also for a binary response. Those of
    counts are random, so trust only a pattern that stays when ``key`` changes; by default it is
    fixed. ``flagged`` is as in ``residuals``. See Dunn and Smyth (1996).

    >>> fit = jaxreg.glm(*jaxreg.datasets.stackloss(), "poisson")
    >>> jaxreg.plot.quantile_residuals(fit).get_xlabel()
    'Linear predictor'
    """
    expect("quantile_residuals", fit, GeneralizedFit, "the result of jaxreg.glm or robust_glm")
    data = view("quantile_residuals", fit, flagged)
    y = np.asarray(fit.quantile_residuals(jax.random.key(0) if key is None else key))[data.used]
    x = np.asarray(fit.linear_predictor, float)[data.used]
    if not (finite := np.isfinite(x)).any():
        raise ValueError("There is nothing to draw: every row is separated.")
    ax = canvas(ax)
    ax.axhline(0, **GUIDE)
    marked = np.abs(y) > cutoff(len(y)) if flagged is None else data.flagged
    scatter(ax, np.where(finite, x, np.nan), y, marked, data.names)
    draw_trend(ax, x[finite], y[finite], data.trust[finite])
    ax.set(xlabel="Linear predictor", ylabel="Quantile residual")
    return ax
