"""Ordinary and weighted least squares."""

import functools
from typing import Any, Self

import jax.numpy as jnp
from jax import lax

from jaxreg._base import (
    Array,
    Clusters,
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    flag,
    is_eager,
    nan_if_failed,
    per_row,
    scoped,
)
from jaxreg._inputs import as_regression, clean, estimator, same_rows
from jaxreg._model import (
    AdditiveErrors,
    CovType,
    Derivatives,
    Effects,
    Errors,
    FTest,
    InferenceFit,
    OneStep,
    covariance_fields,
    row_fields,
    total_squares,
)
from jaxreg._model.dependence import Dependence, as_dependence, by_way
from jaxreg._model.hypotheses import wald_test
from jaxreg._model.inference import sandwich_test
from jaxreg._model.likelihood import Likelihood, normal_loglik
from jaxreg._model.noise import standard_noise
from jaxreg._model.sandwich import Covariance, with_sandwich
from jaxreg._numerics import distributions, divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import Basis, downdated, is_tall, least_squares, orthonormalize
from jaxreg.linear._clusters import (
    Moments,
    hotelling_df,
    may_have_dummies,
    require_room,
    satterthwaite,
    spectra,
    visible_share,
)
from jaxreg.linear._effects import NO_ROOM, exact_effects
from jaxreg.linear._heavy import with_care_if_needed


class OLSFit(InferenceFit, AdditiveErrors, Likelihood):
    """The result of ``ols``.

    Attributes:
        rss: weighted residual sum of squares.
        rank: number of coefficients that are not aliased.
        aliased: ``(p,)`` marks columns that depend on earlier ones.
        r2, adj_r2: R-squared, about the weighted mean if there is an intercept, else about 0.
        fvalue: classical F statistic for all coefficients but the intercept.
    """

    paddable = True

    rss: Scalar
    rank: Scalar
    aliased: Mask
    r2: Scalar
    adj_r2: Scalar
    fvalue: Scalar
    _basis: Basis = per_row()

    @property
    @kernel(rows="self")
    def df_coef(self) -> Vector:
        """``(p,)`` the degrees of freedom of the t tests, which clusters make fewer."""
        df = self.coef_df().astype(self.coef.dtype)
        return df if df.ndim == self.coef.ndim else df[..., None] + jnp.zeros_like(self.coef)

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
        fit: Any
        if weights is self.weights and not is_eager():
            # A batch of responses then shares one factorisation.
            fit = _fit(self._basis, self.X, y, weights, self._dependence)
        else:
            fit = _ols(self.X, y, weights, self.intercept, self._dependence)
        return fit

    def without_rows(self, dropped: Mask, most: int) -> Self:
        """Refit a traced fit without at most so many rows, by downdating its factorisation."""
        (X,), w, _ = clean(self.weights, self.X)
        basis = downdated(self._basis, X, w * ~dropped, w * dropped, most)
        weights = jnp.where(dropped, 0, self.weights)
        return _fit(basis, self.X, self.y, weights, self._dependence)  # type: ignore[return-value]

    def design_basis(self) -> Basis:
        return self._basis

    def loss_derivatives(self) -> Derivatives:
        (e,), w, _ = clean(self.weights, self.residuals)
        return Derivatives(score=w * e, curvature=w, weights=w)

    def one_step(self) -> OneStep:
        return super().one_step()._replace(exact=True)  # type: ignore[union-attr]

    def effects(self, cov_type: CovType, clusters: Clusters | None) -> Effects:
        (X, y, e), w, _ = clean(self.weights, self.X, self.y, self.residuals)
        return exact_effects(self._basis, X, y, w, e, cov_type, clusters, careful=True)

    @kernel(rows="self")
    def contrast_stderr(self, R: Matrix) -> tuple[Vector, Array]:
        return self._stderr_in_basis(R @ self._basis.transform, None)

    @kernel(rows="self")
    def prediction_stderr(self, X: Matrix, weights: Array | None) -> tuple[Vector, Array]:
        return self._stderr_in_basis(self._basis.centered(X) @ self._basis.t, weights)

    @kernel(rows="self")
    def linear_test(self, R: Matrix, r: Vector) -> FTest:
        return self._test(self.coef, R, r, R @ self._basis.transform, self.aliased)

    @kernel(rows="self")
    def effective_clusters(self, contrasts: Matrix | None = None) -> Vector:
        count = super().effective_clusters(contrasts)
        if self.cov_type != "CR2":
            return count
        # CR2 copes with two clusters, unless each alone determines its side of the contrast.
        rows = self._basis.transform if contrasts is None else contrasts
        u, w, rows = lax.stop_gradient((self._basis.u, clean(self.weights)[1], rows))
        return jnp.where(visible_share(u, w, self._clusters, rows) < 0.25, 1, count)

    def parameter_count(self) -> Scalar:
        return self.rank + 1

    @property
    def _covariance(self) -> Covariance:
        """That of the coordinates in the basis."""
        identity = jnp.eye(len(self.coef), dtype=self.coef.dtype)
        return self._sandwich or Covariance(matrix=self.scale**2 * identity)

    @property
    def _clusters(self) -> Clusters:
        assert self._dependence is not None and self._dependence.clusters is not None
        return self._dependence.clusters

    def _stderr_in_basis(self, rows: Matrix, weights: Array | None) -> tuple[Vector, Array]:
        variance = nan_unless(self.df_resid > 0, self._covariance.variances(rows))
        if weights is None:
            variance = nan_unless(~self._covariance.vanishes(rows, variance), variance)
        else:
            variance += self.new_variance(weights)
        if self.cov_type != "CR2":
            return safe_sqrt(variance), jnp.min(self.coef_df())
        return safe_sqrt(variance), satterthwaite(self._moments(), rows)

    def _test(self, coef: Vector, R: Matrix, r: Vector, contrasts: Matrix, aliased: Mask) -> FTest:
        """Test ``R coef = r``, where the rows of R are these ``contrasts`` in the basis."""
        if self._sandwich is None:
            variance = nan_unless(self.df_resid > 0, self._covariance.of(contrasts))
            return wald_test(coef, R, r, variance, self.df_resid.astype(R.dtype), aliased)
        test = sandwich_test(self, coef, R, r, contrasts, contrasts, aliased)
        if self.cov_type != "CR2":
            return test
        # Hotelling's approximation, as in Pustejovsky and Tipton (2018).
        wishart = hotelling_df(self._moments(), contrasts)
        df = wishart - test.df.astype(R.dtype) + 1
        return test._replace(
            statistic=nan_unless(df > 0, test.statistic * df / wishart),
            df_resid=df,
            status=test.status | flag((test.status == 0) & ~(df > 0), Status.TOO_FEW_ROWS),
        )

    def _moments(self) -> Moments:
        (X, e), w, _ = clean(self.weights, self.X, self.residuals)
        return Moments.of(spectra(self._basis, X, w, e, self._clusters, careful=True))

    def fit_to_clean_data(self, key: Array, errors: Errors | None) -> Self:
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
    time: Data | None = None,
) -> OLSFit:
    """Fit least squares: minimise ``sum(w * (y - b0 - X @ b) ** 2)``.

    See Draper and Smith (1998).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        cov_type: ``"classical"`` for ``s**2 * inv(X'WX)``, or a sandwich as in
            ``with_covariance``. HC0 to HC3 weigh each squared residual by 1, ``n / (n - p)``,
            ``1 / (1 - h)`` and ``1 / (1 - h)**2``; a row of leverage 1 adds nothing. CR2 has
            Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002).
        clusters, lags, time: the options of ``with_covariance``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.ols(X, y).coef.round(4))
    [-39.9197   0.7156   1.2953  -0.1521]
    """
    ways = {"clusters" + " (second)" * i: one for i, one in enumerate(by_way(clusters, y))}
    same_rows(X=X, y=y, time=time, **ways)
    X, y, w = as_regression(X, y, weights, intercept)
    dependence = as_dependence(cov_type, clusters, lags, time, w, None)
    arguments, p = (X, y, w, bool(intercept), dependence), X.shape[1] + bool(intercept)
    deleted = dependence.ways if dependence and cov_type != "CR1" else []
    for groups in deleted:
        require_room(groups, p, w, cov_type, NO_ROOM)
    if cov_type in ("HC2", "HC3", "HC4") or any(not may_have_dummies(one, p) for one in deleted):
        return with_care_if_needed(_ols, *arguments)
    return _ols(*arguments)


@kernel("intercept", "careful", rows="X y weights dependence")
def _ols(
    X: Matrix,
    y: Vector,
    weights: Vector,
    intercept: bool,
    dependence: Dependence | None = None,
    careful: bool = True,
) -> OLSFit:
    (finite,), w, _ = clean(weights, X)
    basis = orthonormalize(X if is_tall(X) else finite, w, intercept)
    return _fit(basis, X, y, weights, dependence, careful)


@scoped
def _fit(
    basis: Basis,
    raw_X: Matrix,
    raw_y: Vector,
    weights: Vector,
    dependence: Dependence | None,
    careful: bool = True,
) -> OLSFit:
    (X, y), w, status = clean(weights, raw_X, raw_y)
    coef, e, exact = least_squares(basis, raw_X if is_tall(X) else X, y, w)
    n = jnp.sum(w > 0, dtype=jnp.int32)
    df_resid = n - basis.rank
    df, count = df_resid.astype(y.dtype), n.astype(y.dtype)
    rss = (w * e) @ e
    variance = divide(rss, df, jnp.nan)
    cov = variance * (basis.transform @ basis.transform.T)
    total = total_squares(y, w, basis.intercept)
    unexplained = divide(rss, total, jnp.nan)
    df_model = (basis.rank - basis.intercept).astype(y.dtype)

    fit = OLSFit(
        coef=coef,
        **row_fields(raw_X, raw_y, weights, e),
        scale=safe_sqrt(variance),
        status=status,
        intercept=basis.intercept,
        **covariance_fields(cov, ~basis.aliased),
        df_resid=df_resid,
        rss=rss,
        rank=basis.rank,
        aliased=basis.aliased,
        r2=1 - unexplained,
        adj_r2=1 - unexplained * divide(count - basis.intercept, df, jnp.nan),
        fvalue=nan_unless(total > 0, divide(total - rss, df_model * variance, jnp.nan)),
        _basis=basis,
    )
    # With as many coefficients as rows the interpolant is still defined; with no rows it is not.
    fit = nan_if_failed(fit)._replace(status=status | basis.status | _fit_status(df, exact, rss))
    effects = functools.partial(exact_effects, basis, X, y, w, e, careful=careful)
    return with_sandwich(fit, dependence, effects)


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
