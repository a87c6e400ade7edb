"""The analysis of variance."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxreg._base import (
    Array,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    is_eager,
    nan_if_failed,
    single,
    static,
    with_labels,
)
from jaxreg._inputs import as_count, clean, method, same_rows
from jaxreg._model import FTest, InferenceFit
from jaxreg._model.sandwich import without_sandwich
from jaxreg._model.terms import Places, as_terms, padded_places, written_factors
from jaxreg._numerics import divide, nan_unless
from jaxreg._numerics.branching import only_if
from jaxreg._numerics.distributions import f_sf
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import invert_positive, lapack, orthonormalize
from jaxreg.linear._least_squares import LeastSquaresFit
from jaxreg.linear._ols import as_least_squares
from jaxreg.linear.absorbed._fit import AbsorbedFit


class Anova(Result):
    """The result of ``anova`` for one fit with T terms, whose names are in ``terms``.

    Attributes:
        sum_squares, df, statistic: ``(T,)`` each term's sum of squares, its df, and its F. Only
            least squares has sums of squares; for other fits they are None.
        df_resid: ``(T,)`` the second df of each F.
        regression: the F test of all terms together.
        model_sum_squares, model_df: ``(3,)`` those of the regression, the residuals and the total,
            about the mean if there is an intercept.
        type: which sums of squares these are.

    >>> print(jaxreg.anova(jaxreg.ols(*jaxreg.datasets.stackloss())).model_df)
    [ 3 17 20]
    """

    shown_fields = ("statistic", "df", "pvalue")

    sum_squares: Float[Array, " terms"] | None
    df: Int[Array, " terms"]
    statistic: Float[Array, " terms"]
    df_resid: Float[Array, " terms"]
    regression: FTest
    model_sum_squares: Float[Array, "3"] | None
    model_df: Int[Array, "3"] | None
    status: Scalar
    type: int = static()

    @property
    @kernel()
    def pvalue(self) -> Vector:
        """``(T,)`` the p-values; NaN for a term that adds no column."""
        return f_sf(self.statistic, self.df, self.df_resid)

    @property
    def terms(self) -> list[str]:
        """The terms' names, or their numbers once a transform has dropped the names."""
        return list(self.labels.rows or map(str, range(self.df.shape[-1])))

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE:
            return "a term adds no column, or has more of them than the covariance has rank"
        return self.regression.explain(flag) if flag is Status.TOO_FEW_ROWS else None


@method
def anova(
    fit: InferenceFit,
    other: InferenceFit | None = None,
    *,
    type: int = 1,
    terms: Mapping[str, Sequence[int]] | None = None,
) -> Any:
    """Test each term of a fit, or what a larger least-squares fit adds to a smaller one.

    In least squares ``F = (drop in RSS / df) / s**2``, with s from the larger fit. Other fits get
    Wald tests. The hypotheses follow from the estimator's own covariance, and are tested under
    the one that the fit has. See Fox and Weisberg (2019).

    Args:
        fit: any linear fit that has a covariance.
        other: a fit to the same rows that spans the columns of ``fit``, or the reverse.
        type: 1 adds the terms in turn, as R's ``anova`` does; 2 adds each after all that do not
            contain it, as car's ``Anova`` does; 3 adds each last.
        terms: the columns of ``X`` in each term, by name; by default those of the formula, or else
            each column by itself. Here a name such as ``"a:b"`` contains ``"a"`` and ``"b"``.

    Returns:
        An ``Anova``; for two fits, an ``FTest``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.anova(jaxreg.ols(X, y)).sum_squares.round(1))
    [1750.1  130.3   10. ]
    >>> print(jaxreg.anova(jaxreg.ols(X[:, :1], y), jaxreg.ols(X, y)).pvalue.round(4))
    0.0073
    """
    if other is not None:
        same_rows(fit=fit, other=other)
        return between_fits(fit, other)
    if not isinstance(fit, InferenceFit):
        raise TypeError(f"anova takes a fit that has a covariance; got a {fit.__class__.__name__}.")
    names, places = as_terms(fit, terms)
    kind, known = as_count("type", type, 1, 3), fit.labels.factors or {}
    variables = [written_factors(one) if terms else known.get(one, {one}) for one in names]

    def precedes(j: int, t: int) -> bool:
        return j < t if kind == 1 else j != t and not (kind == 2 and variables[t] < variables[j])

    given = np.ones((len(names), fit.X.shape[1]), bool)
    for t in range(len(names)):
        given[t, [c for j, own in enumerate(places) if not precedes(j, t) for c in own]] = False
    result = by_terms(fit, given, places, kind)
    return with_labels(result, dataclasses.replace(fit.labels, rows=names))


@functools.singledispatch
def by_terms(fit: InferenceFit, given: Any, places: Places, kind: int) -> Any:
    """Test each term after the columns of X that its row of the ``(T, k)`` mask has ``given``."""
    return _by_wald(fit, given, places, kind)


@by_terms.register
def _(fit: LeastSquaresFit, given: Any, places: Places, kind: int) -> Anova:
    in_order = kind == 1 and list(sum(places, ())) == list(range(fit.X.shape[1]))
    return _by_term(fit, None if in_order else given, places, kind)


@functools.singledispatch
def between_fits(fit: Any, other: Any) -> Any:
    """Test what the larger of two fits adds to the other."""
    for one in fit, other:
        if not isinstance(single(one, "anova"), AbsorbedFit):
            as_least_squares("anova of two fits", one)
    if len(fit.y) != len(other.y):
        raise ValueError(f"The fits have {len(fit.y)} and {len(other.y)} rows; they must match.")
    test = _nested_by_rank(fit, other)
    if is_eager() and int(test.status) & Status.INVALID_INPUT:
        raise ValueError(
            "The fits are not nested: they need the same y and weights, with the same rows "
            "missing, and one must span the columns of the other."
        )
    if is_eager() and int(test.status) & Status.INFEASIBLE and _absorbed_ranks_differ(fit, other):
        raise ValueError(
            "A robust covariance covers the slopes alone, so it cannot test absorbed effects; "
            'call with_covariance("classical") on the larger fit.'
        )
    return test


@kernel("places", "kind", rows="fit")
def _by_wald(fit: InferenceFit, given: Any, places: Places, kind: int) -> Anova:
    free, first = ~fit.aliased_coef(), int(fit.intercept)
    own = jnp.nan_to_num(without_sandwich(fit).cov)
    slopes, (index, real) = jnp.diag(free).astype(own.dtype)[first:], padded_places(places)

    def test(term: tuple[Array, ...]) -> FTest:
        given, index, real = term
        rows = slopes[index] * real[:, None]
        # What the estimates of the absent terms predict of this one's is taken off it.
        absent = jnp.pad(~given, (first, 0)) & free & ~jnp.any(rows != 0, axis=0)
        inverse = invert_positive(jnp.where(absent[:, None] & absent[None], own, 0))[0]
        return fit.linear_test(rows - rows @ own @ inverse, jnp.zeros_like(rows[:, 0]))

    tests = lax.map(test, (given, index, real))
    result = Anova(
        sum_squares=None,
        df=jnp.sum(free[first:][index] & real, axis=1, dtype=jnp.int32),
        statistic=tests.statistic,
        df_resid=tests.df_resid,
        regression=fit.linear_test(slopes, jnp.zeros_like(slopes[:, 0])),
        model_sum_squares=None,
        model_df=None,
        status=fit.status,
        type=kind,
    )
    return _finished(result, tests)


def _finished(result: Anova, tests: FTest) -> Anova:
    undefined = (result.status == 0) & jnp.any(jnp.isnan(tests.statistic))
    few = jnp.any(has(tests.status, Status.TOO_FEW_ROWS))
    extra = flag(undefined, Status.DEGENERATE) | flag(few, Status.TOO_FEW_ROWS)
    return nan_if_failed(result, outcome=extra)


def _effects(fit: LeastSquaresFit) -> tuple[Vector, Vector]:
    """Return the response's coordinates in the basis, but for the mean's, and the weights."""
    (y,), w, _ = clean(fit.weights, fit.y)
    if isinstance(fit, AbsorbedFit):
        y = fit.design_columns() @ fit.coef
    y = y - fit.intercept * divide(w @ y, jnp.sum(w))
    return (w * y) @ fit._basis.u, w


def _test(fit: LeastSquaresFit, effects: Vector, contrasts: Matrix) -> FTest:
    zero = jnp.zeros_like(contrasts[:, 0])
    test = fit._test(effects, contrasts, zero, contrasts, jnp.zeros_like(fit.aliased))
    return test._replace(statistic=nan_unless(~has(fit.status, Status.EXACT_FIT), test.statistic))


@kernel("places", "kind", rows="fit")
def _by_term(fit: LeastSquaresFit, given: Any, places: Places, kind: int) -> Anova:
    (effects, w), basis, first = _effects(fit), fit._basis, int(fit.intercept)
    index, real = padded_places(places)
    slopes = jnp.diag(~fit.aliased).astype(w.dtype)[first:]
    if given is None:
        contrasts = slopes[index] * real[:, :, None]
    else:
        (X,), _, _ = clean(w, fit.design_columns())
        columns = slopes.T @ (slopes @ ((w[:, None] * basis.u).T @ (X - basis.center[None])))

        def added(term: tuple[Array, ...]) -> Matrix:
            given, index, real = term
            both = jnp.concatenate([columns * given[None], columns[:, index] * real[None]], axis=1)
            return orthonormalize(both, jnp.ones_like(effects), False).u[:, len(given) :].T

        contrasts = lax.map(added, (given, index, real))
    tests = jax.vmap(lambda rows: _test(fit, effects, rows))(contrasts)
    explained, df = jnp.sum((slopes @ effects) ** 2), basis.rank - first
    result = Anova(
        sum_squares=jnp.sum((contrasts @ effects) ** 2, axis=1),
        df=jnp.sum(jnp.any(contrasts != 0, axis=2), axis=1, dtype=jnp.int32),
        statistic=tests.statistic,
        df_resid=tests.df_resid,
        regression=_test(fit, effects, slopes),
        model_sum_squares=jnp.stack([explained, fit.rss, explained + fit.rss]),
        model_df=jnp.stack([df, fit.df_resid, df + fit.df_resid]),
        status=fit.status,
        type=kind,
    )
    return _finished(result, tests)


def _nested_by_rank(first: LeastSquaresFit, second: LeastSquaresFit) -> FTest:
    """Test the fit of lower rank within the other; with aliased columns it may be the wider."""
    small, large = sorted((first, second), key=lambda one: len(one.coef))
    if isinstance(small.rank, jax.core.Tracer) or isinstance(large.rank, jax.core.Tracer):
        return only_if(
            small.rank > large.rank, lambda: _nested(large, small), _nested(small, large)
        )
    return _nested(*sorted((small, large), key=lambda one: int(one.rank)))


@kernel()
def _nested(small: LeastSquaresFit, large: LeastSquaresFit) -> FTest:
    (y, own), w, _ = clean(large.weights, large.y, small.y)
    u, eps = large._basis.u, epsilon(w)
    inside = (w[:, None] * u).T @ small._basis.u
    absorbs = isinstance(small, AbsorbedFit) or isinstance(large, AbsorbedFit)
    if absorbs:
        spanned, same_effects = _absorbed_spans(small, large)
    else:
        spanned = jnp.sum(w @ (small._basis.u - u @ inside) ** 2) < eps**0.5
    nested = spanned & jnp.all((small.weights == large.weights) & ((y == own) | (w == 0)))
    rest = jnp.diag(~large.aliased).astype(w.dtype) - inside @ inside.T
    vectors = lapack.eigenvectors(lax.stop_gradient(rest))
    added = jnp.sum(vectors * (rest @ vectors), axis=0) > 0.5
    (e,), _, _ = clean(w, small.residuals)
    test = _test(large, (w * e) @ u, added[:, None] * (vectors.T @ rest))
    if absorbs:
        test = only_if(~same_effects, lambda: _by_residuals(small, large, test), test)
    status = small.status | large.status | flag(~nested, Status.INVALID_INPUT)
    return nan_if_failed(test._replace(status=status), outcome=test.status)


def _absorbed_ranks_differ(first: LeastSquaresFit, second: LeastSquaresFit) -> Scalar:
    return first.rank - first._basis.rank != second.rank - second._basis.rank


def _absorbed_spans(small: LeastSquaresFit, large: LeastSquaresFit) -> tuple[Scalar, Scalar]:
    """Tell whether the large fit spans the small one, and whether they absorb the same effects."""
    w, columns, u = clean(large.weights)[1], small._basis.u, large._basis.u
    if isinstance(small, AbsorbedFit):
        # What spans a sum of arbitrary effects spans each of them.
        sums = small.slopes().absorber.arbitrary()[1]
        columns = jnp.hstack([columns, divide(sums, jnp.sqrt(w @ sums**2)[None])])
    left = large.slopes().absorber.within(columns) if isinstance(large, AbsorbedFit) else columns
    least = epsilon(w) ** 0.75
    spanned = jnp.sum(w @ (left - u @ (u.T @ (w[:, None] * left))) ** 2) < least
    shared = jnp.sum(w @ left[:, len(small.coef) :] ** 2) < least
    return spanned, shared & ~_absorbed_ranks_differ(small, large)


def _by_residuals(small: LeastSquaresFit, large: LeastSquaresFit, like: FTest) -> FTest:
    """Test effects that have no coefficients, which only the classical covariance can."""
    (first, second), w, _ = clean(large.weights, small.residuals, large.residuals)
    df, robust = large.rank - small.rank, large.cov_type != "classical"
    statistic = divide(w @ (first - second) ** 2, df.astype(w.dtype) * large.scale**2, jnp.nan)
    return like._replace(
        statistic=nan_unless(~has(large.status, Status.EXACT_FIT) & (not robust), statistic),
        df=df,
        status=flag(robust, Status.INFEASIBLE) | flag(df == 0, Status.DEGENERATE),
    )
