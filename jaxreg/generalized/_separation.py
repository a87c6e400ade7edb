"""Which rows the regressors predict perfectly, by a linear program.

The estimate fails to exist just if some direction d has ``side * (x @ d) >= 0`` in the rows whose
response is at a limit of the link, ``x @ d = 0`` in the others, and ``x @ d != 0`` somewhere
(Albert and Anderson, 1984). As in Konis (2007), a sum of those terms is maximised over a cube.
The simplex method runs on the dual, whose basis has only p columns.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxreg._base import Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide, loops

_GOLDEN = 0.6180339887498949
_PIVOTS = 50
"""The most pivots for each column; two or three are usual."""


class Separation(NamedTuple):
    """The outcome of the program.

    Attributes:
        rows: marks every row that is predicted perfectly.
        direction: ``(p,)`` a direction that does so for all of them; 0 if there are none.
        decided: whether the program ran to its end.
    """

    rows: Mask
    direction: Vector
    decided: Scalar


class _Simplex(NamedTuple):
    inverse: Matrix
    values: Vector
    costs: Vector
    pivots: Scalar
    optimal: Scalar


def find_separation(
    design: Matrix, center: Vector, sides: Vector, used: Mask, needed: Scalar
) -> Separation:
    """Examine the ``used`` rows of a design whose aliased columns are 0, if that is ``needed``.

    ``center`` is what was taken off each column, which says what in it is rounding.
    """
    p, tol = design.shape[1], epsilon(design) ** 0.5 / 8
    size = jnp.where(used[:, None], jnp.abs(design), 0)
    # Geometric means keep a gross value from dwarfing the rest of its column.
    real = size > 16 * epsilon(design) * (jnp.max(size, axis=0) + jnp.abs(center))[None]
    logs = jnp.sum(jnp.log(jnp.where(real, size, 1)), axis=0)
    count = jnp.sum(real, axis=0, dtype=design.dtype)
    units = jnp.where(count > 0, jnp.exp(-divide(logs, count)), 0)
    lengths = jnp.max(size * units[None], axis=1)
    a = design * units[None] * divide(jnp.where(sides < 0, -1, 1), lengths)[:, None]
    # Unequal prizes keep the vertices of the dual apart, so that the method does not cycle.
    prizes = 1 + (_GOLDEN * jnp.arange(len(a), dtype=design.dtype)) % 1

    def widen(state: Any) -> tuple:
        """Look for a direction that separates more rows, each of which lowers the others' rank."""
        open_rows = (sides != 0) & ~state.rows
        d, decided = _maximize(
            a, jnp.where(open_rows, prizes, 0) @ a, used & (sides == 0), tol, state.going
        )
        more = open_rows & (a @ d > _CLEAR * tol) & decided
        going = jnp.any(more)
        return state.rows | more, state.direction + going * d, decided, going

    end = loops.iterate(
        lambda state: state.going,
        widen,
        rows=jnp.zeros_like(used),
        direction=jnp.zeros(p, design.dtype),
        decided=jnp.bool_(True),
        going=needed & jnp.any(sides != 0),
    )
    return Separation(end.rows, end.direction * units, end.decided)


_CLEAR = 8
"""A row is separated if it clears the boundary by this many times what the others may cross it."""


def _maximize(
    a: Matrix, b: Vector, level: Mask, tol: float, needed: Scalar
) -> tuple[Vector, Scalar]:
    """Maximise ``b @ d`` over ``abs(d) <= 1`` and ``a @ d >= 0``, with equality in ``level`` rows.

    The dual writes b as a sum of unit vectors, at a cost of 1, and rows of -a, at no cost.
    """
    p = len(b)
    index, signs = jnp.arange(p), jnp.where(b < 0, -1, 1).astype(b.dtype)

    def pivot(state: _Simplex) -> _Simplex:
        d = state.costs @ state.inverse
        margins = a @ d
        slack = jnp.where(level, -jnp.abs(margins), margins)
        row, face = jnp.argmin(slack), jnp.argmax(jnp.abs(d))
        by_face = 1 - jnp.abs(d[face]) < slack[row]
        optimal = jnp.minimum(1 - jnp.abs(d[face]), slack[row]) >= -tol
        column = jnp.where(
            by_face, (index == face) * jnp.sign(d[face]), jnp.sign(margins[row]) * a[row]
        )
        change = state.inverse @ column
        firm = change > tol * jnp.max(jnp.abs(change)) / p
        # Among ratios that tie but for rounding, the largest pivot is the safest (Harris, 1973).
        noise = 4 * epsilon(b) * jnp.max(state.values)
        most = jnp.min(jnp.where(firm, (state.values + noise) / change, jnp.inf))
        leaving = jnp.argmax(jnp.where(firm & (state.values <= most * change), change, 0))
        new_row, amount = (v[leaving] / change[leaving] for v in (state.inverse, state.values))
        here = (index == leaving) & ~optimal
        inverse = jnp.where(
            here[:, None], new_row[None], state.inverse - jnp.outer(change, new_row)
        )
        return _Simplex(
            inverse=jnp.where(optimal, state.inverse, inverse),
            values=jnp.where(here, amount, jnp.maximum(state.values - amount * change, 0)),
            costs=jnp.where(here, by_face.astype(b.dtype), state.costs),
            pivots=state.pivots + 1,
            optimal=optimal,
        )

    end = loops.while_loop(
        lambda state: ~state.optimal & (state.pivots < _PIVOTS * (p + 1)),
        pivot,
        _Simplex(jnp.diag(signs), jnp.abs(b), jnp.ones_like(b), jnp.int32(0), ~needed),
    )
    return end.costs @ end.inverse, end.optimal
