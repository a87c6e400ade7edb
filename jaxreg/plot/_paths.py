"""Penalised fits along a range of penalties."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from jaxreg.checks import BoxCox
from jaxreg.penalized import LassoHomotopy, RidgePath
from jaxreg.penalized.internal import Path
from jaxreg.plot._labels import annotate
from jaxreg.plot._style import BAND, BLUE, GUIDE, LIMIT, RED, canvas, dots, legend, named_lines
from jaxreg.plot._view import expect
from jaxreg.report.internal import coef_names


def coefficient_path(path: Path, *, mark: float | None = None, ax: Axes | None = None) -> Axes:
    """Plot the slopes against the penalty; of more than ten, the largest are named.

    Args:
        path: the result of ``ridge_path``, ``lasso_path`` or ``lasso_homotopy``. The last is
            drawn on a linear axis, on which it is exactly piecewise linear.
        mark: a penalty to mark with a vertical line.
        ax: where to draw.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> ax = jaxreg.plot.coefficient_path(jaxreg.ridge_path(X, y))
    """
    expect("coefficient_path", path, Path, "the result of ridge_path, lasso_path or lasso_homotopy")
    first, coef = int(path.intercept), np.asarray(path.coef, float)
    penalties = np.asarray(path.penalties, float)
    order = np.argsort(penalties)
    ax = canvas(ax, (6.4, 3.9))
    ax.axhline(0, **GUIDE)
    named_lines(ax, penalties[order], coef[order, first:], coef_names(path, coef.shape[1])[first:])
    if mark is not None:
        ax.axvline(float(mark), **LIMIT)
    linear = isinstance(path, LassoHomotopy) or not np.all(penalties > 0)
    ax.set(xscale="linear" if linear else "log", xlabel="Penalty", ylabel="Coefficient")
    return ax


def l_curve(path: RidgePath, *, ax: Axes | None = None) -> Axes:
    """Plot a ridge path's coefficient norm against its residual norm, and mark the corner.

    The corner is the point of largest curvature. Some points carry their penalty.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> ax = jaxreg.plot.l_curve(jaxreg.ridge_path(X, y))
    """
    expect("l_curve", path, RidgePath, "the result of jaxreg.ridge_path")
    order = np.argsort(np.asarray(path.penalties))
    penalties, curvature = np.asarray(path.penalties)[order], np.asarray(path.curvature)[order]
    points = np.column_stack([np.sqrt(np.asarray(path.rss)), np.asarray(path.norm)])[order]
    if not np.all(points > 0):
        raise ValueError(
            "The L-curve needs positive norms; this path fits exactly or has no slope."
        )
    ax = canvas(ax)
    ax.loglog(*points.T, color=BLUE, linewidth=1.5)
    steps = np.diff(np.log(points), axis=0, prepend=np.log(points[:1]))
    length = np.cumsum(np.hypot(*(steps / (np.ptp(np.log(points), axis=0) + 1e-300)).T))
    ticks = np.unique(np.searchsorted(length, np.linspace(0.1, 0.9, 4) * length[-1]))
    dots(ax, points[ticks, 0], points[ticks, 1], 1, label="Penalty")
    if np.nanmax(curvature, initial=0) > 0:
        corner = [np.nanargmax(curvature)]
        label = f"Corner: {penalties[corner][0]:.3g}"
        dots(
            ax,
            points[corner, 0],
            points[corner, 1],
            1,
            color=RED,
            marker="D",
            alpha=1,
            s=30,
            zorder=4,
            label=label,
        )
    annotate(ax, points[ticks], [f"{float(f'{p:.2g}'):g}" for p in penalties[ticks]], points)
    for axis, values in zip((ax.xaxis, ax.yaxis), points.T, strict=True):
        if values.max() < 100 * values.min():
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(_PlainMinor(minor_thresholds=(2, 0.5)))
    ax.set(xlabel="Residual norm", ylabel="Norm of the slopes")
    legend(ax)
    return ax


class _PlainMinor(LogFormatter):
    """Labels the minor ticks that matplotlib would, as plain numbers."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:g}" if super().__call__(x, pos) else ""


def box_cox(result: BoxCox, *, ax: Axes | None = None) -> Axes:
    """Plot the profile log likelihood of ``checks.box_cox``, with the best power and its interval.

    See Box and Cox (1964).

    >>> found = jaxreg.checks.box_cox(jaxreg.ols(*jaxreg.datasets.stackloss()))
    >>> jaxreg.plot.box_cox(found).get_xlabel()
    'Power'
    """
    expect("box_cox", result, BoxCox, "the result of jaxreg.checks.box_cox")
    ax, powers = canvas(ax), np.asarray(result.powers)
    ends = np.clip([result.low, result.high], powers[0], powers[-1])
    ax.axvspan(*ends, color=BAND, linewidth=0, label=f"{100 * float(result.level):g} % interval")
    ax.plot(powers, result.profile, color=BLUE)
    ax.axvline(float(result.power), **LIMIT, label=f"Power {float(result.power):.2f}")
    ax.set(xlabel="Power", ylabel="Log likelihood")
    legend(ax)
    return ax
