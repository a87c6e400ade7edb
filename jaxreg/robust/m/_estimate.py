"""M-estimates of regression."""

from typing import Any, Literal, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxreg._base import (
    Array,
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    nan_if_failed,
    per_row,
)
from jaxreg._inputs import as_choice, as_regression, as_setting, clean, estimator
from jaxreg._model import (
    AdditiveErrors,
    Derivatives,
    InferenceFit,
    OneStep,
    Recipe,
    covariance_fields,
    row_fields,
)
from jaxreg._numerics import MAD_TO_SD, divide, median, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import Basis, invert_positive
from jaxreg.losses import Absolute, Huber, Loss, Lp
from jaxreg.robust.m._alternate import absolute, descend
from jaxreg.robust.m._collapse import warn_if_collapsed
from jaxreg.robust.m._newton import newton
from jaxreg.robust.m._problem import Found, Problem, Settings, condition, is_exact, pose
from jaxreg.robust.m._settings import as_settings
from jaxreg.solvers import implicit, one_step

Weighting = Literal["precision", "loss"]


class MFit(InferenceFit, AdditiveErrors):
    """The result of ``huber`` and ``m_estimate``.

    ``cov`` is Huber's, with his small-sample correction. It is NaN under a positive penalty, and
    for the absolute loss and ``Lp`` below 2, whose curvature is unbounded.

    Attributes:
        robust_weights: ``(n,)`` values of ``psi(u) / u``; 0 in rows of zero weight.
        objective: the minimum, penalties included.
        loss: the loss, with its constants.
        rank: the number of coefficients that neither aliasing nor ``l1`` holds at 0.
        aliased: ``(p,)`` marks columns that depend on earlier ones.
        iterations: the solver's steps.
    """

    paddable = robust_scale = True
    refit_rows = 2000

    robust_weights: Float[Array, " n"] = per_row()
    objective: Scalar
    loss: Loss
    rank: Scalar
    aliased: Bool[Array, " p"]
    iterations: Scalar
    _cutoff: Scalar
    _variance: Scalar
    _multipliers: Vector

    @property
    def _settings(self) -> Settings:
        assert self._recipe is not None
        return self._recipe.argument("settings")

    def loss_derivatives(self) -> Derivatives:
        """Return those at a fixed scale, without any penalty."""
        return _derivatives(self)

    def one_step(self) -> OneStep:
        """Delete each row at a fixed scale, with any zeros of the coefficients held."""
        return _one_step(self)._replace(exact=False)

    def is_lost_in(self, refit: Self) -> Scalar:
        unpenalized = sum(self._settings.strengths()) == 0
        singular = has(refit.status & ~self.status, Status.ILL_CONDITIONED) & unpenalized
        return super().is_lost_in(refit) | has(refit.status, Status.DEGENERATE) | singular

    def explain(self, flag: Status) -> str | None:
        if reason := super().explain(flag):
            return reason
        if flag is Status.NOT_CONVERGED:
            return f"no solution within tol after {int(self.iterations)} steps; raise max_iter"
        if flag is Status.EXACT_FIT:
            return "half of the rows or more lie exactly on the fit, so the scale is 0"
        if flag is Status.DEGENERATE:
            return (
                "the rows that keep a robust weight do not determine every coefficient; "
                "pass a better start or a larger scale, or use a convex loss"
            )
        return None


@estimator
def huber(
    X: Data,
    y: Data,
    *,
    k: Data = 1.345,
    scale: Data = "mad",
    l1: Data | None = None,
    l2: Data | None = None,
    weights: Data | None = None,
    weighting: Weighting = "precision",
    intercept: bool = True,
    max_iter: Data | None = None,
    tol: Data | None = None,
) -> MFit:
    """Fit Huber's M-estimate: ``m_estimate`` with the loss ``Huber(k)``.

    Residuals count as squares up to ``k`` scales, and linearly beyond. ``k="verboon"`` puts that
    point at ``2/3 * (median(abs(r)) + 4 * MAD(abs(r)))`` of the fit's own residuals; the constant
    that this amounts to is ``fit.loss.k``. See Huber (1981).

    Weights are precisions by default, and enter the scale. To learn them, or to say how much each
    row should count, pass ``weighting="loss"``: small precisions on many rows collapse the scale.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.huber(X, y).coef.round(3))
    [-41.026   0.829   0.926  -0.128]
    """
    X, y, w = as_regression(X, y, weights, intercept)
    adaptive = isinstance(k, str) and bool(as_choice("k", k, ("verboon",)))
    if adaptive and not isinstance(scale, str):
        raise ValueError('k="verboon" sets the cut-off from the residuals; leave scale out.')
    settings = as_settings(
        y.dtype,
        Huber(1.0 if adaptive else as_setting("k", k, y.dtype, above=0)),
        scale=scale,
        l1=l1,
        l2=l2,
        weighting=weighting,
        intercept=intercept,
        max_iter=max_iter,
        tol=tol,
    )
    fit = estimate(X, y, w, settings._replace(rule="verboon") if adaptive else settings)
    if weights is not None:
        warn_if_collapsed("huber", fit.residuals, w, settings)
    return fit


@estimator
def m_estimate(
    X: Data,
    y: Data,
    loss: Loss | str = "huber",
    *,
    scale: Data = "mad",
    l1: Data | None = None,
    l2: Data | None = None,
    solver: Any = "auto",
    weights: Data | None = None,
    weighting: Weighting = "precision",
    intercept: bool = True,
    start: Data | None = None,
    max_iter: Data | None = None,
    tol: Data | None = None,
) -> MFit:
    """Minimise ``scale**2 * sum(rho(r / scale)) + l1 * sum(abs(b)) + l2 * sum(b**2) / 2``.

    See Huber (1981).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        loss: an instance from ``jaxreg.losses``, or its name in lower case.
        scale: a positive number, or ``"mad"`` for ``median(abs(r)) / 0.6745`` of the fit's own
            residuals.
        l1, l2: penalties on the coefficients but the intercept. Zeros are exact.
        solver: ``"auto"`` for reweighting with Newton steps (the absolute loss is solved as in
            ``quantile_regression``), ``"irls"`` for plain reweighting, ``"proximal"``,
            ``"lbfgs"``, or an optax optimiser.
        weights: ``(n,)`` weights; 0 removes a row.
        weighting: ``"precision"`` puts ``sqrt(w) * r`` for ``r``, in the scale too; ``"loss"``
            multiplies each row's ``rho`` by ``w``. Use ``"loss"`` for weights that are learned or
            say how much a row counts: small precisions on many rows collapse the scale.
        intercept: whether to put an intercept at ``coef[0]``.
        start: ``(p,)`` first coefficients, which matter to a redescending loss; by default
            those of least squares.
        max_iter: the most steps; by default 500, or 10,000 for a gradient solver.
        tol: the relative accuracy; by default ``eps ** 0.75``, or ``eps ** 0.5`` for optax.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.m_estimate(X, y, jaxreg.losses.Huber(2.0)).robust_weights[-3:].round(3))
    [1.    1.    0.806]
    """
    X, y, w = as_regression(X, y, weights, intercept)
    settings = as_settings(
        y.dtype,
        loss,
        scale=scale,
        l1=l1,
        l2=l2,
        solver=solver,
        weighting=weighting,
        intercept=intercept,
        max_iter=max_iter,
        tol=tol,
    )
    p = X.shape[1] + bool(intercept)
    if start is not None:
        start = as_setting("start", start, y.dtype, ndim=1)
        if len(start) != p:
            raise ValueError(f"start has {len(start)} entries but the fit has {p} coefficients.")
    fit = estimate(X, y, w, settings._replace(start=start))
    if weights is not None:
        warn_if_collapsed("m_estimate", fit.residuals, w, settings)
    return fit


@kernel(rows="raw_X raw_y weights exempt")
def estimate(
    raw_X: Matrix, raw_y: Vector, weights: Vector, settings: Settings, exempt: Mask | None = None
) -> MFit:
    """Fit checked input; rows marked ``exempt`` do not count towards the scale."""
    (X, y), w, status = clean(weights, raw_X, raw_y, settings=settings)
    used = w > 0
    counted = used if exempt is None else used & ~exempt
    status |= flag(~jnp.any(counted) & (settings.rule != "fixed"), Status.TOO_FEW_ROWS)
    # A replicate that has already failed takes no steps, so it cannot hold up its batch.
    limited = settings._replace(max_iter=jnp.where(status == 0, settings.max_iter, 0))
    problem, basis, start = pose(X, y, w, counted, limited)
    found = _solve(problem, start)

    x, r = found.x, y - problem.u @ found.x
    exact = is_exact(problem, x, found.scale)
    z = problem.standardize(r, x, found.scale)
    robust_weights = jnp.where(used, settings.loss.weight(z), 0)
    free, n = problem.free(x), jnp.sum(used, dtype=jnp.int32)
    rank = jnp.sum(free, dtype=jnp.int32)
    unpenalized = sum(problem.settings.strengths(found.multipliers)) == 0
    shape, health = _design_covariance(problem, found, basis, robust_weights)
    variance = jnp.where(exact, 0, _variance(problem, r, z, robust_weights, n, rank))
    cov = nan_unless(unpenalized & (n > rank), variance * shape)

    scale, loss = jnp.where(exact, 0, found.scale), settings.loss
    if settings.rule == "verboon":
        scale = jnp.where(exact, 0, MAD_TO_SD * median(jnp.abs(problem.stretch * r), counted))
        loss = Huber(divide(found.scale, scale, jnp.nan))
    short = unpenalized & (n <= rank)
    fit = MFit(
        coef=basis.uncenter(basis.t @ x),
        **row_fields(raw_X, raw_y, weights, r, problem.u @ x),
        scale=nan_unless(~short | (settings.rule == "fixed"), scale),
        status=status,
        intercept=settings.intercept,
        **covariance_fields(cov, free),
        df_resid=n - rank,
        robust_weights=robust_weights,
        objective=jnp.sum(problem.losses(r, found.scale)) + problem.penalty(x),
        loss=loss,
        rank=rank,
        aliased=basis.aliased,
        iterations=found.iterations,
        _recipe=Recipe.of(estimate, (settings,), ()),
        _cutoff=found.scale,
        _variance=variance,
        _multipliers=found.multipliers,
    )
    outcome = (
        health
        | flag(~found.converged, Status.NOT_CONVERGED)
        | flag(short, Status.TOO_FEW_ROWS)
        | flag(exact & ~short, Status.EXACT_FIT)
    )
    # With as many coefficients as rows the interpolant is still defined; with no rows it is not.
    return nan_if_failed(fit, outcome=outcome)


def curvatures(loss: Loss, z: Vector, used: Mask) -> Vector:
    """Return ``dpsi(z)``; where that is unbounded at 0, the mean slope of ``psi`` over a window."""
    if not isinstance(loss, Absolute | Lp):
        return loss.dpsi(z)
    # The window shrinks at the rate that is best for estimating a density.
    width = jnp.sum(used, dtype=z.dtype) ** -0.2
    slopes = (loss.psi(z + width) - loss.psi(z - width)) / (2 * width)
    return jnp.full_like(z, jnp.mean(slopes, where=used))


@kernel()
def _derivatives(fit: MFit) -> Derivatives:
    (r,), w, _ = clean(fit.weights, fit.residuals)
    settings, working = fit._settings, w * fit.robust_weights
    z = divide(safe_sqrt(w) * r if settings.weighting == "precision" else r, fit._cutoff)
    return Derivatives(working * r, w * curvatures(settings.loss, z, w > 0), working)


@kernel()
def _one_step(fit: MFit) -> OneStep:
    (X,), w, _ = clean(fit.weights, fit.X)
    settings, first = fit._settings, int(fit.intercept)
    score, curvature, _ = _derivatives(fit)
    if settings.l1 is None and settings.l2 is None:
        return one_step(X, score, curvature, intercept=fit.intercept, weights=w)
    l1, l2 = settings.strengths()
    held = (fit.coef[first:] == 0) & (l1 > 0)
    penalty = jnp.pad(jnp.full_like(X[0], l2), (first, 0))
    step = one_step(
        X * ~held[None], score, curvature, intercept=fit.intercept, weights=w, penalty=penalty
    )
    plain = one_step(X, score, curvature, intercept=fit.intercept, weights=w)
    return step._replace(leverage=plain.leverage, unit_stderr=plain.unit_stderr)


def _solve(problem: Problem, start: Vector) -> Found:
    if isinstance(problem.settings.loss, Absolute):
        return absolute(problem, start)
    solve = newton if problem.settings.solver in ("auto", "irls") else descend
    found = solve(jax.tree.map(lax.stop_gradient, problem), start)
    x, scale, multipliers = implicit(condition, (found.x, found.scale, found.multipliers), problem)
    return found._replace(x=x, scale=scale, multipliers=multipliers)


def _variance(
    problem: Problem, r: Vector, z: Vector, robust_weights: Vector, n: Scalar, rank: Scalar
) -> Scalar:
    """Return Huber's estimate of ``scale**2 * E[psi**2] / E[dpsi]**2``."""
    loss, used = problem.settings.loss, problem.w > 0
    rows, p = n.astype(r.dtype), rank.astype(r.dtype)
    bend = jnp.where(used, loss.dpsi(z), 0)
    mean = divide(jnp.sum(bend), rows)
    spread = divide(jnp.sum(jnp.where(used, (bend - mean) ** 2, 0)), rows - 1)
    correction = 1 + divide(p * spread, rows * mean**2)
    square = divide(jnp.sum((problem.stretch * r * robust_weights) ** 2), rows - p)
    defined = (mean > 0) & (loss.p >= 2 if isinstance(loss, Lp) else True)
    return nan_unless(defined, square * divide(correction, mean) ** 2)


def _design_covariance(
    problem: Problem, found: Found, basis: Basis, robust_weights: Vector
) -> tuple[Matrix, Scalar]:
    """Return the coefficients' covariance for errors of variance 1, and the design's flags."""
    settings, u, w, status = problem.settings, problem.u, problem.w, basis.status
    free, transform = problem.free(found.x), basis.transform
    ridge = problem.settings.strengths(found.multipliers)[1] * (
        problem.penalized.T @ problem.penalized
    )

    def invert(weights: Vector) -> tuple[Matrix, Scalar]:
        gram = jnp.where(free[:, None] & free[None], (u * weights[:, None]).T @ u + ridge, 0)
        inverse, pivots = invert_positive(gram)
        return inverse, jnp.any(free & (pivots <= 256 * epsilon(u) * jnp.diagonal(gram)))

    inverse, singular = jnp.eye(len(free), dtype=u.dtype), jnp.bool_(False)
    if settings.separable:
        inverse, singular = invert(w)
        status |= flag(singular, Status.ILL_CONDITIONED)
    if not settings.loss.convex:
        status |= flag(invert(w * robust_weights)[1] & ~singular, Status.DEGENERATE)
    if settings.weighting == "loss":
        inverse = inverse @ ((u * (w * w)[:, None]).T @ u) @ inverse
    return transform @ inverse @ transform.T, status
