"""Robust binomial and Poisson regression."""

from typing import Any, Self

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
    flag,
    is_eager,
    nan_if_failed,
    per_row,
)
from jaxreg._inputs import as_choice, as_setting, clean, estimator, same_rows
from jaxreg._model import Derivatives
from jaxreg._model.sandwich import without_sandwich
from jaxreg._numerics import divide
from jaxreg._runtime import kernel
from jaxreg.families import Binomial, Family, Link, Logit, Poisson
from jaxreg.families.internal import Terms, name_of, with_slope
from jaxreg.generalized._clipped import Moments, clipped_moments
from jaxreg.generalized._fit import GeneralizedFit, Live, shared_fields
from jaxreg.generalized._inputs import as_column, as_model
from jaxreg.generalized._newton import Search, likelihood_system, newton, restricted
from jaxreg.generalized._problem import Problem, Rows, Settings, pose
from jaxreg.generalized._solve import Found, by_chunks, maximize, scores_in, unit_covariance
from jaxreg.linalg.internal import Basis, orthonormalize
from jaxreg.solvers import implicit


class RobustGLMFit(GeneralizedFit):
    """The result of ``robust_glm``; ``cov`` is the sandwich of its equations, under the model.

    Attributes:
        robust_weights: ``(n,)`` ``psi(r) / r`` of the Pearson residuals; 0 in rows of weight 0.
        x_weights: ``(n,)`` the weights against leverage.
        k: Huber's constant.

    >>> fit = jaxreg.robust_glm([1, 2, 3, 4, 5, 6], [1, 2, 30, 4, 6, 9], "poisson")
    >>> print(fit.robust_weights.round(2))
    [1.   1.   0.1  1.   1.   1.  ]
    """

    robust_weights: Float[Array, " n"] = per_row()
    x_weights: Float[Array, " n"] = per_row()
    k: Scalar
    _given_x_weights: Float[Array, " n"] | None = per_row()

    def fit_to(self, y: Array, weights: Vector) -> Self:
        return _estimate(self.X, y, weights, self.offset, self._given_x_weights, self._settings)  # type: ignore[return-value]

    def loss_derivatives(self) -> Derivatives:
        """Return the terms of the equations, with their expected slopes as the curvature."""
        return _derivatives(self)

    def explain(self, flag: Status) -> str | None:
        if flag is Status.NOT_CONVERGED and without_sandwich(self).status & flag:
            return (
                f"no solution within tol after {int(self.iterations)} steps; there may be none, if "
                "the data are separated but for the rows that are weighed down: raise k"
            )
        if flag is not Status.INVALID_INPUT:
            return super().explain(flag)
        return f"{super().explain(flag)}, or a weight is out of range"


@estimator
def robust_glm(
    X: Data,
    y: Data,
    family: Family | str,
    *,
    k: Data = 1.345,
    link: Link | str | None = None,
    offset: Data | None = None,
    x_weights: Data | None = None,
    weights: Data | None = None,
    intercept: bool = True,
    max_iter: Data = 100,
    tol: Data | None = None,
) -> RobustGLMFit:
    """Solve ``sum((psi(r) - E[psi(r)]) * x_weights * dmean/dcoef / sd(y)) = 0``.

    r is the Pearson residual and psi is Huber's, so no response can pull the fit far, and the
    expectation keeps it consistent. The search begins at ``glm``. This is the ``"Mqle"`` of
    robustbase's ``glmrob``. See Cantoni and Ronchetti (2001).

    Args:
        X, y, link, offset, intercept, max_iter, tol: as for ``glm``.
        family: ``"binomial"`` or ``"poisson"``.
        k: where residuals are clipped.
        x_weights: ``(n,)`` weights against rows of high leverage, or ``"hat"`` for ``(1 - h)**2``
            with the leverages h of the unweighted design.
        weights: ``(n,)`` a binomial share's trials, which are whole numbers, or the exposure that
            makes a Poisson rate a count. 0 removes a row.

    >>> x, counts = [1, 2, 3, 4, 5, 6], [1, 2, 30, 4, 6, 9]
    >>> print(jaxreg.robust_glm(x, counts, "poisson").coef.round(2))
    [0.3  0.32]
    """
    same_rows(X=X, y=y, x_weights=x_weights)
    X, y, w, offset, settings = as_model(
        X, y, family, link, offset, weights, intercept, max_iter, tol
    )
    if type(settings.family) not in (Binomial, Poisson):
        raise ValueError(f'family must be "binomial" or "poisson"; got {name_of(settings.family)}.')
    by_leverage = isinstance(x_weights, str) and bool(as_choice("x_weights", x_weights, ("hat",)))
    given = None if by_leverage or x_weights is None else as_column("x_weights", x_weights, w)
    if is_eager():
        if given is not None:
            _refuse(
                "x_weights",
                given,
                (np.asarray(given) <= 0) & (np.asarray(w) > 0),
                "positive; to remove a row, give it weight 0",
            )
        if isinstance(settings.family, Binomial):
            _refuse(
                "weights",
                w,
                np.asarray(w) % 1 != 0,
                "whole numbers of trials; pass others as x_weights",
            )
    k = as_setting("k", k, y.dtype, above=0)
    return _estimate(X, y, w, offset, given, settings._replace(k=k, against_leverage=by_leverage))


def _refuse(name: str, values: Vector, bad: np.ndarray, rule: str) -> None:
    for row in np.flatnonzero(bad)[:1]:
        raise ValueError(
            f"{name} is {np.asarray(values)[row]:g} in row {row}; they must be {rule}."
        )


class _RobustProblem(Problem):
    def terms(self, rows: Rows, eta: Vector) -> Terms:
        return _robust_terms(self.settings, rows, eta)


def _robust_terms(settings: Any, rows: Rows, eta: Vector) -> Terms:
    def both(eta: Vector) -> tuple[Vector, Vector]:
        r, size, factor, moments = _parts(settings, rows, eta)
        psi = jnp.clip(r, -settings.k, settings.k)
        return factor * size * (psi - moments.mean), factor * size * size * moments.slope

    (score, information), (slope, _) = with_slope(both, eta)
    return Terms(score, -slope, information)


def _parts(settings: Settings, rows: Rows, eta: Vector) -> tuple[Vector, Vector, Vector, Moments]:
    """Return the Pearson residuals, the roots of the information, the weights and the moments.

    Residuals have the sign of the scores.
    """
    link, w, floor = settings.link, rows.w, jnp.finfo(eta.dtype).tiny ** (1 / 3)
    own, (mean, slope) = settings.family.terms(link, rows.y, eta), with_slope(link.inverse, eta)
    sign, count, factor = jnp.where(slope < 0, -1, 1), jnp.where(w > 0, w, 1), 1.0 * (w > 0)
    share = jnp.zeros_like(eta)
    if isinstance(settings.family, Binomial):
        # Trials are whole, so the derivative in a weight is that of weighing the row down.
        count = lax.stop_gradient(count)
        mean, rest = link.shares(eta) if type(link) is Logit else map(jnp.exp, link.log_shares(eta))
        sign, factor = jnp.where(mean > rest, -sign, sign), w / count
        share = mean = jnp.maximum(jnp.where(mean > rest, rest, mean), floor)
    moments = clipped_moments(count * jnp.maximum(mean, floor), share, settings.k)  # type: ignore[arg-type]
    size = jnp.sqrt(count * jnp.maximum(own.information, floor))
    factor = factor.astype(eta.dtype) * (1 if rows.x_weights is None else rows.x_weights)
    return count * own.score / size, size, factor, moments._replace(mean=sign * moments.mean)


def _solve(problem: Problem, basis: Basis, X: Matrix) -> Found:
    found, ruler = maximize(problem, basis, X)
    rest = _RobustProblem(**_fields(problem.without(found.separated)))
    start = Search.at(found.z)._replace(exact=jnp.bool_(False), done=~found.converged)
    system = restricted(likelihood_system(rest), found.span)
    return found.after(newton(system, start, ruler, problem.settings.max_iter))


def _fields(problem: Problem) -> dict[str, Any]:
    return {name: getattr(problem, name) for name in ("design", "rows", "anchor", "settings")}


@kernel(rows="X y weights offset given")
def _estimate(
    X: Matrix,
    y: Vector,
    weights: Vector,
    offset: Vector | None,
    given: Vector | None,
    settings: Settings,
) -> RobustGLMFit:
    problem, basis, status = pose(X, y, weights, offset, settings)
    used, x_weights = problem.rows.w > 0, None
    if isinstance(settings.family, Binomial):
        status |= flag(jnp.any(problem.rows.w % 1 != 0), Status.INVALID_INPUT)
    if given is not None:
        (x_weights,), _, flags = clean(problem.rows.w, given)
        status |= flags | flag(jnp.any(used & (x_weights <= 0)), Status.INVALID_INPUT)
    if settings.against_leverage:
        plain = orthonormalize(clean(weights, X)[0][0], used.astype(y.dtype), settings.intercept)
        x_weights = (1 - jnp.where(used, jnp.sum(plain.u**2, axis=1), 0)) ** 2
    problem = problem._replace(rows=problem.rows._replace(x_weights=x_weights))
    found = by_chunks(_solve, problem, basis, X)
    problem = _RobustProblem(**_fields(problem.about(found.span @ found.z, found.separated)))
    found = found._replace(z=implicit(scores_in, found.z, (problem, found.span)))

    eta = problem.valid(problem.predictor(found.span @ found.z))
    r, size, factor, moments = _parts(settings, problem.rows, eta)
    u, bread = problem.design.u @ found.span, unit_covariance(problem, found)
    center = (factor * size * moments.mean) @ u
    meat = (u * ((factor * size) ** 2 * moments.square)[:, None]).T @ u
    meat -= divide(jnp.outer(center, center), jnp.sum(problem.rows.w > 0, dtype=y.dtype))
    data = X, y, weights, offset
    fields, outcome = shared_fields(data, settings, problem, basis, found, bread @ meat @ bread)
    k: Any = settings.k
    clipped = jnp.abs(r) > k
    fit = RobustGLMFit(
        **fields,
        robust_weights=jnp.where(
            clipped & ~found.separated, k / jnp.where(clipped, jnp.abs(r), 1), 1
        )
        * used,
        x_weights=jnp.ones_like(y) if x_weights is None else x_weights,
        k=k,
        status=status,
        _given_x_weights=given,
    )
    return nan_if_failed(fit, outcome=outcome)


@kernel()
def _derivatives(fit: RobustGLMFit) -> Derivatives:
    y, w, eta = Live.of(fit)
    rows = Rows(y=y, w=w, active=w > 0, offset=None, x_weights=fit.x_weights)
    terms = _robust_terms(fit._settings, rows, eta)
    return Derivatives(terms.score, terms.information, terms.information)
