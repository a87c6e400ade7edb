"""Measures by which to compare fits of one response."""

import jax.numpy as jnp
import numpy as np

from jaxreg._base import Data, Result, Scalar, Status, Vector, flag, flag_nan, nan_if_failed
from jaxreg._inputs import as_rows, clean, method, same_rows
from jaxreg._model import Fit, LinearFit, total_squares
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel


class FitMeasures(Result):
    """The result of ``fit_measures``; sums and means are weighted.

    Attributes:
        mae: mean of ``sqrt(w) * abs(r)``.
        rmse: ``sqrt(RSS / df)``, where df is n less the number of parameters.
        correlation: of ``y`` with the fitted values.
        r2: ``1 - RSS / TSS``, with TSS about the mean, or about 0 if there is no intercept.
        adj_r2: the same with each sum over its degrees of freedom.
        test_sse: sum of squared errors on the held-out rows; NaN if none were given.
        df_resid: the df above.
        status: the fit's flags, with ``DEGENERATE`` if ``y`` or the fitted values are constant.
    """

    shown_fields = ("mae", "rmse", "correlation", "r2", "adj_r2", "test_sse")

    mae: Scalar
    rmse: Scalar
    correlation: Scalar
    r2: Scalar
    adj_r2: Scalar
    test_sse: Scalar
    df_resid: Scalar
    status: Scalar

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE and np.isnan(self.r2).any():
            return "y is constant, so R-squared is undefined"
        if flag is Status.DEGENERATE:
            return "the fitted values are constant, or there are as many parameters as rows"
        return None


@method
def fit_measures(
    fit: Fit, X: Data | None = None, y: Data | None = None, *, weights: Data | None = None
) -> FitMeasures:
    """Measure how closely a fit follows its response, and held-out rows ``X``, ``y`` if given.

    Parameters are counted by the fit's ``edf`` if it has one, and else by its coefficients and
    shifts that are not 0. ``weights`` are those of the held-out rows. For a fit whose ``predict``
    takes several arrays, ``X`` is a tuple of them. See Draper and Smith (1998).

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.fit_measures(fit).rmse.round(3))
    3.243
    """
    if not isinstance(fit, Fit) or jnp.ndim(fit.residuals) != 1:
        raise TypeError(f"fit_measures takes the fit of one response; got a {type(fit).__name__}.")
    if (X is None) != (y is None) or (y is None and weights is not None):
        raise ValueError("Held-out rows need both X and y; pass both or neither.")
    test = None
    if y is not None:
        parts = X if isinstance(X, tuple) and not isinstance(fit, LinearFit) else (X,)
        same_rows(**{f"X[{i}]" if i else "X": X for i, X in enumerate(parts)}, y=y, weights=weights)
        predicted = fit.predict(*parts)  # type: ignore[attr-defined]
        (predicted, y), w = as_rows(weights, X=(predicted, 1), y=(y, 1))
        test = predicted, y, w
    return _measures(fit, test)


@kernel()
def _measures(fit: Fit, test: tuple[Vector, Vector, Vector] | None) -> FitMeasures:
    (fitted, r), w, _ = clean(fit.weights, fit.fitted, fit.residuals)
    y, n = fitted + r, jnp.sum(w > 0).astype(r.dtype)
    df, rss = n - _parameters(fit).astype(r.dtype), jnp.sum(w * r * r)

    def deviations(values: Vector) -> Vector:
        return values - divide(w @ values, jnp.sum(w))

    intercept = bool(getattr(fit, "intercept", True))
    syy, sff = (total_squares(values, w, centered=True) for values in (y, fitted))
    dy, d_fitted, tss = deviations(y), deviations(fitted), total_squares(y, w, intercept)
    status, test_sse = fit.status | flag(tss == 0, Status.DEGENERATE), jnp.full_like(rss, jnp.nan)
    if test is not None:
        predicted, observed, test_w = test
        (predicted, observed), test_w, invalid = clean(test_w, predicted, observed)
        status |= invalid
        test_sse = nan_unless(invalid == 0, test_w @ (observed - predicted) ** 2)
    result = FitMeasures(
        mae=divide(safe_sqrt(w) @ jnp.abs(r), n),
        rmse=nan_unless(df > 0, safe_sqrt(divide(rss, df))),
        correlation=divide(w @ (dy * d_fitted), safe_sqrt(syy) * safe_sqrt(sff), jnp.nan),
        r2=1 - divide(rss, tss, jnp.nan),
        adj_r2=nan_unless(df > 0, 1 - divide(rss * (n - intercept), tss * df, jnp.nan)),
        test_sse=test_sse,
        df_resid=df,
        status=status,
    )
    # A fit that failed has NaN residuals, which cleaning has hidden.
    failed = flag(jnp.any(jnp.isnan(fit.residuals) & (w > 0)), Status.INVALID_INPUT)
    result = nan_if_failed(result._replace(status=status | failed), Status.INVALID_INPUT)
    return flag_nan(result._replace(status=status), result.correlation, result.adj_r2)


def _parameters(fit: Fit) -> Scalar:
    if hasattr(fit, "edf"):
        return fit.edf
    if hasattr(fit, "shift"):
        return jnp.sum(fit.coef != 0) + jnp.sum(jnp.abs(fit.shift) > 0)
    return fit.rank if hasattr(fit, "rank") else jnp.sum(fit.coef != 0)
