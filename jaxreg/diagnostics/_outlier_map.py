"""The outlier map: robust residuals against robust distances."""

from collections.abc import Sequence
from typing import ClassVar, Literal

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxreg._base import (
    FATAL,
    Array,
    Data,
    Mask,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    has,
    nan_if_failed,
    per_row,
    with_labels,
)
from jaxreg._inputs import as_choice, as_count, as_key, as_regression, clean, estimator, method
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._numerics.distributions import chi2_isf
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import orthonormalize
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import as_least_squares
from jaxreg.robust import TrimmedFit
from jaxreg.robust.internal import (
    CUTOFF,
    DISTANCE_ADVICE,
    MAX_ITER,
    as_columns,
    fit_trimmed,
    least_median,
    least_trimmed,
    robust_distances,
)

_PAIRS = {"lts": (least_trimmed, "mcd"), "lms": (least_median, "mve")}
_STARTS = {"lts": 500, "lms": 3000}
_TAIL = 0.025
"""The share of normal rows beyond the cut-off of the distances."""


class OutlierMap(Result):
    """The result of ``outlier_map``, or of ``classical_outlier_map``.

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
    shown_fields = ("classes", "standardized", "distances")

    classes: Int[Array, " n"] = per_row()
    standardized: Float[Array, " n"] = per_row()
    distances: Float[Array, " n"] = per_row()
    residual_cutoff: Scalar
    distance_cutoff: Scalar
    columns: Bool[Array, " k"]
    fit: TrimmedFit | OLSFit = per_row(shown=False)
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

    def explain(self, flag: Status) -> str | None:
        return DISTANCE_ADVICE.get(flag) or with_labels(self.fit, self.labels).explain(flag)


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

    Residuals are cut at 2.5 scales, and distances at the ``cutoff`` of ``mcd`` or ``mve``. See
    Rousseeuw and van Zomeren (1990).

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
    starts = _STARTS[method] if starts is None else as_count("starts", starts)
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
    trimming, estimator = _PAIRS[method]
    fit = fit_trimmed(
        X,
        y,
        weights,
        key,
        h=None,
        max_iter=jnp.asarray(MAX_ITER, y.dtype),
        trimming=trimming,
        intercept=intercept,
        starts=starts,
        correction=True,
    )
    _, w, _ = clean(weights)
    far = robust_distances(X, w, key, columns, estimator, starts)
    r = safe_sqrt(w) * jnp.where(w > 0, fit.residuals, 0)
    limit = jnp.where(fit.outliers, jnp.where(r < 0, -jnp.inf, jnp.inf), 0)
    status = fit.status | far.status
    classed = (w > 0) & ~has(status, FATAL)
    classes = fit.outliers.astype(jnp.int32) + 2 * (far.distances > far.cutoff).astype(jnp.int32)
    found = OutlierMap(
        classes=jnp.where(classed, classes, -1),
        standardized=nan_unless(w > 0, jnp.where(fit.scale == 0, limit, divide(r, fit.scale))),
        distances=far.distances,
        residual_cutoff=jnp.asarray(CUTOFF, y.dtype),
        distance_cutoff=far.cutoff,
        columns=far.columns,
        fit=fit,
        status=status & FATAL.value,
    )
    return nan_if_failed(found, outcome=status)._replace(fit=fit)


@method
def classical_outlier_map(fit: OLSFit) -> OutlierMap:
    """Class the rows by ``e / s`` of least squares and by their Mahalanobis distance.

    The cut-offs are 2.5 and the root of the 97.5 % point of chi-square. Outliers can mask each
    other here, which ``outlier_map`` shows. See Rousseeuw and van Zomeren (1990).

    >>> found = jaxreg.classical_outlier_map(jaxreg.ols(*jaxreg.datasets.hbk()))
    >>> print(np.flatnonzero(found.distances > found.distance_cutoff))
    [11 13]
    """
    found = _classical(as_least_squares("classical_outlier_map", fit))
    return found._replace(fit=fit)


@kernel(rows="fit")
def _classical(fit: OLSFit) -> OutlierMap:
    (X, r), w, _ = clean(fit.weights, fit.X, fit.residuals)
    present = (w > 0).astype(w.dtype)
    basis = orthonormalize(X, present, intercept=True)
    distances = safe_sqrt((jnp.sum(present) - 1) * jnp.sum(basis.u[:, 1:] ** 2, axis=1))
    cutoff = jnp.sqrt(
        chi2_isf(jnp.asarray(_TAIL, w.dtype), jnp.maximum(basis.rank - 1, 1).astype(w.dtype))
    )
    z = jnp.where(has(fit.status, Status.EXACT_FIT), 0, divide(safe_sqrt(w) * r, fit.scale))
    classes = (jnp.abs(z) > CUTOFF).astype(jnp.int32) + 2 * (distances > cutoff).astype(jnp.int32)
    classed = (w > 0) & ~has(fit.status, FATAL)
    found = OutlierMap(
        classes=jnp.where(classed, classes, -1),
        standardized=nan_unless(w > 0, z),
        distances=nan_unless(w > 0, distances),
        residual_cutoff=jnp.asarray(CUTOFF, w.dtype),
        distance_cutoff=cutoff,
        columns=~basis.aliased[1:],
        fit=fit,
        status=fit.status,
    )
    return nan_if_failed(found)._replace(fit=fit)
