"""Iteratively reweighted least squares."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Data, Matrix, Scalar, Status, Vector, epsilon, flag, nan_if_failed, scoped
from jaxreg._inputs import as_limits, as_rows, as_setting, clean, method
from jaxreg._numerics import loops
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import orthonormalize, solve_positive
from jaxreg.solvers._implicit import implicit
from jaxreg.solvers._solution import Solution

Reweight: TypeAlias = Callable[[Vector, Any], Vector]


@method
def reweighted_least_squares(
    X: Data,
    y: Data,
    reweight: Reweight,
    params: Any = (),
    *,
    weights: Data | None = None,
    start: Data | None = None,
    max_iter: Data = 500,
    tol: Data | None = None,
) -> Solution:
    """Solve ``X.T @ (weights * reweight(r, params) * r) = 0`` for ``x``, with ``r = y - X @ x``.

    See Maronna, Martin and Yohai (2006).

    Args:
        X: ``(n, p)`` design, used as it is: no intercept is added.
        y: ``(n,)`` response.
        reweight: gives ``(n,)`` finite weights, none negative, from all n residuals. It must
            not close over traced values, and a new function object compiles anew.
        params: a pytree passed to ``reweight``; the solution is differentiable in it.
        weights: ``(n,)`` fixed weights; 0 removes a row.
        start: ``(p,)`` first guess; by default least squares.
        max_iter: the most steps to take.
        tol: stop once the cosine between the score and the columns of ``X`` is this small.

    >>> X, y = np.ones(5), np.array([1.0, 2.0, 3.0, 4.0, 50.0])
    >>> reweight = lambda r, loss: loss.weight(r)
    >>> huber = jaxreg.losses.Huber(2.0)
    >>> print(jaxreg.solvers.reweighted_least_squares(X, y, reweight, huber).x.round(6))
    [3.]
    """
    (X, y), w = as_rows(weights, X=(X, 2), y=(y, 1))
    if start is not None:
        start = as_setting("start", start, y.dtype, ndim=1)
        if len(start) != X.shape[1]:
            raise ValueError(f"start has {len(start)} entries but X has {X.shape[1]} columns.")
    return _solve(X, y, w, reweight, params, start, *as_limits(max_iter, tol, y.dtype))


@kernel("reweight")
def _solve(
    X: Matrix,
    y: Vector,
    weights: Vector,
    reweight: Reweight,
    params: Any,
    start: Vector | None,
    max_iter: Scalar,
    tol: Scalar,
) -> Solution:
    (X, y), w, status = clean(weights, X, y, settings=(start, max_iter, tol))
    basis = orthonormalize(X, w, intercept=False)
    first = (w * (y if start is None else X @ start)) @ basis.u
    found = solve_in_basis(basis.u, y, w, reweight, params, first, max_iter, tol)
    return nan_if_failed(
        found._replace(x=basis.t @ found.x, status=status | basis.status | found.status)
    )


@scoped
def solve_in_basis(
    u: Matrix,
    y: Vector,
    w: Vector,
    reweight: Reweight,
    params: Any,
    start: Vector,
    max_iter: Any,
    tol: Any,
) -> Solution:
    """Do the same for clean data in the coordinates of a ``Basis.u``, for use inside kernels."""
    x, steps, converged = iterate(
        *lax.stop_gradient((u, y, w)), reweight, *lax.stop_gradient((params, start, max_iter, tol))
    )
    return Solution(
        x=implicit(functools.partial(_condition, reweight), x, (u, y, w, params)),
        iterations=steps,
        status=flag(~converged, Status.NOT_CONVERGED),
    )


def iterate(
    u: Matrix,
    y: Vector,
    w: Vector,
    reweight: Reweight,
    params: Any,
    start: Vector,
    max_iter: Any,
    tol: Any,
) -> tuple[Vector, Scalar, Scalar]:
    """Run the bare loop, with no derivative; return the coordinates, steps and convergence."""
    row_norms = jnp.linalg.norm(u, axis=1)

    def step(state: Any) -> Any:
        x, steps, _, _ = state
        r = y - u @ x
        factor = reweight(r, params)
        gradient = (w * factor * r) @ u
        size = jnp.linalg.norm(gradient)
        noise = epsilon(y) * jnp.linalg.norm(x) * jnp.sqrt(jnp.sum(w * (factor * row_norms) ** 2))
        converged = size <= tol * jnp.sqrt(jnp.sum(w * (factor * r) ** 2)) + noise
        stop = converged | (steps >= max_iter) | ~jnp.isfinite(size)
        moved = x + weighted_solve(u, w * factor, gradient)
        return jnp.where(stop, x, moved), steps + ~stop, converged, stop

    no = jnp.bool_(False)
    end = loops.iterate(
        lambda state: ~state.stop, step, x=start, steps=jnp.int32(0), converged=no, stop=no
    )
    return end.x, end.steps, end.converged


def weighted_solve(u: Matrix, weights: Vector, right: Vector) -> Vector:
    """Solve ``u.T @ diag(weights) @ u @ x = right``, leaving 0 in directions of no weight."""
    return solve_positive((u * weights[:, None]).T @ u, right)[0]


def _condition(reweight: Reweight, x: Vector, data: tuple[Any, ...]) -> Vector:
    u, y, w, params = data
    r = y - u @ x
    # An aliased column of the basis is zero, and so is its coordinate.
    return jnp.where(jnp.any(u != 0, axis=0), (w * reweight(r, params) * r) @ u, x)
