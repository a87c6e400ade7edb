"""Generalised linear models by maximum likelihood."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import (
    Array,
    Data,
    Matrix,
    Scalar,
    Status,
    Vector,
    has,
    is_eager,
    nan_if_failed,
    single,
    static,
)
from jaxreg._base.status import FitWarning, warn
from jaxreg._inputs import as_setting, estimator
from jaxreg._model import Derivatives
from jaxreg._model.likelihood import Likelihood
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.families import Family, Link, NegativeBinomial
from jaxreg.families.internal import name_of, with_slope
from jaxreg.generalized._firth import firth_system, maximize_penalized
from jaxreg.generalized._fit import GeneralizedFit, Live, shared_fields
from jaxreg.generalized._inputs import as_model
from jaxreg.generalized._problem import Problem, Settings, pose
from jaxreg.generalized._profile import profile_limits
from jaxreg.generalized._shape import excess_score, maximize_with_shape, means, with_excess
from jaxreg.generalized._solve import by_chunks, is_free, maximize, scores_in, unit_covariance
from jaxreg.solvers import implicit, one_step


class GLMFit(GeneralizedFit, Likelihood):
    """The result of ``glm``; ``cov`` is the dispersion times the inverse expected information.

    Attributes:
        firth: whether the likelihood was penalised. ``deviance`` and ``loglik`` never are.
        shape_stderr: for an estimated shape, its standard error at fixed means; else None.

    >>> fit = jaxreg.glm([1, 2, 3, 4, 5], [0, 2, 1, 4, 7], "poisson")
    >>> print(f"{fit.null_deviance:.2f} {fit.deviance:.2f} {fit.aic:.2f}")
    12.28 2.36 18.05
    """

    firth: bool = static()
    shape_stderr: Scalar | None

    @property
    def loglik(self) -> Scalar:
        """The log likelihood, as R's ``logLik``; NaN for a family that has none."""
        return _loglik(self)

    @property
    def null_deviance(self) -> Scalar:
        """The deviance of the intercept and the offset alone, at the same shape."""
        return _null_deviance(self)

    def fit_to(self, y: Array, weights: Vector) -> Self:
        return estimate(self.X, y, weights, self.offset, self._settings)  # type: ignore[return-value]

    def profile_interval(self, level: Data = 0.95) -> Matrix:
        """Return the ``(p, 2)`` limits where the profile deviance rises by ``dispersion * t**2``.

        t is the quantile of ``conf_int``. A negative binomial's shape is held, and Firth's fit
        profiles its penalised likelihood. See Venzon and Moolgavkar (1988).
        """
        if single(self, "profile_interval").cov_type != "classical":
            raise TypeError(
                f"profile_interval rests on the likelihood, which ignores {self.cov_type}; "
                'use conf_int, or with_covariance("classical").'
            )
        limits = profile_limits(self, as_setting("level", level, self.coef.dtype, above=0, below=1))
        if is_eager() and not int(self.status):
            lost = np.array(self.coef_names())[np.isnan(limits).any(axis=1)]
            if len(lost):
                warn(
                    f"profile_interval: a limit of {', '.join(lost)} is NaN: the profile stays too "
                    "flat, or a mean reaches a bound of the family first.",
                    FitWarning,
                )
        return limits

    def on_columns(self, kept: Array) -> Self:
        """Refit without a penalty, at the same shape, on a ``(k,)`` mask of the columns."""
        settings = self._settings._replace(family=self.family, firth=False)
        return estimate(
            jnp.where(kept[None], self.X, 0), self.y, self.weights, self.offset, settings
        )  # type: ignore[return-value]

    def loss_derivatives(self) -> Derivatives:
        """Return the scores, with Firth's term if it has that, and the expected information."""
        own = super().loss_derivatives()
        return _with_firth_term(self, own) if self.firth else own

    def parameter_count(self) -> Scalar:
        return self.rank + (self.family.dispersed or self.shape_stderr is not None)


@estimator
def glm(
    X: Data,
    y: Data,
    family: Family | str = "gaussian",
    *,
    link: Link | str | None = None,
    offset: Data | None = None,
    firth: bool = False,
    weights: Data | None = None,
    intercept: bool = True,
    max_iter: Data = 100,
    tol: Data | None = None,
) -> GLMFit:
    """Fit ``link(mean) = b0 + X b + offset``, where ``Var(y) = dispersion * variance(mean) / w``.

    If the regressors predict some responses perfectly, the estimate does not exist, and the fit
    has ``Status.SEPARATED``. See McCullagh and Nelder (1989).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response. A binomial one is a share, a truth value, or one of two labels, of
            which the later in order is the success.
        family: ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"gamma"``, ``"inverse_gaussian"``,
            ``"negative_binomial"`` with its shape estimated, ``"quasibinomial"``,
            ``"quasipoisson"``, or an instance from ``jaxreg.families``.
        link: ``"identity"``, ``"log"``, ``"logit"``, ``"probit"``, ``"cloglog"``, ``"cauchit"``,
            ``"inverse"``, ``"inverse_square"``, ``"sqrt"``, or an instance; by default R's.
        offset: ``(n,)`` a term whose coefficient is 1, such as the log of an exposure.
        firth: add half the log determinant of the information to the log likelihood (Firth,
            1993). That keeps the estimates finite, and under a canonical link cuts their bias.
        weights: ``(n,)`` prior weights, as in R: a binomial share's trials. 0 removes a row.
        intercept: whether to put an intercept at ``coef[0]``.
        max_iter: the most steps.
        tol: the change in the linear predictor below which a Newton step is the last; by default
            ``eps ** 0.4``.

    >>> dose, dead, trials = [0, 1, 2, 3, 4, 5], np.array([1, 4, 9, 13, 18, 20]), np.full(6, 20)
    >>> print(jaxreg.glm(dose, dead / trials, "binomial", weights=trials).coef.round(3))
    [-2.819  1.259]
    """
    *data, settings = as_model(X, y, family, link, offset, weights, intercept, max_iter, tol)
    if firth and (settings.family.dispersed or _lacks_shape(settings.family)):
        raise ValueError(
            "firth needs a likelihood without further parameters: binomial, poisson, or "
            f"NegativeBinomial(shape); got {name_of(settings.family)}."
        )
    return estimate(*data, settings._replace(firth=bool(firth)))  # type: ignore[call-arg, arg-type]


@kernel(rows="X y weights offset")
def estimate(
    X: Matrix, y: Vector, weights: Vector, offset: Vector | None, settings: Settings
) -> GLMFit:
    """Fit checked input."""
    problem, basis, status = pose(X, y, weights, offset, settings)
    shape_stderr = None
    if _lacks_shape(settings.family):
        found, _, excess = by_chunks(maximize_with_shape, problem, basis, X)
        x = found.span @ found.z
        problem = with_excess(problem, excess).about(x, found.separated)
        z, excess = implicit(_shape_condition, (found.z, excess), (problem, found.span))
        problem, mean = with_excess(problem, excess), means(problem, found.span @ z)
        information = -with_slope(lambda at: excess_score(problem, mean, at), excess)[1]
        shape_stderr = divide(1, excess**2 * safe_sqrt(information), jnp.inf)
    else:
        solve = maximize_penalized if settings.firth else maximize
        found, _ = by_chunks(solve, problem, basis, X)
        problem = problem.about(found.span @ found.z, found.separated)
        condition = _firth_condition if settings.firth else scores_in
        z = implicit(condition, found.z, (problem, found.span))
    found = found._replace(z=z)
    data, cov = (X, y, weights, offset), unit_covariance(problem, found)
    fields, outcome = shared_fields(data, settings, problem, basis, found, cov)
    fit = GLMFit(**fields, firth=settings.firth, shape_stderr=shape_stderr, status=status)
    return nan_if_failed(fit, outcome=outcome)


def _lacks_shape(family: Family) -> bool:
    return isinstance(family, NegativeBinomial) and family.shape is None


def _firth_condition(z: Vector, known: tuple[Problem, Matrix]) -> Vector:
    problem, span = known
    return jnp.where(is_free(span), firth_system(problem)(span @ z, jnp.bool_(False))[0], z)


def _shape_condition(unknowns: tuple[Vector, Scalar], known: tuple[Problem, Matrix]) -> tuple:
    (z, excess), (problem, span) = unknowns, known
    slope = excess_score(problem, means(problem, span @ z), excess)
    return scores_in(z, (with_excess(problem, excess), span)), jnp.where(excess > 0, slope, excess)


@kernel()
def _with_firth_term(fit: GLMFit, own: Derivatives) -> Derivatives:
    y, w, eta = Live.of(fit)
    weight, rise = with_slope(lambda at: fit.family.terms(fit.link, y, at).information, eta)
    leverage = one_step(fit.X, own.score, own.curvature, intercept=fit.intercept).leverage
    return own._replace(score=own.score + jnp.where(w > 0, leverage * divide(rise, weight) / 2, 0))


@kernel(rows="fit")
def _loglik(fit: GLMFit) -> Scalar:
    if jnp.ndim(fit.status):
        return jax.vmap(_loglik)(fit)
    used = fit.weights > 0
    y, w = jnp.where(used, fit.y, Live.of(fit).y), jnp.where(used, fit.weights, 0)
    defined = ~has(fit.status, Status.EXACT_FIT | Status.TOO_FEW_ROWS)
    value = fit.family.loglik(y, w, jnp.where(defined, fit.deviance, 1))
    return jnp.full_like(fit.deviance, jnp.nan) if value is None else nan_unless(defined, value)


@kernel(rows="fit")
def _null_deviance(fit: GLMFit) -> Scalar:
    if jnp.ndim(fit.status):
        return jax.vmap(_null_deviance)(fit)
    if fit.offset is None and fit.intercept:
        used = fit.weights > 0
        y, w = jnp.where(used, fit.y, Live.of(fit).y), jnp.where(used, fit.weights, 0)
        units = fit.family.deviance(y, jnp.full_like(y, divide(w @ y, jnp.sum(w))))
        return nan_unless(~jnp.isnan(fit.deviance), jnp.sum(jnp.where(used, w * units, 0)))
    narrow = fit._replace(X=fit.X[:, :1])
    null = narrow.on_columns(jnp.zeros_like(narrow.X[0], bool))
    return nan_unless(
        ~has(null.status, Status.NOT_CONVERGED) & ~jnp.isnan(fit.deviance), null.deviance
    )
