"""The Breusch-Godfrey and runs tests of serial dependence."""

from typing import Literal

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Data, Scalar, Status, Vector, epsilon
from jaxreg._inputs import as_choice, as_count, method
from jaxreg._model import Fit
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._numerics.distributions import chi2_sf, normal_cdf
from jaxreg._runtime import kernel
from jaxreg.checks._auxiliary import regress, weighted_basis
from jaxreg.checks._check import (
    ALTERNATIVES,
    Alternative,
    Check,
    Residuals,
    as_residuals,
    conclude,
    scaled_residuals,
    tail,
)
from jaxreg.checks._rows import as_ordering, sequence
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import as_least_squares


class RunsCheck(Check):
    """The result of ``runs``; ``statistic`` is the number of runs, and ``pvalue`` is exact.

    Attributes:
        positive, negative: the counts of each sign, n1 and n2, which add up to n.
        mean: ``2 n1 n2 / n + 1``, the expected number of runs.
        variance: ``2 n1 n2 (2 n1 n2 - n) / (n**2 (n - 1))``.
        normal_pvalue: the normal approximation, with a continuity correction.
    """

    shown_fields = ("statistic", "mean", "pvalue")

    positive: Scalar
    negative: Scalar
    mean: Scalar
    variance: Scalar
    normal_pvalue: Scalar

    def explain(self, flag: Status) -> str | None:
        if flag is not Status.DEGENERATE:
            return None
        counts = f"{self.positive} are positive and {self.negative} negative"
        return f"{super().explain(flag)}, but {counts}"


@method
def breusch_godfrey(
    fit: OLSFit,
    lags: int = 1,
    *,
    order_by: Data | None = None,
    kind: Literal["chi2", "F"] = "chi2",
) -> Check:
    """Test for serial correlation up to ``lags``; lagged responses may be among the regressors.

    The residuals are regressed on the design and on their own lags, which start at 0. See Godfrey
    (1978).

    Args:
        fit: a least-squares fit.
        lags: the number of lags.
        order_by: ``(n,)`` numbers or dates, ``"fitted"``, or a regressor's name; by default
            the order of the rows.
        kind: ``"chi2"`` for ``n R**2``, or ``"F"`` for the F test of the lags.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.checks.breusch_godfrey(fit, lags=2).df)
    2.0
    """
    as_least_squares("breusch_godfrey", fit)
    as_choice("kind", kind, ("chi2", "F"))
    lags = as_count("lags", lags, 1, len(fit.y))
    return _breusch_godfrey(fit, as_ordering(fit, fit.weights, order_by), lags, kind)


@method
def runs(
    fit: Fit | Data, *, order_by: Data | None = None, alternative: Alternative = "two-sided"
) -> RunsCheck:
    """Test whether the residuals' signs come in random order, by counting their runs.

    Residuals that are 0 to rounding have no sign and are skipped. See Draper and Smith (1998).

    Args:
        fit: a fit of one equation, or ``(n,)`` residuals.
        order_by: as in ``breusch_godfrey``.
        alternative: ``"less"`` for too few runs (positive correlation), ``"greater"`` for too
            many, or ``"two-sided"``, which doubles the smaller tail.

    >>> signs = np.repeat([1, -1, 1, -1, 1], [3, 4, 2, 5, 2])
    >>> print(jaxreg.checks.runs(signs, alternative="less").pvalue.round(3))
    0.035
    """
    source = as_residuals("runs", fit)
    as_choice("alternative", alternative, ALTERNATIVES)
    return _runs(source, as_ordering(fit, source.weights, order_by), alternative)


@kernel("lags", "kind", rows="fit key")
def _breusch_godfrey(fit: OLSFit, key: Vector | None, lags: int, kind: str) -> Check:
    e, used, n, status = scaled_residuals(fit, *([] if key is None else [key]))
    order = sequence(used, key)
    e = e[order]
    earlier = jnp.arange(len(e))[:, None] - jnp.arange(1, lags + 1)[None]
    lagged = jnp.where(earlier >= 0, e[earlier], 0)
    added = regress(e, weighted_basis(fit)[order], lagged, used[order])
    if kind == "F":
        statistic, pvalue, df = added.f_test()
    else:
        statistic, pvalue, df = added.score(n), chi2_sf(added.score(n), added.df), added.df
    check = Check(
        statistic=statistic,
        pvalue=pvalue,
        df=df,
        status=status,
        name="Breusch-Godfrey test",
        alternative=f"the errors are correlated at some lag up to {lags}",
        _needs="more residual degrees of freedom than lags",
    )
    return conclude(check, added.defined)


@kernel("alternative", rows="source key")
def _runs(source: Residuals, key: Vector | None, alternative: Alternative) -> RunsCheck:
    e, used, _, status = scaled_residuals(source, *([] if key is None else [key]))
    e = lax.stop_gradient(e)
    signed = used & (e != 0)
    if source.fitted is not None:
        rounding = jnp.abs(source.residuals) <= 4 * epsilon(e) * jnp.abs(source.fitted)
        signed &= ~rounding & (jnp.abs(e) > 64 * epsilon(e))
    order = sequence(signed, key)
    above = (e > 0)[order]
    changes = jnp.sum((above[1:] != above[:-1]) & signed[order[1:]])
    counts = [jnp.sum(signed & side, dtype=jnp.int32) for side in (e > 0, e < 0)]
    count, n1, n2 = (value.astype(e.dtype) for value in (changes + 1, *counts))

    n, pairs = n1 + n2, 2 * n1 * n2
    mean = divide(pairs, n) + 1
    variance = divide(divide(pairs, n) * divide(pairs - n, n), n - 1)
    z = divide(jnp.stack([count + 0.5 - mean, mean - count + 0.5]), safe_sqrt(variance), jnp.nan)
    less, greater = _runs_tails(count, n1, n2, len(e))
    few = {"less": "too few", "greater": "too many", "two-sided": "too few or too many"}
    check = RunsCheck(
        statistic=count,
        pvalue=tail(alternative, less=less, greater=greater),
        df=jnp.full_like(n, jnp.nan),
        status=status,
        positive=counts[0],
        negative=counts[1],
        mean=mean,
        variance=variance,
        normal_pvalue=nan_unless(
            pairs > 0, tail(alternative, less=normal_cdf(z[0]), greater=normal_cdf(z[1]))
        ),
        name="Runs test",
        alternative=f"the signs of the residuals form {few[alternative]} runs",
        _needs="residuals of both signs",
    )
    return conclude(check, pairs > 0)


def _runs_tails(count: Scalar, n1: Scalar, n2: Scalar, capacity: int) -> tuple[Scalar, Scalar]:
    """Return the chances of at most and of at least ``count`` runs.

    With T(k) = C(n1 - 1, k - 1) C(n2 - 1, k - 1), there are 2 T(k) arrangements of 2k runs and
    T(k) (n - 2k) / k of 2k + 1. Building T by ratios, outwards from its peak, avoids the
    cancellation of large log-gamma values.
    """
    k = jnp.arange(1, capacity // 2 + 2, dtype=count.dtype)
    steps = jnp.log(jnp.maximum(n1 - k, 0) / k * (jnp.maximum(n2 - k, 0) / k))
    rising = jnp.cumsum(jnp.maximum(steps, 0)[::-1])[::-1]
    falling = jnp.cumulative_sum(jnp.minimum(steps, 0)[:-1], include_initial=True)
    ways = jnp.exp(falling - rising)[None] * jnp.stack([jnp.full_like(k, 2), (n1 + n2 - 2 * k) / k])
    chance, number = ways / jnp.sum(ways), jnp.stack([2 * k, 2 * k + 1])
    at_most, at_least = (
        jnp.sum(chance, where=number <= count),
        jnp.sum(chance, where=number >= count),
    )
    return jnp.minimum(at_most, 1), jnp.minimum(at_least, 1)
