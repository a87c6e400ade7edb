"""Tests and intervals for any linear fit that has a covariance."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Clusters,
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    per_coef,
    per_row,
    single,
    static,
)
from jaxreg._base.status import warn
from jaxreg._inputs import as_choice, as_setting, clean, method, same_rows, with_intercept
from jaxreg._inputs.new_weights import finds_new_weights
from jaxreg._model.dependence import CovType, Dependence, as_dependence, with_cluster_names
from jaxreg._model.effects import effects_of
from jaxreg._model.few_clusters import FEWEST_CLUSTERS, effective_clusters, too_many_restrictions
from jaxreg._model.fit import AdditiveErrors
from jaxreg._model.hypotheses import FTest, as_hypothesis, orthogonal_rows, wald_test
from jaxreg._model.linear import LinearFit, Scale
from jaxreg._model.sandwich import Effects, Sandwich, with_sandwich
from jaxreg._numerics import nan_unless, safe_sqrt, t_interval, t_pvalues, t_ratios
from jaxreg._runtime import kernel
from jaxreg._runtime.padding import by_new_rows

IntervalKind = Literal["prediction", "confidence"]


class InferenceFit(LinearFit):
    """A linear fit with a coefficient covariance, and so with tests and intervals.

    Attributes:
        cov: ``(p, p)`` covariance of ``coef``; NaN where undefined.
        stderr: ``(p,)`` square roots of its diagonal.
        df_resid: degrees of freedom of the t tests; infinity gives normal ones.
        cov_type: the kind of ``cov``; ``"classical"`` is the estimator's own.

    >>> fit = jaxreg.huber(*jaxreg.datasets.stackloss())
    >>> print(fit.wald(["x1", "x2"]).df, fit.predict_interval(fit.X[:5]).shape)
    2 (5, 2)
    """

    cov: Float[Array, "p p"]
    stderr: Float[Array, " p"] = per_coef()
    df_resid: Scalar
    cov_type: CovType = static(default="classical")
    _dependence: Dependence | None = per_row(shown=False, default=None)
    _sandwich: Sandwich | None = None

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
        return t_limits(self.coef, self.stderr, self.coef_df(), level)

    @method
    def with_covariance(
        self,
        cov_type: CovType,
        *,
        clusters: Data | None = None,
        lags: Data | None = None,
        time: Data | None = None,
    ) -> Self:
        """Return the same fit with the covariance ``c * B @ sum(u u') @ B``, which refits keep.

        B is ``bread()``, and u is a row's score or the sum of a cluster's. A variance that is 0
        by design, or negative, is NaN. See Zeileis (2006).

        Args:
            cov_type: ``"HC0"`` to ``"HC4"`` allow for unequal variances, ``"CR1"``, ``"CR2"`` and
                ``"CR3"`` for correlation within clusters, and ``"HAC"`` for correlation between
                neighbours in time. CR2 is for least squares, and CR3 is the jackknife.
                ``"classical"`` restores the estimator's own.
            clusters: ``(n,)`` labels or a column's name, or a tuple of two for two-way clusters.
                Tests have one degree of freedom less than the fewer clusters. For HAC, the panel
                units within which lags count.
            lags: the last lag that HAC counts; by default ``floor(4 * (T / 100) ** (2 / 9))`` for
                T periods. ``"auto"`` chooses it from the scores (Newey and West, 1994).
            time: for HAC, ``(n,)`` whole numbers or dates, or a column's name. Gaps then count,
                and rows may come in any order.

        >>> fit = jaxreg.huber(*jaxreg.datasets.stackloss())
        >>> print(fit.with_covariance("CR1", clusters=np.arange(21) % 7).stderr.shape)
        (4,)
        """
        fit = _with_covariance(
            self, as_dependence(cov_type, clusters, lags, time, self.weights, self)
        )
        return with_cluster_names(fit, self.labels, clusters)

    def dependence(self) -> Dependence | None:
        """Return the clusters, time index and lags of a robust covariance; else None."""
        if self._dependence is None or self._sandwich is None:
            return None
        return self._dependence._replace(lags=self._sandwich.lags)

    def effects(self, cov_type: CovType, clusters: Clusters | None) -> Effects:
        """Return what each row or cluster does to ``coef``, as that kind of covariance counts it.

        By default this is ``bread() @ scores()``, with ``leverages()`` for HC2 to HC4, and refits
        for CR3. A fit that has closed forms overrides it.
        """
        return effects_of(self, cov_type, clusters)

    @method
    def wald(self, R: Data | str | Sequence[str], r: Data = 0.0) -> FTest:
        """Test ``R @ coef = r`` by ``F = d' inv(R cov R') d / q``, with ``d = R @ coef - r``.

        ``R`` is ``(q, p)`` or ``(p,)``, or text: names of terms or coefficients, or equations
        such as ``"a = b"`` and ``"2 * a - b = 1"``. Rows that repeat others add no degree of
        freedom. One row gives the square of its t test.
        """
        R, r = as_hypothesis(R, r, self.coef_names(), self.labels, self.coef.dtype)
        return self.linear_test(R, r)

    @finds_new_weights
    def predict_interval(
        self,
        X: Data,
        level: Data = 0.95,
        *,
        kind: IntervalKind = "prediction",
        weights: Data = 1.0,
        scale: Scale = "response",
    ) -> Matrix:
        """Return ``(m, 2)`` limits for a new response, or for its mean, at rows ``X`` (m, k).

        The half-width is ``t * sqrt(x' cov x + scale**2 / weights)``, without the last term
        for ``kind="confidence"``. ``weights`` is a number or ``(m,)``; if left out, the column that
        weighted a formula's fit is read from the new frame, and other weighted fits warn.
        The limits then pass through ``inverse_link``, unless ``scale="link"``.
        """
        same_rows(X=X, weights=weights)
        new = single(self, "predict_interval").new_rows(X)
        on_link = as_choice("scale", scale, ("response", "link")) == "link"

        def limits(new: Matrix, eta: Vector, w: Array | None) -> Matrix:
            ends = t_limits(eta, *self.prediction_stderr(new, w), level)
            return ends if on_link or not has_link(self) else through_link(self, eta, ends)

        w = as_new_weights(kind, weights, new)
        found = by_new_rows(limits, new, LinearFit.predict(self, X, scale="link"), w)
        if not on_link and (reason := unstated_link(self)):
            warn(f"{reason}, so these limits are those of b0 + X b.", UserWarning)
        return found

    def coef_df(self) -> Array:
        """Return the degrees of freedom of the t tests: one number, or ``(p,)``."""
        own = self._sandwich is None or self._sandwich.df is None
        return self.df_resid if own else self._sandwich.df  # type: ignore[union-attr, return-value]

    def new_variance(self, weights: Array) -> Array:
        """Return the variance of a new response about its mean."""
        if not isinstance(self, AdditiveErrors):
            raise TypeError(
                f'{type(self).__name__} has no additive errors; kind="confidence" covers the mean.'
            )
        return self.scale**2 / weights

    @kernel(rows="self")
    def contrast_stderr(self, R: Matrix) -> tuple[Vector, Array]:
        """Return the standard errors of ``R @ coef`` for ``(q, p)`` R, and their df."""
        stderr, df = stderr_from_cov(self, R)
        if (sandwich := self._sandwich) is None:
            return stderr, df
        rows = R @ sandwich.transform
        variance = sandwich.variances(rows)
        known = self._covers(R) & ~sandwich.vanishes(rows, variance)
        known &= _has_digits(rows, sandwich.matrix, variance)
        return nan_unless(known, safe_sqrt(variance)), df

    @kernel(rows="self")
    def prediction_stderr(self, X: Matrix, weights: Array | None) -> tuple[Vector, Array]:
        """Do the same at new rows; with ``weights``, for new responses."""
        stderr = self.contrast_stderr(with_intercept(X, self.intercept))[0]
        if weights is not None:
            stderr = safe_sqrt(stderr**2 + self.new_variance(weights))
        return stderr, jnp.nanmin(self.coef_df().astype(X.dtype))

    @kernel(rows="self")
    def linear_test(self, R: Matrix, r: Vector) -> FTest:
        """Do as ``wald``, for checked arrays of shapes ``(q, p)`` and ``(q,)``."""
        if self._sandwich is not None:
            rows = R @ self._sandwich.transform, R @ self.design_basis().transform
            test = sandwich_test(self, self.coef, R, r, *rows, self.aliased_coef())
            unknown = ~jnp.all(self._covers(R)) & ~jnp.isnan(test.statistic)
            status = jnp.where(unknown, flag(True, Status.DEGENERATE), test.status)
            return test._replace(statistic=nan_unless(~unknown, test.statistic), status=status)
        involved = jnp.any(R != 0, axis=0)
        cov = jnp.where(involved[:, None] & involved[None], self.cov, 0)
        df = jnp.min(jnp.where(involved, self.coef_df().astype(R.dtype), jnp.inf))
        variance = R @ cov @ R.T
        # Terms that cancel leave their rounding behind, which is no variance.
        cancelled = jnp.sum((jnp.abs(R) @ jnp.abs(cov)) * jnp.abs(R), axis=1) - jnp.diag(variance)
        noise = jnp.diag(safe_sqrt(8 * epsilon(R) * cancelled))
        test = wald_test(self.coef, R, r, variance, df, self.aliased_coef(), noise)
        # Beside columns far from 0, cov has lost the digits that tell some restrictions apart.
        scaled = orthogonal_rows(R, r, R * jnp.nan_to_num(self.stderr)[None], self.aliased_coef())[
            2
        ]
        lost = test.df < jnp.sum(jnp.any(scaled != 0, axis=1), dtype=jnp.int32)
        lost &= (test.df > 0) & ~has(self.status, Status.SINGULAR_COVARIANCE)
        lost &= ~has(test.status, Status.INVALID_INPUT | Status.RANK_DEFICIENT)
        status = jnp.where(lost, flag(True, Status.ILL_CONDITIONED), test.status)
        return test._replace(statistic=nan_unless(~lost, test.statistic), status=status)

    @kernel(rows="self")
    def effective_clusters(self, contrasts: Matrix | None = None) -> Vector:
        """Count the clusters that carry each coefficient, or contrast in the design's basis."""
        assert self._dependence is not None
        basis = self.design_basis()
        rows = basis.transform if contrasts is None else contrasts
        u, w, rows = lax.stop_gradient((basis.u, clean(self.weights)[1], rows))
        counts = [effective_clusters(u, w, one, rows) for one in self._dependence.ways]
        return jnp.min(jnp.stack(counts), axis=0)

    def explain(self, flag: Status) -> str | None:
        if self._sandwich is None or self._dependence is None or not self._sandwich.status & flag:
            return super().explain(flag)
        if flag is Status.NOT_CONVERGED:
            return "a refit without one cluster did not converge; raise max_iter"
        if flag is not Status.DEGENERATE:
            return super().explain(flag)
        if min(self._dependence.counts(self.weights), default=2) < 2:
            return "a clustered covariance needs at least two clusters"
        lost = np.flatnonzero(np.isnan(self.stderr) & ~np.asarray(self.aliased_coef()))
        names = ", ".join(np.array(self.coef_names())[lost[:8]]) + " and others" * (len(lost) > 8)
        return f"{self.cov_type} gives no standard error for {names}: {self._why_undefined(lost)}"

    def _why_undefined(self, lost: np.ndarray) -> str:
        assert self._sandwich is not None and self._dependence is not None
        if np.isnan(self._sandwich.replaced["stderr"])[lost].all():
            return "the estimator has none of its own either, as under a penalty"
        if np.isnan(self._sandwich.matrix).any():
            return "the loss is flat in some direction at the fit"
        if not np.asarray(self._sandwich.known)[lost].any():
            return "without some cluster, the fit does not determine them"
        if self._dependence.second is not None:
            return "the two-way variance is not positive; cluster in one way"
        unit = "cluster" if self._dependence.ways else "row"
        return (
            f"the variance is 0 to rounding, as it is by design where a group has only one {unit}"
        )

    def _covers(self, R: Matrix) -> Mask:
        """Mark the rows of R that involve no coefficient which the sandwich leaves out."""
        assert self._sandwich is not None
        return ~jnp.any((R != 0) & ~(self._sandwich.known | self.aliased_coef())[None], axis=1)


@kernel(rows="fit dependence")
def _with_covariance(fit: Any, dependence: Dependence | None) -> Any:
    return with_sandwich(fit, dependence)


def sandwich_test(
    fit: Any, coef: Vector, R: Matrix, r: Vector, rows: Matrix, in_basis: Matrix, aliased: Mask
) -> FTest:
    """Test ``R coef = r`` under a fit's robust covariance.

    ``rows`` and ``in_basis`` are the rows of R in the sandwich's coordinates and the design's.
    """
    sandwich, ways = fit._sandwich, fit._dependence.ways
    R, r, rows = orthogonal_rows(R, r, rows, aliased)
    df, noise = jnp.min(fit.coef_df().astype(R.dtype)), rows * jnp.sqrt(sandwich.noise)[None]
    variance = nan_unless(jnp.any(sandwich.known), sandwich.of(rows))
    if not ways:
        return wald_test(coef, R, r, variance, df, aliased, noise)
    counts = jnp.stack([jnp.sum(one.sizes(fit.weights) > 0, dtype=jnp.int32) for one in ways])
    # The covariance is a sum of G squares, of scores that add up to 0 unless they are adjusted.
    rank = jnp.sum(counts - (fit.cov_type == "CR1"), dtype=jnp.int32)
    test = wald_test(coef, R, r, variance, df, aliased, noise, rank)
    few = jnp.min(fit.effective_clusters(in_basis)) < FEWEST_CLUSTERS[fit.cov_type]
    if fit.cov_type != "CR2":
        few |= too_many_restrictions(test.df.astype(R.dtype), jnp.min(counts).astype(R.dtype))
    return test._replace(status=test.status | flag((test.status == 0) & few, Status.TOO_FEW_ROWS))


def stderr_from_cov(fit: Any, R: Matrix) -> tuple[Vector, Vector]:
    """Return the standard errors of ``R @ coef`` from any fit's ``cov``, and their df."""
    aliased, missing = fit.aliased_coef(), jnp.isnan(jnp.diagonal(fit.cov))
    cov = jnp.where(missing[:, None] | missing[None], 0, fit.cov)
    variance = jnp.sum((R @ cov) * R, axis=1)
    known = _has_digits(R, cov, variance) & ~jnp.any((R != 0) & (missing & ~aliased)[None], axis=1)
    df = jnp.broadcast_to(fit.coef_df().astype(R.dtype), R.shape)
    fewest = jnp.min(jnp.where(R != 0, df, jnp.nanmax(df, axis=1, keepdims=True)), axis=1)
    return nan_unless(known, safe_sqrt(variance)), fewest


def _has_digits(R: Matrix, cov: Matrix, variance: Vector) -> Mask:
    """Columns far from 0 make the terms cancel, and a covariance cannot bring the digits back."""
    return epsilon(R) * jnp.sum((jnp.abs(R) @ jnp.abs(cov)) * jnp.abs(R), axis=1) <= 0.01 * variance


def t_limits(center: Array, stderr: Array, df: Array, level: Data) -> Array:
    """Check ``level``, and return ``center -+ t * stderr``."""
    return t_interval(
        center, stderr, df, as_setting("level", level, center.dtype, above=0, below=1)
    )


def has_link(fit: LinearFit) -> bool:
    """Tell whether a fit's mean is other than its linear predictor."""
    return type(fit).inverse_link is not LinearFit.inverse_link


def unstated_link(fit: Any) -> str | None:
    """Say so if a user's fit has its own ``predict``, which its limits know nothing of."""
    kind = type(fit)
    if not isinstance(fit, InferenceFit) or has_link(fit) or isinstance(fit, AdditiveErrors):
        return None
    ours = [one.__module__.startswith("jaxreg.") for one in (kind.predict, kind.predict_interval)]
    return f"{kind.__name__} defines predict but no inverse_link" if ours == [False, True] else None


@kernel(rows="fit")
def through_link(fit: Any, eta: Vector, limits: Matrix) -> Matrix:
    """Turn limits about ``eta`` into the mean's; NaN where the link turns or jumps between them."""
    mean, first, second = map(fit.inverse_link, (eta, limits[:, 0], limits[:, 1]))
    low, high = jnp.minimum(first, second), jnp.maximum(first, second)
    return nan_unless((low <= mean) & (mean <= high), jnp.stack([low, high], axis=1))


def as_new_weights(kind: str, weights: Data, new: Array) -> Array | None:
    """Check the weights of new responses at the rows ``new``; None for an interval of the mean."""
    if as_choice("kind", kind, ("prediction", "confidence")) == "confidence":
        return None
    w = as_setting("weights", weights, new.dtype, above=0, ndim=min(np.ndim(weights), 1))
    if w.ndim and len(w) != len(new):
        raise ValueError(f"weights has {len(w)} rows but X has {len(new)}; they must match.")
    return w
