"""Additive models."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Data,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    per_row,
    single,
    static,
    union,
)
from jaxreg._inputs import (
    as_choice,
    as_count,
    as_limits,
    as_new_rows,
    as_rows,
    as_setting,
    clean,
    estimator,
    same_rows,
)
from jaxreg._inputs.new_weights import finds_new_weights
from jaxreg._model import AdditiveErrors, OneStep, Recipe
from jaxreg._model.inference import IntervalKind, as_new_weights
from jaxreg._numerics import divide, nan_unless
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import orthonormalize
from jaxreg.smoothing._backfitting import (
    Groups,
    backfit,
    centered,
    each,
    partials,
    select,
    share,
    tune,
)
from jaxreg.smoothing._curve import (
    AT_BOUND,
    THIN_WINDOW,
    Evaluation,
    doubtful_choice,
    finish,
    interval,
    spread,
)
from jaxreg.smoothing._operator import Operator, finite_x, placed
from jaxreg.smoothing._smoothers import Smoother, as_smoother


class AdditiveFit(AdditiveErrors):
    """The result of ``additive``; ``coef`` holds only the intercept, the weighted mean of y.

    Attributes:
        X, y: ``(n, k)`` regressors and ``(n,)`` response, as passed.
        terms: ``(n, k)`` the curves at the rows, each of weighted mean 0.
        smoother: the k specifications.
        parameter: ``(k,)`` the bandwidths or penalties that were used.
        term_edf: ``(k,)`` the trace of each smoother, less 1 for the mean.
        edf: 1 plus their sum, which approximates the trace of the model's hat matrix.
        rss: weighted residual sum of squares.
        df_resid: ``n - edf``; ``scale`` is ``sqrt(rss / df_resid)``.
        iterations: backfitting cycles at the final parameters.
    """

    shown_fields = ("parameter", "term_edf", "scale")

    X: Float[Array, "n k"] = per_row(shown=False)
    y: Float[Array, " n"] = per_row()
    terms: Float[Array, "n k"] = per_row()
    smoother: tuple[Smoother, ...]
    parameter: Float[Array, " k"]
    term_edf: Float[Array, " k"]
    edf: Scalar
    rss: Scalar
    df_resid: Scalar
    iterations: Scalar
    _columns: tuple[int, ...] = static()
    """The column of each term, in the order of the groups."""
    _groups: Groups
    _partials: Float[Array, "k n"]
    _recipe: Recipe | None = None

    @property
    def _limits(self) -> tuple[Scalar, Scalar]:
        assert self._recipe is not None
        return self._recipe.argument("limits")

    def predict(self, X: Data) -> Array:
        """Return the ``(m,)`` predictions for new rows ``X`` of shape ``(m, k)``."""
        return self.coef[0] + jnp.sum(self.predict_terms(X), axis=1)

    def predict_terms(self, X: Data, derivative: int = 0) -> Array:
        """Return the ``(m, k)`` curves, or their derivatives, at the entries of ``X`` (m, k)."""
        highest = min(getattr(smoother, "degree", 3) for smoother in self.smoother)
        derivative = as_count("derivative", derivative, 0, highest)
        return _predict(self, self.new_rows(X), derivative).announced("predict")

    @finds_new_weights
    def band(
        self,
        X: Data | None = None,
        level: Data = 0.95,
        *,
        term: int | None = None,
        kind: Literal["confidence", "prediction"] = "confidence",
    ) -> Matrix:
        """Return ``(m, 2)`` pointwise limits at ``X`` (m, k), or at the rows.

        They are for the whole regression function, or for the curve of column ``term``. The
        sampling variance is exact at fixed parameters and costs one backfit per point.
        """
        return self._band(X, level, term, kind, 1.0)

    @finds_new_weights
    def predict_interval(
        self, X: Data, level: Data = 0.95, *, kind: IntervalKind = "prediction", weights: Data = 1.0
    ) -> Matrix:
        """Return ``band``, by default for new responses of these ``weights``."""
        return self._band(X, level, None, kind, weights)

    def coef_names(self) -> list[str]:
        return ["intercept"]

    def fit_to(self, y: Array, weights: Vector) -> Self:
        assert self._recipe is not None
        return self._recipe(self.X, y, weights)

    def one_step(self) -> OneStep:
        """Delete each row as from a projection whose leverages add up over the terms."""
        return _one_step(self)._replace(exact=False)

    def dimension(self) -> Scalar:
        return self.edf

    def _band(self, X: Data | None, level: Data, term: int | None, kind: str, w: Data) -> Matrix:
        as_choice("kind", kind, ("confidence", "prediction") if term is None else ("confidence",))
        same_rows(X=X, weights=w)
        rows = single(self, "band").X if X is None else self.new_rows(X)
        k = rows.shape[1]
        take = np.ones(k + 1) if term is None else np.eye(k + 1)[as_count("term", term, 0, k - 1)]
        level = as_setting("level", level, rows.dtype, above=0, below=1)
        marks, w = jnp.asarray(take, rows.dtype), as_new_weights(kind, w, rows)
        return _band(self, rows, marks, level, w).announced("band")

    def new_rows(self, X: Data) -> Matrix:
        return as_new_rows(X, self.labels, single(self, "predict").X.shape[1], self.X.dtype)

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE:
            least = np.exp(each(lambda operator: operator.bounds()[0], self._groups))
            at_bound = any(
                self.smoother[j].criterion and self.parameter[j] <= AT_BOUND * bound
                for j, bound in zip(self._columns, least, strict=True)
            )
            return doubtful_choice(self, at_bound) or THIN_WINDOW
        return {
            Status.RANK_DEFICIENT: "a column is constant or linear in the others, so the split "
            "into terms is arbitrary; drop it",
            Status.NOT_CONVERGED: "backfitting or the choice of parameters has not settled; raise "
            "max_iter, drop a column that nearly determines another, or fix the parameters",
            Status.TOO_FEW_ROWS: "too few rows, or distinct values in a column, for the smoothers",
        }.get(flag)


@estimator(takes="additive")
def additive(
    X: Data,
    y: Data,
    smoother: Smoother | Sequence[Smoother],
    *,
    weights: Data | None = None,
    max_iter: Data = 2000,
    tol: Data | None = None,
) -> AdditiveFit:
    """Fit ``y = a + m_1(x_1) + ... + m_k(x_k) + error`` by backfitting.

    Each curve is the centred smooth of what the others leave of y. A criterion is minimised for
    each term on those partial residuals, counting the other terms' degrees of freedom. See Hastie
    and Tibshirani (1990).

    Args:
        X: ``(n, k)`` one column for each curve.
        y: ``(n,)`` response.
        smoother: one specification for all columns, or one for each.
            ``PenalizedSpline(1.0, degree=1, knots=0)`` makes a term linear.
        weights: ``(n,)`` precision weights; 0 removes a row.
        max_iter, tol: the limit on cycles, and the relative change at which they stop.

    >>> X, y = jaxreg.datasets.diabetes()
    >>> print(jaxreg.additive(X, y, jaxreg.LocalPolynomial(5.6)).term_edf.round(2))
    [1.53 1.76]
    """
    (X, y), w = as_rows(weights, X=(X, 2), y=(y, 1))
    k = X.shape[1]
    given = list(smoother) if isinstance(smoother, list | tuple) else [smoother] * k
    if k == 0 or len(given) != k:
        raise ValueError(
            f"X has {k} columns and smoother has {len(given)} entries; "
            "pass at least one column, and one smoother for all or for each."
        )
    limits = as_limits(max_iter, tol, y.dtype, strict=True)
    return _additive(X, y, w, tuple(as_smoother(one, y.dtype) for one in given), limits)


@kernel()
def _additive(
    raw_X: Matrix, raw_y: Vector, weights: Vector, smoothers: tuple[Smoother, ...], limits: tuple
) -> AdditiveFit:
    (X, y), w, status = clean(weights, raw_X, raw_y, settings=(smoothers, limits))
    members: dict[Any, list[int]] = {}
    for j, smoother in enumerate(smoothers):
        leaves, structure = jax.tree.flatten(smoother)
        members.setdefault((structure, *map(jnp.shape, leaves)), []).append(j)
    columns = tuple(j for group in members.values() for j in group)

    def prepare(group: list[int]) -> Operator:
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *(smoothers[j] for j in group))
        pairs = stacked, raw_X.T[np.array(group)]
        return lax.map(lambda pair: pair[0]._prepare(finite_x(pair[1], w), w), pairs)

    groups: Groups = [prepare(group) for group in members.values()]
    names = tuple(smoothers[group[0]].criterion for group in members.values())
    one = jnp.ones((), y.dtype)
    given = jnp.stack([one if smoothers[j].criterion else smoothers[j]._number() for j in columns])
    mean = divide(w @ y, jnp.sum(w))
    parameters, settled, found, cut_short = select(names, groups, given, y - mean, limits)
    groups = tune(groups, parameters)
    terms, (iterations, converged) = backfit(groups, y - mean, limits)
    last = each(lambda operator: operator.apply(y[:, None]), groups)

    back = np.argsort(columns)
    known = (jnp.concatenate([group.x for group in groups])[back].T == raw_X) & last.defined[back].T
    total, term_edf = jnp.sum(terms, axis=0), jnp.sum(last.leverage, axis=1) - 1
    residuals = y - mean - total
    # The cycles stop at a relative change of tol, which is then the rounding level.
    _, tol = limits
    size = jnp.abs(y) + tol / epsilon(y) * jnp.max(jnp.abs(terms) * (w > 0)[None])
    fields, extra = spread(residuals, size, w, 1 + jnp.sum(term_edf))
    aliased = jnp.any(
        orthonormalize(lax.stop_gradient(X), lax.stop_gradient(w), intercept=True).aliased
    )
    fit = AdditiveFit(
        coef=mean[None],
        fitted=nan_unless(jnp.all(known, axis=1), mean + total),
        residuals=nan_unless(jnp.all(known, axis=1) & jnp.isfinite(raw_y), residuals),
        terms=nan_unless(known, terms[back].T),
        X=raw_X,
        y=raw_y,
        weights=weights,
        smoother=smoothers,
        parameter=parameters[back],
        term_edf=term_edf[back],
        iterations=iterations,
        status=status
        | union(last.status)
        | flag(~found, Status.TOO_FEW_ROWS)
        | flag(cut_short, Status.DEGENERATE)
        | flag(aliased, Status.RANK_DEFICIENT)
        | flag(~(settled & converged), Status.NOT_CONVERGED),
        _columns=columns,
        _groups=groups,
        _partials=partials(y - mean, terms),
        **fields,
    )
    fit = finish(fit, extra)
    # A refit holds the parameters at their values, however those were found.
    fixed = tuple(one._at(fit.parameter[j]) for j, one in enumerate(smoothers))
    return fit._replace(_recipe=Recipe.of(_additive, (fixed, limits), ()))


def _curves(fit: AdditiveFit, X: Matrix, residuals: Matrix, derivative: int) -> tuple[Array, ...]:
    """Smooth each term's partial ``residuals`` at its column of X; results are ``(m, k)``."""

    def one(operator: Operator, x: Vector, partial: Vector) -> tuple[Array, ...]:
        values, defined, status = operator.predict(
            placed(operator, x), partial[:, None], derivative
        )
        if derivative:
            return values[:, 0], defined, status
        own = operator.apply(partial[:, None]).values[:, 0]
        return values[:, 0] - divide(operator.w @ own, jnp.sum(operator.w)), defined, status

    values, defined, status = each(one, fit._groups, X.T[np.array(fit._columns)], residuals)
    back = np.argsort(fit._columns)
    known = defined[back].T & jnp.isfinite(X) & ~jnp.isnan(fit.edf)
    return values[back].T, known, union(status)


@kernel("derivative")
def _predict(fit: AdditiveFit, X: Matrix, derivative: int) -> Evaluation:
    values, known, status = _curves(fit, X, fit._partials, derivative)
    return Evaluation(values=nan_unless(known, values), status=status)


@kernel()
def _one_step(fit: AdditiveFit) -> OneStep:
    (y, e), w, _ = clean(fit.weights, fit.y, fit.residuals)
    total = jnp.sum(w)
    # A term can only take its share of what the others leave.
    shares = divide(each(share, fit._groups), (1 - divide(w, total))[None])
    odds = jnp.sum(divide(shares, 1 - shares, jnp.inf), axis=0)
    h = 1 - (1 - divide(w, total)) / (1 + odds)
    defined = h < 1 - 256 * epsilon(w)
    press = nan_unless(defined, divide(e, jnp.where(defined, 1 - h, 0)))
    unit = jnp.sqrt(divide(1, total))[None]
    dfbeta = divide(w * (y - fit.coef[0]), total - w)[:, None]
    return OneStep(dfbeta, dffit=h * press, leverage=h, squares=w * h * press**2, unit_stderr=unit)


@kernel()
def _band(
    fit: AdditiveFit, X: Matrix, take: Vector, level: Scalar, new_w: Array | None
) -> Evaluation:
    """``take`` marks the terms, and last the intercept, whose sum is wanted."""
    w = fit._groups[0].w[0]

    def estimate(y: Vector) -> Any:
        rest = centered(y, w)
        residuals = partials(rest, backfit(fit._groups, rest, fit._limits)[0])
        values, known, status = _curves(fit, X, residuals, 0)
        total = values @ take[:-1] + take[-1] * divide(w @ y, jnp.sum(w))
        return total, (jnp.all(known | (take[:-1] == 0)[None], axis=1), status)

    y = jnp.where(jnp.isfinite(fit.y), fit.y, 0)
    center, transposed, (known, status) = jax.vjp(estimate, y, has_aux=True)

    def variance(row: Scalar) -> Scalar:
        (gains,) = transposed((jnp.arange(len(X)) == row).astype(y.dtype))
        return jnp.sum(divide(gains * gains, w))

    variances = lax.map(jax.vmap(variance), _rows_in_batches(len(X), len(y))).ravel()[: len(X)]
    variances = variances if new_w is None else variances + 1 / new_w
    return Evaluation(
        values=nan_unless(known, interval(center, variances, fit, level)), status=status
    )


def _rows_in_batches(m: int, n: int) -> Array:
    size = max(min(m, 32, 2**20 // n), 1)
    return jnp.arange(-(-m // size) * size).reshape(-1, size)
