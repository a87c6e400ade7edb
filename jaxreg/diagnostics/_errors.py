"""The errors that ``calibrate`` assumes, and a check of them against a fit's residuals."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, FitWarning, Scalar, Vector
from jaxreg._base.status import warn
from jaxreg._model import AdditiveErrors, Fit
from jaxreg._model.noise import draw_errors
from jaxreg._numerics import MAD_TO_SD, median
from jaxreg._runtime import kernel
from jaxreg.montecarlo import simulate

_DRAWS, _MOST_ROWS = 399, 2000
_ALPHA = 0.0125
"""The chance of each of the two warnings when the errors are as assumed."""
_MOST_CELLS = 2**22
"""The pilot takes fewer draws if they would hold more numbers than this."""
_FEWEST_ROWS = 10
_LEAST_FREEDOM = 0.01
"""A row with less than this of ``1 - h`` says little about its error."""


def pilot(errors: Any, key: Array, fit: Fit) -> Array:
    """Return draws that show the size and the shape of the noise."""
    if not callable(errors):
        raise ValueError(f"errors must be a function errors(key, n); got {errors!r}.")
    count = int(np.clip(_MOST_CELLS // len(fit.weights), 1, _DRAWS))
    return simulate(lambda key: draw_errors(key, errors, fit.weights), key, count, progress=False)


@kernel()
def unit(draws: Array, fit: Fit) -> Scalar:
    """Return the size of the noise as the fit's own ``scale`` would measure it."""
    draws, used = lax.stop_gradient(draws), jnp.broadcast_to(fit.weights > 0, draws.shape)
    if isinstance(fit, AdditiveErrors) and fit.robust_scale:
        return MAD_TO_SD * median(jnp.abs(draws).ravel(), used.ravel())
    return jnp.sqrt(jnp.mean(draws**2, where=used))


def warn_if_contradicted(fit: Fit, leverage: Vector, flagged: Any, draws: Array | None) -> None:
    """Compare the tails and the spread of the unflagged residuals with those of clean draws."""
    w, fitted, one_minus_h = (
        np.asarray(fit.weights),
        np.asarray(fit.fitted),
        1 - np.asarray(leverage),
    )
    residuals = np.sqrt(w) * np.asarray(fit.residuals, float)
    rows = np.flatnonzero(
        (w > 0) & ~np.asarray(flagged) & (one_minus_h > _LEAST_FREEDOM) & np.isfinite(residuals)
    )
    rng = np.random.default_rng(0)
    rows = rng.choice(rows, _MOST_ROWS, replace=False) if len(rows) > _MOST_ROWS else rows
    if len(rows) < _FEWEST_ROWS or not residuals[rows].any():
        return
    clean = rng.normal(size=(_DRAWS, len(rows))) if draws is None else np.asarray(draws)[:, rows]
    sizes = np.abs(np.vstack([residuals[rows] / np.sqrt(one_minus_h[rows]), clean]))
    tails = np.sqrt(np.mean(sizes**2, axis=1)) / np.mean(sizes, axis=1)

    # The spread may follow any regressor, the fitted value or the row number, or their extremes.
    variables = [np.asarray(getattr(fit, name)) for name in ("X", "x") if hasattr(fit, name)]
    ranks = np.column_stack([fitted, np.arange(len(w)), *variables])[rows]
    ranks = np.stack([np.searchsorted(np.sort(one), one) for one in ranks.T]).astype(float)
    ranks -= ranks.mean(axis=1, keepdims=True)
    trends = _standardized(sizes) @ _standardized(np.vstack([ranks, np.abs(ranks)])).T
    spread = np.max(np.abs(trends - trends[1:].mean(axis=0)), axis=1)

    faults = {"have heavier tails": tails, "vary more in spread": spread}
    found = [name for name, values in faults.items() if np.mean(values >= values[0]) <= _ALPHA]
    if found:
        assumed = "normal errors of equal variance" if draws is None else "the given errors"
        warn(
            f"calibrate: the unflagged residuals {' and '.join(found)} than {assumed} would, so "
            "false alarms are likelier than level says. Pass errors= to describe the noise, or "
            "weights to the fit.",
            FitWarning,
        )


def _standardized(values: np.ndarray) -> np.ndarray:
    centered = values - values.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centered, axis=1, keepdims=True)
    return centered / np.where(norms > 0, norms, 1)
