"""What the figures need of a fit, as NumPy arrays over the rows in use."""

import dataclasses
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

from jaxreg._base import Data, Result, Status
from jaxreg._base.result import one_response
from jaxreg._inputs import column_names, same_rows
from jaxreg._model import AdditiveErrors, Fit, LinearFit
from jaxreg.generalized import GeneralizedFit
from jaxreg.linear import AbsorbedFit, OLSFit
from jaxreg.linear.internal import has_table, leverages
from jaxreg.plot._labels import shorten
from jaxreg.report.internal import check_single, row_labels, smooth_name
from jaxreg.systems import SURFit

Column = int | str


@dataclasses.dataclass(frozen=True)
class View:
    """One equation of a fit.

    Attributes:
        used: mask of the data's rows that the other arrays hold.
        scaled: residuals in units of their standard deviation, as ``scaled_name`` says. If that is
            ``"Residual"`` the fit knows of no such unit, and no row is flagged by its size.
        variables: the regressors by name.
    """

    used: np.ndarray
    names: Sequence[Any]
    weights: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    scaled: np.ndarray
    scaled_name: str
    flagged: np.ndarray
    variables: list[tuple[str, np.ndarray]]
    response: str

    @property
    def trust(self) -> np.ndarray:
        """Weights for a trend line, which keep gross outliers from pulling it."""
        scaled = np.zeros_like(self.scaled) if self.scaled_name == "Residual" else self.scaled
        return 1 / (1 + np.minimum(np.abs(scaled) / 4, 100) ** 6)

    def position(self, column: Column) -> int:
        """Find a regressor by name or number."""
        return position([name for name, _ in self.variables], column)


def cutoff(n: int) -> float:
    """Return 2.5, or in a large sample the size that one normal value in n is expected to pass."""
    return max(2.5, -NormalDist().inv_cdf(0.5 / n))


def position(names: Sequence[str], column: Column, what: str = "column") -> int:
    """Return the place of a name, or check a number."""
    if isinstance(column, str) and column in names:
        return list(names).index(column)
    if isinstance(column, int | np.integer) and 0 <= column < len(names):
        return int(column)
    raise ValueError(f"{what} must be one of {list(names)} or its number from 0; got {column!r}.")


def expect(name: str, result: Any, kind: Any, source: str) -> None:
    """Check that a figure got a single result of the kind that it draws."""
    one_response(result, f"plot.{name}")
    if not isinstance(result, kind):
        raise TypeError(f"plot.{name} takes {source}; got a {type(result).__name__}.")
    check_single(f"plot.{name}", result)


def as_mask(flagged: Data, n: int, of: Any) -> np.ndarray:
    """Convert an ``(n,)`` mask ``of`` some data or a result, or row numbers, to a mask."""
    array = np.asarray(flagged)
    if array.dtype == bool and array.shape == (n,):
        same_rows(**{"the data": of}, flagged=flagged)
        return array
    if array.ndim == 1 and (array.dtype.kind in "iu" or not array.size):
        if np.all((array >= 0) & (array < n)):
            return np.isin(np.arange(n), array)
    raise ValueError(f"flagged must be a mask of shape ({n},), or row numbers from 0 to {n - 1}.")


def kept_labels(result: Result, used: np.ndarray) -> Sequence[Any]:
    """Return the labels of the rows in use."""
    labels: Any = row_labels(result, len(used))
    if isinstance(labels, range):
        return np.flatnonzero(used)  # type: ignore[return-value]
    return labels[used] if hasattr(labels, "take") else [labels[i] for i in np.flatnonzero(used)]


def view(name: str, fit: Any, flagged: Data | None = None, equation: Column | None = None) -> View:
    """Read a fit; by default its outliers are flagged, or else its large residuals."""
    expect(name, fit, Fit, "a regression fit")
    w = np.asarray(fit.weights, float)
    parts: list[Any] = [np.asarray(a, float) for a in (fit.fitted, fit.residuals, fit.scale)]
    X, columns, response = getattr(fit, "X", None), fit.labels.columns, fit.labels.response
    if isinstance(fit, SURFit):
        equations = fit.equation_names()
        i = position(equations, "" if equation is None else equation, "equation")
        parts = [part[..., i] for part in parts]
        X, columns, response = fit.X[i], columns and columns[i], equations[i]
        w = w if fit.observed is None else w * np.asarray(fit.observed)[:, i]
    elif equation is not None:
        raise ValueError(f"equation is for systems, and a {type(fit).__name__} has only one.")
    fitted, residuals, scale = parts
    used = (w > 0) & np.isfinite(residuals)
    if not used.any():
        raise ValueError(f"plot.{name} has nothing to draw: the fit's residuals are all NaN.")

    variables = []
    if X is not None:
        X = np.asarray(X, float)[used]
        columns = column_names(columns, X.shape[1])
        variables = list(zip(columns, X.T, strict=True))
    if hasattr(fit, "x"):
        variables.append((smooth_name(fit), np.asarray(fit.x, float)[used]))
    scaled, scaled_name = _scaled(fit, np.sqrt(w[used]) * residuals[used], scale, used)
    if flagged is None:
        flagged = getattr(fit, "outliers", None)
    if flagged is not None:
        marked = as_mask(flagged, len(w), fit)[used]
    else:
        marked = (np.abs(scaled) > cutoff(len(scaled))) & (scaled_name != "Residual")
    return View(
        used=used,
        names=kept_labels(fit, used),
        weights=w[used],
        fitted=fitted[used],
        residuals=residuals[used],
        scaled=scaled,
        scaled_name=scaled_name,
        flagged=marked,
        variables=variables,
        response=shorten(response or "y"),
    )


def _scaled(fit: Any, e: np.ndarray, scale: float, used: np.ndarray) -> tuple[np.ndarray, str]:
    if int(fit.status) & Status.EXACT_FIT or not e.any():
        return e, "Residual"
    if isinstance(fit, GeneralizedFit):
        # Pearson residuals of small counts are far from normal, and lie on curves.
        if fit.has_distribution():
            values = fit.quantile_residuals(jax.random.key(0))
            return np.asarray(values, float)[used], "Quantile residual"
        return np.asarray(fit.deviance_residuals, float)[used] / scale, "Deviance residual"
    if isinstance(fit, SURFit) or (isinstance(fit, AdditiveErrors) and not scale > 0):
        # That scale belongs to whitened errors, or is undefined.
        return e / np.sqrt(np.mean(e * e)), "Residual / scale"
    if (standardized := fit.standardized_residuals()) is None:
        return np.asarray(fit.residuals, float)[used], "Residual"
    if (spread := residual_spread(fit)) is None:
        name = "Residual / scale" if isinstance(fit, AdditiveErrors) else "Standardised residual"
        return np.asarray(standardized, float)[used], name
    return e / (scale * spread[used]), "Studentised residual"


def residual_spread(fit: Fit) -> np.ndarray | None:
    """Return ``sqrt(1 - h)`` in least squares, NaN where it is 0; None if h is not at hand."""
    if isinstance(fit, OLSFit):
        h = leverages(fit.design_basis(), fit.weights)[0]
    elif isinstance(fit, AbsorbedFit) and has_table(fit.factors()):
        h = fit.leverages()
    else:
        return None
    one_minus_h = 1 - np.asarray(h, float)
    return np.sqrt(np.where(one_minus_h > 0, one_minus_h, np.nan))


def slope(name: str, fit: Any, data: View, column: Column) -> tuple[int, float]:
    """Return a regressor's number and coefficient."""
    expect(name, fit, LinearFit, "a fit with a design matrix")
    j = position([label for label, _ in data.variables][: fit.X.shape[1]], column)
    return j, float(fit.coef[j + fit.intercept])
