"""Quantile regression by the simplex method with long steps, in O(n p) a pivot.

A minimum passes through p rows, its basis. Each pivot lets one of them go, moves along that edge
for as long as the loss falls, and takes in the row that it meets there. See Barrodale and Roberts
(1973) and Koenker (2005, section 6.2). Problems lie side by side on the trailing axes.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxreg._base import Array, epsilon
from jaxreg._numerics import divide, loops
from jaxreg._numerics.sums import add, fold, padded, total
from jaxreg._runtime.platform import materialize

_TRIALS = 4
"""The lengths that are tried along an edge. A short step is still a valid one."""
_NARROW = 8
"""Up to this many columns, a written-out product fuses with its neighbours."""


class Corner(NamedTuple):
    """Where the pivots ended, and whether that is ``proven`` to be the only minimum."""

    x: Array
    dual: Array
    on_fit: Array
    pivots: Array
    proven: Array


class _State(NamedTuple):
    """A vertex.

    Attributes:
        r: ``(n,)`` residuals.
        dual: ``(n,)`` the slope of each row's loss; 0 in the basis, and in rows of zeros.
        basis: ``(p,)`` row numbers. At first all are -1, and hold a coordinate of x instead.
        edges: ``(p, p)`` row j is the move that lowers only the j-th residual of the basis, by 1.
        sparsity: a running guess at the inverse density of the residuals at 0.
        idle: how many pivots have not moved, because of ties.
    """

    x: Array
    r: Array
    dual: Array
    basis: Array
    edges: Array
    sparsity: Array
    pivots: Array
    idle: Array
    going: Array


def pivot(A: Array, b: Array, quantile: Array, start: Array, max_iter: Array) -> Corner:
    """Minimise twice the check loss of ``b - A @ x``; best if ``A`` (n, p, ...) is orthonormal."""
    (n, p), lanes, eps = A.shape[:2], b.shape[1:], epsilon(A)
    rows, slots = (jnp.arange(k, dtype=jnp.int32).reshape(k, *(1 for _ in lanes)) for k in (n, p))
    above, below = 2 * quantile, 2 * quantile - 2
    row_sizes, column_sizes = _times(jnp.abs(A), jnp.ones_like(start)), total(jnp.abs(A))
    limit = jnp.minimum(max_iter, (4 + p) * (4 + n.bit_length()))

    def prices(state: _State) -> tuple[Array, Array, Array]:
        """Return the duals that would balance the basis, how far out of range, and rounding."""
        dual = -_times(state.edges, _transposed_times(A, state.dual))
        held = state.basis >= 0
        excess = jnp.maximum(dual - held * above[None], held * below[None] - dual)
        return dual, excess, 8 * eps * _times(jnp.abs(state.edges), column_sizes)

    def advance(state: _State) -> _State:
        balance, excess, rounding = prices(state)
        # With orthonormal columns, an edge is as long as the change that it makes in the fit.
        squares = jnp.sum(state.edges**2, axis=1)
        steepness = jnp.where(excess > rounding, excess**2 / squares, 0)
        slot = jnp.argmax(steepness, axis=0).astype(jnp.int32)
        rises, excess, squares = (_take(a, slot) for a in (balance > 0, excess, squares))
        edge = _take(state.edges, slot)
        move = materialize(jnp.where(rises[None], -edge, edge))

        rate = materialize(_times(A, move))
        # A copy of a row of the basis has a rate of mere rounding, and must not join it.
        meets = (state.dual * rate > 0) & (jnp.abs(rate) > eps**0.7 * row_sizes * jnp.sqrt(squares))
        distance = materialize(jnp.where(meets, jnp.maximum(state.r / rate, 0), jnp.inf))
        safe = _safe_length(distance, rate, excess / 2, state.sparsity * excess / squares)
        length = _least(jnp.where(distance > safe[None], distance, jnp.inf))
        row = _least(jnp.where(distance == length[None], rows, n - 1))
        going = state.going & (jnp.max(steepness, axis=0) > 0) & jnp.isfinite(length)
        length, safe = jnp.where(going, length, 0), jnp.where(going, safe, -1)

        leaving, entering = (jnp.where(going, i, -1)[None] for i in (_take(state.basis, slot), row))
        dual = jnp.where(distance <= safe[None], jnp.where(rate > 0, below, above), state.dual)
        dual = jnp.where(rows == leaving, jnp.where(rises, above, below)[None], dual)
        shares = _times(state.edges, _take(A, row))
        edge = edge / _take(shares, slot)[None]
        replaced = (slots == slot[None]) & going[None]
        edges = jnp.where(replaced[:, None], edge[None], state.edges - shares[:, None] * edge[None])
        pivots, idle = state.pivots + going, state.idle + (going & (length == 0))
        seen = length * squares / excess
        return _State(
            x=state.x + length[None] * move,
            r=state.r - length[None] * rate,
            dual=jnp.where(rows == entering, 0, dual),
            basis=jnp.where(replaced, entering, state.basis),
            edges=jnp.where(going[None, None], edges, state.edges),
            sparsity=jnp.where(length > 0, jnp.sqrt(state.sparsity * seen), state.sparsity),
            pivots=pivots,
            idle=idle,
            going=going & (pivots < limit) & (idle <= 4 * p),
        )

    r, none = b - _times(A, start), jnp.zeros(lanes, jnp.int32)
    end = loops.while_loop(
        lambda state: jnp.any(state.going),
        advance,
        _State(
            x=start,
            r=r,
            dual=jnp.where(row_sizes > 0, jnp.where(r > 0, above[None], below[None]), 0),
            basis=jnp.full(start.shape, -1, jnp.int32),
            edges=jnp.broadcast_to(slots[:, None] == slots[None], (p, p, *lanes)).astype(A.dtype),
            sparsity=divide(total(jnp.abs(r)), total((row_sizes > 0).astype(A.dtype))),
            pivots=none,
            idle=none,
            going=limit > 0,
        ),
    )

    # The updates have gathered rounding error, so the proof starts from the data again.
    held = end.basis >= 0
    missed = jnp.take_along_axis(b - _times(A, end.x), jnp.maximum(end.basis, 0), axis=0)
    x = end.x + _transposed_times(end.edges, jnp.where(held, missed, 0))
    r = b - _times(A, x)
    noise = eps * (row_sizes * jnp.max(jnp.abs(x), axis=0)[None] + jnp.abs(b))
    agrees = (jnp.abs(r) <= 8 * noise) | (r * end.dual > 0) | (row_sizes == 0)
    balance, excess, rounding = prices(end)
    # A dual at the end of its range marks a flat edge, and so perhaps other minima.
    strict = jnp.where(held, excess < -rounding, column_sizes == 0)
    dual = end.dual + jnp.sum(jnp.where(rows[None] == end.basis[:, None], balance[:, None], 0), 0)
    proven = jnp.all(agrees, axis=0) & jnp.all(strict, axis=0)
    return Corner(x, dual, (end.dual == 0) | (jnp.abs(r) <= noise), end.pivots, proven)


def _safe_length(distance: Array, rate: Array, budget: Array, guess: Array) -> Array:
    """Return a long step within which the rows met have rates that sum to less than ``budget``.

    The loss is still falling there. It is -1 if no step that was tried is that short.
    """
    low, spent_low = jnp.full_like(guess, -1), jnp.zeros_like(guess)
    high, spent_high = jnp.full_like(guess, jnp.inf), jnp.zeros_like(guess)
    for _ in range(_TRIALS):
        spent = total(jnp.where(distance <= guess[None], jnp.abs(rate), 0))
        short = spent < budget
        low, spent_low = jnp.where(short, guess, low), jnp.where(short, spent, spent_low)
        high, spent_high = jnp.where(short, high, guess), jnp.where(short, spent_high, spent)
        share = jnp.minimum(0.9 * (budget - spent_low) / (spent_high - spent_low), 0.7)
        within = jnp.maximum(low, 0) * (1 - share) + high * share
        guess = materialize(
            jnp.where(jnp.isinf(high), guess * jnp.clip(budget / spent, 1.3, 3), within)
        )
    return low


def _times(A: Array, x: Array) -> Array:
    if A.shape[1] <= _NARROW:
        return add(A[:, j] * x[j][None] for j in range(A.shape[1]))
    return A @ x if A.ndim == 2 else jnp.sum(A * x[None], axis=1)


def _transposed_times(A: Array, v: Array) -> Array:
    return v @ A if A.ndim == 2 else total(A * v[:, None])


def _least(values: Array) -> Array:
    most = jnp.inf if values.dtype.kind == "f" else len(values)
    return jnp.min(fold(jnp.minimum, padded(values, most)), axis=0)


def _take(values: Array, place: Array) -> Array:
    """Return each problem's entry at its own ``place`` along the first axis."""
    place = jnp.expand_dims(place, range(values.ndim - place.ndim))
    return jnp.take_along_axis(values, place, axis=0, mode="clip")[0]
