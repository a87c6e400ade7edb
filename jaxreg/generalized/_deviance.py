"""The analysis of deviance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxreg._base import (
    Array,
    Result,
    Scalar,
    Status,
    epsilon,
    flag,
    has,
    is_eager,
    nan_if_failed,
    single,
    static,
    union,
)
from jaxreg._inputs import clean
from jaxreg._model import FTest, InferenceFit
from jaxreg._model.terms import Places
from jaxreg._numerics import divide, nan_unless
from jaxreg._numerics.distributions import f_sf
from jaxreg._runtime import kernel
from jaxreg.families.internal import name_of
from jaxreg.generalized._glm import GLMFit
from jaxreg.linear.internal import between_fits, by_terms


class AnalysisOfDeviance(Result):
    """The result of ``anova`` for one ``glm`` with T terms, whose names are in ``terms``.

    Attributes:
        deviance, df: ``(T,)`` the drop in the deviance that each term brings, and its df.
        residual_deviance, residual_df: ``(T,)`` those of the model that has just gained the term.
        statistic: ``(T,)`` ``deviance / (df * dispersion)``, with the whole fit's dispersion.
        df_resid: the second df of that F. For a dispersion of 1 it is infinite, which makes the
            test the likelihood ratio's chi-square.
        type: the order in which terms are added, as for ``anova``.

    >>> fit = jaxreg.glm([1, 2, 3, 4, 5], [0, 2, 1, 4, 7], "poisson")
    >>> print(jaxreg.anova(fit).pvalue.round(4))
    [0.0016]
    """

    shown_fields = ("deviance", "df", "pvalue")

    deviance: Float[Array, " T"]
    df: Int[Array, " T"]
    residual_deviance: Float[Array, " T"]
    residual_df: Int[Array, " T"]
    statistic: Float[Array, " T"]
    df_resid: Scalar
    status: Scalar
    type: int = static()

    @property
    @kernel()
    def pvalue(self) -> Float[Array, " T"]:
        """``(T,)`` the p-values; NaN for a term that adds no column."""
        return f_sf(self.statistic, self.df, self.df_resid[..., None])

    @property
    def terms(self) -> list[str]:
        """The terms' names, or their numbers once a transform has dropped the names."""
        return list(self.labels.rows or map(str, range(self.df.shape[-1])))

    def explain(self, flag: Status) -> str | None:
        return {
            Status.DEGENERATE: "a term adds no column",
            Status.SEPARATED: "the data are separated, so the deviances are limits",
        }.get(flag)


@by_terms.register
def _(fit: GLMFit, given: Any, places: Places, kind: int) -> Any:
    """Test each term by a refit with it and one without, or where that is no test, by Wald's."""
    if fit.firth or fit.cov_type != "classical":
        return by_terms.dispatch(InferenceFit)(fit, given, places, kind)
    after = given | np.array([np.isin(np.arange(given.shape[1]), own) for own in places])
    models, which = np.unique(np.concatenate([given, after]), axis=0, return_inverse=True)
    return _by_term(fit, models, which.reshape(2, -1).astype(np.int32), kind)


@between_fits.register(GLMFit)
def _(first: GLMFit, second: Any) -> FTest:
    """Test the fit of lower rank within the other."""
    if not isinstance(single(second, "anova"), GLMFit):
        raise TypeError(f"anova cannot compare a glm with a {type(second).__name__}.")
    if any(one.firth or one.cov_type != "classical" for one in (first, second)):
        raise TypeError(
            "Deviances give no test under Firth's penalty or a robust covariance; use the larger "
            "fit's wald."
        )
    if len(first.y) != len(second.y):
        raise ValueError(f"The fits have {len(first.y)} and {len(second.y)} rows; they must match.")
    kinds = [
        f"{name_of(one.family)}{' (shape estimated)' * (one.shape_stderr is not None)} with the "
        f"{name_of(one.link)} link"
        for one in (first, second)
    ]
    if kinds[0] != kinds[1]:
        raise ValueError(f"The fits are not nested: one is {kinds[0]}, and the other {kinds[1]}.")
    test = _nested(first, second)
    if is_eager() and int(test.status) & Status.INVALID_INPUT:
        raise ValueError(
            "The fits are not nested: they need the same y, weights and constants, with the same "
            "rows missing, and one must span the other's columns and the difference of the offsets."
        )
    return test


def _statistic(drop: Array, df: Array, dispersion: Scalar, status: Scalar) -> Array:
    ratio = divide(jnp.maximum(drop, 0), df.astype(drop.dtype) * dispersion)
    return nan_unless((df > 0) & ~has(status, Status.EXACT_FIT | Status.NOT_CONVERGED), ratio)


@kernel("kind", rows="fit")
def _by_term(fit: Any, models: Any, which: Any, kind: int) -> AnalysisOfDeviance:
    def refit(columns: Array) -> tuple[Scalar, ...]:
        one = fit.on_columns(columns)
        stalled = has(one.status, Status.NOT_CONVERGED)
        return nan_unless(~stalled, one.deviance), one.df_resid, flag(stalled, Status.NOT_CONVERGED)

    deviances, dfs, statuses = lax.map(refit, models)
    (before, after), (df_before, df_after) = deviances[which], dfs[which]
    drop, df = before - after, df_before - df_after
    result = AnalysisOfDeviance(
        deviance=drop,
        df=df,
        residual_deviance=after,
        residual_df=df_after,
        statistic=_statistic(drop, df, fit.dispersion, fit.status),
        df_resid=fit.coef_df(),
        status=fit.status,
        type=kind,
    )
    empty = flag(jnp.any(df == 0) & (fit.status == 0), Status.DEGENERATE)
    return nan_if_failed(result, Status.INVALID_INPUT, outcome=union(statuses) | empty)


@kernel()
def _nested(first: Any, second: Any) -> FTest:
    def pick(a: Array, b: Array) -> Array:
        return jnp.where(first.rank > second.rank, a, b)

    offsets = [
        jnp.zeros_like(one.y) if one.offset is None else one.offset for one in (first, second)
    ]
    (gap, *ys), w, _ = clean(first.weights, offsets[0] - offsets[1], first.y, second.y)
    bases = [one.design_basis().u for one in (first, second)]

    def spans(u: Array, other: Array) -> Scalar:
        columns = jnp.column_stack([other, divide(gap, jnp.sqrt(w @ gap**2))])
        return jnp.sum(w @ (columns - u @ ((w[:, None] * u).T @ columns)) ** 2) < epsilon(w) ** 0.5

    valid = lax.stop_gradient(pick(spans(*bases), spans(*bases[::-1])))
    valid &= jnp.all((first.weights == second.weights) & ((ys[0] == ys[1]) | (w == 0)))
    if first.shape_stderr is None:
        drop = second.deviance - first.deviance
        constants = (jax.tree.leaves((one.family, one.link)) for one in (first, second))
        for a, b in zip(*constants, strict=True):
            valid &= a == b
    else:
        # Each fit has its own shape, and so its own saturated model.
        drop = 2 * (first.loglik - second.loglik)
    df, status = jnp.abs(first.rank - second.rank), first.status | second.status
    dispersion = pick(first.dispersion, second.dispersion)
    test = FTest(
        statistic=_statistic(pick(drop, -drop), df, dispersion, status),
        df=df,
        df_resid=pick(first.coef_df(), second.coef_df()),
        status=status | flag(~valid, Status.INVALID_INPUT),
    )
    return nan_if_failed(test, outcome=flag(df == 0, Status.DEGENERATE))
