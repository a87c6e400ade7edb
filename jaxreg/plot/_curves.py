"""Smooth terms, and the criteria that tune a fit."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxreg._base import Data, with_labels
from jaxreg._inputs import as_choice
from jaxreg.penalized import LassoFit, RidgePath
from jaxreg.plot._labels import shorten
from jaxreg.plot._style import BAND, BLUE, RED, canvas, legend, scatter
from jaxreg.plot._view import Column, expect, view
from jaxreg.smoothing import AdditiveFit, LocalPolynomial, PartialLinearFit
from jaxreg.smoothing.internal import CurveFit

_POINTS = 200
_CRITERIA = {"cp": "Mallows' Cp", "aicc": "AICc", "press": "PRESS"}


def smoother(
    fit: CurveFit | AdditiveFit,
    term: Column | None = None,
    *,
    level: float = 0.95,
    kind: Any = "confidence",
    flagged: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a fitted curve with its pointwise band, over the data less the model's other terms.

    Args:
        fit: the result of ``smooth``, ``partial_linear`` or ``additive``.
        term: for an additive model, the name or number of the term.
        level, kind: as in the fit's ``band``.
        flagged, ax: as in ``residuals``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> ax = jaxreg.plot.smoother(jaxreg.smooth(X[:, 2], y, jaxreg.LocalPolynomial(8.0)))
    """
    expect("smoother", fit, CurveFit | AdditiveFit, "a fit with a smooth term")
    data = view("smoother", fit, flagged)
    additive = isinstance(fit, AdditiveFit)
    j = data.position("" if term is None else term) if additive else -1
    name, x = data.variables[j]
    grid = np.linspace(x.min(), x.max(), _POINTS).astype(fit.weights.dtype)
    plain: Any = with_labels(fit, dataclasses.replace(fit.labels, encode=None))
    if additive:
        rows = np.repeat(np.asarray(plain.X)[data.used][:1], _POINTS, axis=0)
        rows[:, j] = grid
        band, own = plain.band(rows, level, term=j, kind=kind), np.asarray(plain.terms)[:, j]
    else:
        band, own = (
            plain.band(grid, level, kind=kind),
            np.asarray(getattr(fit, "curve", fit.fitted)),
        )
    low, high = np.asarray(band).T

    ax = canvas(ax)
    ax.plot(grid, (low + high) / 2, color="black", linewidth=1.5, label="Fit", zorder=4)
    label = f"{100 * level:g} % {'Bayesian' if kind == 'bayesian' else kind} band"
    ax.fill_between(grid, low, high, color=BAND, linewidth=0, label=label)
    scatter(ax, x, own[data.used] + data.residuals, data.flagged, data.names, np.abs(data.scaled))
    less = " less linear terms" if isinstance(fit, PartialLinearFit) else ""
    ax.set(xlabel=shorten(name), ylabel=data.response + (" less other terms" if additive else less))
    legend(ax)
    return ax


def criterion(
    result: CurveFit | RidgePath | LassoFit, name: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Plot a tuning criterion against the bandwidth or penalty, and mark the value chosen.

    Args:
        result: a fit from ``smooth`` or ``partial_linear``, a ``ridge_path``, whose least value
            is marked, or a cross-validated ``lasso``.
        name: the criterion. For a smoother by default its own, or else ``"gcv"``; for a ridge
            path ``"gcv"`` or ``"press"``.
        ax: where to draw.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> ax = jaxreg.plot.criterion(jaxreg.ridge_path(X, y))
    """
    source = "a smoother's fit, a ridge path or a cross-validated lasso"
    expect("criterion", result, CurveFit | RidgePath | LassoFit, source)
    across, mark = "Penalty", "Used"
    if isinstance(result, RidgePath):
        name = as_choice("name", name or "gcv", ("gcv", "press"))
        x, y = np.asarray(result.penalties), np.asarray(getattr(result, name))
        chosen, mark = x[np.nanargmin(y)], "Least"
    elif isinstance(result, LassoFit):
        if result.cv_error is None:
            raise ValueError("This lasso was not cross-validated; fit it with penalty='cv'.")
        x, y, chosen = np.asarray(result.penalties), np.asarray(result.cv_error), result.penalty
    else:
        local = isinstance(result.smoother, LocalPolynomial)
        own = getattr(result.smoother, "bandwidth" if local else "penalty")
        name = name or (own if isinstance(own, str) else "gcv")
        x, y = map(np.asarray, result.criterion_curve(name))  # type: ignore[arg-type]
        chosen, across = result.parameter, "Bandwidth" if local else "Penalty"

    ax = canvas(ax)
    ax.plot(x, np.where(np.isfinite(y), y, np.nan), color=BLUE, linewidth=1.5)
    ax.axvline(
        float(chosen), color=RED, linestyle="--", linewidth=1, label=f"{mark}: {float(chosen):.3g}"
    )
    # A sum of squares explodes at the ends, which would flatten the part that matters.
    finite = y[np.isfinite(y)]
    if name in (None, "cv", "gcv", "cp", "press") and len(finite):
        if finite.max() > 2 * finite.min() > 0:
            ax.set_ylim(0.97 * finite.min(), 1.6 * finite.min())
    title = "Held-out mean squared error" if name is None else _CRITERIA.get(name, name.upper())
    ax.set(xscale="log", xlabel=across, ylabel=title)
    legend(ax)
    return ax
