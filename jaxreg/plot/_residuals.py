"""Residuals against something else."""

import contextlib
import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from jaxreg._base import Data, FitWarning
from jaxreg._inputs import by_name, same_rows
from jaxreg._inputs.conversion import as_numeric
from jaxreg._inputs.groups import ranks
from jaxreg._model import Fit, LinearFit
from jaxreg.checks.internal import as_ordering
from jaxreg.generalized import GeneralizedFit
from jaxreg.linear import LeastSquaresFit
from jaxreg.plot._labels import shorten, shorten_apart
from jaxreg.plot._style import BAND, GREY, GUIDE, canvas, legend, scatter, whole_ticks
from jaxreg.plot._view import Column, View, expect, slope, view
from jaxreg.smoothing import LocalPolynomial, smooth

_TREND_ROWS = 2000


def residuals(
    fit: Fit,
    against: Data = "fitted",
    *,
    order_by: Data | None = None,
    lag: int = 1,
    scaled: bool = True,
    trend: bool = True,
    flagged: Data | None = None,
    equation: Column | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot residuals against the fit, a regressor, their order, or their own lag.

    Args:
        fit: any regression fit.
        against: ``"fitted"``, ``"order"``, ``"lag"``, a regressor's name or number, any column
            of a formula's frame, or ``(n,)`` numbers, dates or categories.
        order_by: the ordering for ``"order"`` and ``"lag"``, as in ``jaxreg.checks``.
        lag: how many rows back ``"lag"`` looks.
        scaled: divide weighted residuals by the scale, and for least squares by
            ``sqrt(1 - leverage)`` too. A generalised linear model shows its quantile residuals.
        trend: add a local linear smooth, except for ``"order"`` and ``"lag"``.
        flagged: a mask or numbers of the rows to mark. By default the fit's outliers if it has
            any such field, and else the scaled residuals beyond 2.5, or beyond the size that
            one of n normal values is expected to pass, if that is larger.
        equation: for a system, the equation's name or number.
        ax: where to draw.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> ax = jaxreg.plot.residuals(fit, "x0")
    """
    data = view("residuals", fit, flagged, equation)
    y, name = (data.scaled, data.scaled_name) if scaled else (data.residuals, "Residual")
    serial = isinstance(against, str) and against in ("order", "lag")
    if serial:
        return _serial(fit, data, y, name, against, order_by, lag, ax)
    if isinstance(against, str) and against not in ("fitted", *dict(data.variables)):
        # A name that the frame lacks too is refused below, beside the regressors' names.
        with contextlib.suppress(ValueError):
            against = by_name("against", against, fit)
    same_rows(fit=fit, against=against)
    if _is_category(against, len(data.used)):
        return _by_category(canvas(ax), data, y, name, against)
    x, label, dated = _abscissa(data, against)
    ax = canvas(ax)
    ax.axhline(0, **GUIDE)
    scatter(ax, x, y, data.flagged, data.names)
    if trend:
        draw_trend(ax, x, y, data.trust)
    if dated:
        ax.xaxis.set_major_locator(locator := AutoDateLocator(maxticks=7, minticks=3))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.set(xlabel=label, ylabel=name)
    return ax


def added_variable(
    fit: LeastSquaresFit, column: Column, *, flagged: Data | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the response against one regressor, each less what the others explain.

    The line's slope is that regressor's coefficient, and the gaps from it are the residuals.
    ``column`` is a name or a number of a column of ``X``; ``flagged`` is as in ``residuals``. See
    Cook and Weisberg (1982).

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> ax = jaxreg.plot.added_variable(fit, "x0")
    """
    expect("added_variable", fit, LeastSquaresFit, "the result of jaxreg.ols")
    data = view("added_variable", fit, flagged)
    j, b = slope("added_variable", fit, data, column)
    name, x = data.variables[j]
    aliased = np.asarray(fit.aliased)[int(fit.intercept) :]
    if aliased[j]:
        raise ValueError(f"{name} is aliased, so it adds nothing to plot.")
    # The coefficient's weights on the responses are those residuals, over their sum of squares.
    basis = fit.design_basis()
    contrast = np.asarray(basis.transform, float)[j + fit.intercept]
    x = np.asarray(basis.u, float)[data.used] @ contrast / (contrast @ contrast)
    ax = canvas(ax)
    ends = np.array([x.min(), x.max()])
    ax.plot(ends, b * ends, color="black", linewidth=1.2, label=f"Slope {b:.4g}")
    scatter(ax, x, b * x + data.residuals, data.flagged, data.names, np.abs(data.scaled))
    ax.set(xlabel=f"{shorten(name)} | others", ylabel=f"{data.response} | others")
    legend(ax)
    return ax


def component_residual(
    fit: LinearFit,
    column: Column,
    *,
    trend: bool = True,
    flagged: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one regressor's centred effect plus the residuals, against that regressor.

    A trend that bends away from the line suggests a transform. The arguments are as in
    ``added_variable`` and ``residuals``. See Cook and Weisberg (1982).

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> ax = jaxreg.plot.component_residual(fit, "x0")
    """
    data = view("component_residual", fit, flagged)
    j, b = slope("component_residual", fit, data, column)
    name, x = data.variables[j]
    center, ends = np.average(x, weights=data.weights), np.array([x.min(), x.max()])
    y = b * (x - center) + data.residuals
    if isinstance(fit, GeneralizedFit):
        y = b * (x - center) + np.nan_to_num(fit.working_residuals)[data.used]
    ax = canvas(ax)
    ax.plot(ends, b * (ends - center), "--", color=GREY, linewidth=1.2, label=f"Slope {b:.4g}")
    scatter(ax, x, y, data.flagged, data.names, np.abs(data.scaled))
    if trend:
        draw_trend(ax, x, y, data.weights * data.trust)
    ax.set(xlabel=shorten(name), ylabel="Component + residual")
    legend(ax)
    return ax


def draw_trend(ax: Axes, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> None:
    """Add a local linear smooth where the data are dense enough to carry one."""
    rows = np.flatnonzero(np.isfinite(x) & np.isfinite(y) & (weights > 0))
    if len(np.unique(x[rows])) < 8:
        return
    rows = rows[np.argsort(x[rows])][:: 1 + len(rows) // _TREND_ROWS]
    low, high = np.quantile(x[rows], [0.02, 0.98])
    if high == low:
        return
    # Single precision is plenty for a figure once x is on a unit scale.
    unit, values = ((x[rows] - low) / (high - low)).astype(np.float32), y[rows].astype(np.float32)
    w = (weights[rows] / weights[rows].max()).astype(np.float32)
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        curve = np.asarray(smooth(unit, values, LocalPolynomial(0.2), weights=w).fitted)
    inside = (unit >= 0) & (unit <= 1)
    ax.plot(x[rows][inside], curve[inside], color="black", linewidth=1.2, label="Trend")


def _is_category(against: Any, n: int) -> bool:
    if np.shape(against) != (n,):
        return False
    values, kind = np.asarray(against), str(getattr(against, "dtype", "")).lower()
    text = values.dtype.kind in "OUS" and any(isinstance(value, str) for value in values.tolist())
    return text or kind.startswith(("categor", "enum"))


def _by_category(ax: Axes, data: View, y: np.ndarray, name: str, against: Any) -> Axes:
    """Draw the rows of each level over its quartiles."""
    codes, levels = ranks("against", against, text=True)
    codes = np.where(np.isfinite(y), codes[data.used], np.nan)
    present, x = np.unique(codes[~np.isnan(codes)]), np.full(len(y), np.nan)
    for place, code in enumerate(present):
        rows = codes == code
        # Multiples of the golden ratio spread the points evenly, and alike in every run.
        x[rows] = place + 0.4 * ((np.arange(rows.sum()) * 0.618034 + 0.5) % 1 - 0.5)
        low, middle, high = np.quantile(y[rows], [0.25, 0.5, 0.75])
        ax.bar(place, high - low, 0.6, low, color=BAND, zorder=0)
        ax.hlines(middle, place - 0.3, place + 0.3, color="black", linewidth=1.2)
    ax.use_sticky_edges = False
    ax.axhline(0, **GUIDE)
    scatter(ax, x, y, data.flagged, data.names)
    names = shorten_apart([levels[int(code)] for code in present], 18)
    ax.set_xticks(range(len(names)), names, rotation=90 * (sum(map(len, names)) > 45))
    ax.set(xlabel=shorten(getattr(against, "name", None) or "Category"), ylabel=name)
    return ax


def _abscissa(data: View, against: Any) -> tuple[np.ndarray, str, bool]:
    if isinstance(against, str) and against == "fitted":
        return data.fitted, f"Fitted {data.response}", False
    if isinstance(against, str | int | np.integer):
        name, x = data.variables[data.position(against)]  # type: ignore[arg-type]
        return x, shorten(name), False
    values = np.asarray(against)
    if values.shape != data.used.shape:
        raise ValueError(f"against must have shape {data.used.shape}, but has {values.shape}.")
    dated = values.dtype.kind == "M" or hasattr(values[data.used][0], "toordinal")
    x = date2num(values[data.used]) if dated else as_numeric("against", against)[data.used]
    x = np.asarray(x, float)
    return x, shorten(getattr(against, "name", None) or "Variable"), dated


def _serial(
    fit: Fit,
    data: View,
    y: np.ndarray,
    name: str,
    against: str,
    order_by: Data | None,
    lag: int,
    ax: Axes | None,
) -> Axes:
    key = as_ordering(fit, fit.weights, order_by)
    order = (
        np.arange(len(y)) if key is None else np.argsort(np.asarray(key)[data.used], kind="stable")
    )
    if against == "lag" and not (isinstance(lag, int) and 0 < lag < len(y)):
        raise ValueError(f"lag must be a whole number from 1 to {len(y) - 1}; got {lag!r}.")
    ax, x = canvas(ax), np.full(len(y), np.nan)
    ax.axhline(0, **GUIDE)
    if against == "lag":
        x[order[lag:]] = y[order[:-lag]]
        ax.axvline(0, **GUIDE)
        label = f"{name}, {lag} {'row' if lag == 1 else 'rows'} earlier"
    else:
        x[order] = np.flatnonzero(data.used) if key is None else np.arange(len(y))
        if len(y) <= 300:
            ax.plot(x[order], y[order], color="0.75", linewidth=0.7, zorder=2)
        whole_ticks(ax.xaxis)
        label = "Row number" if key is None else "Place in the ordering"
    scatter(ax, x, y, data.flagged, data.names)
    ax.set(xlabel=label, ylabel=name)
    return ax
