"""Tests of the regression function's form."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxreg._base import Array, Data, Matrix, Scalar, Status, epsilon, flag, flag_nan
from jaxreg._inputs import as_choice, as_count, as_setting, clean, method
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._numerics.distributions import chi2_sf
from jaxreg._runtime import kernel
from jaxreg.checks._auxiliary import Auxiliary, regress, standardize, weighted_basis
from jaxreg.checks._check import Check, centered, conclude, scaled_residuals
from jaxreg.checks._rows import group_numbers, group_sums
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import as_least_squares


class LackOfFitCheck(Check):
    """The result of ``lack_of_fit``, with its analysis of variance.

    Attributes:
        sum_squares: ``(3,)`` for lack of fit, pure error, and their total, the RSS.
        table_df: ``(3,)`` their degrees of freedom.
        mean_squares: ``(3,)`` their ratios.
    """

    sum_squares: Float[Array, "3"]
    table_df: Float[Array, "3"]
    mean_squares: Float[Array, "3"]


class AnscombeCheck(Check):
    """The result of ``anscombe``; ``statistic`` is ``t21``, and ``pvalue`` belongs to it.

    Attributes:
        t21: ``sum(w * e**2 * fitted)``, which responds to variance that moves with the mean.
        t12: ``sum(w * e * fitted**2)``, which responds to curvature.
        t11: ``sum(w * e * fitted)``, which least squares makes 0 up to rounding.
        t12_pvalue: p-value of ``t12``, by Tukey's exact test for non-additivity.
    """

    shown_fields = ("t21", "pvalue", "t12", "t12_pvalue", "t11")

    t21: Scalar
    t12: Scalar
    t11: Scalar
    t12_pvalue: Scalar

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE and not np.isnan(self.pvalue).any():
            return (
                "t12_pvalue is NaN: the model already holds the square of its fitted values, as "
                "a one-way layout does, or has no row to spare for it"
            )
        return super().explain(flag)


@method
def lack_of_fit(fit: OLSFit, *, variance: Data | None = None) -> LackOfFitCheck:
    """Test the model against the means of rows that share all their regressors.

    With m distinct rows of ``X``, pure error is the sum of squares within them, on ``n - m``
    degrees of freedom; lack of fit is the rest of the RSS, on ``m - p``. Their F ratio is exact
    for normal errors. See Draper and Smith (1998).

    Args:
        fit: a least-squares fit.
        variance: the known variance of an error of weight 1. The test is then
            ``RSS / variance`` against chi-square on ``n - p``, and needs no repeated rows.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.checks.lack_of_fit(fit).df)
    [16.  1.]
    """
    as_least_squares("lack_of_fit", fit)
    if variance is not None:
        variance = as_setting("variance", variance, fit.coef.dtype, above=0)
    return _lack_of_fit(fit, variance)


@method
def reset(
    fit: OLSFit, degree: int = 3, *, terms: Literal["fitted", "regressors"] = "fitted"
) -> Check:
    """Test for curvature by Ramsey's RESET: the F test of added powers 2 to ``degree``.

    The powers are of the fitted values, or of each regressor. The test is exact for normal
    errors; powers that add nothing, as a dummy's do, do not count in ``df``. See Ramsey (1969).

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.checks.reset(fit).df)
    [ 2. 15.]
    """
    as_least_squares("reset", fit)
    as_choice("terms", terms, ("fitted", "regressors"))
    return _reset(fit, as_count("degree", degree, 2, 10), terms)


@method
def anscombe(fit: OLSFit) -> AnscombeCheck:
    """Compute Anscombe's statistics for the plot of residuals against fitted values.

    ``t21`` is tested by the studentised score test of ``e**2`` on the fitted values, and
    ``t12`` by the F test for adding their square. See Draper and Smith (1998).

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> bool(abs(jaxreg.checks.anscombe(fit).t11) < 1e-9)
    True
    """
    return _anscombe(as_least_squares("anscombe", fit))


@kernel(rows="fit")
def _lack_of_fit(fit: OLSFit, variance: Scalar | None) -> LackOfFitCheck:
    (X, e), w, _ = clean(fit.weights, fit.X, fit.residuals)
    numbers = group_numbers(X, w > 0)
    total = group_sums(w, numbers)
    means = divide(group_sums(w * e, numbers), total)
    n, m = jnp.sum(w > 0).astype(e.dtype), jnp.sum(total > 0).astype(e.dtype)
    table = Auxiliary(
        explained=jnp.sum(total * means * means),
        left=jnp.sum(w * (e - means[numbers]) ** 2),
        df=m - fit.rank.astype(e.dtype),
        df_left=n - m,
    )
    squares = jnp.stack([table.explained, table.left, fit.rss])
    table_df = jnp.stack([table.df, table.df_left, table.df + table.df_left])
    status = fit.status
    if variance is None:
        statistic, pvalue, df = table.f_test()
        defined = table.defined & (table.left > (4 * epsilon(e)) ** 2 * fit.rss)
    else:
        statistic, df, defined = fit.rss / variance, table_df[2], jnp.array(True)
        pvalue = chi2_sf(statistic, df)
        status |= flag(jnp.isnan(variance), Status.INVALID_INPUT)
    check = LackOfFitCheck(
        statistic=statistic,
        pvalue=pvalue,
        df=df,
        status=status,
        sum_squares=squares,
        table_df=table_df,
        mean_squares=divide(squares, table_df, jnp.nan),
        name="Lack-of-fit test",
        alternative="the model misses part of the mean",
        _needs="repeated rows of X whose responses differ, and more distinct rows than "
        "coefficients; without repeats, pass the known variance or use reset",
    )
    return conclude(check, defined)


def _fitted_shape(fit: OLSFit) -> Matrix:
    """Return the fitted values as one column of size 1, centred if there is an intercept."""
    (y,), w, _ = clean(fit.weights, fit.y)
    # Built from the basis, they lie in the design's span to rounding however large the mean is.
    u = fit.design_basis().u[:, int(fit.intercept) :]
    y = standardize(y[:, None], w, fit.intercept)
    fitted = u @ (u.T @ (w[:, None] * y))
    size = jnp.max(jnp.where((w > 0)[:, None], jnp.abs(fitted), 0))
    return divide(fitted, jnp.where(size > 64 * epsilon(y), size, 0))


def _add_powers(fit: OLSFit, columns: Matrix, degree: int) -> Auxiliary:
    e, used, _, _ = scaled_residuals(fit)
    powers = jnp.concatenate([columns**power for power in range(2, degree + 1)], axis=1)
    return regress(e, weighted_basis(fit), safe_sqrt(fit.weights)[:, None] * powers, used)


@kernel("degree", "terms", rows="fit")
def _reset(fit: OLSFit, degree: int, terms: str) -> Check:
    (X,), w, _ = clean(fit.weights, fit.X)
    columns = _fitted_shape(fit) if terms == "fitted" else standardize(X, w, fit.intercept)
    added = _add_powers(fit, columns, degree)
    statistic, pvalue, df = added.f_test()
    check = Check(
        statistic=statistic,
        pvalue=pvalue,
        df=df,
        status=fit.status,
        name="RESET test",
        alternative="the mean is curved",
        _needs="powers that the model does not already hold, and rows to spare for them",
    )
    return conclude(check, added.defined)


@kernel(rows="fit")
def _anscombe(fit: OLSFit) -> AnscombeCheck:
    (raw, fitted), w, _ = clean(fit.weights, fit.residuals, fit.fitted)
    e, used, n, status = scaled_residuals(fit)
    shape = _fitted_shape(fit)
    squares, level = centered(e * e, used), centered(shape[:, 0], used)
    norms = (squares @ squares) * (level @ level)
    score = n * divide((squares @ level) ** 2, norms)
    curvature = _add_powers(fit, shape, 2)
    t21 = jnp.sum(w * raw * raw * fitted)
    check = AnscombeCheck(
        statistic=t21,
        pvalue=chi2_sf(score, 1),
        df=jnp.ones_like(n),
        status=status,
        t21=t21,
        t12=jnp.sum(w * raw * fitted * fitted),
        t11=jnp.sum(w * raw * fitted),
        t12_pvalue=nan_unless(curvature.defined, curvature.f_test()[1]),
        name="Anscombe's statistics",
        alternative="the error variance moves with the mean",
        _needs="fitted values that vary, and residuals that differ in size",
    )
    check = conclude(check, norms > (64 * epsilon(e) * n) ** 2)
    return flag_nan(check, check.t12_pvalue)
