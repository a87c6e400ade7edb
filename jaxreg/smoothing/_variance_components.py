"""Henderson's equations with the fixed effects absorbed, and their likelihood's maximum.

With G the diagonal of variance ratios and ``V = inv(W) + Z G Z'``, everything follows from the
products ``[Z e]' inv(V) [Z e]``, after X is regressed out. The BLUP is ``u = G Z' inv(V) e``.
Unlike the usual form this holds no ``inv(G)``, so it is smooth where a variance is 0.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Array, Mask, Matrix, Scalar, Vector, epsilon, scoped
from jaxreg._numerics import divide, loops
from jaxreg.linalg.internal import invert_positive, lapack
from jaxreg.solvers import implicit

_GRID_POINTS, _LEAST_RATIO = 28, 1e-3
"""The first search tries so many common ratios, from this one up to 1 / eps."""


class Products(NamedTuple):
    """The weighted cross-products of some columns, and a factor R of them without derivative."""

    gram: Matrix
    factor: Matrix

    @classmethod
    def of(cls, columns: Matrix, w: Vector) -> "Products":
        """Form those of ``(n, c)`` columns under weights ``w``."""
        factor = lapack.triangle(lax.stop_gradient(jnp.sqrt(w)[:, None] * columns))
        return cls((w[:, None] * columns).T @ columns, factor)


class System(NamedTuple):
    """A mixed model after the fixed effects are regressed out.

    Attributes:
        member: ``(g, q)`` marks the columns of each variance component.
        rest: the products of what is left of Z and of y.
        whole: those of Z before X was regressed out for ML, and None for REML.
        df: n for ML and n - p for REML.
    """

    member: Matrix
    rest: Products
    whole: Products | None
    df: Scalar


class Solution(NamedTuple):
    """Henderson's solution at given ratios.

    Attributes:
        projected: ``Z' inv(V) Z``.
        traced: the same from ``whole``, if there is one.
        scores: ``Z' inv(V) e``; the BLUP is G times this.
        total: the penalised sum of squares.
        deviance: the part of -2 log likelihood, profiled over the scale, that the ratios move.
    """

    projected: Matrix
    traced: Matrix
    scores: Vector
    total: Scalar
    deviance: Scalar


class _Derivatives(NamedTuple):
    """Those of the deviance in ``t = ln(1 + ratio)``.

    The expected Hessian is ``information - absorbed``; the error's variance absorbs the second.
    """

    gradient: Vector
    hessian: Matrix
    information: Matrix
    absorbed: Matrix


class _Search(NamedTuple):
    """The best ``t`` so far, the next step from it, and the components not held at a bound."""

    t: Vector
    deviance: Scalar
    step: Vector
    iterations: Scalar
    done: Scalar
    free: Mask


def henderson(system: System, ratios: Vector) -> Solution:
    """Solve at ``(g,)`` ratios of each component's variance to the error variance."""
    g = ratios @ system.member
    products, log_det = _project(system.rest, g)
    traced = projected = products[:-1, :-1]
    if system.whole is not None:
        traced, log_det = _project(system.whole, g)
    total = products[-1, -1]
    deviance = system.df * jnp.log(jnp.maximum(total, jnp.finfo(g.dtype).tiny)) + log_det
    return Solution(projected, traced, products[:-1, -1], total, deviance)


@jax.custom_jvp
def _project(products: Products, g: Vector) -> tuple[Matrix, Scalar]:
    """Return the products under ``inv(V)``, and ``ln det(W V)``; Z is the first q columns.

    Orthogonal factors keep the digits that forming V would lose when a ratio is huge.
    """
    r = products.factor
    rows = jnp.sqrt(g)[:, None] * r[:, : len(g)].T
    half = lapack.triangle(jnp.concatenate([rows, jnp.eye(len(r), dtype=r.dtype)]))
    whitened = lapack.substitute(half, r, lower=False, transpose=True)
    return whitened.T @ whitened, 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(half))))


@_project.defjvp
@scoped
def _project_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (products, g), (d_products, d_g) = primals, tangents
    (projected, log_det), q = _project(products, g), len(g)
    top, d_gram = projected[:q], d_products.gram
    left = jnp.eye(len(projected), dtype=g.dtype).at[:q].add(-g[:, None] * top)
    change = left.T @ d_gram @ left - top.T @ (d_g[:, None] * top)
    d_log_det = d_g @ jnp.diagonal(top) + jnp.sum(left[:q, :q] * g[None] * d_gram[:q, :q])
    return (projected, log_det), (change, d_log_det)


def estimate(
    system: System, informed: Mask, max_iter: Scalar, tol: Scalar
) -> tuple[Vector, Scalar, Array, Array]:
    """Return the likeliest ratios, the steps, convergence, and whether they are identified.

    A grid over a common ratio finds the valley. Newton's method then runs on ``ln(1 + ratio)``,
    which reaches 0 exactly and covers many magnitudes. Only ``informed`` components move.
    """
    frozen, eps = lax.stop_gradient(system), epsilon(system.df)
    top = -1.2 * math.log(eps)
    grid = jnp.log1p(jnp.geomspace(_LEAST_RATIO, eps**-1.0, _GRID_POINTS, dtype=tol.dtype))
    values = lax.map(lambda t: henderson(frozen, jnp.expm1(t * informed)).deviance, grid)
    start = grid[jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))] * informed

    def advance(state: _Search) -> _Search:
        trial = jnp.clip(state.t + state.step, 0, top)
        solution = henderson(frozen, jnp.expm1(trial))
        at = _derivatives(frozen, trial, solution)
        held = ((trial <= 0) & (at.gradient > 0)) | ((trial >= top) & (at.gradient < 0))
        moving = informed & ~held
        # Rounding in the deviance grows with the condition of the equations.
        terms = jnp.abs(state.deviance) + frozen.df * (1 + jnp.exp(jnp.max(trial) / 2))
        better = solution.deviance <= state.deviance + 16 * eps * terms
        t = jnp.where(better, trial, state.t)
        step = jnp.where(better, _step(at, moving), state.step / 2)
        noise = 64 * eps * jnp.exp(jnp.max(t) / 2)
        return _Search(
            t=t,
            deviance=jnp.where(better, solution.deviance, state.deviance),
            step=step,
            iterations=state.iterations + 1,
            done=better & ~(jnp.max(jnp.abs(step)) > tol + noise),
            free=jnp.where(better, moving, state.free),
        )

    start, informed, tol = lax.stop_gradient((start, informed, tol))
    first = _Search(
        t=start,
        deviance=tol * jnp.inf,
        step=0 * start,
        iterations=jnp.int32(0),
        done=jnp.bool_(False),
        free=informed,
    )
    end = loops.while_loop(
        lambda state: ~state.done & (state.iterations < max_iter), advance, first
    )
    t = lax.stop_gradient(jnp.clip(end.t + end.step, 0, top))
    at = _derivatives(frozen, t, henderson(frozen, jnp.expm1(t)))
    t = implicit(_condition, t, (system, end.free))
    return jnp.expm1(t), end.iterations, end.done, _identified(at, informed)


def _condition(t: Vector, params: tuple[System, Mask]) -> Vector:
    system, free = params
    return jnp.where(free, _derivatives(system, t, henderson(system, jnp.expm1(t))).gradient, t)


def _derivatives(system: System, t: Vector, solution: Solution) -> _Derivatives:
    member = jnp.exp(t)[:, None] * system.member
    projected, traced = solution.projected, solution.traced
    trace, squares = member @ jnp.diagonal(traced), member @ (traced * traced.T) @ member.T
    scores, rate = member * solution.scores[None], divide(1, solution.total)
    explained = (scores @ solution.scores) * rate
    gradient = trace - system.df * explained
    bend = 2 * rate * (scores @ projected @ scores.T) - jnp.outer(explained, explained)
    hessian = system.df * bend - squares + jnp.diag(gradient)
    return _Derivatives(gradient, hessian, squares, divide(jnp.outer(trace, trace), system.df))


def _restricted(matrix: Matrix, free: Mask) -> Matrix:
    return jnp.where(free[:, None] & free[None], matrix, jnp.eye(len(free), dtype=matrix.dtype))


def _cholesky(matrix: Matrix, free: Mask) -> Matrix:
    return lapack.cholesky(_restricted((matrix + matrix.T) / 2, free))


def _step(at: _Derivatives, moving: Mask) -> Vector:
    """Take Newton's step where the Hessian is positive definite, and Fisher's elsewhere."""
    ridge = epsilon(at.gradient) ** 0.5 * jnp.diag(jnp.diagonal(at.information))
    newton, fisher = (_cholesky(m + ridge, moving) for m in (at.hessian, at.information))
    factor = jnp.where(jnp.all(jnp.isfinite(newton)), newton, fisher)
    step = -lapack.solve_cholesky(factor, jnp.where(moving, at.gradient, 0))
    return step / jnp.maximum(jnp.max(jnp.abs(step)) / 2, 1)


def _identified(at: _Derivatives, informed: Mask) -> Array:
    """Tell whether the components can be told from each other and from the error."""
    margin = epsilon(at.information) ** 0.5 * jnp.diag(jnp.diagonal(at.information))
    factor = _cholesky(at.information - at.absorbed - margin, informed)
    return jnp.all(jnp.isfinite(factor)) & jnp.all(informed)


def satterthwaite(
    system: System, ratios: Vector, projected: Matrix, slopes: Matrix, df: Scalar
) -> Vector:
    """Return ``2 v**2 / Var(v)`` for estimated variances v, by REML's expected information.

    ``slopes`` (p, g) holds the derivatives of their logs in the ratios, and ``df`` is n - p.
    """
    member = (1 + ratios)[:, None] * system.member
    trace, squares = member @ jnp.diagonal(projected), member @ (projected * projected) @ member.T
    information = squares - divide(jnp.outer(trace, trace), df)
    # The error variance is profiled out, so its estimate falls as a ratio rises.
    gradient = slopes * (1 + ratios)[None] - divide(trace, df)[None]
    inverse = invert_positive(information)[0]
    return divide(1, divide(1, df) + jnp.sum((gradient @ inverse) * gradient, axis=1))
