"""The distribution of the residuals."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes

from jaxreg._base import Array, Data
from jaxreg._inputs import as_count, as_key, as_setting
from jaxreg._model import Fit
from jaxreg.checks import normal_scores
from jaxreg.diagnostics import influence
from jaxreg.generalized import GeneralizedFit, residual_envelope
from jaxreg.linear import AbsorbedFit, OLSFit
from jaxreg.montecarlo import simulate
from jaxreg.plot._influence import measure_values, title
from jaxreg.plot._style import BAND, BLUE, LIMIT, canvas, legend, scatter, whole_ticks
from jaxreg.plot._view import Column, View, residual_spread, view

_ENVELOPE_POINTS = 400


def histogram(
    fit: Fit, *, bins: Any = None, equation: Column | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a histogram of the scaled residuals, under the standard normal curve.

    ``bins`` is as in matplotlib; ``equation`` names one equation of a system.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> ax = jaxreg.plot.histogram(fit)
    """
    data = view("histogram", fit, equation=equation)
    values = data.scaled[np.isfinite(data.scaled)]
    ax = canvas(ax)
    bins = _bins(values, 2 * len(values) ** (1 / 3)) if bins is None else bins
    edges = ax.hist(values, bins, density=True, color=BAND, edgecolor=BLUE, linewidth=0.7)[1]
    if data.scaled_name != "Residual":
        z = np.union1d(np.linspace(-3.5, 3.5, 141), edges)
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        ax.plot(z, density, color="black", linewidth=1.2, label="Standard normal")
        legend(ax)
    ax.set(xlabel=data.scaled_name, ylabel="Density")
    return ax


def dot_plot(
    fit: Fit,
    *,
    flagged: Data | None = None,
    equation: Column | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot each scaled residual as a dot, stacking those that lie close together.

    The arguments are as in ``residuals``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> ax = jaxreg.plot.dot_plot(fit)
    """
    data = view("dot_plot", fit, flagged, equation)
    known = np.isfinite(data.scaled)
    edges = _bins(data.scaled[known], 10 + 4 * known.sum() ** (1 / 3))
    stack = np.digitize(data.scaled, edges[1:-1])
    # Flagged rows go on top of their stack, where a label has room.
    order = np.lexsort((data.flagged, ~known, stack))
    height = np.empty(len(stack))
    height[order] = 1 + np.arange(len(stack)) - np.searchsorted(stack[order], stack[order])
    x = np.where(known, (edges[stack] + edges[stack + 1]) / 2, np.nan)
    ax = canvas(ax, (5.2, 2.6))
    scatter(ax, x, height, data.flagged, data.names, np.abs(data.scaled))
    whole_ticks(ax.yaxis)
    ax.set(xlabel=data.scaled_name, ylabel="Rows", ylim=(0.3, 1.1 * height.max() + 1))
    return ax


def normal(
    fit: Fit,
    measure: str | None = None,
    *,
    key: Array | None = None,
    replicates: int = 199,
    level: float = 0.95,
    flagged: Data | None = None,
    equation: Column | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot sorted residuals against normal scores, within a simulated envelope.

    For least squares, and for any ``measure``, the envelope comes from Gaussian responses on
    the same design. For the residuals of other fits it comes from standard normal samples. See Cook
    and Weisberg (1982).

    Args:
        fit: any regression fit.
        measure: a field of ``influence(fit)`` to plot in place of the scaled residuals.
        key: the envelope's random key; by default a fixed one, so that figures repeat.
        replicates: simulated data sets; 0 leaves the envelope out.
        level: the envelope's coverage at each point by itself.
        flagged, equation, ax: as in ``residuals``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> ax = jaxreg.plot.normal(fit)
    """
    data = view("normal", fit, flagged, equation)
    return _quantiles(fit, data, measure, key, replicates, level, ax, half=False)


def half_normal(
    fit: Fit,
    measure: str | None = None,
    *,
    key: Array | None = None,
    replicates: int = 199,
    level: float = 0.95,
    flagged: Data | None = None,
    equation: Column | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot sorted absolute residuals against half-normal scores; arguments as in ``normal``.

    A generalised linear model shows its deviance residuals, within ``residual_envelope``. See Cook
    and Weisberg (1982).

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> ax = jaxreg.plot.half_normal(fit)
    """
    data = view("half_normal", fit, flagged, equation)
    return _quantiles(fit, data, measure, key, replicates, level, ax, half=True)


def _bins(values: np.ndarray, count: float) -> np.ndarray:
    """Return edges that put about ``count`` bins across the bulk, and at most 80 across all."""
    low, high = np.quantile(values, [0.25, 0.75])
    spread = np.ptp(values) or 1.0
    width = max(min(4 * (high - low) or spread, spread) / count, spread / 80)
    return width * (
        np.arange(np.round(values.min() / width), np.round(values.max() / width) + 2) - 0.5
    )


def _quantiles(
    fit: Fit,
    data: View,
    measure: str | None,
    key: Array | None,
    replicates: int,
    level: float,
    ax: Axes | None,
    half: bool,
) -> Axes:
    replicates = as_count("replicates", replicates, 0)
    level = float(as_setting("level", level, fit.weights.dtype, above=0, below=1))
    key = None if key is None else as_key(key)
    values, name = data.scaled, data.scaled_name
    if measure is not None:
        values = measure_values(influence(fit), measure, None)[0][data.used]
        name = title(measure)
    refits = half and measure is None and isinstance(fit, GeneralizedFit)
    if refits:
        scaled: Any = fit.deviance_residuals / fit.scale  # type: ignore[attr-defined]
        values = np.asarray(scaled, float)[data.used]
        name = "Deviance residual"
    if half and np.any(values < 0):
        values, name = np.abs(values), f"|{name}|"
    known = np.isfinite(values)
    order = np.flatnonzero(known)[np.argsort(values[known])]
    if not len(order):
        raise ValueError(
            f"There is nothing to draw: {measure or 'the residual'} is NaN in every row."
        )
    scores = np.asarray(normal_scores(len(order), "half" if half else "blom"), float)
    x = np.full(len(values), np.nan)
    x[order] = scores

    ax = canvas(ax)
    if replicates and name.strip("|") != "Residual":
        # Evenly spaced along the axis, these ranks keep the tails of a large sample.
        ranks = np.searchsorted(scores, np.linspace(scores[0], scores[-1], _ENVELOPE_POINTS))
        ranks = np.unique(ranks.clip(max=len(scores) - 1))
        if refits:
            key = jax.random.key(0) if key is None else key
            band = residual_envelope(fit, key, replicates=replicates, level=level, progress=False)
            low, middle, high = np.array([band.low, band.median, band.high])[:, ranks]
        else:
            draws = _draws(fit, data, measure, key, replicates)
            sorted_ = [
                np.sort(np.abs(draw[known]) if half else draw[known])[ranks] for draw in draws
            ]
            tails = [(1 - level) / 2, 0.5, (1 + level) / 2]
            low, middle, high = np.nanquantile(sorted_, tails, axis=0)
        label = f"{100 * level:g} % pointwise envelope"
        ax.fill_between(scores[ranks], low, high, color=BAND, linewidth=0, label=label)
        ax.plot(scores[ranks], middle, **LIMIT, label="Median")
        legend(ax)
    scatter(ax, x, values, data.flagged, data.names)
    ax.set(xlabel="Half-normal score" if half else "Normal score", ylabel=name)
    return ax


def _draws(
    fit: Fit, data: View, measure: str | None, key: Array | None, replicates: int
) -> Iterator[np.ndarray]:
    """Yield the plotted values of data sets on which the model holds."""
    if measure is not None:

        def replicate(key: Array) -> Array:
            values = getattr(influence(fit.fit_to_clean_data(key, None)), measure)
            return values if values.ndim == 1 else jnp.nanmax(jnp.abs(values), axis=1)

        key = jax.random.key(0) if key is None else key
        yield from np.asarray(simulate(replicate, key, replicates, progress=False))[:, data.used]
        return
    if isinstance(fit, AbsorbedFit):

        def residuals(key: Array) -> Array:
            return fit.fit_to_clean_data(key, None).standardized_residuals()

        key, spread = jax.random.key(0) if key is None else key, residual_spread(fit)
        drawn = np.asarray(simulate(residuals, key, replicates, progress=False))
        yield from (drawn if spread is None else drawn / spread)[:, data.used]
        return
    rng = np.random.default_rng([0, 0] if key is None else jax.random.key_data(key).tolist())
    if not isinstance(fit, OLSFit):
        yield from (rng.normal(size=len(data.scaled)) for _ in range(replicates))
        return
    q = np.sqrt(data.weights)[:, None] * np.asarray(fit.design_basis().u, float)[data.used]
    one_minus_h = np.maximum(1 - np.sum(q * q, axis=1), np.finfo(float).eps)
    for _ in range(replicates):
        e = rng.normal(size=len(q))
        e -= q @ (e @ q)
        yield e / np.sqrt(one_minus_h * (e @ e) / int(fit.df_resid))
