"""Two-stage least squares."""

import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxreg._base import (
    Array,
    Clusters,
    Data,
    FitWarning,
    Labels,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    is_eager,
    nan_if_failed,
    per_row,
    single,
    static,
    with_labels,
)
from jaxreg._base.status import warn
from jaxreg._inputs import as_setting, clean, method, with_intercept
from jaxreg._model import (
    AdditiveErrors,
    CovType,
    Effects,
    FTest,
    InferenceFit,
    OneStep,
    covariance_fields,
    row_fields,
    total_squares,
)
from jaxreg._model.dependence import Dependence, as_dependence, with_cluster_names
from jaxreg._model.effects import effects_of
from jaxreg._model.linear import Scale
from jaxreg._model.sandwich import with_sandwich, without_sandwich
from jaxreg._model.terms import as_coefficient
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import Basis
from jaxreg.linear._effects import LEVERAGED, exact_effects
from jaxreg.linear._least_squares import fit_status
from jaxreg.linear.absorbed._absorber import Absorber, has_table, require_table
from jaxreg.linear.absorbed._effects import Nesting, absorbed_effects
from jaxreg.linear.absorbed._factors import Factors
from jaxreg.linear.absorbed._levels import LevelEffects
from jaxreg.linear.absorbed._slopes import Slopes
from jaxreg.linear.instruments import _tests
from jaxreg.linear.instruments._anderson_rubin import AndersonRubinSet, anderson_rubin_set
from jaxreg.linear.instruments._deletion import delete_rows, leverages
from jaxreg.linear.instruments._stages import regress, stages_of, two_stages
from jaxreg.linear.instruments._tests import WEAK_BELOW, FirstStage, OveridentificationTest

_ROUNDINGS = 4
"""Residuals within this many roundings of their terms are those of an exact fit."""


class IVFit(InferenceFit, AdditiveErrors):
    """The result of ``iv``. ``X`` and ``coef`` have the exogenous regressors, then the endogenous.

    ``fitted`` and ``residuals`` are those of the regressors themselves, not of their projections.
    ``draw`` holds all regressors fixed, so its errors are independent of them.

    Attributes:
        instruments: the excluded ones, as passed.
        endogenous: the number of endogenous regressors.
        rss, r2: the residual sum of squares, and R-squared, which may be negative.
        rank: the number of coefficients that are not aliased, and of absorbed effects.
        aliased: marks columns that depend on earlier ones.
        identified: whether the instruments determine the coefficients; if not, all are NaN.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.iv(X[:, 2], y, endogenous=X[:, 1], instruments=X[:, 0]).df_resid)
    18
    """

    paddable = True
    input_fields = ("X", "y", "weights", "instruments", "identified")

    instruments: Float[Array, "n q"] = per_row(shown=False)
    endogenous: int = static()
    rss: Scalar
    r2: Scalar
    rank: Scalar
    aliased: Bool[Array, " p"]
    identified: Scalar
    _basis: Basis = per_row()
    _projected: Float[Array, "n k"] = per_row()
    _factors: Factors | None = per_row(default=None)
    _levels: tuple[Array | None, ...] = ()
    _nesting: Nesting = static(default=Nesting())

    @property
    def absorbed(self) -> tuple[str, ...]:
        """The names of the absorbed factors, if any."""
        count = 0 if self._factors is None else len(self._factors.counts)
        return tuple(self.labels.absorbed or (f"factor {j}" for j in range(count)))

    @method
    def first_stage(self) -> FirstStage:
        """Test how well the excluded instruments predict each endogenous regressor."""
        names = self.coef_names()[-self.endogenous :]
        return with_labels(_tests.first_stage(self), Labels(rows=names))

    @method
    def wu_hausman(self) -> FTest:
        """Test that the endogenous regressors are exogenous after all, so that ``ols`` would do.

        It is the F test, under this fit's covariance, of the first stage's residuals as further
        regressors in least squares (Wu, 1973; Hausman, 1978).
        """
        return _tests.wu_hausman(self)

    @method
    def sargan(self) -> OveridentificationTest:
        """Test that the instruments agree, by n times the R-squared of the residuals on them.

        It assumes independent errors of equal variance, whatever the fit's covariance (Sargan,
        1958). Absorbed levels beyond the first are taken off n.
        """
        return _tests.overidentification(self, robust=False)

    @method
    def hansen(self) -> OveridentificationTest:
        """Test the same under unequal variances, and under this fit's clusters or lags.

        It is the J statistic of two-step GMM (Hansen, 1982), with uncentred scores.
        """
        return _tests.overidentification(self, robust=True)

    @method
    def anderson_rubin_test(self, value: Data = 0.0) -> FTest:
        """Test that the endogenous coefficients are ``value``, a number or ``(m,)``.

        It is the F test, under this fit's covariance, of the excluded instruments in a regression
        of ``y - endogenous @ value``. Their strength plays no part (Anderson and Rubin, 1949).
        """
        if np.shape(value) not in ((), (self.endogenous,)):
            raise ValueError(
                f"value must be a number or have shape ({self.endogenous},), an entry for each "
                f"endogenous regressor; got {np.shape(value)}."
            )
        value = as_setting("value", value, self.coef.dtype, ndim=np.ndim(value))
        return _tests.anderson_rubin_test(self, value + np.zeros(self.endogenous, value.dtype))

    @method
    def anderson_rubin(self, level: Data = 0.95, *, column: Any = None) -> AndersonRubinSet:
        """Return the values of a coefficient that ``anderson_rubin_test`` does not reject.

        Among several endogenous regressors, ``column`` gives one by its name or its place in
        ``coef``. The statistic is then minimised over the others, which needs the classical
        covariance (Guggenberger, Kleibergen, Mavroeidis and Chen, 2012).
        """
        names, level = (
            self.coef_names(),
            as_setting("level", level, self.coef.dtype, above=0, below=1),
        )
        if self.endogenous > 1 and self._dependence is not None:
            raise ValueError(
                "Among several endogenous regressors, a set for one needs the classical "
                "covariance; anderson_rubin_test tests them together under any."
            )
        place = as_coefficient(-1 if column is None else column, self)
        exogenous = is_eager() and place < len(names) - self.endogenous
        if exogenous or (column is None and self.endogenous > 1):
            raise ValueError(f"column must be one of {', '.join(names[-self.endogenous :])}.")
        return with_labels(anderson_rubin_set(self, place, level), self.derived_labels())

    @method
    def with_covariance(
        self,
        cov_type: CovType,
        *,
        clusters: Data | None = None,
        lags: Data | None = None,
        time: Data | None = None,
    ) -> Self:
        """Do as other fits do; the tests of the instruments then follow that covariance too."""
        dependence = as_dependence(cov_type, clusters, lags, time, self.weights, self)
        fit: Any = self._replace(_nesting=nesting_of(self._factors, self.X, dependence))
        fit = _with_covariance(fit, dependence)
        return warn_if_weak(with_cluster_names(fit, self.labels, clusters))

    def predict(self, X: Data, *, absorb: Data | None = None, scale: Scale = "response") -> Array:
        """Return the ``(m,)`` means if the regressors were set to ``X``, the endogenous ones last.

        ``absorb`` gives the new rows' levels of absorbed factors, unless the frame ``X`` has them.
        """
        if self._factors is not None:
            return self._beside_effects().predict(X, absorb=absorb, scale=scale)
        if absorb is not None:
            raise ValueError("The fit has no absorbed effects; leave absorb out.")
        return super().predict(X, scale=scale)

    def predict_interval(self, X: Data, *args: Any, **options: Any) -> Matrix:
        """Do as other fits do, for regressors that are set to ``X``, if nothing is absorbed."""
        if self._factors is not None:
            raise ValueError("cov leaves out the absorbed effects, so a prediction has no limits.")
        return super().predict_interval(X, *args, **options)

    def absorbed_effects(self) -> dict[str, LevelEffects]:
        """Return the effects of each absorbed factor's levels by its name, as for ``ols``."""
        return {} if self._factors is None else self._beside_effects().absorbed_effects()

    def factors(self) -> Factors | None:
        """Return each row's level of each absorbed factor, if any."""
        return self._factors

    def fit_to(self, y: Array, weights: Vector) -> Self:
        model = self.endogenous, self.intercept, self._factors, self._dependence, self._nesting
        fit: Any = fit_instruments(self.X, self.instruments, y, weights, *model)
        return fit._replace(_levels=self._levels)

    def is_lost_in(self, refit: Self) -> Scalar:
        return super().is_lost_in(refit) | ~refit.identified

    def design_columns(self) -> Matrix:
        return self._projected

    def design_basis(self) -> Basis:
        return self._basis

    @kernel()
    def scores(self) -> Float[Array, "n p"]:
        (e,), w, _ = clean(self.weights, self.residuals)
        return (w * e)[:, None] * with_intercept(self._projected, self.intercept)

    @kernel()
    def bread(self) -> Float[Array, "p p"]:
        return self._basis.transform @ self._basis.transform.T

    def leverages(self) -> Float[Array, " n"]:
        """Return the diagonal of the second stage's hat matrix."""
        if self._factors is not None:
            require_table(self._factors, "influence", "Absorb fewer factors.")
        return _leverages(single(self, "leverages"))

    def one_step(self) -> OneStep | None:
        if self._factors is not None and not has_table(self._factors):
            return None
        return delete_rows(single(self, "one_step"))._replace(exact=True)

    def effects(self, cov_type: CovType, clusters: Clusters | None) -> Effects:
        dependence = Dependence(cov_type=cov_type, clusters=clusters)
        fit = without_sandwich(self)._replace(
            _nesting=nesting_of(self._factors, self.X, dependence)
        )
        return _effects(fit, dependence, cov_type, clusters)

    @kernel(rows="self")
    def contrast_stderr(self, R: Matrix) -> tuple[Vector, Array]:
        own = self.cov_type not in ("classical", "CR2")
        return super().contrast_stderr(R) if own else self._second_stage().contrast_stderr(R)

    @kernel(rows="self")
    def linear_test(self, R: Matrix, r: Vector) -> FTest:
        own = self.cov_type not in ("classical", "CR2")
        return super().linear_test(R, r) if own else self._second_stage().linear_test(R, r)

    def explain(self, flag: Status) -> str | None:
        if flag is Status.RANK_DEFICIENT and not np.all(self.identified):
            return (
                "the instruments do not identify the coefficients, which are NaN: beyond the other "
                f"regressors{' and the effects' * bool(self.absorbed)}, they predict nothing of "
                "some endogenous regressor, or of a combination of them"
            )
        text = super().explain(flag)
        if flag is Status.RANK_DEFICIENT and text and self.absorbed:
            return text.replace("earlier columns", "the absorbed effects or earlier columns")
        return text

    @property
    def _stated_dependence(self) -> Dependence | None:
        """That of the errors as it was given, so that a test's regression chooses its own lags."""
        return self._dependence

    def _second_stage(self) -> Any:
        """Return least squares on the projections, with this fit's residuals and coefficients."""
        fit = regress(self, self._projected, self.residuals, self._dependence)
        return fit._replace(coef=self.coef)

    def _beside_effects(self) -> Any:
        """Return an absorbed least-squares fit that has these slopes, and so these effects."""
        fit = regress(single(self, "predict"), self.X, self.y, None)
        coef = self.coef if self.whole_coef is None else self.whole_coef
        return with_labels(fit._replace(coef=coef, _levels=self._levels), self.labels)


def nesting_of(factors: Factors | None, X: Matrix, dependence: Dependence | None) -> Nesting:
    """Find the absorbed factors that lie within clusters, and refuse work beyond the limits."""
    return Nesting() if factors is None else Nesting.checked(factors, X, dependence)


def weakness(stage: FirstStage) -> str | None:
    """Say which regressors have weak instruments, if any."""
    rows = zip(
        stage.labels.rows or (), *map(np.asarray, (stage.conditional, stage.weak)), strict=True
    )
    if not (listed := ", ".join(f"{name} ({F:.3g})" for name, F, weak in rows if weak)):
        return None
    return (
        f"The instruments are weak: the first stage's F is below {WEAK_BELOW} for {listed}. "
        "Estimates lean towards those of ols, and their intervals cover too rarely; "
        "anderson_rubin() gives a set that holds its level."
    )


def warn_if_weak(fit: Any) -> Any:
    """Warn in an eager call; no flag is set, since a study must not lose its weak replicates."""
    if is_eager() and np.isfinite(fit.scale):
        names = Labels(rows=fit.coef_names()[-fit.endogenous :])
        if text := weakness(with_labels(_tests.first_stage(fit), names)):
            warn(f"iv: {text}", FitWarning)
    return fit


@kernel("endogenous", "intercept", "nesting", rows="X instruments y weights factors dependence")
def fit_instruments(
    X: Matrix,
    instruments: Matrix,
    y: Vector,
    weights: Vector,
    endogenous: int,
    intercept: bool,
    factors: Factors | None,
    dependence: Dependence | None,
    nesting: Nesting,
) -> IVFit:
    """Fit checked data, in which the last columns of X are the endogenous ones."""
    stages = two_stages(X, instruments, y, weights, endogenous, intercept, factors)
    (columns, response), w, _ = clean(weights, X, y)
    basis, df, rss = stages.second, stages.df.astype(w.dtype), (w * stages.e) @ stages.e
    variance, rows = divide(rss, df, jnp.nan), row_fields(X, y, weights, stages.e)
    if stages.absorber is not None:
        rows |= {
            name: nan_unless(stages.absorber.known, rows[name]) for name in ("fitted", "residuals")
        }
    total = total_squares(response, w, intercept or factors is not None)
    faults = Status.INVALID_INPUT | Status.TOO_FEW_ROWS
    fit = IVFit(
        coef=stages.coef,
        **rows,
        scale=safe_sqrt(variance),
        status=(stages.status & faults.value) | flag(~stages.identified, Status.RANK_DEFICIENT),
        intercept=intercept,
        **covariance_fields(variance * (basis.transform @ basis.transform.T), ~basis.aliased),
        df_resid=stages.df,
        instruments=instruments,
        endogenous=endogenous,
        rss=rss,
        r2=1 - divide(rss, total, jnp.nan),
        rank=stages.rank,
        aliased=basis.aliased,
        identified=stages.identified,
        _basis=basis,
        _projected=stages.projected,
        _factors=factors,
        _nesting=nesting,
    )
    terms = jnp.abs(response) + jnp.abs(columns) @ jnp.abs(stages.coef[intercept:])
    exact = rss <= (_ROUNDINGS * epsilon(w)) ** 2 * ((w * terms) @ terms)
    outcome = stages.status | fit_status(df, exact, rss)
    fit = nan_if_failed(fit, faults | Status.RANK_DEFICIENT, outcome=outcome)
    return _sandwiched(fit, dependence)


def _sandwiched(fit: IVFit, dependence: Dependence | None) -> IVFit:
    fit = without_sandwich(fit)
    return with_sandwich(fit, dependence, functools.partial(_effects, fit, dependence))


def _effects(fit: IVFit, dependence: Any, cov_type: CovType, clusters: Clusters | None) -> Effects:
    """Take those of the second stage, as R does; CR3 is the jackknife of both stages."""
    if cov_type == "CR3":
        return effects_of(fit, cov_type, clusters)
    (e,), w, _ = clean(fit.weights, fit.residuals)
    X, basis = fit._projected, fit._basis
    # The residuals are orthogonal to the projections, so they serve as the response too.
    if fit._factors is None:
        return exact_effects(basis, X, e, w, e, cov_type, clusters, careful=True)
    absorber = Absorber.of(fit._factors, w, leverages=cov_type in LEVERAGED)
    second = Slopes(fit._factors, X, e, w, absorber, X, basis, jnp.zeros_like(fit.coef), e)
    return absorbed_effects(second, dependence, fit._nesting, cov_type, clusters, careful=True)


@kernel(rows="fit dependence")
def _with_covariance(fit: IVFit, dependence: Dependence | None) -> IVFit:
    return _sandwiched(fit, dependence)


@kernel()
def _leverages(fit: IVFit) -> Vector:
    return leverages(stages_of(fit, leverages=True))
