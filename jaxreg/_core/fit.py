"""The fields and methods that regression fits share."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from jaxreg._core import distributions
from jaxreg._core.inputs import as_arrays, as_setting
from jaxreg._core.result import Result, static
from jaxreg._core.status import Status
from jaxreg._core.types import Array, Data, Matrix, Scalar, Vector


def with_intercept(X: Matrix, intercept: bool) -> Matrix:
    """Put a column of ones before ``X`` if ``intercept`` is set."""
    return jnp.concatenate([jnp.ones((len(X), 1), X.dtype), X], axis=1) if intercept else X


class Fit(Result):
    """What every regression fit has.

    Attributes:
        coef: ``(p,)`` coefficients; the intercept, if any, comes first.
        fitted: ``(n,)`` fitted values; predictions in rows of zero weight.
        residuals: ``(n,)`` unweighted residuals, ``y - fitted``.
        scale: the estimated standard deviation of an error of weight 1.
        weights: ``(n,)`` precision weights, as passed.
        status: ``Status`` flags, 0 when all is well.
    """

    _shown: ClassVar[tuple[str, ...]] = ("coef", "scale")

    coef: Vector
    fitted: Vector
    residuals: Vector
    scale: Scalar
    weights: Vector
    status: Scalar

    def _refit(self, y: Vector) -> Self:
        """Fit the same model, with the same tuning values, to another response."""
        raise TypeError(f"A {type(self).__name__} cannot be refitted to a simulated response.")


class LinearFit(Fit):
    """A fit of the form ``y = b0 + X b + error``.

    Attributes:
        X: ``(n, k)`` regressors as passed, without a constant column.
        y: ``(n,)`` response as passed.
        intercept: whether ``coef[0]`` is an intercept.
    """

    X: Matrix
    y: Vector
    intercept: bool = static()

    def predict(self, X: Data) -> Array:
        """Return the ``(m,)`` predictions for new rows ``X`` of shape ``(m, k)``."""
        design = with_intercept(self._new_rows(X), self.intercept)
        return jnp.matmul(self.coef, design.T, precision="highest")

    def _new_rows(self, X: Data) -> Matrix:
        names = self.labels.columns
        if self.labels.encode is not None:
            X = self.labels.encode(X)
        elif names and hasattr(X, "columns") and tuple(map(str, X.columns)) != tuple(names):
            raise ValueError(f"X has columns {list(X.columns)} but the fit has {list(names)}.")
        (new,) = as_arrays(X=(X, 2))
        if new.shape[1] != self.X.shape[-1]:
            raise ValueError(
                f"X has {new.shape[1]} columns but the fit has {self.X.shape[-1]}; "
                "pass shape (m, k), also for a single row."
            )
        return new.astype(self.coef.dtype)

    def _coef_names(self) -> list[str]:
        names = list(self.labels.columns or (f"x{j}" for j in range(self.X.shape[-1])))
        return ["intercept", *names] if self.intercept else names

    def _explain(self, flag: Status) -> str | None:
        aliased = getattr(self, "aliased", None)
        if flag is not Status.RANK_DEFICIENT or aliased is None or not np.any(aliased):
            return None
        names = self._coef_names()
        listed = ", ".join(f"{names[j]} (coef[{j}])" for j in np.flatnonzero(aliased))
        return f"aliased with earlier columns and given coefficient 0: {listed}"


class InferenceFit(LinearFit):
    """A linear fit with a coefficient covariance.

    Attributes:
        cov: ``(p, p)`` covariance of ``coef``; NaN where undefined.
        stderr: ``(p,)`` square roots of its diagonal.
        df_resid: degrees of freedom of the t tests.
    """

    cov: Matrix
    stderr: Vector
    df_resid: Scalar

    @property
    def tvalues(self) -> Vector:
        """``(p,)`` ratios ``coef / stderr``."""
        defined = self.stderr > 0
        return jnp.where(defined, self.coef / jnp.where(defined, self.stderr, 1), jnp.nan)

    @property
    def pvalues(self) -> Vector:
        """``(p,)`` two-sided p-values of ``tvalues`` on ``df_resid`` degrees of freedom."""
        return 2 * distributions.t_sf(jnp.abs(self.tvalues), self.df_resid[..., None])

    def conf_int(self, level: Data = 0.95) -> Matrix:
        """Return the ``(p, 2)`` limits ``coef -+ t * stderr``."""
        return self._interval(self.coef, self.stderr, level)

    def _interval(self, center: Array, stderr: Array, level: Data) -> Array:
        level = as_setting("level", level, center.dtype, above=0, below=1)
        half = distributions.t_isf((1 - level) / 2, self.df_resid)[..., None] * stderr
        return jnp.stack([center - half, center + half], axis=-1)
