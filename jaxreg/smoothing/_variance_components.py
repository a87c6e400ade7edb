"""Henderson's equations with the fixed effects absorbed, and their likelihood's maximum.

With M = Z' W Z after X is regressed out and G the diagonal of variance ratios, the BLUP is
``u = G inv(I + M G) Z' W e``. Unlike the usual form this holds no ``inv(G)``, so it is smooth
where a variance is 0.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxreg._core import Array, Mask, Matrix, Scalar, Vector, divide, epsilon, loops
from jaxreg.linalg import _lapack as lapack
from jaxreg.solvers import implicit


class System(NamedTuple):
    """A mixed model after the fixed effects are regressed out.

    Attributes:
        Z, e: what is left of the random-effect columns and of y.
        member: ``(g, q)`` marks the columns of each variance component.
        gram: ``Z' W Z``.
        ml_gram: the same before X was regressed out for ML, and None for REML.
        df: n for ML and n - p for REML.
    """

    Z: Matrix
    e: Vector
    w: Vector
    member: Matrix
    gram: Matrix
    ml_gram: Matrix | None
    df: Scalar


class Solution(NamedTuple):
    """Henderson's solution at given ratios.

    Attributes:
        inverse: ``inv(I + M G)``.
        scores: ``Z' W`` times the conditional ``residuals``; the BLUP is G times this.
        total: the penalised sum of squares.
        deviance: the part of -2 log likelihood, profiled over the scale, that the ratios move.
    """

    inverse: Matrix
    scores: Vector
    residuals: Vector
    total: Scalar
    deviance: Scalar


def henderson(system: System, ratios: Vector) -> Solution:
    """Solve at ``(g,)`` ratios of each component's variance to the error variance."""
    g = ratios @ system.member
    inverse = _inverse(system.gram, g)
    scores = inverse @ ((system.w * system.e) @ system.Z)
    residuals = system.e - system.Z @ (g * scores)
    total = system.w @ (residuals * residuals) + g @ (scores * scores)
    gram = system.gram if system.ml_gram is None else system.ml_gram
    log_det = lapack.slogdet(jnp.eye(len(g), dtype=g.dtype) + gram * g[None])[1]
    deviance = system.df * jnp.log(jnp.maximum(total, jnp.finfo(g.dtype).tiny)) + log_det
    return Solution(inverse, scores, residuals, total, deviance)


def estimate(
    system: System, informed: Mask, max_iter: Scalar, tol: Scalar
) -> tuple[Vector, Scalar, Array, Array]:
    """Return the likeliest ratios, the steps, convergence, and whether they are identified.

    A grid over a common ratio finds the valley. Newton's method then runs on ``ln(1 + ratio)``,
    which reaches 0 exactly and covers many magnitudes. Only ``informed`` components move.
    """
    frozen, eps = lax.stop_gradient(system), epsilon(system.e)
    top = -0.9 * math.log(eps)
    grid = jnp.log1p(jnp.geomspace(1e-3, eps**-0.75, 24, dtype=tol.dtype))
    values = lax.map(lambda t: henderson(frozen, jnp.expm1(t * informed)).deviance, grid)
    start = grid[jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))] * informed

    def advance(state: tuple) -> tuple:
        t, lowest, step, count, _, free = state
        trial = jnp.clip(t + step, 0, top)
        solution = henderson(frozen, jnp.expm1(trial))
        gradient, hessian, information = _derivatives(frozen, trial, solution)
        held = ((trial <= 0) & (gradient > 0)) | ((trial >= top) & (gradient < 0))
        moving = informed & ~held
        newton = _step(gradient, hessian, information, moving)
        # Rounding in the deviance grows with the condition of the equations.
        slack = 16 * eps * (jnp.abs(lowest) + frozen.df + jnp.sum(jnp.exp(trial) @ frozen.member))
        better = solution.deviance <= lowest + slack
        taken = trial, solution.deviance, newton, moving
        t, lowest, step, free = (
            jnp.where(better, new, old)
            for new, old in zip(taken, (t, lowest, step / 2, free), strict=True)
        )
        noise = 4 * eps * jnp.exp(jnp.max(t))
        return t, lowest, step, count + 1, better & ~(jnp.max(jnp.abs(step)) > tol + noise), free

    begin = start, tol * jnp.inf, 0 * start, jnp.int32(0), jnp.zeros((), bool), informed
    t, _, step, count, done, free = loops.while_loop(
        lambda s: ~s[4] & (s[3] < max_iter), advance, lax.stop_gradient(begin)
    )
    t = lax.stop_gradient(jnp.clip(t + step, 0, top))
    information = _derivatives(frozen, t, henderson(frozen, jnp.expm1(t)))[2]
    t = implicit(_condition, t, (system, free))
    return jnp.expm1(t), count, done, _identified(information, informed)


def _condition(t: Vector, params: tuple[System, Mask]) -> Vector:
    system, free = params
    return jnp.where(free, _derivatives(system, t, henderson(system, jnp.expm1(t)))[0], t)


def _inverse(gram: Matrix, g: Vector) -> Matrix:
    unit = jnp.eye(len(g), dtype=g.dtype)
    return lapack.solve(unit + gram * g[None], unit)


def _derivatives(system: System, t: Vector, solution: Solution) -> tuple[Vector, Matrix, tuple]:
    """Return the deviance's gradient and Hessian in t, and the pieces of its expected Hessian."""
    member = jnp.exp(t)[:, None] * system.member
    projected = traced = solution.inverse @ system.gram
    if system.ml_gram is not None:
        traced = _inverse(system.ml_gram, jnp.expm1(t) @ system.member) @ system.ml_gram
    trace, squares = member @ jnp.diagonal(traced), member @ (traced * traced.T) @ member.T
    scores, rate = member * solution.scores[None], divide(1, solution.total)
    explained = (scores @ solution.scores) * rate
    gradient = trace - system.df * explained
    bend = 2 * rate * (scores @ projected @ scores.T) - jnp.outer(explained, explained)
    hessian = system.df * bend - squares + jnp.diag(gradient)
    return gradient, hessian, (squares, divide(jnp.outer(trace, trace), system.df))


def _restricted(matrix: Matrix, keep: Mask) -> Matrix:
    return jnp.where(keep[:, None] & keep[None], matrix, jnp.eye(len(keep), dtype=matrix.dtype))


def _cholesky(matrix: Matrix, keep: Mask) -> Matrix:
    return lapack.cholesky(_restricted((matrix + matrix.T) / 2, keep))


def _step(gradient: Vector, hessian: Matrix, information: tuple, moving: Mask) -> Vector:
    """Take Newton's step where the Hessian is positive definite, and Fisher's elsewhere."""
    ridge = epsilon(gradient) ** 0.5 * jnp.diag(jnp.diagonal(information[0]))
    newton, fisher = (_cholesky(m + ridge, moving) for m in (hessian, information[0]))
    factor = jnp.where(jnp.all(jnp.isfinite(newton)), newton, fisher)
    step = -lapack.solve_cholesky(factor, jnp.where(moving, gradient, 0))
    return step / jnp.maximum(jnp.max(jnp.abs(step)) / 2, 1)


def _identified(information: tuple, informed: Mask) -> Array:
    """Tell whether the components can be told from each other and from the error."""
    squares, absorbed = information
    margin = epsilon(squares) ** 0.5 * jnp.diag(jnp.diagonal(squares))
    factor = _cholesky(squares - absorbed - margin, informed)
    return jnp.all(jnp.isfinite(factor)) & jnp.all(informed)
