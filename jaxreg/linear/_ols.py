"""Ordinary and weighted least squares."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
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
    static,
)
from jaxreg._inputs import as_regression, clean, estimator, same_rows
from jaxreg._model import (
    AdditiveErrors,
    Errors,
    FTest,
    InferenceFit,
    OneStep,
    covariance_fields,
    row_fields,
    total_squares,
)
from jaxreg._model.hypotheses import wald_test
from jaxreg._model.likelihood import Likelihood, normal_loglik
from jaxreg._model.noise import standard_noise
from jaxreg._numerics import distributions, divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import Basis, downdated, is_tall, least_squares, orthonormalize
from jaxreg.linear._clusters import (
    Moments,
    effective_clusters,
    hotelling_df,
    may_have_dummies,
    require_room,
    satterthwaite,
    spectra,
    visible_share,
)
from jaxreg.linear._covariance import Covariance, CovType, as_dependence, covariance
from jaxreg.linear._heavy import with_care_if_needed
from jaxreg.solvers import one_step

FEWEST_CLUSTERS = {"CR1": 2.9, "CR2": 1.5, "CR3": 2.9}
"""A t test that rests on fewer effective clusters rejects far too often."""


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

    paddable = True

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
    _basis_root: Matrix | None = None
    _basis_noise: Vector | None = None

    @property
    def _covariance(self) -> Covariance:
        return Covariance(self._basis_cov, self._basis_root, self._basis_noise)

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
        variance = self._covariance.variances(u)
        if weights is None:
            variance = nan_unless(~self._covariance.vanishes(u, variance), variance)
        else:
            variance += self._new_variance(weights)
        if self.cov_type != "CR2":
            return safe_sqrt(variance), self.df_resid if self._df is None else self._df[0]
        return safe_sqrt(variance), satterthwaite(self._moments(), u)

    @kernel(rows="self")
    def _wald(self, R: Matrix, r: Vector) -> FTest:
        return self._test(self.coef, R, r, R @ self._basis.transform, self.aliased)

    def _test(self, coef: Vector, R: Matrix, r: Vector, contrasts: Matrix, aliased: Mask) -> FTest:
        """Test ``R coef = r``, where the rows of R are these ``contrasts`` in the basis."""
        df = self.df_resid.astype(R.dtype) if self._df is None else self._df[0]
        variance = nan_unless(self.df_resid > 0, self._covariance.of(contrasts))
        noise = self._basis_noise
        noise = None if noise is None else contrasts * jnp.sqrt(noise)[None]
        if self._clusters is None:
            return wald_test(coef, R, r, variance, df, aliased, noise)
        w = clean(self.weights)[1]
        count = jnp.sum(self._clusters.sizes(w) > 0, dtype=jnp.int32)
        # The covariance is a sum of G squares, of scores that add up to 0 unless they are adjusted.
        test = wald_test(coef, R, r, variance, df, aliased, noise, count - (self.cov_type == "CR1"))
        few = jnp.min(self._effective_clusters(contrasts)) < FEWEST_CLUSTERS[self.cov_type]
        if self.cov_type != "CR2":
            # Below this, by Hotelling's law, even equal clusters reject over 10 % at a level of 5.
            few |= count.astype(w.dtype) < 2 * test.df.astype(w.dtype) ** 1.5
            return test._replace(
                status=test.status | flag((test.status == 0) & few, Status.TOO_FEW_ROWS)
            )
        # Hotelling's approximation, as in Pustejovsky and Tipton (2018).
        wishart = hotelling_df(self._moments(), contrasts)
        df = wishart - test.df.astype(R.dtype) + 1
        return test._replace(
            statistic=nan_unless(df > 0, test.statistic * df / wishart),
            df_resid=df,
            status=test.status | flag((test.status == 0) & (few | ~(df > 0)), Status.TOO_FEW_ROWS),
        )

    def _moments(self) -> Moments:
        assert self._clusters is not None
        (X, e), w, _ = clean(self.weights, self.X, self.residuals)
        return Moments.of(spectra(self._basis, X, w, e, self._clusters, True))

    @kernel(rows="self")
    def _effective_clusters(self, contrasts: Matrix | None = None) -> Vector:
        """Count those that carry each contrast in the basis; by default, each coefficient."""
        assert self._clusters is not None
        rows = self._basis.transform if contrasts is None else contrasts
        u, w, rows = lax.stop_gradient((self._basis.u, clean(self.weights)[1], rows))
        count = effective_clusters(u, w, self._clusters, rows)
        if self.cov_type != "CR2":
            return count
        # CR2 copes with two clusters, unless each alone determines its side of the contrast.
        return jnp.where(visible_share(u, w, self._clusters, rows) < 0.25, 1, count)

    def coef_df(self) -> Array:
        return self.df_resid if self._df is None else self._df

    def _count_clusters(self) -> int:
        assert self._clusters is not None
        return len(np.unique(np.asarray(self._clusters.codes)[np.asarray(self.weights) > 0]))

    def _parameters(self) -> Scalar:
        return self.rank + 1

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE and self._df is not None and self._count_clusters() < 2:
            return "a clustered covariance needs at least two clusters"
        if flag is Status.DEGENERATE:
            lost = np.flatnonzero(np.isnan(self.stderr) & ~np.asarray(self.aliased))
            names = np.array(self.coef_names())[lost[:8] % self.coef.shape[-1]]
            unit = "row" if self._clusters is None else "cluster"
            return (
                f"{self.cov_type} gives no standard error for {', '.join(names)}"
                f"{' and others' * (len(lost) > 8)}: the variance is 0 to rounding, as it is by "
                f"design where a group has only one {unit}"
            )
        return super().explain(flag)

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
            (``"HC2"``) or ``1 / (1 - h)**2`` (``"HC3"``). A row of leverage 1 adds nothing,
            and a variance that is 0 by design is NaN.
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
    groups, lags = as_dependence(cov_type, clusters, lags, w, None)
    deleted, p = None if cov_type == "CR1" else groups, X.shape[1] + bool(intercept)
    if deleted is not None:
        cure = 'Use "CR1", or take off the clusters\' means in place of their dummies.'
        require_room(deleted, p, w, cov_type, cure)
    arguments = X, y, w, bool(intercept), cov_type, groups, lags
    if cov_type in ("HC2", "HC3") or (deleted is not None and not may_have_dummies(deleted, p)):
        return with_care_if_needed(_ols, *arguments)
    return _ols(*arguments)


@kernel("intercept", "cov_type", "careful", rows="X y weights clusters")
def _ols(
    X: Matrix,
    y: Vector,
    weights: Vector,
    intercept: bool,
    cov_type: CovType,
    clusters: Clusters | None = None,
    lags: Scalar | None = None,
    careful: bool = True,
) -> OLSFit:
    (finite,), w, _ = clean(weights, X)
    basis = orthonormalize(X if is_tall(X) else finite, w, intercept)
    return _fit(basis, X, y, weights, cov_type, clusters, lags, careful)


@scoped
def _fit(
    basis: Basis,
    raw_X: Matrix,
    raw_y: Vector,
    weights: Vector,
    cov_type: CovType,
    clusters: Clusters | None,
    lags: Scalar | None,
    careful: bool = True,
) -> OLSFit:
    (X, y), w, status = clean(weights, raw_X, raw_y)
    coef, e, exact = least_squares(basis, raw_X if is_tall(X) else X, y, w)
    n = jnp.sum(w > 0, dtype=jnp.int32)
    df_resid = n - basis.rank
    df, count = df_resid.astype(y.dtype), n.astype(y.dtype)
    rss = (w * e) @ e
    variance = divide(rss, df, jnp.nan)

    found, df_coef, flags = covariance(
        basis, X, y, w, e, variance, cov_type, clusters, lags, careful
    )
    status |= flags
    cov, defined = nan_unless(df > 0, found.of(basis.transform)), ~basis.aliased
    if found.noise is not None:
        # An exact fit has its own flag, and variances of 0.
        found = found._replace(noise=jnp.where(exact, 0, found.noise))
        vanishing = found.vanishes(basis.transform, jnp.diagonal(cov))
        status, defined = status | flag(jnp.any(vanishing), Status.DEGENERATE), defined & ~vanishing
    total = total_squares(y, w, basis.intercept)
    unexplained = divide(rss, total, jnp.nan)
    df_model = (basis.rank - basis.intercept).astype(y.dtype)

    fit = OLSFit(
        coef=coef,
        **row_fields(raw_X, raw_y, weights, e),
        scale=safe_sqrt(variance),
        status=status | basis.status | _fit_status(df, exact, rss),
        intercept=basis.intercept,
        **covariance_fields(cov, defined),
        df_resid=df_resid,
        rss=rss,
        rank=basis.rank,
        aliased=basis.aliased,
        r2=1 - unexplained,
        adj_r2=1 - unexplained * divide(count - basis.intercept, df, jnp.nan),
        fvalue=nan_unless(total > 0, divide(total - rss, df_model * variance, jnp.nan)),
        cov_type=cov_type,
        _basis=basis,
        _basis_cov=found.matrix,
        _basis_root=found.root,
        _basis_noise=found.noise,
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
