"""Tests on a fitted system."""

from typing import ClassVar

import jax.numpy as jnp

from jaxreg._base import Mask, Matrix, Result, Scalar, Status, Vector, epsilon, flag
from jaxreg._model import FTest
from jaxreg._numerics import distributions, divide, nan_unless
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import orthonormalize


class SURTest(Result):
    """A chi-square test on a system.

    Attributes:
        statistic: its value; NaN where the test is undefined.
        df: its degrees of freedom.
        status: ``Status`` flags, 0 when all is well.
    """

    shown_fields: ClassVar[tuple[str, ...]] = ("statistic", "df", "pvalue")

    statistic: Scalar
    df: Scalar
    status: Scalar

    @property
    def pvalue(self) -> Scalar:
        """The probability of a larger statistic under the hypothesis."""
        return distributions.chi2_sf(self.statistic, self.df)

    def explain(self, flag: Status) -> str | None:
        return {
            Status.INVALID_INPUT: "the fit or the hypothesis holds values that are not finite",
            Status.RANK_DEFICIENT: "the hypothesis involves an aliased coefficient",
            Status.INFEASIBLE: "the hypothesis contradicts itself or the fit's exact constraints",
            Status.DEGENERATE: "nothing is left to test",
        }.get(flag)


class SURFTest(FTest, SURTest):
    """The ``FTest`` on a system that allows for an estimated ``sigma``."""

    def explain(self, flag: Status) -> str | None:
        if flag is Status.TOO_FEW_ROWS:
            return "the F form needs more periods than coefficients of one equation and equations"
        return SURTest.explain(self, flag)


@kernel("unbiased")
def as_f_test(test: SURTest, periods: Vector, widths: Vector, unbiased: bool) -> SURFTest:
    """Allow for the error in an estimated sigma, given each equation's periods and rank.

    An equation's estimate is like its regression on its own columns and the G - 1 other errors.
    That leaves ``m = v - G + 1`` of its v residual degrees of freedom. The estimated variance is
    then too small by m / v, and the true one larger than that of known sigma by about v / m.
    """
    dtype = test.statistic.dtype
    v = jnp.min(periods - widths).astype(dtype)
    m = v - (len(widths) - 1)
    shrink = divide(m, v) ** 2 * (1 if unbiased else divide(v, jnp.min(periods).astype(dtype)))
    return SURFTest(
        statistic=nan_unless(
            m > 0, divide(shrink * test.statistic, test.df.astype(dtype), jnp.nan)
        ),
        df=test.df,
        df_resid=m,
        status=test.status | flag(m <= 0, Status.TOO_FEW_ROWS),
    )


def diagonality(correlation: Matrix, periods: Matrix) -> SURTest:
    """Return Breusch and Pagan's ``sum(M r**2)`` over the pairs that have a correlation."""
    pairs = jnp.triu(~jnp.isnan(correlation), 1)
    df = jnp.sum(pairs, dtype=jnp.int32)
    statistic = jnp.sum(periods * jnp.where(pairs, correlation, 0) ** 2)
    return SURTest(
        statistic=nan_unless(df > 0, statistic), df=df, status=flag(df == 0, Status.DEGENERATE)
    )


@kernel()
def wald(
    coef: Vector, factor: Matrix, size: Vector, aliased: Mask, R: Matrix, r: Vector
) -> SURTest:
    """Test ``R coef = r`` from a factor of the covariance, so that nothing is squared.

    ``size`` is the order of each standard error before any constraint, against which rounding
    is measured.
    """
    eps = epsilon(coef)
    gap, spread = R @ coef - r, R @ factor
    invalid = ~(jnp.all(jnp.isfinite(gap)) & jnp.all(jnp.isfinite(spread)))
    # Rows that the fit's constraints already decide have no variance but rounding.
    magnitude = jnp.abs(R) @ size
    decided = jnp.max(jnp.abs(spread), axis=1) <= eps**0.75 * magnitude
    spread = jnp.where(decided[:, None] | invalid, 0, spread)
    basis = orthonormalize(spread.T, jnp.ones_like(coef), intercept=False)
    z = gap @ basis.t
    slack = eps**0.5 * (
        jnp.abs(R) @ jnp.abs(coef) + jnp.abs(r) + magnitude * (1 + jnp.sum(jnp.abs(z)))
    )
    contradicted = jnp.any(basis.aliased & (jnp.abs(gap - spread @ (basis.u @ z)) > slack))
    unknown = jnp.any((R != 0) & aliased[None])
    status = jnp.select(
        [invalid, unknown, contradicted],
        [flag(True, s) for s in (Status.INVALID_INPUT, Status.RANK_DEFICIENT, Status.INFEASIBLE)],
        flag(basis.rank == 0, Status.DEGENERATE),
    )
    return SURTest(statistic=nan_unless(status == 0, jnp.sum(z * z)), df=basis.rank, status=status)
