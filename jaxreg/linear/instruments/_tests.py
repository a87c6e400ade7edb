"""Are the instruments strong, are they needed, and do they agree?"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxreg._base import Array, Matrix, Result, Scalar, Status, Vector, flag, has
from jaxreg._base.status import union
from jaxreg._model import FTest
from jaxreg._model.dependence import Dependence
from jaxreg._model.serial import Timeline, newey_west
from jaxreg._numerics import distributions, divide, nan_unless
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import invert_positive, orthonormalize
from jaxreg.linear.instruments._stages import last_are_zero, on_instruments, regress, stages_of

WEAK_BELOW = 10
"""The rule of thumb of Staiger and Stock (1997) for the first stage's F."""


class FirstStage(Result):
    """How well the excluded instruments predict each of the m endogenous regressors.

    The tests follow the fit's covariance. ``labels.rows`` names the regressors.

    Attributes:
        statistic: the F test of those instruments, on ``df`` and ``df_resid`` degrees of freedom.
        conditional: that of what the other endogenous regressors leave of each, over q - m + 1
            (Sanderson and Windmeijer, 2016). With one regressor it is ``statistic``.
        partial_r2: the share that they explain of what the exogenous regressors leave.
        weak: marks a ``conditional`` F below 10.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.iv(None, y, endogenous=X[:, 1], instruments=X[:, 0]).first_stage().weak)
    [False]
    """

    shown_fields: ClassVar[tuple[str, ...]] = ("statistic", "df", "df_resid", "pvalue")

    statistic: Float[Array, " m"]
    conditional: Float[Array, " m"]
    partial_r2: Float[Array, " m"]
    weak: Bool[Array, " m"]
    df: Scalar
    df_resid: Scalar
    status: Scalar

    @property
    def pvalue(self) -> Vector:
        """``(m,)`` the probability of a larger ``statistic`` if the instruments predict nothing."""
        return _first_pvalues(self)

    def explain(self, flag: Status) -> str | None:
        return FTest.explain(self, flag)  # type: ignore[arg-type]


class OveridentificationTest(Result):
    """A chi-square test that all instruments point to the same coefficients.

    Attributes:
        statistic: its value; NaN unless there are more instruments than endogenous regressors.
        df: how many more.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.iv(None, y, endogenous=X[:, 1], instruments=X[:, ::2]).sargan().df)
    1
    """

    shown_fields: ClassVar[tuple[str, ...]] = ("statistic", "df", "pvalue")

    statistic: Scalar
    df: Scalar
    status: Scalar

    @property
    def pvalue(self) -> Scalar:
        """The probability of a larger statistic if every instrument is valid."""
        return distributions.chi2_sf(self.statistic, self.df)

    def explain(self, flag: Status) -> str | None:
        return {
            Status.DEGENERATE: "there are no more instruments than endogenous regressors, so "
            "nothing is left to test",
            Status.SINGULAR_COVARIANCE: "too few clusters or rows carry so many instruments",
        }.get(flag)


@kernel(rows="fit")
def first_stage(fit: Any) -> FirstStage:
    """Regress each endogenous regressor on all instruments."""
    m, q, stages = fit.endogenous, fit.instruments.shape[1], stages_of(fit)
    w, columns, live = stages.w, stages.X[:, -m:], ~stages.second.aliased[-m:]
    explained = jnp.sum(((w[:, None] * columns).T @ stages.first.u[:, -q:]) ** 2, axis=1)
    if m > 1:
        # A column of inv(X'PX) weighs one regressor less its two-stage fit on the others.
        block = stages.second.t[-m:, -m:]
        columns = jnp.hstack([columns, columns @ (block @ block.T)])

    def test(column: Vector) -> FTest:
        regression = on_instruments(fit, column, fit._stated_dependence)
        found, exact = last_are_zero(regression, q), has(regression.status, Status.EXACT_FIT)
        return found._replace(
            statistic=jnp.where(exact, jnp.inf, found.statistic),
            status=jnp.where(exact, 0, found.status),
        )

    tests, df = jax.vmap(test, 1)(columns), jnp.sum(stages.excluded, dtype=jnp.int32)
    spare = df - jnp.sum(live, dtype=jnp.int32) + 1
    conditional = tests.statistic[-m:] * divide(df.astype(w.dtype), spare.astype(w.dtype))
    conditional = jnp.where(stages.identified, nan_unless(live, conditional), 0)
    usable = ~has(stages.status, Status.INVALID_INPUT)
    return FirstStage(
        statistic=nan_unless(usable, tests.statistic[:m]),
        conditional=nan_unless(usable, conditional),
        partial_r2=nan_unless(usable, divide(explained, explained + w @ stages.V**2, jnp.nan)),
        weak=usable & (conditional < WEAK_BELOW),
        df=df,
        df_resid=jnp.max(tests.df_resid),
        status=union(tests.status) | flag(~usable, Status.INVALID_INPUT),
    )


@kernel()
def _first_pvalues(stage: FirstStage) -> Array:
    return distributions.f_sf(stage.statistic, stage.df[..., None], stage.df_resid[..., None])


@kernel(rows="fit")
def wu_hausman(fit: Any) -> FTest:
    """Add the first stage's residuals to the regressors of least squares, and test them."""
    widened = jnp.hstack([fit.X, stages_of(fit).V])
    return _of_fit(
        fit, last_are_zero(regress(fit, widened, fit.y, fit._stated_dependence), fit.endogenous)
    )


@kernel(rows="fit")
def anderson_rubin_test(fit: Any, value: Vector) -> FTest:
    """Test whether the instruments predict what these coefficients leave of the response."""
    left = fit.y - fit.X[:, -fit.endogenous :] @ value
    return last_are_zero(
        on_instruments(fit, left, fit._stated_dependence), fit.instruments.shape[1]
    )


@kernel("robust", rows="fit")
def overidentification(fit: Any, robust: bool) -> OveridentificationTest:
    """Test the residuals' products with the instruments, beyond those that the fit sets to 0."""
    stages, m, q = stages_of(fit), fit.endogenous, fit.instruments.shape[1]
    w, e, excluded = stages.w, stages.e, stages.first.u[:, -q:]
    used = (w[:, None] * excluded).T @ stages.second.u[:, -m:]
    every = jnp.hstack([used, jnp.diag(stages.excluded).astype(w.dtype)])
    spare = orthonormalize(every, jnp.ones(q, w.dtype), False)
    scores, free = (w * e)[:, None] * (excluded @ spare.u[:, m:]), ~spare.aliased[m:]
    total, df = jnp.sum(scores, axis=0), jnp.sum(free, dtype=jnp.int32)
    status = flag(df == 0, Status.DEGENERATE)
    if robust:
        inverse, pivots = invert_positive(_squares(scores, fit._stated_dependence, w))
        statistic, singular = total @ inverse @ total, jnp.any(free & ~(pivots > 0))
        # With as many restrictions as clusters, the statistic is their number whatever the data.
        for clusters in fit._stated_dependence.ways if fit._stated_dependence else ():
            singular |= jnp.sum(clusters.sizes(w) > 0) <= df
        status |= flag(singular, Status.SINGULAR_COVARIANCE)
    else:
        # Absorbed levels may grow with n, so they must not count as rows; the constant does.
        rows = stages.df + stages.second.rank + (stages.absorber is not None)
        statistic = divide(rows.astype(w.dtype) * (total @ total), (w * e) @ e)
    statistic = nan_unless(status == 0, statistic)
    return _of_fit(fit, OveridentificationTest(statistic=statistic, df=df, status=status))


def _squares(scores: Matrix, dependence: Dependence | None, w: Vector) -> Matrix:
    """Estimate the variance of the scores' sum, with no factor for a small sample."""
    if dependence is not None and dependence.cov_type == "HAC":
        timeline = Timeline.of(dependence, w > 0)
        lags = timeline.usual_lags(w.dtype) if dependence.lags is None else dependence.lags
        return newey_west(scores, timeline, lags)[0]
    if dependence is None or not dependence.ways:
        return scores.T @ scores
    ways = dependence.clusters, dependence.second, dependence.cells
    squares = [one.totals(scores).T @ one.totals(scores) for one in ways if one is not None]
    return squares[0] if len(squares) == 1 else squares[0] + squares[1] - squares[2]


def _of_fit(fit: Any, test: Any) -> Any:
    """Blank a test of a fit that failed or has no residuals."""
    failed = jnp.isnan(fit.scale) | has(fit.status, Status.EXACT_FIT)
    status = jnp.where(failed, fit.status, test.status)
    return test._replace(statistic=nan_unless(~failed, test.statistic), status=status)
