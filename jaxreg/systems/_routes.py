"""The routes to a system's solution: Cholesky, QR and generalised QR."""

from collections.abc import Callable
from typing import Literal, TypeAlias

import jax.numpy as jnp
from jax import lax

from jaxreg._base import Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import loops
from jaxreg._numerics.branching import only_if
from jaxreg.linalg.internal import inverse_factor, rank_tolerance, triangle
from jaxreg.systems._paige import Estimate, back_substitute, observe
from jaxreg.systems._solution import Solution, differentiable, impose, misfit, unconstrained
from jaxreg.systems._system import (
    Restrictions,
    Rows,
    System,
    cross_product,
    exact_slack,
    row_blocks,
)

Route: TypeAlias = Literal["auto", "qr", "gqr"]
Blocks: TypeAlias = Callable[[int], tuple[int, Callable[[Scalar], Rows]]]
_RQ_ROWS = 24
"""In blocks this low, LAPACK stays on one thread and nearly all the work is matrix products."""
_QR_ROWS_PER_UNKNOWN, _LEAST_QR_ROWS = 6, 512
"""Each block is factorised with the triangle so far, so it should be much taller than that."""


def solve(system: System, route: Route) -> tuple[Solution, Scalar]:
    """Return the solution, and whether the data contradict the covariance's null directions."""
    consistent = jnp.zeros((), bool)
    if route == "qr":
        return _restrict(_by_qr(system, row_blocks(system)), system.restrictions), consistent
    if route == "gqr":
        blocks = row_blocks(system)
        return _constrain(system, blocks, _by_gqr(system, blocks))
    quick, safe = _by_cholesky(system)

    def carefully() -> tuple[Solution, Scalar]:
        blocks = row_blocks(system)
        return _constrain(system, blocks, only_if(~safe, lambda: _by_qr(system, blocks), quick))

    usual = (_restrict(quick, system.restrictions), consistent)
    return only_if(~safe | system.singular, carefully, usual)


def restricted_least_squares(restrictions: Restrictions) -> tuple[Vector, Scalar]:
    """Return the shortest theta that obeys the restrictions, and whether they are inconsistent."""
    ones = jnp.ones_like(restrictions.rows[0, :-1])
    restrictions = restrictions.scaled(ones)
    free = unconstrained(jnp.zeros_like(ones), jnp.diag(ones))
    solution = _restrict(free, lax.stop_gradient(restrictions))
    theta = differentiable(_distance_products, restrictions.rows, solution).theta
    return theta, _violated(restrictions, solution.theta)


def _distance_products(rows: Matrix) -> tuple[Matrix, Matrix]:
    return jnp.eye(rows.shape[1], dtype=rows.dtype), rows.T @ rows


def _by_cholesky(system: System) -> tuple[Solution, Scalar]:
    """Solve the normal equations, and tell whether that kept enough digits."""
    product = cross_product(system, exact=False)
    normal = product[:-1, :-1] + jnp.diag(system.panel.aliased.astype(product.dtype))
    factor = inverse_factor(normal).T
    # The error is about eps times the largest variance inflation factor.
    inflation = jnp.diagonal(normal) * ((factor * factor) @ jnp.ones_like(factor[0]))
    safe = jnp.all(inflation <= epsilon(normal) ** -0.3)
    return unconstrained(factor @ (product[:-1, -1] @ factor), factor), safe


def _by_qr(system: System, blocks: Blocks) -> Solution:
    """Whiten the rows and reduce them to a triangle."""
    return unconstrained(*_least_squares(system, blocks, lambda b: b.values / b.spread[:, None]))


def _by_gqr(system: System, blocks: Blocks) -> Solution:
    """Solve Paige's problem with no division by a standard deviation, block by block.

    A row of variance ``s**2 <= 1`` says the same as two, of variances 2 and
    ``2 s**2 / (2 - s**2)``. The first halves share one variance, so their QR factorisation is
    that of the design alone. The second halves go through the RQ factorisation.
    """
    first_halves = _least_squares(system, blocks, lambda b: b.values * 0.5**0.5)
    count, block = blocks(_RQ_ROWS)

    def second_halves(i: Scalar, estimate: Estimate) -> Estimate:
        values, s, _ = block(i)
        return observe(estimate, values, s * lax.rsqrt(1 - s * s / 2))

    return unconstrained(*loops.fori_loop(0, count, second_halves, first_halves))


def _least_squares(system: System, blocks: Blocks, rows: Callable[[Rows], Matrix]) -> Estimate:
    r = _triangle(blocks, system.panel.aliased, rows, system.unit)
    return back_substitute(r[:-1, :-1], r[:-1, -1], jnp.eye(len(r) - 1, dtype=r.dtype))


def _triangle(
    blocks: Blocks, aliased: Mask, rows: Callable[[Rows], Matrix], like: Vector
) -> Matrix:
    """Return R (K + 1, K + 1) of all blocks' ``rows``, and of one row for each aliased unknown."""
    count, block = blocks(max(_QR_ROWS_PER_UNKNOWN * len(aliased), _LEAST_QR_ROWS))
    start = jnp.diag(jnp.append(aliased, False).astype(like.dtype))
    return loops.fori_loop(0, count, lambda i, r: triangle(jnp.vstack([r, rows(block(i))])), start)


def _constrain(system: System, blocks: Blocks, free: Solution) -> tuple[Solution, Scalar]:
    """Impose the restrictions and the null directions of the covariance, if there are any."""
    restrictions = system.restrictions

    def singular() -> tuple[Solution, Scalar]:
        none = jnp.zeros_like(system.panel.aliased)
        exact = _triangle(
            blocks, none, lambda b: jnp.where(b.exact[:, None], b.values, 0), like=free.theta
        )
        # A row whose standard deviation may be this large says nothing about weaker directions.
        tolerance = rank_tolerance(system.unit) ** 0.5
        rows, tolerances = exact, jnp.full_like(exact[0], tolerance)
        if restrictions is not None:
            rows = jnp.concatenate([restrictions.rows, rows])
            tolerances = jnp.concatenate([_tolerances(restrictions), tolerances])
        solution = impose(free, rows, tolerances)
        theta = solution.theta
        missed = jnp.linalg.norm(misfit(exact, theta)) > exact_slack(system, theta, tolerance)
        return solution, missed if restrictions is None else missed | _violated(restrictions, theta)

    return only_if(system.singular, singular, (_restrict(free, restrictions), jnp.zeros((), bool)))


def _restrict(free: Solution, restrictions: Restrictions | None) -> Solution:
    if restrictions is None:
        return free
    return impose(free, restrictions.rows, _tolerances(restrictions))


def _tolerances(restrictions: Restrictions) -> Vector:
    return jnp.full_like(restrictions.rounding, epsilon(restrictions.rows) ** (2 / 3))


def _violated(restrictions: Restrictions, theta: Vector) -> Scalar:
    magnitude = jnp.linalg.norm(restrictions.rows[:, :-1], axis=1) * jnp.linalg.norm(theta)
    slack = 2 * _tolerances(restrictions) * magnitude + restrictions.rounding
    return jnp.any(jnp.abs(misfit(restrictions.rows, theta)) > slack)
