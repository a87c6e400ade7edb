"""Adding one row to a solved LASSO, by the homotopy of Garrigues and El Ghaoui."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Data, Scalar, Status, Vector, flag, is_eager, with_labels
from jaxreg._inputs import as_arrays, as_setting, method
from jaxreg._numerics import divide, loops
from jaxreg._runtime import kernel
from jaxreg.penalized._homotopy import Knot, end_by_newton, next_knot
from jaxreg.penalized._lasso import LassoFit, assemble
from jaxreg.penalized._lasso_problem import Problem, differentiable, set_up
from jaxreg.penalized._lasso_solver import solve
from jaxreg.penalized._shared import Form, center


@method
def lasso_add_row(
    fit: LassoFit,
    x: Data,
    y: Data,
    *,
    weight: Data = 1.0,
    penalty: Data | None = None,
    row: Data | None = None,
) -> LassoFit:
    """Update a ``lasso`` fit with one more row; the result is that of fitting afresh.

    The solution follows the penalty to its new value, and then the new row's weight from 0 to
    ``weight``. ``iterations`` counts the changes of the active set on the way, which are few. See
    Garrigues and El Ghaoui (2008).

    Args:
        fit: the result of ``lasso`` or of this function.
        x: ``(k,)`` the new row's regressors.
        y: its response.
        weight: its weight.
        penalty: the new fit's penalty; by default that of ``fit``.
        row: a row of weight 0 to overwrite, in place of appending one. Shapes then stay fixed,
            so a stream of rows compiles once and can run under ``lax.scan``.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> fit = jaxreg.lasso(X, y, 5.0, weights=np.arange(21) < 20)
    >>> print(jaxreg.lasso_add_row(fit, X[20], y[20], row=20).coef.round(4))
    [-41.8376   0.8749   0.3078   0.    ]
    """
    if not isinstance(fit, LassoFit):
        raise TypeError(f"lasso_add_row takes the result of lasso; got a {type(fit).__name__}.")
    (n, k), dtype = fit.X.shape, fit.y.dtype
    if hasattr(x, "iloc") and x.ndim == 1:
        given, names = [str(name) for name in x.index], list(fit.labels.columns or ())
        if given != names and sorted(given) == sorted(names):
            raise ValueError(f"x has the entries {given} but the fit has the columns {names}.")
    x = as_setting("x", jnp.atleast_1d(*as_arrays(x=(x, None))), dtype, ndim=1)
    if len(x) != k:
        raise ValueError(f"x has {len(x)} entries but the fit has {k} columns.")
    y, weight = as_setting("y", y, dtype), as_setting("weight", weight, dtype, at_least=0)
    penalty = fit.penalty if penalty is None else as_setting("penalty", penalty, dtype, at_least=0)
    if row is not None:
        row = jnp.asarray(row)
        if row.ndim or row.dtype.kind not in "iu":
            raise ValueError(f"row must be one integer; got {row}.")
        if is_eager() and not (0 <= int(row) < n and np.asarray(fit.weights)[int(row)] == 0):
            raise ValueError(f"row must be a row of weight 0, from 0 to {n - 1}; got {row}.")
    fit = fit._replace(penalties=None, cv_error=None)
    updated = _add_row(fit, x, y, weight, penalty, row)
    return with_labels(updated, dataclasses.replace(fit.labels, rows=None))


@kernel()
def _add_row(
    fit: LassoFit, x: Vector, y: Scalar, weight: Scalar, penalty: Scalar, row: Array | None
) -> LassoFit:
    intercept, ratio, limits = fit.intercept, fit.l1_ratio, fit._limits
    form = Form(intercept, fit.standardize)
    old = fit.X, fit.y, fit.weights
    if row is None:
        row = jnp.asarray(len(fit.y))
        old = tuple(jnp.concatenate([a, jnp.zeros_like(a[:1])]) for a in old)  # type: ignore[assignment]
    old_X, old_y, old_weights = old
    free = (row >= 0) & (row < len(old_y)) & (old_weights[row] == 0)
    all_X, all_y = old_X.at[row].set(x), old_y.at[row].set(y)
    raw = all_X, all_y, old_weights.at[row].set(weight)
    factors = fit.penalty_factors
    before, _ = center(all_X, all_y, old_weights, form, factors=factors)
    after, status = center(*raw, form, (penalty, ratio, fit.coef), factors)
    status |= flag(~free, Status.INVALID_INPUT)

    scales = lax.stop_gradient(jnp.stack([before.x_scale, after.x_scale]))
    known = None, None
    if fit._moments.size:
        # The old moments and one outer product spare a pass over all the rows.
        moments, new = lax.stop_gradient((fit._moments, before.X[row]))
        old_w, new_w = lax.stop_gradient((before.w, after.w))
        old_share = divide(jnp.sum(old_w), jnp.sum(new_w))
        gain = divide(new_w[row], jnp.sum(new_w)) * (old_share if intercept else 1)
        rescale = scales[0] / scales[1]
        updated = (old_share * moments + gain * jnp.outer(new, new)) * jnp.outer(rescale, rescale)
        known = moments, updated  # type: ignore[assignment]
    problems = set_up(before, intercept, known[0]), set_up(after, intercept, known[1])
    totals = jnp.stack([jnp.sum(before.w), jnp.sum(after.w)])
    frozen = lax.stop_gradient((fit.coef[int(intercept) :], fit.penalty, penalty, ratio, totals))
    if factors is None:
        b, events = _follow(problems, scales, *frozen)
    else:
        # The homotopy takes one level for all columns, so the solver starts from the old slopes.
        b, events = divide(frozen[0] * scales[1], problems[1].unit), jnp.int32(0)

    # The solver has nothing to do unless ties or rounding led the homotopy astray.
    problem = problems[1]
    solved = solve(problem, penalty, ratio, limits, jnp.nan_to_num(b))
    solved = solved._replace(iterations=solved.iterations + events)
    slopes, _ = differentiable(after, solved.b * problem.unit, penalty, ratio)
    settings = penalty, ratio, limits
    return assemble(raw, after, problem, slopes, solved, settings, status, form, factors)


def _follow(
    problems: tuple[Problem, Problem],
    scales: Array,
    slopes: Vector,
    old_penalty: Scalar,
    penalty: Scalar,
    ratio: Scalar,
    totals: Vector,
) -> tuple[Vector, Scalar]:
    """Run the two stages; between them the solution is carried in the user's units.

    Without the division by the total weight, the new fit's penalty is ``penalty * totals[1]``.
    The first stage takes the old rows there, and the second holds it while the row comes in.
    """

    def stage(state: tuple, given: tuple) -> tuple[tuple, tuple]:
        (slopes, descent, level), (problem, scale, total) = state, given
        unit, goal = problem.unit, penalty * divide(totals[1], total)
        l1, l2 = problem.penalties(goal, ratio)

        def advance(knot: Knot) -> Knot:
            return next_knot(
                problem, goal * ratio, end_by_newton(problem, l1, l2, knot.signs), knot
            )

        b, descent, level = divide(slopes * scale, unit), descent * unit / total, level / total
        first = Knot(
            b, jnp.sign(b), descent, level, column=jnp.int32(0), singular=jnp.asarray(False)
        )
        knot, steps = loops.iterate(
            lambda state: (state.knot.column >= 0) & (state.steps < 4 * len(b) + 8),
            lambda state: (advance(state.knot), state.steps + 1),
            knot=first,
            steps=jnp.int32(0),
        )
        state = knot.b * unit / scale, divide(knot.descent, unit) * total, knot.level * total
        return state, (knot.b, steps - 1)

    old = problems[0]
    b = divide(slopes * scales[0], old.unit)
    descent, _ = old.descent(b, old.penalties(old_penalty, ratio)[1])
    start = slopes, divide(descent, old.unit) * totals[0], old_penalty * ratio * totals[0]
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *problems)
    _, (ends, events) = loops.scan(stage, start, (stacked, scales, totals))
    return ends[1], jnp.sum(events, dtype=jnp.int32)
