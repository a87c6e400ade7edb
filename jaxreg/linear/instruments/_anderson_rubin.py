"""The values of an endogenous coefficient that Anderson and Rubin's test does not reject.

The test regresses ``y - D b`` on the instruments. Its coefficients are linear in b, and any of its
covariances is quadratic in b. So the set solves a quadratic inequality, unless a robust covariance
meets several instruments.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxreg._base import Array, Data, Mask, Matrix, Result, Scalar, Status, Vector, flag, has
from jaxreg._model import FTest
from jaxreg._numerics import divide, loops, nan_unless, safe_sqrt
from jaxreg._numerics.distributions import f_isf
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import invert_positive, least_squares, orthonormalize
from jaxreg.linear.instruments._stages import Stages, last_are_zero, on_instruments, stages_of

_ANGLES = 128
"""The points of each of the two grids on which a robust statistic is first evaluated."""
_MOST_ENDS = 8
_STEPS = 50


class AndersonRubinSet(Result):
    """A confidence set that holds its level however weak the instruments are.

    It is usually one interval. Weak instruments give two rays or the whole line, and instruments
    that contradict each other give nothing.

    Attributes:
        intervals: the limits of each piece, in order; they may be infinite, and spare rows are NaN.
        low, high: the limits of the whole set; NaN if it is empty.
        empty, bounded: whether it is so.
        column, level: the coefficient's place in ``coef``, and the coverage.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> found = jaxreg.iv(None, y, endogenous=X[:, 1], instruments=X[:, 0]).anderson_rubin()
    >>> print(found.bounded, found.contains(0.0))
    True False
    """

    shown_fields: ClassVar[tuple[str, ...]] = ("low", "high", "empty", "bounded")

    intervals: Float[Array, "pieces 2"]
    low: Scalar
    high: Scalar
    empty: Scalar
    bounded: Scalar
    column: Scalar
    level: Scalar
    status: Scalar

    def contains(self, value: Data) -> Array:
        """Tell whether a value is in the set."""
        return _contains(self.intervals, jnp.asarray(value, self.intervals.dtype))

    def explain(self, flag: Status) -> str | None:
        return FTest.explain(self, flag)  # type: ignore[arg-type]


class Ends(NamedTuple):
    """Where a set begins or ends, in order and then NaN, and whether it holds infinity."""

    points: Vector
    outer: Scalar
    status: Any = 0


@kernel(rows="fit")
def anderson_rubin_set(fit: Any, column: Scalar, level: Scalar) -> AndersonRubinSet:
    """Invert the test for one endogenous coefficient."""
    stages, m, q = stages_of(fit), fit.endogenous, fit.instruments.shape[1]
    w, place = stages.w, column - stages.exogenous
    # From least squares, the response is orthogonal to the regressors and nothing cancels.
    basis = orthonormalize(stages.X, w, fit.intercept)
    center, y, exact = least_squares(basis, stages.X, stages.y, w)
    excluded, D = w[:, None] * stages.first.u[:, -q:], stages.X[:, -m:]
    lengths = jnp.sum((excluded.T @ D) ** 2, axis=0) + w @ stages.V**2
    units = lax.stop_gradient(safe_sqrt(divide(w @ y**2, lengths)) * ~basis.aliased[-m:])
    responses = jnp.column_stack([y, D * units[None]])

    if fit._stated_dependence is None:
        ends = _classical(stages, responses, place, level)
    else:
        guess = jnp.stack([fit.coef[-1] - center[-1], fit.scale * stages.second.t[-1, -1]])
        ends = _robust(fit, responses, divide(guess, units[0]), level)
    status = (
        ends.status | flag(exact, Status.EXACT_FIT) | (stages.status & Status.INVALID_INPUT.value)
    )
    status |= flag(basis.aliased[column], Status.RANK_DEFICIENT)
    status |= flag(jnp.isnan(level) | (place < 0) | (place >= m), Status.INVALID_INPUT)
    # Few clusters make the level doubtful, and leave the set defined.
    defined = ~has(status, ~Status.TOO_FEW_ROWS)
    intervals = nan_unless(defined, _paired(ends, center[column], units[place]))
    empty = jnp.isnan(intervals[0, 0])
    return AndersonRubinSet(
        intervals=intervals,
        low=intervals[0, 0],
        high=intervals[jnp.maximum(jnp.sum(~jnp.isnan(intervals[:, 0])) - 1, 0), 1],
        empty=defined & empty,
        bounded=defined & ~jnp.any(jnp.isinf(intervals)),
        column=column,
        level=level,
        status=status,
    )


def _paired(ends: Ends, center: Scalar, unit: Scalar) -> Matrix:
    """Return the pieces, as values of the coefficient."""
    count = jnp.sum(~jnp.isnan(ends.points))
    points = jnp.pad(center + unit * ends.points, (0, 2), constant_values=jnp.nan)
    index = jnp.arange(len(points))
    rays = jnp.where(
        index == 0, -jnp.inf, jnp.where(index == count + 1, jnp.inf, jnp.roll(points, 1))
    )
    return jnp.where(ends.outer, rays, points).reshape(-1, 2)


def _quadratic(form: Matrix) -> Ends:
    """Solve ``(1, -t) form (1, -t)' <= 0``."""
    c, b, a = form[0, 0], form[0, 1], form[1, 1]
    real = b * b > a * c
    larger = b + jnp.where(b < 0, -1, 1) * safe_sqrt(b * b - a * c)
    far = jnp.where(a == 0, jnp.where(b < 0, -jnp.inf, jnp.inf), divide(larger, a))
    roots = jnp.stack([divide(c, larger), far])
    roots = jnp.stack([jnp.min(roots), jnp.max(roots)])
    return Ends(nan_unless(real, roots), (a < 0) | ((a == 0) & ~real & (c <= 0)))


def _classical(stages: Stages, responses: Matrix, place: Scalar, level: Scalar) -> Ends:
    """Minimise the statistic over any other endogenous coefficients (Guggenberger et al., 2012)."""
    w, first, q = stages.w, stages.first, len(stages.excluded)
    left = jax.vmap(lambda one: least_squares(first, stages.Z, one, w)[1], 1, 1)(responses)
    explained = (w[:, None] * first.u[:, -q:]).T @ responses
    index = jnp.arange(responses.shape[1], dtype=jnp.int32)
    others = (index > 0) & (index != place + 1) & jnp.any(responses != 0, axis=0)
    df = (jnp.sum(stages.excluded) - jnp.sum(others)).astype(w.dtype)
    df_resid = (stages.df + stages.second.rank - first.rank).astype(w.dtype)
    ratio = f_isf(1 - level, df, df_resid) * df / df_resid
    form = explained.T @ explained - ratio * ((w[:, None] * left).T @ left)

    inverse, pivots = invert_positive(jnp.where(others[:, None] & others[None], form, 0))
    kept = jnp.stack([0, place + 1])
    # If the others are not bounded themselves, they can make up for any value.
    profile = (form - form @ inverse @ form)[kept][:, kept]
    ends = _quadratic(jnp.where(jnp.all((pivots > 0) | ~others), profile, 0))
    return ends._replace(status=flag((df <= 0) | (df_resid <= 0), Status.DEGENERATE))


def _robust(fit: Any, responses: Matrix, guess: Vector, level: Scalar) -> Ends:
    """Find the ends for one regressor; ``guess`` holds the estimate and its usual error."""
    q, (y, d) = fit.instruments.shape[1], responses.T

    def regression(response: Vector) -> tuple[Vector, Matrix, Mask, FTest]:
        found = on_instruments(fit, response, fit._stated_dependence)
        live = ~found.aliased[-q:]
        cov = jnp.where(live[:, None] & live[None], found.cov[-q:, -q:], 0)
        return found.coef[-q:], cov, live, last_are_zero(found, q)

    (a, b, _), (aa, bb, both), live, tests = jax.vmap(regression)(jnp.stack([y, d, y + d]))
    ab, df, df_resid = (both - aa - bb) / 2, tests.df[0].astype(y.dtype), tests.df_resid[0]
    limit = df * f_isf(1 - level, df, df_resid)
    if fit.cov_type == "CR2":
        # Undo Hotelling's scaling of the statistic.
        limit *= (df_resid + df - 1) / df_resid
    undefined = jnp.isnan(limit + jnp.sum(ab)) | (tests.df[0] < jnp.sum(live[0]))
    status = tests.status[0] | flag(undefined, Status.DEGENERATE)
    if q == 1:
        coef, cov = jnp.concatenate([a, b]), jnp.block([[aa, ab], [ab, bb]])
        return _quadratic(jnp.outer(coef, coef) - limit * cov)._replace(status=status)

    def excess(angle: Scalar) -> Scalar:
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        gap, cov = cos * a - sin * b, cos * cos * aa - 2 * cos * sin * ab + sin * sin * bb
        return gap @ invert_positive(cov)[0] @ gap - limit

    ends = _crossings(excess, lax.stop_gradient(jnp.nan_to_num(guess)))
    return ends._replace(status=status | ends.status)


def _crossings(excess: Callable[[Scalar], Scalar], guess: Vector) -> Ends:
    """Find where a smooth function of ``arctan(t)`` changes sign; its period is pi."""

    def at(angles: Vector) -> Vector:
        return lax.stop_gradient(jax.vmap(excess)(angles))

    even = jnp.linspace(-jnp.pi / 2, jnp.pi / 2, _ANGLES, dtype=guess.dtype)
    grid = jnp.sort(jnp.append(even, jnp.arctan(guess[0] + guess[1] * jnp.tan(even[1:-1]))))
    values = at(grid)

    # A narrow piece or gap may lie between two points, where the function turns near 0.
    size = jnp.pad(jnp.abs(values), 1, constant_values=jnp.inf)
    turns = (size[1:-1] <= size[:-2]) & (size[1:-1] <= size[2:])
    places = lax.top_k(jnp.where(turns, -size[1:-1], -jnp.inf), _MOST_ENDS)[1]
    sides = jnp.sign(values[places])

    def narrow(_: Scalar, bracket: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        low, high = bracket
        inner = jnp.stack([0.55 * low + 0.45 * high, 0.45 * low + 0.55 * high])
        first, second = sides[None] * at(inner.ravel()).reshape(2, -1)
        return jnp.where(first < second, low, inner[0]), jnp.where(first < second, inner[1], high)

    around = grid[jnp.maximum(places - 1, 0)], grid[jnp.minimum(places + 1, len(grid) - 1)]
    extremes = loops.fori_loop(0, _STEPS // 2, narrow, around)[0]
    grid, values = lax.sort((jnp.append(grid, extremes), jnp.append(values, at(extremes))))

    inside = values <= 0
    changes = inside[:-1] != inside[1:]
    (cells,) = jnp.nonzero(changes, size=_MOST_ENDS)

    def halve(_: Scalar, bracket: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        middle = (bracket[0] + bracket[1]) / 2
        same = (at(middle) <= 0) == inside[cells]
        return jnp.where(same, middle, bracket[0]), jnp.where(same, bracket[1], middle)

    roots = loops.fori_loop(0, _STEPS, halve, (grid[cells], grid[cells + 1]))[0]
    # A Newton step of length 0 carries the derivative.
    value, slope = jax.jvp(jax.vmap(excess), (roots,), (jnp.ones_like(roots),))
    roots -= divide(value - lax.stop_gradient(value), lax.stop_gradient(slope))
    count = jnp.sum(changes, dtype=jnp.int32)
    points = nan_unless(jnp.arange(_MOST_ENDS) < count, jnp.tan(roots))
    return Ends(points, inside[0], flag((count > _MOST_ENDS) | (count % 2 == 1), Status.DEGENERATE))


@kernel()
def _contains(intervals: Array, value: Array) -> Array:
    value = value[..., None]
    return jnp.any((intervals[..., 0] <= value) & (value <= intervals[..., 1]), axis=-1)
