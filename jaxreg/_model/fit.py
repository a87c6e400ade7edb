"""The protocol of a regression fit, and what follows from it for linear ones."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from jaxreg._base.precision import epsilon
from jaxreg._base.result import Labels, Result, per_coef, per_row, presenter, single, static
from jaxreg._base.status import Status
from jaxreg._base.types import Array, Data, Matrix, Scalar, Vector
from jaxreg._inputs.conversion import same_rows
from jaxreg._inputs.data import as_arrays, as_rows, clean
from jaxreg._inputs.design import as_new_rows, column_names, linear_prediction, with_intercept
from jaxreg._inputs.method import method
from jaxreg._inputs.new_weights import finds_new_weights
from jaxreg._inputs.settings import as_choice, as_setting
from jaxreg._model.estimable import nan_unless_estimable
from jaxreg._model.hypotheses import FTest, as_hypothesis, wald_test
from jaxreg._model.noise import Errors, standard_noise
from jaxreg._model.recipe import Recipe
from jaxreg._numerics.masking import divide, nan_unless, safe_sqrt
from jaxreg._numerics.student import t_interval, t_pvalues, t_ratios
from jaxreg._runtime.compilation import kernel
from jaxreg._runtime.padding import by_new_rows

IntervalKind = Literal["prediction", "confidence"]


class OneStep(NamedTuple):
    """What deleting each row would do, found without a refit; NaN where it is not determined.

    Attributes:
        dfbeta: ``(n, p)`` the drop in the coefficients.
        dffit: ``(n,)`` the drop in the row's own fitted value.
        leverage: ``(n,)`` the diagonal of the hat matrix.
        squares: ``(n,)`` the weighted sum of squared changes in all fitted values.
        unit_stderr: ``(p,)`` what ``dfbetas`` divides by, for errors of variance 1.
        scale: ``(n,)`` the scale without the row, or None to hold it fixed.
        exact: whether this equals true deletion.

    >>> jaxreg.huber(*jaxreg.datasets.stackloss()).one_step().dfbeta.shape
    (21, 4)
    """

    dfbeta: Matrix
    dffit: Array
    leverage: Array
    squares: Vector | None = None
    unit_stderr: Vector | None = None
    scale: Array | None = None
    exact: Any = False


class Fit(Result):
    """What every regression fit has, and the protocol that the rest of jaxreg works from.

    A subclass has a field ``y``, and defines ``fit_to`` and ``draw``. It may add ``one_step``.

    Attributes:
        coef: ``(p,)`` coefficients; the intercept, if any, comes first.
        fitted: ``(n,)`` fitted values; predictions in rows of zero weight.
        residuals: ``(n,)`` unweighted residuals, ``y - fitted``.
        scale: the estimated standard deviation of an error of weight 1.
        weights: ``(n,)`` precision weights, as passed.
        status: ``Status`` flags, 0 when all is well.

    >>> fit = jaxreg.huber(*jaxreg.datasets.stackloss())
    >>> print(fit.refit(weights=np.arange(21) != 20).coef.round(2))
    [-42.84   0.92   0.69  -0.11]
    """

    shown_fields: ClassVar[tuple[str, ...]] = ("coef", "scale")
    paddable: ClassVar[bool] = False
    refit_rows: ClassVar[float] = 0
    """Up to this many rows, refits are cheap enough for ``influence`` to prefer them."""
    _solution: ClassVar[Any] = None
    """Where a bootstrap has blanked part of ``coef``, all of it; it rides beside the pytree."""

    coef: Vector = per_coef()
    fitted: Vector = per_row(by_response=True)
    residuals: Vector = per_row(by_response=True)
    scale: Scalar
    weights: Vector = per_row()
    status: Scalar

    def fit_to(self, y: Array, weights: Vector) -> Self:
        """Fit the same model, with the same tuning values, to arrays like ``y`` and ``weights``.

        Each kind of fit defines this, so that it can be traced. To use it, call ``refit``.
        """
        raise TypeError(f"{type(self).__name__} does not define fit_to(y, weights) for a refit.")

    def draw(self, key: Array, errors: Errors | None = None) -> Array:
        """Draw a response from the fitted model, on the same design and weights.

        ``errors(key, n)`` gives noise of standard deviation 1 in place of normal noise.
        """
        raise TypeError(f"{type(self).__name__} does not define draw(key) for clean data.")

    def one_step(self) -> OneStep | None:
        """Return the effect of deleting each row by one Newton step; None if there is no such."""
        return None

    @method
    def refit(self, y: Data | None = None, *, weights: Data | None = None) -> Self:
        """Fit the same model to another response, or with other weights; 0 removes a row."""
        same_rows(fit=self, y=y, weights=weights)
        own: Any = self.y  # type: ignore[attr-defined]
        new = own if y is None else as_arrays(y=(y, own.ndim))[0].astype(own.dtype)
        if new.shape != own.shape:
            raise ValueError(f"y must have the fit's shape {own.shape}, but has {new.shape}.")
        rows = np.zeros(len(own), self.weights.dtype)
        return self.fit_to(
            new, self.weights if weights is None else as_rows(weights, y=(rows, 1))[1]
        )

    def coef_names(self) -> list[str]:
        """Name the coefficients, from a frame's columns or else by their place."""
        p, columns = self.coef.shape[-1], self.labels.columns
        if columns is None or len(columns) not in (p, p - 1):
            return [str(j) for j in range(p)]
        return column_names(columns, len(columns), len(columns) < p)

    def coef_frame(self, backend: str = "pandas", *, level: Data = 0.95) -> Any:
        """Return a ``"pandas"`` or ``"polars"`` frame with a row for each coefficient.

        The columns are ``coef``, ``stderr``, ``tvalue``, ``pvalue``, and the limits ``low`` and
        ``high`` at ``level``; they are NaN where the fit has no inference. A batch of refits has
        these rows for each ``replicate``.
        """
        return presenter().coef_frame(self, backend, level)

    def predict_frame(
        self, frame: Any, *more: Any, level: Data | None = None, **options: Any
    ) -> Any:
        """Return ``predict`` as a frame of the same library and row labels as ``frame``.

        With a ``level`` it also has the limits of ``predict_interval``, which takes the options.
        """
        return presenter().predict_frame(self, frame, *more, level=level, **options)

    def fit_to_clean_data(self, key: Array, errors: Errors | None) -> Self:
        return self.fit_to(
            self.draw(key) if errors is None else self.draw(key, errors), self.weights
        )

    def regression_values(self) -> Array:
        """Return the fitted values, without any term that only a row's own response determines."""
        return self.fitted

    def can_refit(self) -> bool:
        inherited = type(self).fit_to in (Fit.fit_to, LinearFit.fit_to)
        return not inherited or getattr(self, "_recipe", None) is not None

    def dimension(self) -> Scalar:
        """Return the effective number of coefficients."""
        free = jnp.sum(~self.aliased_coef(), dtype=jnp.int32)
        return getattr(self, "rank", free)

    def aliased_coef(self) -> Array:
        return flat(getattr(self, "aliased", jnp.zeros(flat(self.coef).shape, bool)))

    def is_lost_in(self, refit: Self) -> Scalar:
        """Tell whether a refit leaves undetermined what this fit determines."""
        return jnp.sum(refit.aliased_coef()) > jnp.sum(self.aliased_coef())

    def derived_labels(self) -> Labels:
        """Return the labels for a result that has this fit's coefficients."""
        return dataclasses.replace(self.labels, coefficients=self.coef_names())


class AdditiveErrors(Fit):
    """A fit of ``y = fitted + error``, with independent errors of variance ``scale**2 / weights``.

    Inheriting from it says so, and supplies ``draw``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> isinstance(fit, jaxreg.extend.AdditiveErrors), fit.draw(jax.random.key(0)).shape
    (True, (21,))
    """

    robust_scale: ClassVar[bool] = False
    """Whether ``scale`` measures the bulk of the errors, not their standard deviation."""

    def draw(self, key: Array, errors: Errors | None = None) -> Array:
        """Draw the fitted values plus noise of the fitted scale; rows of weight 0 get 0."""
        noise = self.scale * standard_noise(key, errors, single(self, "draw").weights)
        return jnp.where(self.weights > 0, self.regression_values() + noise, 0)


class LinearFit(Fit):
    """A fit whose mean depends on ``b0 + X b``.

    Attributes:
        X: ``(n, k)`` regressors as passed, without a constant column.
        y: ``(n,)`` response as passed.
        intercept: whether ``coef[0]`` is an intercept.

    >>> print(jaxreg.ols(*jaxreg.datasets.stackloss()).standardized_coef.round(3))
    [ 0.     0.645  0.403 -0.08 ]
    """

    X: Matrix = per_row(shown=False)
    y: Vector = per_row()
    intercept: bool = static()
    _recipe: Recipe | None = None

    def fit_to(self, y: Array, weights: Vector) -> Self:
        if self._recipe is None:
            return super().fit_to(y, weights)
        return self._recipe(self.X, y, weights)

    @property
    def standardized_coef(self) -> Vector:
        """``(p,)`` slopes times ``sd(x) / sd(y)``, weighted; 0 for the intercept."""
        return _standardized(self.coef, self.X, self.y, self.weights, self.intercept)

    def predict(self, X: Data) -> Array:
        """Return the ``(m,)`` predictions for new rows ``X`` of shape ``(m, k)``.

        A mean that the fitted rows cannot determine, such as that of an empty cell, is NaN.
        """
        new = self._new_rows(X)
        coef = self.coef if self._solution is None else self._solution
        means = linear_prediction(coef, new, self.intercept)
        if (aliased := getattr(self, "aliased", None)) is None:
            return means
        return nan_unless_estimable(means, self.X, self.weights, aliased, new, self.intercept)

    def coef_names(self) -> list[str]:
        return column_names(self.labels.columns, self.X.shape[-1], self.intercept)

    def _new_rows(self, X: Data) -> Matrix:
        return as_new_rows(X, self.labels, self.X.shape[-1], self.coef.dtype)

    def explain(self, flag: Status) -> str | None:
        aliased = getattr(self, "aliased", None)
        if flag is not Status.RANK_DEFICIENT or aliased is None or not np.asarray(aliased).any():
            return None
        names = self.coef_names()
        listed = ", ".join(f"{names[j]} (coef[{j}])" for j in np.flatnonzero(aliased))
        return f"aliased with earlier columns and given coefficient 0: {listed}"


class InferenceFit(LinearFit):
    """A linear fit with a coefficient covariance, and so with tests and intervals.

    Attributes:
        cov: ``(p, p)`` covariance of ``coef``; NaN where undefined.
        stderr: ``(p,)`` square roots of its diagonal.
        df_resid: degrees of freedom of the t tests; infinity gives normal ones.

    >>> fit = jaxreg.huber(*jaxreg.datasets.stackloss())
    >>> print(fit.wald(["x1", "x2"]).df, fit.predict_interval(fit.X[:5]).shape)
    2 (5, 2)
    """

    cov: Matrix
    stderr: Vector = per_coef()
    df_resid: Scalar

    @property
    def tvalues(self) -> Vector:
        """``(p,)`` ratios ``coef / stderr``."""
        return t_ratios(self.coef, self.stderr)

    @property
    def pvalues(self) -> Vector:
        """``(p,)`` two-sided p-values of ``tvalues``, by the t distribution."""
        return t_pvalues(self.coef, self.stderr, self.coef_df())

    def conf_int(self, level: Data = 0.95) -> Matrix:
        """Return the ``(p, 2)`` limits ``coef -+ t * stderr``."""
        return self._interval(self.coef, self.stderr, self.coef_df(), level)

    @method
    def wald(self, R: Data | str | Sequence[str], r: Data = 0.0) -> FTest:
        """Test ``R @ coef = r`` by ``F = d' inv(R cov R') d / q``, with ``d = R @ coef - r``.

        ``R`` is ``(q, p)`` or ``(p,)``, or names terms of the formula or coefficients. Rows that
        repeat others add no degree of freedom. One row gives the square of its t test.
        """
        return self._wald(*as_hypothesis(R, r, self.coef_names(), self.labels, self.coef.dtype))

    @finds_new_weights
    def predict_interval(
        self, X: Data, level: Data = 0.95, *, kind: IntervalKind = "prediction", weights: Data = 1.0
    ) -> Matrix:
        """Return ``(m, 2)`` limits for a new response, or for its mean, at rows ``X`` (m, k).

        The half-width is ``t * sqrt(x' cov x + scale**2 / weights)``, without the last term
        for ``kind="confidence"``. ``weights`` is a number or ``(m,)``; if left out, the column that
        weighted a formula's fit is read from the new frame, and other weighted fits warn.
        """
        same_rows(X=X, weights=weights)
        new = single(self, "predict_interval")._new_rows(X)

        def limits(new: Matrix, center: Vector, w: Array | None) -> Matrix:
            return self._interval(center, *self._prediction_stderr(new, w), level)

        w = as_new_weights(kind, weights, new)
        return by_new_rows(limits, new, LinearFit.predict(self, X), w)

    @kernel(rows="self")
    def _prediction_stderr(self, X: Matrix, weights: Array | None) -> tuple[Vector, Scalar]:
        design = with_intercept(X, self.intercept)
        cov = jnp.where(self.aliased_coef()[:, None] | self.aliased_coef()[None], 0, self.cov)
        variance = jnp.sum((design @ cov) * design, axis=1)
        variance += 0 if weights is None else self._new_variance(weights)
        # Columns far from 0 make the terms cancel, and a covariance cannot bring the digits back.
        rounding = epsilon(X) * jnp.sum((jnp.abs(design) @ jnp.abs(cov)) * jnp.abs(design), axis=1)
        stderr = nan_unless(rounding <= 0.01 * variance, safe_sqrt(variance))
        return stderr, jnp.nanmin(self.coef_df().astype(X.dtype))

    def _new_variance(self, weights: Array) -> Array:
        if not isinstance(self, AdditiveErrors):
            raise TypeError(
                f'{type(self).__name__} has no additive errors; kind="confidence" covers b0 + X b.'
            )
        return self.scale**2 / weights

    @kernel(rows="self")
    def _wald(self, R: Matrix, r: Vector) -> FTest:
        involved = jnp.any(R != 0, axis=0)
        cov = jnp.where(involved[:, None] & involved[None], self.cov, 0)
        df = jnp.min(jnp.where(involved, self.coef_df().astype(R.dtype), jnp.inf))
        return wald_test(self.coef, R, r, R @ cov @ R.T, df, self.aliased_coef())

    def coef_df(self) -> Array:
        return self.df_resid

    def _interval(self, center: Array, stderr: Array, df: Array, level: Data) -> Array:
        level = as_setting("level", level, center.dtype, above=0, below=1)
        return t_interval(center, stderr, df, level)


def as_new_weights(kind: str, weights: Data, new: Array) -> Array | None:
    """Check the weights of new responses at the rows ``new``; None for an interval of the mean."""
    if as_choice("kind", kind, ("prediction", "confidence")) == "confidence":
        return None
    w = as_setting("weights", weights, new.dtype, above=0, ndim=min(np.ndim(weights), 1))
    if w.ndim and len(w) != len(new):
        raise ValueError(f"weights has {len(w)} rows but X has {len(new)}; they must match.")
    return w


def flat(coef: Any) -> Array:
    """Join the coefficients, or the like, that a system holds by equation."""
    return _joined(coef) if isinstance(coef, tuple) else coef


@kernel()
def _joined(parts: tuple[Array, ...]) -> Array:
    return jnp.concatenate(parts, axis=-1)


@kernel("intercept")
def _standardized(coef: Array, X: Array, y: Array, weights: Array, intercept: bool) -> Array:
    def one(coef: Vector, X: Matrix, y: Vector, weights: Vector) -> Vector:
        (table,), w, _ = clean(weights, jnp.column_stack([X, y]))
        spread = safe_sqrt(w @ (table - divide(w @ table, jnp.sum(w))) ** 2)
        slopes = divide(coef[int(intercept) :] * spread[:-1], spread[-1], jnp.nan)
        return jnp.pad(slopes, (int(intercept), 0))

    return jnp.vectorize(one, signature="(p),(n,k),(n),(n)->(p)")(coef, X, y, weights)
