"""Influence measures by row."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxreg._base import Data, Result, field_names, marked_fields
from jaxreg._model import AdditiveErrors, Fit
from jaxreg.diagnostics import Calibration, ClusterInfluence, Influence, influence
from jaxreg.plot._labels import shorten
from jaxreg.plot._style import (
    BAND,
    GUIDE,
    LIMIT,
    canvas,
    label_rows,
    legend,
    limits,
    scatter,
    whole_ticks,
)
from jaxreg.plot._view import Column, as_mask, expect, position, view
from jaxreg.plot._view import cutoff as residual_cutoff
from jaxreg.report.internal import coef_names, response_names, row_count, row_labels

_TITLES = {
    "andrews_pregibon": "Andrews–Pregibon ratio",
    "atkinson": "Atkinson's distance",
    "cook": "Cook's distance",
    "cook_coef": "Cook's distance, coefficients",
    "cook_smooth": "Cook's distance, curve",
    "cook_weisberg": "Cook–Weisberg measure",
    "delta_chi2": "Drop in chi-square",
    "delta_deviance": "Drop in deviance",
    "distances": "Distance",
    "hadi": "Hadi's measure",
    "leverage_f": "Leverage F",
    "mahalanobis": "Mahalanobis distance",
    "pena": "Peña's measure",
    "press_residual": "PRESS residual",
    "robust_weights": "Robust weight",
    "rstandard": "Studentised residual",
    "rstudent": "Deletion residual",
    "standardized": "Residual / scale",
    "tatlidil": "Tatlıdil's ratio",
    "welsch": "Welsch's distance",
    **{
        name: name.upper()
        for name in "covratio dfbeta dfbetas dffit dffits dftstat fvaratio wssd".split()
    },
}


def title(measure: str) -> str:
    """Spell a field's name for an axis."""
    return _TITLES.get(measure, measure.replace("_", " ").capitalize())


def measure_values(result: Result, measure: str, column: Column | None) -> tuple[np.ndarray, str]:
    """Return a per-row field and its title; of a matrix, one column or each row's largest size."""
    n, values = row_count(result), getattr(result, measure, None)
    if np.shape(values)[:1] != (n,):  # type: ignore[arg-type]
        fields = [f for f in field_names(result) if np.shape(getattr(result, f))[:1] == (n,)]
        fields = [field for field in fields if field[0] != "_"]
        raise ValueError(f"measure must be one of {', '.join(fields)}; got {measure!r}.")
    array = np.asarray(values, float)
    if array.ndim == 1:
        if column is not None:
            raise ValueError(f"{measure} has one value for each row, so it takes no column.")
        return array, title(measure)
    if column is None:
        return np.fmax.reduce(np.abs(array), axis=1), f"Largest |{title(measure)}|"
    by_response = marked_fields(result, "per_row").get(measure, {}).get("by_response")
    names = (response_names if by_response else coef_names)(result, array.shape[1])
    j = position(names, column)
    return array[:, j], f"{title(measure)}, {shorten(names[j])}"


def index(
    result: Result,
    measure: str = "cook",
    *,
    column: Column | None = None,
    cutoff: Any = None,
    flagged: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a measure against the row number, with its cut-off, and label the rows beyond it.

    If there are none, the three largest are labelled.

    Args:
        result: the result of ``influence``, a fit that it takes, or any result with a per-row
            field named ``measure``, such as the ``"distances"`` of ``mcd``.
        measure: the field to plot.
        column: for a measure by coefficient, its name or its place in ``coef``; by default
            each row's largest absolute value.
        cutoff: the result of ``calibrate``, an upper limit, or ``(low, high)``; by default the
            textbook cut-off, if the measure has one.
        flagged: a mask or numbers of the rows to mark, in place of those beyond the cut-off.
        ax: where to draw.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> ax = jaxreg.plot.index(fit, "dffits")
    """
    expect("index", result, Result, "a fit or the result of jaxreg.influence")
    if isinstance(result, Fit) and not hasattr(result, measure):
        result = influence(result)
    values, name = measure_values(result, measure, column)
    if hasattr(result, "weights"):
        values = np.where(np.asarray(result.weights) > 0, values, np.nan)
    (low, high), source = _limits(result, measure, cutoff)
    marked = (
        (values < low) | (values > high)
        if flagged is None
        else as_mask(flagged, len(values), result)
    )
    signed, x = np.any(values < 0), np.arange(len(values))
    # Ratios rest at 1 or near their median, not at 0.
    ratio = not signed and low > 0
    base = 1.0 if measure in ("covratio", "fvaratio") else np.nanmedian(values) if ratio else 0.0

    ax = canvas(ax)
    ax.axhline(base, **GUIDE)
    shown = pin_infinite(values, high)
    if len(x) <= 500:
        ax.vlines(x, base, shown, color=BAND, linewidth=1.2, zorder=2)
    sizes, labels = np.abs(values - base), row_labels(result, len(x))
    scatter(ax, x, shown, marked, labels, sizes)
    if flagged is None and not marked.any():
        label_rows(ax, x, shown, np.isin(x, np.argsort(-sizes)[:3]), labels, sizes)
    lines = [low if signed or low > 0 else -np.inf, high]
    # A line far beyond the data would flatten them, so the legend alone tells of it.
    near = [v for v in lines if abs(v - base) <= 2 * np.fmax.reduce(np.abs(shown - base))]
    limits(ax, near, label=source)
    if not near and (far := [f"{v:.3g}" for v in lines if np.isfinite(v)]):
        ax.plot([], [], **LIMIT, label=f"{source} {' and '.join(far)}, off the scale")
    if ax.get_legend_handles_labels()[0]:
        legend(ax)
    whole_ticks(ax.xaxis)
    unit = "Cluster" if isinstance(result, ClusterInfluence) else "Row"
    ax.set(
        xlabel=f"{unit} number", ylabel=name + ("" if shown is values else " (infinite at edge)")
    )
    return ax


def pin_infinite(values: np.ndarray, cutoff: float) -> np.ndarray:
    """Move infinite values just past everything else, so that they show."""
    if not np.isinf(values).any():
        return values
    sizes = np.abs([*values, cutoff])
    edge = 1.2 * np.max(sizes[np.isfinite(sizes)], initial=1)
    return np.clip(values, -edge, edge)


def _limits(result: Any, measure: str, cutoff: Any) -> tuple[tuple[float, float], str]:
    if isinstance(cutoff, Calibration):
        if measure not in cutoff.cutoffs:
            raise ValueError(f"The calibration covers {', '.join(cutoff.cutoffs)}, not {measure}.")
        limit = np.asarray(cutoff.cutoffs[measure], float)
        sides: dict[str, Any] = {
            "upper": (-np.inf, limit),
            "lower": (limit, np.inf),
            "absolute": (-limit, limit),
        }
        low, high = sides.get(result.tails[measure], limit)
        return (float(low), float(high)), f"Calibrated {100 * float(cutoff.level):g} % cut-off"
    if cutoff is not None:
        low, high = cutoff if np.ndim(cutoff) else (-np.inf, cutoff)
        return (float(low), float(high)), "Cut-off"
    if isinstance(result, Influence):
        low, high = result.cutoffs().get(measure, (-np.inf, np.inf))
        return (float(low), float(high)), "Textbook cut-off"
    own = getattr(result, "cutoff", getattr(result, "distance_cutoff", np.inf))
    return (-np.inf, float(own) if measure == "distances" else np.inf), "Cut-off"


def leverage(fit: Fit, *, flagged: Data | None = None, ax: Axes | None = None) -> Axes:
    """Plot leverage against each row's share of the residual sum of squares.

    The lines are at twice the mean leverage and at the share of a residual of 2.5 (more, above 80
    rows). By default the rows beyond either are labelled. ``fit`` is any that
    ``influence`` takes.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> ax = jaxreg.plot.leverage(fit)
    """
    data = view("leverage", fit, flagged)
    own = getattr(fit, "leverage", None)
    h = np.asarray(influence(fit, one_step=True).leverage if own is None else own, float)[data.used]
    additive = isinstance(fit, AdditiveErrors)
    squares = data.weights * data.residuals**2 if additive else np.nan_to_num(data.scaled) ** 2
    # Without a common unit, no residual is large.
    known = additive or data.scaled_name != "Residual"
    share = squares / (squares.sum() or 1)
    large = residual_cutoff(len(h)) ** 2 / len(h)
    excess = np.maximum(h / (2 * h.mean()), known * share / large)
    ax = canvas(ax)
    scatter(ax, share, h, excess > 1 if flagged is None else data.flagged, data.names, excess)
    ax.axvline(large, **LIMIT)
    limits(ax, [2 * h.mean()])
    ax.set(xlabel="Squared residual / RSS", ylabel="Leverage")
    return ax
