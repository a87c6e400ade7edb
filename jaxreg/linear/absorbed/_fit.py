"""The result of least squares with absorbed effects."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Clusters,
    Data,
    FitWarning,
    Labels,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    epsilon,
    is_eager,
    nan_if_failed,
    per_row,
    single,
    static,
    with_labels,
)
from jaxreg._base.status import warn
from jaxreg._inputs import as_choice, clean, method, same_rows
from jaxreg._inputs.conversion import column_labels
from jaxreg._inputs.new_weights import finds_new_weights
from jaxreg._model import CovType, Effects, OneStep, covariance_fields, row_fields, total_squares
from jaxreg._model.dependence import Dependence, as_dependence, with_cluster_names
from jaxreg._model.inference import IntervalKind, as_new_weights, t_limits
from jaxreg._model.linear import Scale
from jaxreg._model.sandwich import with_sandwich
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linear._clusters import Moments
from jaxreg.linear._effects import LEVERAGED
from jaxreg.linear._heavy import with_care_if_needed
from jaxreg.linear._least_squares import LeastSquaresFit, fit_status
from jaxreg.linear.absorbed._absorber import Absorber, has_table, require_table
from jaxreg.linear.absorbed._clusters import moments
from jaxreg.linear.absorbed._effects import Nesting, absorbed_effects
from jaxreg.linear.absorbed._factors import Factors, as_factors
from jaxreg.linear.absorbed._graph import singletons
from jaxreg.linear.absorbed._levels import LevelEffects, level_effects, new_factors, numeric_levels
from jaxreg.linear.absorbed._rows import row_deletions, row_leverages
from jaxreg.linear.absorbed._slopes import Slopes, fit_slopes


class AbsorbedFit(LeastSquaresFit):
    """The result of ``ols`` with ``absorb``: the fit with dummies, but for their coefficients.

    ``coef`` holds the slopes alone, and ``fvalue`` tests them. ``fitted``, ``r2`` and ``rank``
    include the effects. A row of weight 0 whose effects the others do not determine is NaN.

    Attributes:
        absorbed_rank: the number of absorbed parameters, without redundant levels.
        within_r2: the share that the slopes explain of what the effects leave.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss(), absorb=np.arange(21) // 7)
    >>> print(fit.coef.round(3), fit.absorbed, fit.absorbed_rank, fit.df_resid)
    [ 0.677  1.043 -0.182] ('factor 0',) 3 15
    """

    absorbed_rank: Scalar
    within_r2: Scalar
    _factors: Factors = per_row()
    _within: Float[Array, "n p"] = per_row()
    _levels: tuple[Array | None, ...] = ()
    _nesting: Nesting = static(default=Nesting())

    @property
    def absorbed(self) -> tuple[str, ...]:
        """The factors' names."""
        count = len(self._factors.counts)
        return tuple(self.labels.absorbed or (f"factor {j}" for j in range(count)))

    @property
    @kernel(rows="self")
    def singletons(self) -> Scalar:
        """The number of rows that are alone in a level, or are so without the other such rows."""
        if self.status.ndim:
            return jax.vmap(lambda one: one.singletons)(self)
        return jnp.sum(singletons(self._factors.split(), self.weights > 0), dtype=jnp.int32)

    def absorbed_effects(self) -> dict[str, LevelEffects]:
        """Return the effects of each factor's levels, by its name.

        The first factor holds the constant. Each other is 0 at its first level, or at the first
        of each set of levels that rows connect. Only differences within such a set mean anything.
        """
        levels = self.labels.absorbed or dict.fromkeys(self.absorbed)
        found = zip(levels.items(), _level_effects(single(self, "absorbed_effects")), strict=True)
        return {name: with_labels(one, Labels(rows=rows)) for (name, rows), one in found}

    def predict(self, X: Data, *, absorb: Data | None = None, scale: Scale = "response") -> Array:
        """Return the ``(m,)`` means at new rows ``X`` (m, k) that have the levels ``absorb``.

        Those are given as in ``ols``, or else read from the frame ``X``. The mean is NaN for a
        level that was not fitted, and wherever else the data do not determine it.
        """
        as_choice("scale", scale, ("response", "link"))
        return self._at_new_rows(X, absorb, None)[0]

    @finds_new_weights
    def predict_interval(
        self,
        X: Data,
        level: Data = 0.95,
        *,
        kind: IntervalKind = "prediction",
        weights: Data = 1.0,
        absorb: Data | None = None,
        scale: Scale = "response",
    ) -> Matrix:
        """Return ``(m, 2)`` limits as other fits do, with the uncertainty of the effects.

        They need the classical covariance. ``absorb`` is as in ``predict``.
        """
        as_choice("scale", scale, ("response", "link"))
        if self.cov_type != "classical":
            raise ValueError(
                f"{self.cov_type} covers the slopes, not the absorbed effects, so it gives a "
                'prediction no limits; call with_covariance("classical") first.'
            )
        require_table(self._factors, "predict_interval", "Use predict.")
        same_rows(X=X, weights=weights)
        mean, stderr = self._at_new_rows(X, absorb, (kind, weights))
        return t_limits(mean, stderr, self.df_resid, level)

    @method
    def with_covariance(
        self,
        cov_type: CovType,
        *,
        clusters: Data | None = None,
        lags: Data | None = None,
        time: Data | None = None,
    ) -> Self:
        """Do as other fits do; only CR1 may differ from a fit with dummies, as ``ols`` says."""
        dependence = as_dependence(cov_type, clusters, lags, time, self.weights, self)
        fit = self._replace(_nesting=Nesting.checked(self._factors, self.X, dependence))
        fit = _carefully(_with_covariance, dependence, fit, dependence)
        return with_cluster_names(fit, self.labels, clusters)

    def factors(self) -> Factors:
        """Return each row's level of each factor, as ``codes`` from 0."""
        return self._factors

    def slopes(self, *, leverages: bool = False) -> Slopes:
        """Restate a traced fit; ``leverages`` allows for those."""
        (X, y, e), w, _ = clean(self.weights, self.X, self.y, self.residuals)
        absorber = Absorber.of(self._factors, w, leverages=leverages)
        coef = self.coef if self.whole_coef is None else self.whole_coef
        return Slopes(self._factors, X, y, w, absorber, self._within, self._basis, coef, e)

    def fit_to(self, y: Array, weights: Vector) -> Self:
        model = self._factors, self._dependence, self._nesting
        fit = _carefully(_absorbed, self._dependence, self.X, y, weights, *model)
        return fit._replace(_levels=self._levels)

    def design_columns(self) -> Matrix:
        return self._within

    @kernel()
    def scores(self) -> Float[Array, "n p"]:
        (e,), w, _ = clean(self.weights, self.residuals)
        return (w * e)[:, None] * self._within

    @kernel()
    def bread(self) -> Float[Array, "p p"]:
        return self._basis.transform @ self._basis.transform.T

    def leverages(self) -> Float[Array, " n"]:
        require_table(self._factors, "leverages", "Absorb fewer factors.")
        return _leverages(single(self, "leverages"))

    def one_step(self) -> OneStep | None:
        return _one_step(self) if has_table(self._factors) else None

    def effects(self, cov_type: CovType, clusters: Clusters | None) -> Effects:
        dependence = Dependence(cov_type=cov_type, clusters=clusters)
        nesting = Nesting.checked(self._factors, self.X, dependence)
        fit = self.slopes(leverages=cov_type in LEVERAGED)
        return absorbed_effects(fit, dependence, nesting, cov_type, clusters, careful=True)

    def prediction_stderr(self, X: Matrix, weights: Array | None) -> tuple[Vector, Array]:
        raise TypeError("The error of a prediction depends on its levels; use predict_interval.")

    def explain(self, flag: Status) -> str | None:
        aliased = np.asarray(self.aliased)
        if flag is Status.NOT_CONVERGED:
            return "the effects did not converge, as few rows link their levels; use float64"
        if flag is not Status.RANK_DEFICIENT or aliased.ndim > 1:
            return super().explain(flag)
        names, absorbed = self.coef_names(), ~np.asarray(self._within).any(axis=0)
        causes = {
            f"the effects of {' and '.join(self.absorbed)}": aliased & absorbed,
            "earlier columns and the effects": aliased & ~absorbed,
        }
        return "; ".join(
            f"aliased with {cause} and given coefficient 0: "
            + ", ".join(f"{names[j]} (coef[{j}])" for j in np.flatnonzero(columns))
            for cause, columns in causes.items()
            if columns.any()
        )

    def _moments(self) -> Moments:
        return moments(self.slopes(), self._clusters, self._nesting.clusters)

    def _at_new_rows(self, X: Data, absorb: Data | None, spread: tuple | None) -> tuple[Any, Any]:
        """Return the means, and their errors for a ``spread``: the kind, and the new weights."""
        columns, labels = column_labels(X) or (), single(self, "predict").labels
        beside = labels.encode is None and labels.columns and set(labels.columns) < set(columns)
        new = self.new_rows(X[list(labels.columns)] if beside else X)  # type: ignore[arg-type]
        levels = new_factors(absorb, X, len(new), self._factors, self._levels, labels)
        w = None if spread is None else as_new_weights(spread[0], spread[1], new)
        coef = self.coef if self.whole_coef is None else self.whole_coef
        mean, stderr, unknown = _predict(self, coef, new, levels, w, spread is not None)
        if is_eager() and len(rows := np.flatnonzero(unknown)):
            warn(
                f"predict: the fitted rows cannot determine the mean at new rows "
                f"{rows[:10].tolist()}{' and more' * (len(rows) > 10)}, such as one whose level "
                "they lack, so it is NaN.",
                FitWarning,
            )
        return mean, stderr


def absorbed_ols(
    X: Matrix, y: Vector, w: Vector, absorb: Data, dependence: Dependence | None, labels: Labels
) -> AbsorbedFit:
    """Do as ``ols`` for checked data, which came with these ``labels``."""
    factors = as_factors(absorb, w, with_labels(Result(), labels))
    if not X.shape[1]:
        raise ValueError("X has no columns, which leaves no slope beside the absorbed effects.")
    nesting = Nesting.checked(factors, X, dependence)
    fit = _carefully(_absorbed, dependence, X, y, w, factors, dependence, nesting)
    # Under a transform, what is nested in later clusters can still be told from constant codes.
    own = fit._factors if is_eager() else factors
    fit = fit._replace(_levels=numeric_levels(absorb, factors), _factors=own)
    return with_labels(fit, dataclasses.replace(labels, absorbed=factors.labels.absorbed))


def _carefully(run: Any, dependence: Dependence | None, *arguments: Any) -> Any:
    deletes = dependence is not None and dependence.cov_type in (*LEVERAGED, "CR2", "CR3")
    return with_care_if_needed(run, *arguments) if deletes else run(*arguments, careful=True)


@kernel("nesting", "careful", rows="X y weights factors dependence")
def _absorbed(
    X: Matrix,
    y: Vector,
    weights: Vector,
    factors: Factors,
    dependence: Dependence | None,
    nesting: Nesting,
    careful: bool,
) -> AbsorbedFit:
    (finite_X, finite_y), w, status = clean(weights, X, y)
    leveraged = dependence is not None and dependence.cov_type in LEVERAGED
    found, flags = fit_slopes(factors, finite_X, finite_y, w, leverages=leveraged)
    basis, rss, df = found.basis, found.rss, found.df.astype(w.dtype)
    variance, total = divide(rss, df, jnp.nan), total_squares(found.y, w, True)
    explained = jnp.sum(((w * (found.within @ found.coef)) @ basis.u) ** 2)
    varies = explained + rss > found.rounding()
    unexplained, rows = divide(rss, total, jnp.nan), row_fields(X, y, weights, found.e)
    rows |= {name: nan_unless(found.absorber.known, rows[name]) for name in ("fitted", "residuals")}
    fit = AbsorbedFit(
        coef=found.coef,
        **rows,
        scale=safe_sqrt(variance),
        status=status | (flags & Status.INVALID_INPUT.value),
        intercept=False,
        **covariance_fields(variance * (basis.transform @ basis.transform.T), ~basis.aliased),
        df_resid=found.df,
        rss=rss,
        rank=found.rank,
        aliased=basis.aliased,
        r2=1 - unexplained,
        adj_r2=1 - unexplained * divide(jnp.sum(w > 0, dtype=w.dtype) - 1, df, jnp.nan),
        fvalue=nan_unless(
            varies, divide(explained, basis.rank.astype(w.dtype) * variance, jnp.nan)
        ),
        absorbed_rank=found.absorber.rank,
        within_r2=nan_unless(varies, divide(explained, explained + rss)),
        _basis=basis,
        _factors=factors,
        _within=found.within,
        _nesting=nesting,
    )
    fit = nan_if_failed(fit, outcome=flags | fit_status(df, found.is_exact(), rss))
    return _sandwiched(fit, found, dependence, careful)


def _sandwiched(fit: Any, found: Slopes, dependence: Dependence | None, careful: bool) -> Any:
    find = functools.partial(absorbed_effects, found, dependence, fit._nesting, careful=careful)  # type: ignore[arg-type]
    return with_sandwich(fit, dependence, find)


@kernel("careful", rows="fit dependence")
def _with_covariance(fit: AbsorbedFit, dependence: Dependence | None, careful: bool) -> AbsorbedFit:
    leveraged = dependence is not None and dependence.cov_type in LEVERAGED
    return _sandwiched(fit, fit.slopes(leverages=leveraged), dependence, careful)


@kernel()
def _level_effects(fit: AbsorbedFit) -> list[LevelEffects]:
    return level_effects(fit.slopes())


@kernel()
def _leverages(fit: AbsorbedFit) -> Vector:
    return row_leverages(fit.slopes(leverages=True))


@kernel()
def _one_step(whole: AbsorbedFit) -> OneStep:
    fit, transform = whole.slopes(leverages=True), whole.design_basis().transform
    rows, h = row_deletions(fit, None, careful=True), row_leverages(fit)
    defined = rows.one_minus_h > 0
    return OneStep(
        dfbeta=nan_unless(defined, (fit.w * rows.errors)[:, None] * (fit.basis.u @ transform.T)),
        dffit=nan_unless(defined, h * rows.errors),
        leverage=h,
        squares=nan_unless(defined, fit.w * h * rows.errors**2),
        unit_stderr=safe_sqrt(jnp.sum(transform**2, axis=1)),
        exact=True,
    )


@kernel("spread")
def _predict(
    whole: AbsorbedFit, coef: Vector, X: Matrix, new: Factors, weights: Array | None, spread: bool
) -> tuple[Vector, Vector | None, Array]:
    """Return the means at new rows, their errors if asked, and a mask of the undetermined ones."""
    fit = whole.slopes(leverages=spread)
    absorber, basis, w = fit.absorber, fit.basis, fit.w
    left, effects = absorber.split(jnp.column_stack([fit.X, fit.y]))
    means = absorber.at_rows(effects, new.split())
    within = X - means[:, :-1]
    u = within @ basis.t
    # An aliased column must be the same combination of the others and the effects as in the fit.
    off = within - u @ (basis.u.T @ (w[:, None] * left[:, :-1]))
    slack = jnp.sqrt(divide(absorber.noise(fit.X), jnp.sum(w))) / epsilon(w) ** (1 / 6)
    unknown = ~absorber.determines(new) | jnp.any(basis.aliased & (jnp.abs(off) > slack), axis=1)
    mean = nan_unless(~unknown, means[:, -1] + within @ coef)
    if not spread:
        return mean, None, unknown
    variance = whole.scale**2 * (absorber.variances(new) + jnp.sum(u * u, axis=1))
    variance += 0 if weights is None else whole.new_variance(weights)
    return mean, nan_unless(~unknown, safe_sqrt(variance)), unknown
