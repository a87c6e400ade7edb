"""The outlier map: robust residuals against robust distances."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp

from jaxreg._core import (
    Array,
    Data,
    Indices,
    Mask,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    as_choice,
    as_count,
    as_key,
    as_regression,
    clean,
    divide,
    estimator,
    has,
    kernel,
    nan_unless,
    per_row,
    safe_sqrt,
)
from jaxreg.robust.breakdown._fit import CUTOFF, nan_if_fatal
from jaxreg.robust.breakdown._leverage import DISTANCE_ADVICE, as_columns, robust_distances
from jaxreg.robust.breakdown._lms import least_median
from jaxreg.robust.breakdown._lts import least_trimmed
from jaxreg.robust.breakdown._trimmed import TrimmedFit, fit_trimmed

_PAIRS = {"lts": (least_trimmed, "mcd", 500), "lms": (least_median, "mve", 3000)}


class OutlierMap(Result):
    """The result of ``outlier_map``.

    Attributes:
        classes: ``(n,)`` index into ``CLASSES``; -1 in rows of zero weight.
        standardized: ``(n,)`` weighted residuals over the scale. In an exact fit they are 0 or
            infinite.
        distances: ``(n,)`` robust distances among the regressors.
        residual_cutoff, distance_cutoff: the lines that divide the map.
        columns: ``(k,)`` marks the columns that the distances use.
        fit: the regression.
        status: ``Status`` flags, 0 when all is well.
    """

    CLASSES: ClassVar[tuple[str, ...]] = (
        "regular",
        "vertical outlier",
        "good leverage",
        "bad leverage",
    )
    _shown = ("classes", "standardized", "distances")

    classes: Indices = per_row()
    standardized: Vector = per_row()
    distances: Vector = per_row()
    residual_cutoff: Scalar
    distance_cutoff: Scalar
    columns: Mask
    fit: TrimmedFit = per_row(shown=False)
    status: Scalar

    @property
    def regular(self) -> Mask:
        """``(n,)`` rows within both cut-offs."""
        return self.classes == 0

    @property
    def vertical(self) -> Mask:
        """``(n,)`` rows with a large residual and ordinary regressors."""
        return self.classes == 1

    @property
    def good_leverage(self) -> Mask:
        """``(n,)`` distant rows that follow the fit."""
        return self.classes == 2

    @property
    def bad_leverage(self) -> Mask:
        """``(n,)`` distant rows with a large residual."""
        return self.classes == 3

    def _explain(self, flag: Status) -> str | None:
        return DISTANCE_ADVICE.get(flag) or self.fit._labelled(self.labels)._explain(flag)


@estimator
def outlier_map(
    X: Data,
    y: Data,
    *,
    key: Array,
    weights: Data | None = None,
    intercept: bool = True,
    method: Literal["lts", "lms"] = "lts",
    columns: Sequence[int] | None = None,
    starts: int | None = None,
) -> OutlierMap:
    """Class each row as regular, a vertical outlier, or a good or bad leverage point.

    Residuals are cut at 2.5 scales, and distances at the ``cutoff`` of ``mcd`` or ``mve``.

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        key: chooses the starts; ``fit`` is what the regression gives with the same key.
        weights: ``(n,)`` precision weights; 0 removes a row. Distances count other rows alike.
        intercept: whether the regression has an intercept.
        method: ``"lts"`` with MCD distances, or ``"lms"`` with MVE distances.
        columns: numbers of the columns of ``X`` to measure distance in. By default all but
            those with two values, with one value in most rows, or that depend on earlier ones.
        starts: elemental subsets for each search; by default that of the estimators.

    >>> X, y = jaxreg.datasets.hbk()
    >>> found = jaxreg.outlier_map(X, y, key=jax.random.key(0))
    >>> print(np.flatnonzero(found.bad_leverage), np.flatnonzero(found.good_leverage))
    [0 1 2 3 4 5 6 7 8 9] [10 11 12 13]
    """
    as_choice("method", method, tuple(_PAIRS))
    X, y, w = as_regression(X, y, weights, intercept)
    starts = _PAIRS[method][2] if starts is None else as_count("starts", starts)
    return _map(X, y, w, as_key(key), as_columns(columns, X), bool(intercept), method, starts)


@kernel("intercept", "method", "starts", rows="X y weights")
def _map(
    X: Matrix,
    y: Vector,
    weights: Vector,
    key: Array,
    columns: Mask | None,
    intercept: bool,
    method: str,
    starts: int,
) -> OutlierMap:
    trimming, estimator, _ = _PAIRS[method]
    max_iter = jnp.asarray(500, y.dtype)
    fit = fit_trimmed(X, y, weights, key, None, max_iter, trimming, intercept, starts, True)
    _, w, _ = clean(weights)
    far = robust_distances(X, w, jax.random.fold_in(key, 2), columns, estimator, starts)
    r = safe_sqrt(w) * jnp.where(w > 0, fit.residuals, 0)
    limit = jnp.where(fit.outliers, jnp.where(r < 0, -jnp.inf, jnp.inf), 0)
    status = fit.status | far.status
    classed = (w > 0) & ~has(status, Status.INVALID_INPUT | Status.TOO_FEW_ROWS)
    classes = fit.outliers.astype(jnp.int32) + 2 * (far.distances > far.cutoff).astype(jnp.int32)
    found = OutlierMap(
        classes=jnp.where(classed, classes, -1),
        standardized=nan_unless(w > 0, jnp.where(fit.scale == 0, limit, divide(r, fit.scale))),
        distances=far.distances,
        residual_cutoff=jnp.asarray(CUTOFF, y.dtype),
        distance_cutoff=far.cutoff,
        columns=far.columns,
        fit=fit,
        status=status,
    )
    return nan_if_fatal(found)._replace(fit=fit)
