"""Linear hypotheses on coefficients, and their F test."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base.precision import epsilon
from jaxreg._base.result import Labels, Result
from jaxreg._base.status import Status, flag
from jaxreg._base.types import Array, Data, Mask, Matrix, Scalar, Vector
from jaxreg._inputs.conversion import as_numeric
from jaxreg._inputs.settings import as_setting
from jaxreg._model.relations import as_texts, read_relations
from jaxreg._numerics import loops
from jaxreg._numerics.distributions import f_sf
from jaxreg._numerics.masking import divide, nan_unless, safe_sqrt


class FTest(Result):
    """An F test, from ``wald`` or from ``anova`` of nested fits.

    Attributes:
        statistic: F; times ``df`` it is the chi-square form of the statistic.
        df, df_resid: its degrees of freedom.
        status: ``Status`` flags, 0 when all is well.

    >>> jaxreg.ols(*jaxreg.datasets.stackloss()).wald([0, 1, -1, 0])
    FTest(statistic=1.482, df=1, df_resid=17, pvalue=0.24, status=OK)
    """

    shown_fields: ClassVar[tuple[str, ...]] = ("statistic", "df", "df_resid", "pvalue")

    statistic: Scalar
    df: Scalar
    df_resid: Scalar
    status: Scalar

    @property
    def pvalue(self) -> Scalar:
        """The probability of a larger statistic under the hypothesis."""
        return f_sf(self.statistic, self.df, self.df_resid)

    def explain(self, flag: Status) -> str | None:
        return {
            Status.TOO_FEW_ROWS: "too few clusters or rows carry this hypothesis for a test to "
            'hold its level; test fewer restrictions, or with clusters try cov_type="CR2"',
            Status.RANK_DEFICIENT: "the hypothesis involves an aliased coefficient",
            Status.INFEASIBLE: "the hypothesis contradicts itself, or has more rows than the "
            "covariance has rank, which is less than the number of any clusters",
            Status.DEGENERATE: "nothing is left to test, or the fit has no covariance for it",
        }.get(flag)


def as_hypothesis(
    R: Any, r: Data, names: Sequence[str], labels: Labels, dtype: Any
) -> tuple[Matrix, Vector]:
    """Check relations ``R @ coef = r`` on coefficients of these ``names``; R may be text."""
    if texts := as_texts(R):
        read = read_relations(texts, names, labels)
        R, r = (
            read.R,
            _checked(read.R, r, names, dtype)[1] + (read.right - read.constant).astype(dtype),
        )
    return _checked(R, r, names, dtype)


def _checked(R: Any, r: Data, names: Sequence[str], dtype: Any) -> tuple[Matrix, Vector]:
    R, r = as_numeric("R", R), as_numeric("r", r)
    if R.ndim not in (1, 2) or R.shape[-1] != len(names) or 0 in R.shape:
        raise ValueError(
            f"R must have shape (rows, {len(names)}), with a column for each coefficient in turn, "
            f"intercepts included; got {R.shape}."
        )
    R = as_setting("R", R.reshape(-1, len(names)), dtype, ndim=2)
    if r.shape not in ((), (len(R),)):
        raise ValueError(f"r must be one number or have shape ({len(R)},); got {r.shape}.")
    return R, as_setting("r", r + np.zeros(len(R), dtype), dtype, ndim=1)


def orthogonal_rows(
    R: Matrix, r: Vector, rows: Matrix, aliased: Mask
) -> tuple[Matrix, Vector, Matrix]:
    """Restate ``R coef = r`` so that its ``rows``, in well-conditioned coordinates, are orthogonal.

    Their covariance would square what columns far from 0 cost. A row that repeats others becomes 0.
    """
    if len(R) == 1:
        return R, r, rows
    q, index, eps = rows.shape[1], jnp.arange(len(R)), epsilon(R)
    table = jnp.column_stack([rows, R, r])
    sizes = jax.lax.stop_gradient(jnp.stack([safe_sqrt(jnp.sum(rows**2, axis=1)), jnp.abs(r)], 1))

    def project(state: tuple[Matrix, Matrix], j: Array) -> tuple[tuple[Matrix, Matrix], Array]:
        table, sizes = state
        products = table[:, :q] @ table[j, :q]
        new = ~(products[j] <= (64 * eps * sizes[j, 0]) ** 2)
        slopes = jnp.where(index > j, divide(products, jnp.where(new, products[j], 0)), 0)
        grown = sizes + jax.lax.stop_gradient(jnp.outer(jnp.abs(slopes), sizes[j]))
        return (table - jnp.outer(slopes, table[j]), grown), new

    (table, sizes), new = loops.scan(project, (table, sizes), index)
    agrees = ~new & (jnp.abs(table[:, -1]) <= eps**0.5 * sizes[:, 1])
    R = jnp.where(new[:, None] | aliased[None], table[:, q:-1], 0)
    return R, jnp.where(agrees, 0, table[:, -1]), jnp.where(new[:, None], table[:, :q], 0)


def wald_test(
    coef: Vector,
    R: Matrix,
    r: Vector,
    variance: Matrix,
    df_resid: Scalar,
    aliased: Mask,
    noise: Matrix | None = None,
    most: Scalar | None = None,
) -> FTest:
    """Test ``R coef = r``, given the covariance of ``R coef``, by taking its rows in turn.

    ``noise @ noise.T`` is what rounding may have added to that covariance, and ``most`` the rank
    that it cannot pass by its construction.
    """
    eps, gap = epsilon(coef), R @ coef - r
    known = jnp.all(jnp.isfinite(variance)) & jnp.all(jnp.isfinite(gap))
    variance, gap = jnp.where(known, variance, 0), jnp.where(known, gap, 0)
    slack = eps**0.5 * (jnp.abs(R) @ jnp.abs(coef) + jnp.abs(r))
    # A small pivot magnifies the rounding of the rows before it, so that is eliminated too.
    own = jnp.diag(safe_sqrt(32 * eps * jnp.diagonal(variance)))
    noise = jax.lax.stop_gradient(own if noise is None else jnp.hstack([own, noise]))

    def condition(state: tuple, j: Array) -> tuple[tuple, tuple]:
        left, gap, slack, noise, room = state
        floor = jnp.maximum(1000 * eps * variance[j, j], noise[j] @ noise[j])
        new = (left[j, j] > floor) & (room > 0)
        inverse = divide(1, jnp.where(new, left[j, j], 0))
        slopes, contradicts = left[j] * inverse, ~new & (jnp.abs(gap[j]) > slack[j])
        rest = (
            left - jnp.outer(slopes, left[j]),
            gap - slopes * gap[j],
            slack + jnp.abs(slopes) * slack[j],
            noise - jnp.outer(slopes, noise[j]),
            room - new,
        )
        return rest, (gap[j] ** 2 * inverse, new, contradicts)

    start = variance, gap, slack, noise, jnp.int32(len(R)) if most is None else most
    squares, new, contradicts = loops.scan(condition, start, jnp.arange(len(R)))[1]
    df = jnp.sum(new, dtype=jnp.int32)
    faults = [
        (~jnp.all(jnp.isfinite(R)) | ~jnp.all(jnp.isfinite(r + coef[0])), Status.INVALID_INPUT),
        (jnp.any((R != 0) & aliased[None]), Status.RANK_DEFICIENT),
        (df == 0, Status.DEGENERATE),
        (jnp.any(contradicts), Status.INFEASIBLE),
    ]
    status = jnp.select([f[0] for f in faults], [flag(True, f[1]) for f in faults], jnp.int32(0))
    statistic = nan_unless(status == 0, divide(jnp.sum(squares), df.astype(coef.dtype)))
    return FTest(statistic=statistic, df=df, df_resid=df_resid, status=status)
