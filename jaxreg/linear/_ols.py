"""Ordinary and weighted least squares."""

from typing import Any, Self

import jax.numpy as jnp

from jaxreg._core import (
    AdditiveErrors,
    Array,
    Clusters,
    Data,
    Errors,
    FTest,
    InferenceFit,
    Mask,
    Matrix,
    OneStep,
    Scalar,
    Status,
    Vector,
    as_regression,
    clean,
    covariance_fields,
    distributions,
    divide,
    estimator,
    flag,
    is_eager,
    kernel,
    nan_if_failed,
    nan_unless,
    per_row,
    row_fields,
    safe_sqrt,
    same_rows,
    scoped,
    static,
    total_squares,
)
from jaxreg._core.hypotheses import wald_test
from jaxreg._core.likelihood import Likelihood, normal_loglik
from jaxreg._core.noise import standard_noise
from jaxreg.linalg.internal import Basis, downdated, is_tall, least_squares, orthonormalize
from jaxreg.linear._clusters import complement_power, hotelling_df, satterthwaite, shares
from jaxreg.linear._covariance import CovType, as_dependence, covariance
from jaxreg.solvers import one_step


class OLSFit(InferenceFit, AdditiveErrors, Likelihood):
    """The result of ``ols``.

    Attributes:
        rss: weighted residual sum of squares.
        rank: number of coefficients that are not aliased.
        aliased: ``(p,)`` marks columns that depend on earlier ones.
        r2, adj_r2: R-squared, about the weighted mean if there is an intercept, else about 0.
        fvalue: classical F statistic for all coefficients but the intercept.
        cov_type: the kind of ``cov``.
    """

    _paddable = True

    rss: Scalar
    rank: Scalar
    aliased: Mask
    r2: Scalar
    adj_r2: Scalar
    fvalue: Scalar
    cov_type: CovType = static()
    _basis: Basis = per_row()
    _basis_cov: Matrix
    _clusters: Clusters | None = per_row(default=None)
    _lags: Scalar | None = None
    _df: Vector | None = None

    @property
    @kernel(rows="self")
    def df_coef(self) -> Vector:
        """``(p,)`` the degrees of freedom of the t tests, which clusters make fewer."""
        own = self.df_resid[..., None].astype(self.coef.dtype) + jnp.zeros_like(self.coef)
        return own if self._df is None else self._df

    @property
    def loglik(self) -> Scalar:
        """The normal log likelihood at its maximum; NaN for an exact fit."""
        return _loglik(self)

    @property
    @kernel(rows="self")
    def f_pvalue(self) -> Scalar:
        """The p-value of ``fvalue``."""
        return distributions.f_sf(self.fvalue, self.rank - self.intercept, self.df_resid)

    def fit_to(self, y: Array, weights: Vector) -> Self:
        errors = self.cov_type, self._clusters, self._lags
        fit: Any
        if weights is self.weights and not is_eager():
            # A batch of responses then shares one factorisation.
            fit = _fit(self._basis, self.X, y, weights, *errors)
        else:
            fit = _ols(self.X, y, weights, self.intercept, *errors)
        return fit

    def _without(self, dropped: Mask, most: int) -> Self:
        """Refit without at most so many rows."""
        (X,), w, _ = clean(self.weights, self.X)
        basis = downdated(self._basis, X, w * ~dropped, w * dropped, most)
        weights = jnp.where(dropped, 0, self.weights)
        errors = self.cov_type, self._clusters, self._lags
        return _fit(basis, self.X, self.y, weights, *errors)  # type: ignore[return-value]

    def one_step(self) -> OneStep:
        w = self.weights
        step = one_step(self.X, w * self.residuals, w, intercept=self.intercept)
        return step._replace(exact=True)

    @kernel(rows="self")
    def _prediction_stderr(self, X: Matrix, weights: Array | None) -> tuple[Vector, Scalar]:
        u = self._basis.centered(X) @ self._basis.t
        variance = jnp.sum((u @ self._basis_cov) * u, axis=1)
        variance += 0 if weights is None else self._new_variance(weights)
        if self.cov_type != "CR2":
            return safe_sqrt(variance), self.df_resid if self._df is None else self._df[0]
        return safe_sqrt(variance), satterthwaite(*self._cluster_parts(), u)

    @kernel(rows="self")
    def _wald(self, R: Matrix, r: Vector) -> FTest:
        return self._test(self.coef, R, r, R @ self._basis.transform, self.aliased)

    def _test(self, coef: Vector, R: Matrix, r: Vector, contrasts: Matrix, aliased: Mask) -> FTest:
        """Test ``R coef = r``, where the rows of R are these ``contrasts`` in the basis."""
        df = self.df_resid.astype(R.dtype) if self._df is None else self._df[0]
        variance = nan_unless(self.df_resid > 0, contrasts @ self._basis_cov @ contrasts.T)
        test = wald_test(coef, R, r, variance, df, aliased)
        if self.cov_type != "CR2":
            return test
        # Hotelling's approximation, as in Pustejovsky and Tipton (2018).
        wishart = hotelling_df(*self._cluster_parts(), contrasts)
        df = wishart - test.df.astype(R.dtype) + 1
        return test._replace(
            statistic=nan_unless(df > 0, test.statistic * df / wishart),
            df_resid=df,
            status=test.status | flag((test.status == 0) & ~(df > 0), Status.TOO_FEW_ROWS),
        )

    def _cluster_parts(self) -> tuple[Array, Array]:
        assert self._clusters is not None
        own = shares(self._basis.u, clean(self.weights)[1], self._clusters)
        return own, complement_power(own, -0.5)

    def _coef_df(self) -> Array:
        return self.df_resid if self._df is None else self._df

    def _parameters(self) -> Scalar:
        return self.rank + 1

    def _explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE:
            return "a clustered covariance needs at least two clusters"
        return super()._explain(flag)

    def _fit_to_clean_data(self, key: Array, errors: Errors | None) -> Self:
        """Draw a response conditional on coef and scale.

        Scale-free measures keep their distribution. For normal errors those two are sufficient,
        which makes a test exact for the other measures too.
        """
        drawn = self.fit_to(standard_noise(key, errors, self.weights), self.weights)
        return self._replace(residuals=drawn.residuals * (self.scale / drawn.scale))


@estimator
def ols(
    X: Data,
    y: Data,
    *,
    weights: Data | None = None,
    intercept: bool = True,
    cov_type: CovType = "classical",
    clusters: Data | None = None,
    lags: Data | None = None,
) -> OLSFit:
    """Fit least squares: minimise ``sum(w * (y - b0 - X @ b) ** 2)``.

    See Draper and Smith (1998).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        cov_type: ``"classical"`` for ``s**2 * inv(X'WX)``, or a sandwich that weighs each
            squared residual by 1 (``"HC0"``), ``n / (n - p)`` (``"HC1"``), ``1 / (1 - h)``
            (``"HC2"``) or ``1 / (1 - h)**2`` (``"HC3"``). A row of leverage 1 adds nothing.
            ``"CR1"``, ``"CR2"`` and ``"CR3"`` allow for correlation within ``clusters``, and
            ``"HAC"`` (Newey and West, 1987) for correlation between neighbouring rows.
        clusters: ``(n,)`` labels of any kind. Tests then have G - 1 degrees of freedom, or
            under CR2 those of Satterthwaite (Bell and McCaffrey, 2002).
        lags: the last lag that HAC counts; by default ``floor(4 * (n / 100) ** (2 / 9))``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.ols(X, y).coef.round(4))
    [-39.9197   0.7156   1.2953  -0.1521]
    """
    same_rows(X=X, y=y, clusters=clusters)
    X, y, w = as_regression(X, y, weights, intercept)
    return _ols(
        X, y, w, bool(intercept), cov_type, *as_dependence(cov_type, clusters, lags, w, None)
    )


@kernel("intercept", "cov_type", rows="X y weights clusters")
def _ols(
    X: Matrix,
    y: Vector,
    weights: Vector,
    intercept: bool,
    cov_type: CovType,
    clusters: Clusters | None = None,
    lags: Scalar | None = None,
) -> OLSFit:
    (finite,), w, _ = clean(weights, X)
    basis = orthonormalize(X if is_tall(X) else finite, w, intercept)
    return _fit(basis, X, y, weights, cov_type, clusters, lags)


@scoped
def _fit(
    basis: Basis,
    raw_X: Matrix,
    raw_y: Vector,
    weights: Vector,
    cov_type: CovType,
    clusters: Clusters | None,
    lags: Scalar | None,
) -> OLSFit:
    (X, y), w, status = clean(weights, raw_X, raw_y)
    coef, e, exact = least_squares(basis, raw_X if is_tall(X) else X, y, w)
    n = jnp.sum(w > 0, dtype=jnp.int32)
    df_resid = n - basis.rank
    df, count = df_resid.astype(y.dtype), n.astype(y.dtype)
    rss = (w * e) @ e
    variance = divide(rss, df, jnp.nan)

    basis_cov, df_coef, flags = covariance(basis, e, w, variance, cov_type, clusters, lags)
    status |= flags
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
        _clusters=clusters,
        _lags=lags,
        _df=df_coef,
    )
    # With as many coefficients as rows the interpolant is still defined; with no rows it is not.
    return nan_if_failed(fit._replace(status=status))._replace(status=fit.status)


@kernel(rows="fit")
def _loglik(fit: OLSFit) -> Scalar:
    return normal_loglik(fit.rss, fit.weights, fit.status)


def _fit_status(df: Scalar, exact: Scalar, rss: Scalar) -> Scalar:
    overflow = ~jnp.isfinite(rss)
    return (
        flag(df <= 0, Status.TOO_FEW_ROWS)
        | flag(exact & (df > 0) & ~overflow, Status.EXACT_FIT)
        | flag(overflow, Status.ILL_CONDITIONED)
    )


def as_least_squares(name: str, fit: Any) -> OLSFit:
    """Check that a method whose formulas rest on least squares got such a fit."""
    if not isinstance(fit, OLSFit):
        raise TypeError(f"{name} takes the result of jaxreg.ols; got a {type(fit).__name__}.")
    return fit
