"""What a fit says of its variables, with bands."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxreg._model import Fit
from jaxreg.linear import ols
from jaxreg.plot._labels import shorten, shorten_apart
from jaxreg.plot._style import (
    BAND,
    BLUE,
    GREEN,
    GUIDE,
    LIMIT,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    canvas,
    legend,
    panels,
)
from jaxreg.plot._view import Column, position
from jaxreg.robust import QuantileFit

_COLORS = BLUE, RED, GREEN, ORANGE, PURPLE, SKY
_DASHES = "-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1)), (0, (8, 3))
_MARKERS = "osD^vP"
_POINTS, _MOST_TICKS, _MOST_PANELS = 50, 1000, 16


def effect(
    fit: Fit,
    term: str,
    *,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Plot the mean response against one variable of a formula, with pointwise limits.

    A number gives a curve with a band, over ticks at its fitted values. A category gives points
    with bars.

    Args:
        fit: a result of ``formula.fit``.
        term: the variable's name.
        by: a second variable, for a curve at each of its levels, or at its quartiles.
        at: other values for those two, and one value for any further variable.
        ax: where to draw.
        options: ``average``, ``scale``, ``level`` and ``equation``, for ``formula.marginal_means``.

    >>> fit = jaxreg.formula.fit(jaxreg.ols, "rent ~ log(area)", jaxreg.datasets.rent())
    >>> jaxreg.plot.effect(fit, "area").get_xlabel()
    'area'
    """
    # Formulas are an extra of their own, which other figures do not need.
    from jaxreg.formula import marginal_means
    from jaxreg.formula.internal import read

    variables, at = read("plot.effect", fit, options.get("equation"))[0], dict(at or {})
    names = variables.check("term or by", [term] if by is None else [by, term])
    if by == term or any(np.size(at[name]) > 1 for name in at.keys() - set(names)):
        raise ValueError("by must be another variable than term, and at hold one value for others.")
    values, curve = variables.values(term), term not in variables.levels
    if curve:
        at.setdefault(
            term, values.min() + np.linspace(0, 1, _POINTS) * (values.max() - values.min())
        )
        at[term] = np.sort(np.atleast_1d(at[term]))
    if by is not None and by not in variables.levels:
        at.setdefault(by, variables.values(by).quantile([0.25, 0.5, 0.75]).unique())
    table = marginal_means(fit, names, at=at, **options)
    groups = list(table.groupby(level=by, sort=False)) if by is not None else [("", table)]
    if len(groups) > len(_COLORS):
        raise ValueError(f"{by} has {len(groups)} levels; choose up to {len(_COLORS)} with at=.")

    ax, lines = canvas(ax), list[Any]()
    for i, (_, part) in enumerate(groups):
        x, color = part.index.get_level_values(term), _COLORS[i]
        if curve:
            ax.fill_between(x, part["low"], part["high"], color=color, alpha=0.18, linewidth=0)
            lines += ax.plot(x, part["estimate"], color=color, linestyle=_DASHES[i])
        else:
            places = np.arange(len(x)) + 0.6 * ((i + 0.5) / len(groups) - 0.5)
            ax.vlines(places, part["low"], part["high"], color=color)
            lines += ax.plot(places, part["estimate"], _MARKERS[i], color=color)
            turned: dict[str, Any] = {"rotation": 45, "ha": "right"} if len(x) > 5 else {}
            ax.set_xticks(range(len(x)), shorten_apart(list(map(_level, x))), **turned)
            ax.set_xlim(-0.5, len(x) - 0.5)
    if curve:
        ticks = np.unique(values[values.between(at[term][0], at[term][-1])])
        ticks = ticks[:: 1 + len(ticks) // _MOST_TICKS]
        ax.vlines(ticks, 0, 0.025, color="0.45", linewidth=0.6, transform=ax.get_xaxis_transform())
    if by is not None:
        legend(ax, names=[f"{by} = {_level(name)}" for name, _ in groups], handles=lines)
    response = shorten(options.get("equation") or fit.labels.response)
    on_link = options.get("scale") == "link"
    ax.set(xlabel=shorten(term), ylabel=f"{response}, on the link scale" if on_link else response)
    return ax


def quantile_coefficients(
    fit: QuantileFit,
    columns: Sequence[Column] | None = None,
    *,
    level: float = 0.95,
    ax: Any = None,
) -> np.ndarray:
    """Plot each coefficient across quantiles with its pointwise band, beside that of least squares.

    Args:
        fit: the result of ``quantile_regression`` for several quantiles.
        columns: the coefficients, by name or place in ``coef``; by default all.
        level: the coverage of the band.
        ax: where to draw, with one Axes for each coefficient.

    >>> fit = jaxreg.quantile_regression(*jaxreg.datasets.stackloss(), [0.25, 0.5, 0.75])
    >>> jaxreg.plot.quantile_coefficients(fit, ["x0", "x1"]).shape
    (2,)
    """
    if not isinstance(fit, QuantileFit) or np.ndim(fit.status) != 1:
        raise TypeError(
            "plot.quantile_coefficients takes the result of quantile_regression for a list of "
            "quantiles."
        )
    one, names = next(iter(fit.by_quantile().values())), fit.coef_names()
    wanted = [columns] if isinstance(columns, str | int) else columns
    chosen = [position(names, j) for j in (range(len(names)) if wanted is None else wanted)]
    if not 0 < len(chosen) <= _MOST_PANELS:
        raise ValueError(f"columns must name 1 to {_MOST_PANELS} of the {len(names)} coefficients.")
    order = np.argsort(np.asarray(fit.quantile))
    x, coef, limits = (np.asarray(a)[order] for a in (fit.quantile, fit.coef, fit.conf_int(level)))
    mean = np.asarray(ols(one.X, one.y, weights=one.weights, intercept=one.intercept).coef)

    across = len(chosen) if len(chosen) < 4 or ax is not None else int(np.ceil(len(chosen) ** 0.5))
    down = -(-len(chosen) // across)
    grid = panels(ax, (down, across), (0.6 + 3 * across, 0.4 + 2.5 * down)).ravel()
    for spare in grid[len(chosen) :]:
        spare.remove()
    for panel, j, name in zip(
        grid, chosen, shorten_apart([names[j] for j in chosen]), strict=False
    ):
        panel.fill_between(x, *limits[:, j].T, color=BAND, linewidth=0, label=f"{100 * level:g} %")
        panel.plot(x, coef[:, j], color=BLUE, marker="o", markersize=3)
        panel.axhline(mean[j], **LIMIT, label="Least squares")
        if panel.get_ylim()[0] < 0 < panel.get_ylim()[1]:
            panel.axhline(0, **GUIDE)
        panel.set(xlabel="Quantile", ylabel=name)
    legend(grid[0])
    return grid[: len(chosen)]


def _level(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
