"""Ordinary and weighted least squares."""

from typing import Any, Literal, Self

import jax.numpy as jnp

from jaxreg._core import (
    Array,
    Data,
    InferenceFit,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    as_choice,
    as_regression,
    as_setting,
    clean,
    covariance_fields,
    distributions,
    divide,
    epsilon,
    flag,
    kernel,
    method,
    nan_if_failed,
    nan_unless,
    per_row,
    row_fields,
    safe_sqrt,
    scoped,
    static,
    total_squares,
)
from jaxreg.linalg._basis import Basis, combine, least_squares, orthonormalize
from jaxreg.linalg._tall import is_tall

CovType = Literal["classical", "HC0", "HC1", "HC2", "HC3"]


class OLSFit(InferenceFit):
    """The result of ``ols``.

    Attributes:
        rss: weighted residual sum of squares.
        rank: number of coefficients that are not aliased.
        aliased: ``(p,)`` marks columns that depend on earlier ones.
        r2, adj_r2: R-squared, about the weighted mean if there is an intercept, else about 0.
        fvalue: classical F statistic for all coefficients but the intercept.
        cov_type: the kind of ``cov``.
    """

    rss: Scalar
    rank: Scalar
    aliased: Mask
    r2: Scalar
    adj_r2: Scalar
    fvalue: Scalar
    cov_type: CovType = static()
    _basis: Basis = per_row()
    _basis_cov: Matrix

    @property
    @kernel(rows="self")
    def f_pvalue(self) -> Scalar:
        """The p-value of ``fvalue``."""
        return distributions.f_sf(self.fvalue, self.rank - self.intercept, self.df_resid)

    def predict_interval(
        self,
        X: Data,
        level: Data = 0.95,
        *,
        kind: Literal["prediction", "confidence"] = "prediction",
        weights: Data = 1.0,
    ) -> Matrix:
        """Return ``(m, 2)`` limits for a new response, or for its mean, at rows ``X`` (m, k).

        The half-width is ``t * sqrt(x' cov x + scale**2 / weights)``, without the last term
        for ``kind="confidence"``. ``weights`` is a number or ``(m,)``.
        """
        as_choice("kind", kind, ("prediction", "confidence"))
        new, w = self._new_rows(X), None
        if kind == "prediction":
            w = as_setting("weights", weights, new.dtype, above=0, ndim=min(jnp.ndim(weights), 1))
            if w.ndim and len(w) != len(new):
                raise ValueError(
                    f"weights has {len(w)} rows but X has {len(new)}; they must match."
                )
        stderr = self._prediction_stderr(new, w)
        return self._interval(self.predict(X), stderr, self._coef_df(), level)

    @kernel(rows="self")
    def _prediction_stderr(self, X: Matrix, weights: Array | None) -> Vector:
        u = self._basis.centered(X) @ self._basis.t
        variance = jnp.sum((u @ self._basis_cov) * u, axis=1)
        return safe_sqrt(variance if weights is None else variance + self.scale**2 / weights)

    def _refit(self, y: Vector) -> Self:
        return _fit(self._basis, self.X, y, self.weights, self.cov_type)  # type: ignore[return-value]


@method
def ols(
    X: Data,
    y: Data,
    *,
    weights: Data | None = None,
    intercept: bool = True,
    cov_type: CovType = "classical",
) -> OLSFit:
    """Fit least squares: minimise ``sum(w * (y - b0 - X @ b) ** 2)``.

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        cov_type: ``"classical"`` for ``s**2 * inv(X'WX)``, or a sandwich that weighs each
            squared residual by 1 (``"HC0"``), ``n / (n - p)`` (``"HC1"``), ``1 / (1 - h)``
            (``"HC2"``) or ``1 / (1 - h)**2`` (``"HC3"``). A row of leverage 1 adds nothing.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.ols(X, y).coef.round(4))
    [-39.9197   0.7156   1.2953  -0.1521]
    """
    as_choice("cov_type", cov_type, ("classical", "HC0", "HC1", "HC2", "HC3"))
    X, y, w = as_regression(X, y, weights, intercept)
    return _ols(X, y, w, bool(intercept), cov_type)


@kernel()
def leverages(basis: Basis, w: Vector) -> tuple[Vector, Mask]:
    """Return the hat matrix's diagonal, and a mask of the rows where it is 1 to rounding."""
    h = w * combine(jnp.ones_like(basis.t[0]), basis.u.T**2)
    unit_leverage = h > 1 - 32 * epsilon(h)
    return jnp.where(unit_leverage, 1, h), unit_leverage


@kernel("intercept", "cov_type", rows="X y weights")
def _ols(X: Matrix, y: Vector, weights: Vector, intercept: bool, cov_type: CovType) -> OLSFit:
    (finite,), w, _ = clean(weights, X)
    return _fit(orthonormalize(X if is_tall(X) else finite, w, intercept), X, y, weights, cov_type)


@scoped
def _fit(basis: Basis, raw_X: Matrix, raw_y: Vector, weights: Vector, cov_type: CovType) -> OLSFit:
    (X, y), w, status = clean(weights, raw_X, raw_y)
    coef, e, exact = least_squares(basis, raw_X if is_tall(X) else X, y, w)
    n = jnp.sum(w > 0, dtype=jnp.int32)
    df_resid = n - basis.rank
    df, count = df_resid.astype(y.dtype), n.astype(y.dtype)
    rss = (w * e) @ e
    variance = divide(rss, df, jnp.nan)

    basis_cov = _basis_covariance(basis, e, w, variance, divide(count, df), cov_type)
    cov = nan_unless(df > 0, basis.transform @ basis_cov @ basis.transform.T)
    total = total_squares(y, w, basis.intercept)
    unexplained = divide(rss, total, jnp.nan)
    df_model = (basis.rank - basis.intercept).astype(y.dtype)

    fit = OLSFit(
        coef=coef,
        **row_fields(raw_X, raw_y, weights, e),
        scale=safe_sqrt(variance),
        status=status | basis.status | _fit_status(df, exact, rss),
        intercept=basis.intercept,
        **covariance_fields(cov, ~basis.aliased),
        df_resid=df_resid,
        rss=rss,
        rank=basis.rank,
        aliased=basis.aliased,
        r2=1 - unexplained,
        adj_r2=1 - unexplained * divide(count - basis.intercept, df, jnp.nan),
        fvalue=nan_unless(total > 0, divide(total - rss, df_model * variance, jnp.nan)),
        cov_type=cov_type,
        _basis=basis,
        _basis_cov=basis_cov,
    )
    # With as many coefficients as rows the interpolant is still defined; with no rows it is not.
    return nan_if_failed(fit._replace(status=status))._replace(status=fit.status)


def _fit_status(df: Scalar, exact: Scalar, rss: Scalar) -> Scalar:
    overflow = ~jnp.isfinite(rss)
    return (
        flag(df <= 0, Status.TOO_FEW_ROWS)
        | flag(exact & (df > 0) & ~overflow, Status.EXACT_FIT)
        | flag(overflow, Status.ILL_CONDITIONED)
    )


def _basis_covariance(
    basis: Basis, e: Vector, w: Vector, variance: Scalar, inflation: Scalar, cov_type: CovType
) -> Array:
    """Return the covariance of the fit's coordinates in the orthonormal basis."""
    if cov_type == "classical":
        return variance * jnp.eye(len(basis.t), dtype=e.dtype)
    score = (w * e)[:, None] * basis.u
    if cov_type in ("HC0", "HC1"):
        return score.T @ score * (inflation if cov_type == "HC1" else 1)
    one_minus_h = 1 - leverages(basis, w)[0]
    return (
        divide(score, (one_minus_h if cov_type == "HC2" else one_minus_h * one_minus_h)[:, None]).T
        @ score
    )


def as_least_squares(name: str, fit: Any) -> OLSFit:
    """Check that a method whose formulas rest on least squares got such a fit."""
    if not isinstance(fit, OLSFit):
        raise TypeError(f"{name} takes the result of jaxreg.ols; got a {type(fit).__name__}.")
    return fit
