"""Tests and intervals of least squares, in the orthonormal basis of its coefficients."""

from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool

from jaxreg._base import (
    Array,
    Clusters,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    flag,
    per_row,
)
from jaxreg._inputs import clean
from jaxreg._model import (
    AdditiveErrors,
    Errors,
    FTest,
    InferenceFit,
)
from jaxreg._model.hypotheses import orthogonal_rows, wald_test
from jaxreg._model.inference import sandwich_test
from jaxreg._model.likelihood import Likelihood, normal_loglik
from jaxreg._model.noise import standard_noise
from jaxreg._model.sandwich import Covariance
from jaxreg._numerics import distributions, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import Basis
from jaxreg.linear._clusters import (
    Moments,
    hotelling_df,
    satterthwaite,
    visible_share,
)


class LeastSquaresFit(InferenceFit, AdditiveErrors, Likelihood):
    """What the results of ``ols`` share, with absorbed effects or without.

    Attributes:
        rss: weighted residual sum of squares.
        rank: number of coefficients that are not aliased.
        aliased: ``(p,)`` marks columns that depend on earlier ones.
        r2, adj_r2: R-squared, about the weighted mean if there is an intercept, else about 0.
        fvalue: classical F statistic for all coefficients but the intercept.

    >>> isinstance(jaxreg.ols(*jaxreg.datasets.stackloss()), jaxreg.LeastSquaresFit)
    True
    """

    paddable = True

    rss: Scalar
    rank: Scalar
    aliased: Bool[Array, " p"]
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
        return distributions.f_sf(self.fvalue, self._basis.rank - self.intercept, self.df_resid)

    def design_basis(self) -> Basis:
        return self._basis

    @kernel(rows="self")
    def contrast_stderr(self, R: Matrix) -> tuple[Vector, Array]:
        stderr, df = self._stderr_in_basis(R @ self._basis.transform, None)
        return stderr if self._sandwich is None else nan_unless(self._covers(R), stderr), df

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
            R, r, rows = orthogonal_rows(R, r, contrasts, aliased)
            variance = nan_unless(self.df_resid > 0, self._covariance.of(rows))
            return wald_test(coef, R, r, variance, self.df_resid.astype(R.dtype), aliased)
        test = sandwich_test(self, coef, R, r, contrasts, contrasts, aliased)
        # A row in the basis may involve any coefficient.
        unknown = ~jnp.all(self._covers(R if coef is self.coef else jnp.ones_like(R)))
        test = test._replace(
            statistic=nan_unless(~unknown, test.statistic),
            status=test.status | flag(unknown & (test.status == 0), Status.DEGENERATE),
        )
        if self.cov_type != "CR2":
            return test
        # Hotelling's approximation, as in Pustejovsky and Tipton (2018).
        wishart = hotelling_df(self._moments(), orthogonal_rows(R, r, contrasts, aliased)[2])
        df = wishart - test.df.astype(R.dtype) + 1
        return test._replace(
            statistic=nan_unless(df > 0, test.statistic * df / wishart),
            df_resid=df,
            status=test.status | flag((test.status == 0) & ~(df > 0), Status.TOO_FEW_ROWS),
        )

    def _moments(self) -> Moments:
        """Return those of CR2, for contrasts in the basis."""
        raise NotImplementedError

    def fit_to_clean_data(self, key: Array, errors: Errors | None) -> Self:
        """Draw a response conditional on coef and scale.

        Scale-free measures keep their distribution. For normal errors those two are sufficient,
        which makes a test exact for the other measures too.
        """
        drawn = self.fit_to(standard_noise(key, errors, self.weights), self.weights)
        return self._replace(residuals=drawn.residuals * (self.scale / drawn.scale))


@kernel(rows="fit")
def _loglik(fit: LeastSquaresFit) -> Scalar:
    return normal_loglik(fit.rss, fit.weights, fit.status)


def fit_status(df: Scalar, exact: Scalar, rss: Scalar) -> Scalar:
    """Flag a fit that has no residual degrees of freedom, is exact, or overflowed."""
    overflow = ~jnp.isfinite(rss)
    return (
        flag(df <= 0, Status.TOO_FEW_ROWS)
        | flag(exact & (df > 0) & ~overflow, Status.EXACT_FIT)
        | flag(overflow, Status.ILL_CONDITIONED)
    )
