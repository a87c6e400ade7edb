"""Criteria for a smoothing parameter, and the search that minimises them."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Matrix, Scalar, Status, Vector, epsilon, flag
from jaxreg._numerics import divide, safe_sqrt
from jaxreg.smoothing._hat import hat
from jaxreg.smoothing._operator import Operator
from jaxreg.smoothing._smoothers import Smoother
from jaxreg.solvers.internal import attach, locate


class Problem(NamedTuple):
    """Finite data and an untuned smoother.

    Attributes:
        others: ``(n,)`` leverage that other terms of an additive model take, or 0.
        noise: the error variance that Cp charges for a degree of freedom.
    """

    operator: Operator
    Z: Matrix
    y: Vector
    others: Array
    noise: Scalar


class Minimum(NamedTuple):
    """Where on [0, 1] a criterion is least, if its slope is 0 there, and if it is ever finite."""

    t: Scalar
    stationary: Array
    found: Array


def between(t: Scalar, bounds: tuple[Scalar, Scalar]) -> Scalar:
    """Interpolate between the logs of two bounds."""
    return jnp.exp(bounds[0] + t * (bounds[1] - bounds[0]))


def pose(operator: Operator, Z: Matrix, y: Vector, others: Vector | None = None) -> Problem:
    """Take off the line that the smoother reproduces, which would only cost digits."""
    rounding = jnp.sum((4 * epsilon(y) * safe_sqrt(operator.w) * y) ** 2)
    y = y - operator.mean(y[:, None])[0]
    if operator.order > 1:
        x = (operator.x - operator.mean(operator.x[:, None])[0]) / operator.span
        y = y - x * lax.stop_gradient(divide(jnp.sum(operator.w * x * y), operator.w @ (x * x)))
    # If nothing is left, all parameters tie and the smoothest wins.
    y = jnp.where(jnp.sum(operator.w * y * y) <= rounding, 0, y)
    zero = jnp.zeros((), y.dtype)
    return Problem(operator, Z, y, zero if others is None else others, zero)


def score(name: str, speckman: bool, problem: Problem, parameter: Scalar) -> Scalar:
    """Return a criterion; it is infinite where the fit leaves too little freedom to define it."""
    operator, y, w = problem.operator.tuned(parameter), problem.y, problem.operator.w
    likelihood, used, eps = name in ("reml", "ml"), w > 0, epsilon(y)
    n, spent = jnp.sum(used, dtype=y.dtype), jnp.sum(problem.others)
    if not (likelihood or name == "cv" or problem.Z.shape[1]) and (sums := operator.shortcut(y)):
        rss, edf = sums
        return from_sums(name, rss, edf + spent, n, problem.noise)
    # The likelihood belongs to the model, whichever estimator is then used.
    model = hat(operator, problem.Z, speckman and not likelihood)
    coef = model.coefficients(y)
    smoothed = model.apply(y, coef)
    e = smoothed.residuals
    if likelihood:
        assert smoothed.ml_det is not None and smoothed.reml_det is not None
        df, log_det = n - spent, smoothed.ml_det
        if name == "reml":
            df -= operator.order + jnp.sum(~model.aliased, dtype=y.dtype)
            log_det = smoothed.reml_det + model.log_det()
        total = jnp.sum(w * e * (y - model.Z @ coef))
        log_det -= jnp.sum(jnp.log(jnp.where(used, w, 1)))
        value = df * (_log(divide(total, df)) + math.log(2 * math.pi) + 1) + log_det
        return jnp.where(df > 0, value, jnp.inf)
    if name == "cv":
        one_minus_h = smoothed.one_minus_h - problem.others
        enough = one_minus_h > eps ** (2 / 3)
        value = jnp.sum(w * divide(e, jnp.where(enough, one_minus_h, 0)) ** 2)
        return jnp.where(jnp.all(enough | ~used), value, jnp.inf)
    return from_sums(name, jnp.sum(w * e * e), jnp.sum(smoothed.leverage) + spent, n, problem.noise)


def from_sums(name: str, rss: Scalar, edf: Scalar, n: Scalar, noise: Scalar) -> Scalar:
    """Return one of the criteria that need only the residual sum of squares and the trace."""
    if name == "cp":
        return rss + 2 * noise * edf
    df = n - edf - (2 if name == "aicc" else 0)
    enough = df > n * epsilon(rss) ** 0.5
    df = jnp.where(enough, df, 1)
    if name == "gcv":
        value = rss * (n / df) ** 2
    elif name == "aic":
        value = _log(rss) + 2 * edf / n
    else:
        value = _log(rss / n) + 1 + 2 * (edf + 1) / df
    return jnp.where(enough, value, jnp.inf)


def objective(name: str, speckman: bool, t: Scalar, params: tuple) -> Scalar:
    """Return a criterion of ``params = (problem, bounds)`` on the scale that is searched."""
    problem, bounds = params
    return score(name, speckman, problem, between(t, bounds))


def search(name: str, speckman: bool, problem: Problem, bounds: tuple) -> Minimum:
    """Minimise a criterion without derivatives, as ``locate`` does."""
    problem = lax.stop_gradient(problem)
    operator, order = problem.operator.for_search()
    if order is not None:
        others = problem.others[order] if problem.others.ndim else problem.others
        problem = problem._replace(Z=problem.Z[order], y=problem.y[order], others=others)
    params = problem._replace(operator=operator), bounds
    fn = functools.partial(objective, name, speckman)
    return Minimum(*locate(fn, params, operator.plan(), problem.y.dtype))


def choose(name: str, speckman: bool, problem: Problem) -> tuple[Scalar, Scalar]:
    """Return the parameter that minimises a criterion, with its derivative, and a status."""
    problem = complete(name, speckman, problem)
    bounds = problem.operator.bounds()
    t, stationary, found = search(name, speckman, problem, bounds)
    cut_short = flag(t == 0, Status.DEGENERATE)
    t = attach(functools.partial(objective, name, speckman), t, stationary, (problem, bounds))
    return between(t, bounds), flag(~found, Status.TOO_FEW_ROWS) | cut_short


def nearly_interpolates(edf: Any, n: Any) -> Any:
    """Tell whether a fit spends over two thirds of the freedom that a line would leave."""
    return edf - 2 > 2 / 3 * (n - 2) + 1e-3


def complete(name: str, speckman: bool, problem: Problem) -> Problem:
    """For Cp, add the error variance ``RSS / (n - 2 tr H + tr HH')`` at the GCV choice."""
    if name != "cp":
        return problem
    operator, y, w = problem.operator, problem.y, problem.operator.w
    model = hat(operator.tuned(choose("gcv", speckman, problem)[0]), problem.Z, speckman)
    smoothed = model.apply(y, model.coefficients(y))
    used = 2 * jnp.sum(smoothed.leverage) - w @ model.variance() + jnp.sum(problem.others)
    noise = divide(w @ smoothed.residuals**2, jnp.sum(w > 0, dtype=y.dtype) - used)
    return problem._replace(noise=noise)


def resolve(
    smoother: Smoother, operator: Operator, Z: Matrix, y: Vector, speckman: bool
) -> tuple[Scalar, Scalar]:
    """Return the parameter that a specification gives or asks for, and a status."""
    if smoother.criterion is None:
        return smoother._number(), jnp.int32(0)
    return choose(smoother.criterion, speckman, pose(operator, Z, y))


def _log(value: Scalar) -> Scalar:
    """Take a log that stays finite at an exact fit, where every parameter is as good."""
    return jnp.log(jnp.maximum(value, jnp.finfo(value.dtype).tiny))
