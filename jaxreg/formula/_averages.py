"""A fit's weighted average prediction over the rows of a frame, and its standard error."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxreg._base import Array, Vector, epsilon, with_labels
from jaxreg._model import AdditiveErrors, InferenceFit, LinearFit
from jaxreg._model.inference import has_link, stderr_from_cov, unstated_link
from jaxreg._runtime import kernel
from jaxreg.formula._design import Design
from jaxreg.formula._source import Source
from jaxreg.formula._variables import OFFSET, Variables


class Linearized(NamedTuple):
    """An estimate, and its gradient in whatever is random in the fit."""

    value: float
    gradient: np.ndarray

    def minus(self, other: "Linearized") -> "Linearized":
        return Linearized(self.value - other.value, self.gradient - other.gradient)


class Averages(Protocol):
    """What means and effects need of a fit; ``shares`` weight a frame's rows, and sum to 1."""

    step: float
    """The relative size of a difference that stands for a derivative."""

    def mean(self, frame: pd.DataFrame, shares: np.ndarray, linked: bool) -> Linearized:
        """Average the means if ``linked``, or else the linear predictors."""

    def slope(
        self, frames: list[pd.DataFrame], gaps: np.ndarray, shares: np.ndarray, linked: bool
    ) -> Linearized:
        """Average the derivative between a lower and a higher frame, which lie ``gaps`` apart."""

    def errors(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return standard errors, their df, and whether the fitted rows determine each estimate."""


def averages_of(fit: Any, equation: int, variables: Variables) -> Averages:
    """Return the averages of a fit, or of one equation of a system."""
    layout = fit.labels.encode.layout
    if reason := unstated_link(fit):
        raise TypeError(f"{reason}, which means and effects need.")
    if layout == "system" or (layout == "matrix" and isinstance(fit, LinearFit)):
        return _Linear(fit, equation, variables)
    if layout != "matrix" and isinstance(fit, AdditiveErrors):
        return _Smoother(fit)
    raise TypeError(f"A {type(fit).__name__} has no linear predictor or curve to average.")


class _Linear:
    """Averages of ``inverse_link(design @ coef + offset)``, with gradients in the coefficients.

    A last entry of each gradient is for the level of the absorbed effects, if there are any.
    """

    step = 1e-5

    def __init__(self, fit: Any, equation: int, variables: Variables) -> None:
        fit = with_labels(part, fit.labels) if (part := fit.finite_part()) is not fit else fit
        self.fit, self.design = fit, fit.labels.encode.designs[equation]
        system = fit.labels.encode.layout == "system"
        blocks = fit.coef if system else [fit.coef]
        self.coef = np.asarray(blocks[equation], float)
        self.intercept = bool(fit.intercept[equation] if system else fit.intercept)
        if self.coef.shape != (len(self.design.names) + self.intercept,):
            raise TypeError(f"This {type(fit).__name__} has no one coefficient for each column.")
        self.before, self.count = sum(map(len, blocks[:equation])), sum(map(len, blocks))
        self.linked = not system and has_link(fit)
        self.weights = variables.weights[variables.used]
        X = np.asarray(fit.X[equation] if system else fit.X, float)[variables.used]
        kept = slice(None) if system else np.asarray(fit.weights)[variables.used] > 0
        self.fitted_design = self._with_ones(X)[kept]
        sizes = np.linalg.norm(self.fitted_design, axis=0)
        self.sizes, self.level, self.center = (
            np.where(sizes > 0, sizes, 1),
            0.0,
            np.zeros_like(sizes),
        )
        if getattr(fit, "absorbed", ()):
            effects = np.asarray(fit.fitted, float)[variables.used] - X @ self.coef
            self.level = np.average(effects, weights=self.weights)
            self.center = np.average(X, axis=0, weights=self.weights)
            u = np.asarray(fit.design_basis().u, float)[variables.used]
            self.fitted_design = u @ ((u.T * self.weights) @ X)

    def mean(self, frame: pd.DataFrame, shares: np.ndarray, linked: bool) -> Linearized:
        rows, eta, shares = *self._rows(frame, shares), shares[shares > 0]
        mean, first, _ = self._link(rows, eta, linked)
        return Linearized(shares @ mean, np.append((shares * first) @ rows, 1))

    def slope(
        self, frames: list[pd.DataFrame], gaps: np.ndarray, shares: np.ndarray, linked: bool
    ) -> Linearized:
        (low, eta_low), (high, eta_high) = (self._rows(frame, shares) for frame in frames)
        gaps, shares = gaps[shares > 0], shares[shares > 0]
        rates = (high - low) / gaps[:, None]
        rise = (eta_high - eta_low) / gaps
        _, first, second = self._link((low + high) / 2, (eta_low + eta_high) / 2, linked)
        gradient = (shares * first) @ rates + (shares * second * rise) @ (low + high) / 2
        return Linearized(shares @ (first * rise), np.append(gradient, 0))

    def errors(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        levels, extra = gradients[:, -1], 0
        R = gradients[:, :-1] - levels[:, None] * self.center[None]
        known = self._estimable(R, np.abs(gradients[:, :-1]))
        if getattr(self.fit, "absorbed", ()):
            # The fit passes through the means, whose error is apart from that of the slopes.
            extra = levels**2 * float(self.fit.scale) ** 2 / self.weights.sum()
        if not hasattr(self.fit, "cov"):
            return np.full(len(R), np.nan), np.full(len(R), np.nan), known
        whole: Any = np.zeros((len(R), self.count), self.fit.cov.dtype)
        whole[:, self.before : self.before + len(self.coef)] = R
        own = isinstance(self.fit, InferenceFit)
        stderr, df = self.fit.contrast_stderr(whole) if own else _stderr_from_cov(self.fit, whole)
        df = np.broadcast_to(np.asarray(df, float), len(R))
        return np.sqrt(np.asarray(stderr, float) ** 2 + extra), df, known

    def _rows(self, frame: pd.DataFrame, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the design and the linear predictor of the rows that count, in float64."""
        rows = self._with_ones(matrix_of(self.design, frame, shares))
        eta = rows @ self.coef + self.level
        if (offsets := self.fit.labels.encode.offsets) is not None:
            eta += matrix_of(offsets, frame, shares).sum(axis=1)
        elif OFFSET in frame:
            eta += frame[OFFSET].to_numpy()[shares > 0]
        return rows, eta

    def _with_ones(self, X: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(X)), X]) if self.intercept else X

    def _link(self, rows: np.ndarray, eta: np.ndarray, linked: bool) -> Any:
        if not (linked and self.linked):
            return eta, np.ones_like(eta), np.zeros_like(eta)
        # Behind a link, what is open in one row does not cancel against another.
        eta = np.where(self._estimable(rows, np.abs(rows)), eta, np.nan)
        return np.asarray(link_derivatives(self.fit, eta.astype(self.fit.coef.dtype)), float)

    def _estimable(self, R: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Mark the rows of R that obey every relation among the columns, relative to ``terms``."""
        aliased = np.asarray(self.fit.aliased_coef())[self.before : self.before + len(self.coef)]
        if not aliased.any():
            return np.ones(len(R), bool)
        design, R, terms = (a / self.sizes[None] for a in (self.fitted_design, R, terms))
        relations = np.linalg.lstsq(design[:, ~aliased], design[:, aliased], rcond=None)[0]
        miss = np.abs(R[:, aliased] - R[:, ~aliased] @ relations).max(axis=1)
        return miss <= epsilon(self.fit.weights) ** 0.4 * terms.sum(axis=1)


class _Smoother:
    """Averages of curves, with gradients in the responses, at fixed smoothing parameters."""

    def __init__(self, fit: Any) -> None:
        if getattr(fit, "cov_type", "classical") != "classical":
            raise ValueError(f"{fit.cov_type} does not cover the curve; use the classical fit.")
        self.fit, self.encoder = fit, fit.labels.encode
        self.step = epsilon(fit.fitted) ** (1 / 3)

    def mean(self, frame: pd.DataFrame, shares: np.ndarray, linked: bool) -> Linearized:
        return self._sum(matrix_of(self.encoder.designs[0], frame, shares), shares[shares > 0])

    def slope(
        self, frames: list[pd.DataFrame], gaps: np.ndarray, shares: np.ndarray, linked: bool
    ) -> Linearized:
        matrices = [matrix_of(self.encoder.designs[0], frame, shares) for frame in frames]
        rates = shares[shares > 0] / gaps[shares > 0]
        return self._sum(np.vstack(matrices), np.concatenate([-rates, rates]))

    def errors(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        w = np.asarray(self.fit.weights, float)
        stderr = float(self.fit.scale) * np.sqrt(gradients[:, w > 0] ** 2 @ (1 / w[w > 0]))
        return stderr, np.full_like(stderr, self.fit.df_resid), np.ones(len(stderr), bool)

    def _sum(self, matrix: np.ndarray, factors: np.ndarray) -> Linearized:
        dtype = self.fit.fitted.dtype
        new = self.encoder.arrange([matrix.astype(dtype)])
        new = new if isinstance(new, tuple) else (new,)
        value, gradient = _smoothed_sum(self.fit, new, factors.astype(dtype))
        return Linearized(float(value), np.asarray(gradient, float))


_stderr_from_cov = kernel()(stderr_from_cov)


def matrix_of(design: Design, frame: pd.DataFrame, shares: np.ndarray) -> np.ndarray:
    """Return the columns of the terms, in the rows that have a share."""
    matrix = design.matrix(Source(frame))[shares > 0]
    if np.isnan(matrix).any():
        raise ValueError("The formula's terms are not defined at all of these values.")
    return matrix


@kernel()
def link_derivatives(fit: LinearFit, eta: Any) -> Array:
    """Return the ``(3, m)`` means at linear predictors, and their first two derivatives."""

    def with_slope(eta: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(fit.inverse_link, (eta,), (jnp.ones_like(eta),))

    (mean, first), (_, second) = jax.jvp(with_slope, (eta,), (jnp.ones_like(eta),))
    return jnp.stack([mean, first, second])


@kernel()
def _smoothed_sum(fit: Any, new: tuple[Array, ...], factors: Any) -> tuple[Array, Vector]:
    y = jnp.where(jnp.isfinite(fit.y), fit.y, 0)
    return jax.value_and_grad(lambda y: factors @ fit.fit_to(y, fit.weights).predict(*new))(y)
