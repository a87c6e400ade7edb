"""Small dense second-order cone programs."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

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
    is_eager,
    nan_if_failed,
)
from jaxreg._inputs import as_arrays, as_limits, method
from jaxreg._numerics import divide, loops, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import gram_schmidt
from jaxreg.solvers import _jordan as jordan
from jaxreg.solvers._implicit import implicit
from jaxreg.solvers._interior import Blocks, each, follow_path, inner
from jaxreg.solvers._normal import flatten
from jaxreg.solvers._solution import Solution

MAX_UNKNOWNS = 2000
_BALANCING_SWEEPS = 4


class ConeSolution(Solution):
    """The result of ``cone_program``.

    With ``(t, v)`` each cone's dual, ``c = sum(t * p + D.T @ v) - A.T @ dual`` and
    ``norm(v) <= t``. If there is no solution, ``x`` is NaN and the status ``INFEASIBLE``.

    Attributes:
        objective: ``c @ x``; inf if infeasible, and -inf if unbounded.
        dual: the multipliers of ``A @ x <= b``, none negative.
        cone_duals: a vector ``(t, *v)`` for each cone.
        dual_objective: ``sum(t * q + d @ v) - b @ dual``, a lower bound on the minimum.
        gap: ``objective - dual_objective``.
        violation: the most by which ``x`` breaks a constraint.
        infeasible: no ``x`` meets the constraints. The duals then prove it: they satisfy the
            equation above with ``c = 0``, and have a ``dual_objective`` of 1.
        unbounded: the objective falls for ever along a direction that the constraints allow.
    """

    shown_fields = ("x", "objective", "gap")

    objective: Scalar
    dual: Float[Array, " inequalities"]
    cone_duals: tuple[Float[Array, " _"], ...]
    dual_objective: Scalar
    gap: Scalar
    violation: Scalar
    infeasible: Scalar
    unbounded: Scalar

    def explain(self, flag: Status) -> str | None:
        if flag is Status.INFEASIBLE and self.unbounded:
            return "the objective has no lower bound; add a constraint"
        if flag is Status.NOT_CONVERGED:
            return (
                f"the gap is {float(self.gap):.3g} after {int(self.iterations)} steps; raise "
                "max_iter or tol, and check that some point lies strictly inside the cones"
            )
        if flag is Status.RANK_DEFICIENT:
            return "the constraints do not determine some unknowns, which are set to 0"
        return None


@method
def cone_program(
    c: Data,
    cones: Sequence[tuple[Data, Data, Data, Data]] = (),
    A: Data | None = None,
    b: Data | None = None,
    *,
    max_iter: Data = 100,
    tol: Data | None = None,
) -> ConeSolution:
    """Minimise ``c @ x`` under ``norm(D @ x - d) <= p @ x - q`` for each cone, and ``A @ x <= b``.

    The solution and the duals are differentiable in all the data. See Boyd and Vandenberghe (2004).

    Args:
        c: ``(n,)`` costs, for at most 2,000 unknowns.
        cones: tuples ``(D, d, p, q)`` of shapes ``(m, n)``, ``(m,)``, ``(n,)`` and ``()``;
            m may differ between cones.
        A, b: ``(k, n)`` and ``(k,)`` linear inequalities.
        max_iter: the most steps to take.
        tol: the relative gap and residuals to reach; by default ``eps ** 0.6``.

    >>> disc = np.eye(2), np.zeros(2), np.zeros(2), -1.0
    >>> print(jaxreg.solvers.cone_program(np.array([3.0, 4.0]), [disc]).x.round(6))
    [-0.6 -0.8]
    """
    if (A is None) != (b is None):
        raise ValueError("A and b go together; pass both or neither.")
    if any(not isinstance(cone, tuple | list) or len(cone) != 4 for cone in cones):
        raise ValueError("cones must be a list of tuples (D, d, p, q), also for a single cone.")
    named = {"c": c} if A is None else {"c": c, "A": A, "b": b}
    for i, cone in enumerate(cones):
        named |= {f"{name} of cone {i}": part for name, part in zip("Ddpq", cone, strict=True)}
    arrays = dict(zip(named, as_arrays(**{k: (v, None) for k, v in named.items()}), strict=True))
    _check(arrays)
    c = arrays["c"]
    parts = [tuple(arrays[f"{name} of cone {i}"] for name in "Ddpq") for i in range(len(cones))]
    linear = (arrays["A"], arrays["b"]) if A is not None and arrays["b"].size else None
    if not parts and linear is None:
        raise ValueError("There are no constraints; pass cones, or A and b.")
    return _solve(c, parts, linear, *as_limits(max_iter, tol, c.dtype, power=0.6))


def _check(arrays: dict[str, Array]) -> None:
    n, rows = arrays["c"].size, 0
    if not 0 < n <= MAX_UNKNOWNS:
        raise ValueError(
            f"c has {n} entries; this dense solver takes 1 to {MAX_UNKNOWNS} unknowns."
        )
    for name, array in arrays.items():
        if name[0] in "AD":
            rows = len(array) if array.ndim == 2 else 1
        shape = {"c": (n,), "p": (n,), "q": (), "b": (rows,), "d": (rows,)}.get(name[0], (rows, n))
        if array.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
        if is_eager() and not np.isfinite(np.asarray(array)).all():
            raise ValueError(f"{name} holds NaN or inf; leave out a constraint that has no limit.")


@kernel()
def _solve(
    c: Vector, cones: list[Any], linear: tuple[Matrix, Vector] | None, max_iter: Scalar, tol: Scalar
) -> ConeSolution:
    leaves = jax.tree.leaves((c, cones, linear, max_iter, tol))
    valid = jnp.all(jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in leaves])))
    c, cones, linear = each(lambda a: jnp.where(valid, a, 0), (c, cones, linear))
    groups = _group([len(cone[1]) + 1 for cone in cones])
    G, h = _blocks(cones, groups, linear)

    # The scalings are constants to the derivative: any would give the same solution.
    frozen_c, frozen_G, frozen_h = lax.stop_gradient((c, G, h))
    rows = _equilibrate(frozen_G)
    balanced = flatten(each(lambda block, row: block * row[None, :, None], frozen_G, rows))
    t, aliased = _whiten(balanced)
    cost = frozen_c @ t
    c_size, h_size = _size(cost), _size(flatten(each(lambda v, row: v * row[None], frozen_h, rows)))
    problem = (
        c @ t / c_size,
        each(lambda block, row: (block * row[None, :, None]) @ t, G, rows),
        each(lambda v, row: v * row[None] / h_size, h, rows),
    )
    point, verdict, steps = follow_path(
        *lax.stop_gradient((*problem, jnp.where(valid, max_iter, 0), tol))
    )
    # No constraint resists a move in a direction that G ignores, so it must cost nothing.
    unpaid = jnp.abs(frozen_c - (balanced @ (t @ cost)) @ balanced)
    slip = aliased & (unpaid > epsilon(c) ** 0.5 * c_size * jnp.linalg.norm(balanced, axis=0))
    infeasible, unbounded = (
        verdict.infeasible,
        verdict.unbounded | (jnp.any(slip) & verdict.optimal),
    )
    none = infeasible | unbounded

    x, s, z = each(lambda a: a / jnp.where(none, 1, point.tau), (point.x, point.s, point.z))
    x, z = implicit(_condition, (x, z), (problem, s, aliased, none))
    x, z = t @ x * h_size, each(lambda z, row: z * row[None] * c_size, z, rows)
    bound = -inner(h, z)
    z = each(lambda z: jnp.where(unbounded, jnp.nan, z / jnp.where(infeasible, bound, 1)), z)
    slacks = each(jnp.subtract, h, [block @ x for block in G])
    breaches = jnp.concatenate([safe_sqrt(jordan.tail_dot(s, s)) - s[0] for s in slacks])
    duals = {
        i: block[: len(cones[i][1]) + 1, place]
        for group, block in zip(groups, z, strict=False)
        for place, i in enumerate(group)
    }
    outcome = (
        flag(none, Status.INFEASIBLE)
        | flag(~none & ~verdict.optimal, Status.NOT_CONVERGED)
        | flag(~none & jnp.any(aliased), Status.RANK_DEFICIENT)
    )
    solution = ConeSolution(
        x=jnp.where(none, jnp.nan, x),
        objective=jnp.where(infeasible, jnp.inf, jnp.where(unbounded, -jnp.inf, c @ x)),
        dual=jnp.zeros(0, c.dtype) if linear is None else z[-1][0],
        cone_duals=tuple(duals[i] for i in range(len(cones))),
        dual_objective=jnp.where(infeasible, 1, jnp.where(unbounded, -jnp.inf, bound)),
        gap=jnp.where(none, jnp.nan, c @ x - bound),
        violation=jnp.where(none, jnp.nan, jnp.max(breaches, initial=0)),
        infeasible=infeasible,
        unbounded=unbounded,
        iterations=steps,
        status=flag(~valid, Status.INVALID_INPUT),
    )
    return nan_if_failed(solution, outcome=outcome)


def _group(sizes: list[int]) -> list[list[int]]:
    """Sort cones into few blocks, largest first, padding none to over three times its size."""
    groups: list[list[int]] = []
    for i in sorted(range(len(sizes)), key=lambda i: -sizes[i]):
        if groups and 3 * sizes[i] >= sizes[groups[-1][0]]:
            groups[-1].append(i)
        else:
            groups.append([i])
    return groups


def _blocks(
    cones: list[Any], groups: list[list[int]], linear: tuple[Matrix, Vector] | None
) -> tuple[Blocks, Blocks]:
    """Return G and h such that the constraints say that ``h - G x`` lies in the cones."""
    blocks = []
    for group in groups:
        size = len(cones[group[0]][1])
        tables = [
            jnp.pad(-jnp.block([[p, q], [D, d[:, None]]]), ((0, size - len(d)), (0, 0)))
            for D, d, p, q in (cones[i] for i in group)
        ]
        blocks.append(jnp.stack(tables, axis=1))
    if linear is not None:
        blocks.append(jnp.column_stack(linear)[None])
    return [block[..., :-1] for block in blocks], [block[..., -1] for block in blocks]


def _equilibrate(G: Blocks) -> Blocks:
    """Return a factor for each cone that takes its constraint's own units out of ``G``."""
    size = jnp.concatenate([jnp.max(jnp.abs(block), axis=0) for block in G])

    def sweep(_: Any, rows: Vector) -> Vector:
        columns = divide(1, jnp.sum(size * rows[:, None], axis=0))
        return divide(1, jnp.sum(size * columns[None], axis=1), 1)

    rows = loops.fori_loop(0, _BALANCING_SWEEPS, sweep, divide(1, jnp.max(size, axis=1), 1))
    return jnp.split(rows, np.cumsum([block.shape[1] for block in G])[:-1])


def _whiten(G: Matrix) -> tuple[Matrix, Mask]:
    """Return the t that makes ``G @ t`` orthonormal, and a mask of the dependent columns.

    A preconditioner needs no more than Gram-Schmidt, and with no library call in a small
    program, ``batch`` can run wide chunks of it on every core.
    """
    unit = divide(1, jnp.max(jnp.abs(G), axis=0))
    tolerance = jnp.full_like(unit, len(G) ** 0.5 * epsilon(G) ** (2 / 3))
    t = unit[:, None] * gram_schmidt(G.T * unit[:, None], tolerance)
    return t, jnp.diagonal(t) == 0


def _size(v: Vector) -> Scalar:
    largest = jnp.max(jnp.abs(v))
    return jnp.where(largest > 0, largest * jnp.linalg.norm(divide(v, largest)), 1)


def _condition(unknowns: tuple[Vector, Blocks], known: tuple[Any, ...]) -> tuple[Vector, Blocks]:
    """Return the dual equation and complementarity, whose value at the solution is the gap."""
    (x, z), ((c, G, h), slack, aliased, none) = unknowns, known
    s = each(jnp.subtract, h, [block @ x for block in G])
    # The solver's own slacks lie strictly inside the cones, which keeps the Jacobian regular.
    s = each(lambda s, slack: slack + (s - lax.stop_gradient(s)), s, slack)
    return (
        jnp.where(aliased | none, x, flatten(z) @ flatten(G) + c),
        each(lambda s, z: jnp.where(none, z, jordan.product(s, z)), s, z),
    )
