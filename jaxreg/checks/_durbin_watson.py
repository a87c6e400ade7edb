"""The Durbin-Watson test, with its exact distribution and its bounds.

The statistic is e'Ae / e'e, with A the tridiagonal matrix of squared first differences, whose
eigenvalues are 2 - 2 cos(pi j / n) for j = 0 ... n - 1.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Array, Data, Mask, Matrix, Scalar, Vector, epsilon, static
from jaxreg._inputs import FIVE_PERCENT, as_alpha, as_choice, method
from jaxreg._numerics import divide, loops, nan_unless, safe_sqrt
from jaxreg._numerics.distributions import normal_cdf, normal_ppf
from jaxreg._runtime import kernel
from jaxreg._runtime.platform import on_cpu
from jaxreg.checks._auxiliary import weighted_basis
from jaxreg.checks._check import ALTERNATIVES, Alternative, Check, conclude, scaled_residuals, tail
from jaxreg.checks._quadratic_form import chance_negative
from jaxreg.checks._rows import as_ordering, sequence
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import as_least_squares

_EXACT_ROWS = 2000
_NARROW, _BLOCK = 12, 64
"""Beyond that many columns, the outer products of this many rows go in one matrix product."""


class DurbinWatsonCheck(Check):
    """The result of ``durbin_watson``.

    Attributes:
        autocorrelation: the residuals' correlation at lag 1.
        rows, rank: n and p.
        exact: whether ``pvalue`` and ``bounds`` are exact, not normal approximations.
    """

    shown_fields = ("statistic", "pvalue")

    autocorrelation: Scalar
    rows: Scalar
    rank: Scalar
    exact: bool = static()
    _intercept: bool = static()
    _capacity: int = static()

    def bounds(self, level: Data = FIVE_PERCENT, *, alpha: Data | None = None) -> Vector:
        """Return ``(2,)`` d_L and d_U, between which every design's critical value lies.

        A statistic below d_L shows positive correlation in a one-sided test of size ``alpha`` (or
        ``level``), and one above d_U does not. For negative correlation, compare ``4 - statistic``.
        """
        alpha = as_alpha(alpha, level, self.statistic.dtype, at_most=0.5)
        return _bounds(self.rows, self.rank, alpha, self._intercept, self._capacity, self.exact)


@method
def durbin_watson(
    fit: OLSFit,
    *,
    order_by: Data | None = None,
    alternative: Alternative = "greater",
    exact: bool | None = None,
) -> DurbinWatsonCheck:
    """Test for first-order serial correlation by ``sum(diff(e)**2) / sum(e**2)``.

    See Durbin and Watson (1950).

    Args:
        fit: a least-squares fit whose regressors hold no lagged response.
        order_by: ``(n,)`` numbers or dates, ``"fitted"``, or a regressor's name; by default
            the order of the rows.
        alternative: ``"greater"`` for positive correlation, ``"less"`` or ``"two-sided"``.
        exact: whether to use the exact distribution for this design and normal errors, at a
            cost of O(n p^2), or the normal one with the exact mean and variance. By default
            the first up to 2,000 rows.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> jaxreg.checks.durbin_watson(fit)
    DurbinWatsonCheck(statistic=1.485, pvalue=0.04346, status=OK, ...)
    """
    as_least_squares("durbin_watson", fit)
    as_choice("alternative", alternative, ALTERNATIVES)
    exact = len(fit.y) <= _EXACT_ROWS if exact is None else bool(exact)
    return _durbin_watson(fit, as_ordering(fit, fit.weights, order_by), alternative, exact)


@kernel("alternative", "exact")
def _durbin_watson(
    fit: OLSFit, key: Vector | None, alternative: Alternative, exact: bool
) -> DurbinWatsonCheck:
    e, used, n, status = scaled_residuals(fit, *([] if key is None else [key]))
    order = sequence(used, key)
    e, q, used = e[order], weighted_basis(fit)[order], used[order]
    d = divide(jnp.sum(jnp.where(used[1:], jnp.diff(e), 0) ** 2), n)
    df = fit.df_resid.astype(e.dtype)
    mean, variance = _moments(q, used, n, df)
    if exact:
        side = jnp.where(d < mean, 1, -1).astype(d.dtype)
        spectrum = jnp.where(used, side * (_eigenvalues(n, len(e)) - d), 0)
        small = chance_negative(lambda s: _log_det(side * s, d, q, used, fit.aliased), spectrum, df)
    else:
        small = normal_cdf(-jnp.abs(divide(d - mean, safe_sqrt(variance))))
    below, above = jnp.where(d < mean, small, 1 - small), jnp.where(d < mean, 1 - small, small)
    sign = {"greater": "positively ", "less": "negatively ", "two-sided": ""}[alternative]
    check = DurbinWatsonCheck(
        statistic=d,
        pvalue=tail(alternative, less=above, greater=below),
        df=jnp.full_like(d, jnp.nan),
        status=status,
        autocorrelation=divide(e[1:] @ e[:-1], n),
        rows=fit.df_resid + fit.rank,
        rank=fit.rank,
        exact=exact,
        name="Durbin-Watson test",
        alternative=f"neighbouring errors are {sign}correlated",
        _needs="at least two residual degrees of freedom",
        _intercept=fit.intercept,
        _capacity=len(e),
    )
    return conclude(check, df > 1)


def _eigenvalues(n: Scalar, capacity: int) -> Vector:
    """Return A's eigenvalues in rising order; those past the n-th mean nothing."""
    return 4 * jnp.sin(jnp.arange(capacity, dtype=n.dtype) * divide(np.pi / 2, n)) ** 2


def _moments(q: Matrix, used: Mask, n: Scalar, df: Scalar) -> tuple[Scalar, Scalar]:
    """Return the statistic's mean and variance, from the traces of MA and its square."""
    steps = jnp.where(used[1:, None], jnp.diff(q, axis=0), 0)
    aq = jnp.diff(jnp.pad(steps, ((1, 1), (0, 0))), axis=0)
    qaq = steps.T @ steps
    first = 2 * (n - 1) - jnp.trace(qaq)
    second = 2 * (3 * n - 4) - 2 * jnp.sum(aq * aq) + jnp.sum(qaq * qaq)
    mean = divide(first, df)
    return mean, divide(2 * (second - first * mean), df * (df + 2))


def _log_det(s: Array, d: Scalar, q: Matrix, used: Mask, aliased: Mask) -> Array:
    """Return log det(I - 2s M(A - dI)M) for each s, where M = I - qq', with no n-by-n array.

    It equals log det D + log det(q' inv(D) q) for the tridiagonal D = I - 2s(A - dI), and one
    pass of elimination down the rows gives both. The real parts of D and of q' inv(D) q are
    positive definite, so each pivot has a positive real part and its principal logarithm lies
    on the right branch.
    """
    p, kind = q.shape[1], s.dtype
    has_next = jnp.append(used[1:], False)
    neighbours = has_next.astype(d.dtype) + (jnp.arange(len(q)) > 0).astype(d.dtype)

    def eliminate_row(carry: tuple[Array, ...], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        factor, solved, total = carry
        diagonal, coordinates, present, linked = row
        pivot = jnp.where(present, 1 - 2 * s * (diagonal + factor), 1)
        inverse = 1 / pivot
        solved = coordinates[:, None] - factor[None] * solved
        # A factor of 0 after the last row in use keeps the padding from adding anything.
        factor = jnp.where(linked, 2 * s * inverse, 0)
        return (factor, solved, total + jnp.log(pivot)), (solved, solved * inverse[None])

    def add_row(state: tuple, row: tuple[Array, ...]) -> tuple[tuple, None]:
        carry, gram = state
        carry, (left, right) = eliminate_row(carry, row)
        return (carry, gram + left[:, None] * right[None]), None

    def add_block(state: tuple, block: tuple[Array, ...]) -> tuple[tuple, None]:
        carry, gram = state
        carry, pair = loops.scan(eliminate_row, carry, block)
        return (carry, gram + jnp.einsum("ris,rjs->ijs", *pair)), None

    def in_blocks(a: Array) -> Array:
        padding = jnp.zeros((-len(a) % _BLOCK, *a.shape[1:]), a.dtype)
        return jnp.concatenate([a, padding]).reshape(-1, _BLOCK, *a.shape[1:])

    zero = jnp.zeros_like(s)
    unit = jnp.broadcast_to(jnp.diag(aliased).astype(kind)[..., None], (p, p, len(s)))
    start = (zero, jnp.zeros((p, len(s)), kind), zero), unit
    rows = (neighbours - d).astype(kind), q.astype(kind), used, has_next
    if not on_cpu():
        total, gram = _eliminate_in_parallel(s, *rows)
        gram += unit
    elif p > _NARROW:
        (*_, total), gram = loops.scan(add_block, start, jax.tree.map(in_blocks, rows))[0]
    else:
        (*_, total), gram = loops.scan(add_row, start, rows)[0]

    def eliminate_column(gram: Array, j: Scalar) -> tuple[Array, Array]:
        row, pivot = gram[j], gram[j, j]
        return gram - row[:, None] * (row / pivot[None])[None], jnp.log(pivot)

    return total + jnp.sum(loops.scan(eliminate_column, gram, jnp.arange(p))[1], axis=0)


def _eliminate_in_parallel(
    s: Array, diagonal: Array, q: Array, used: Mask, linked: Mask
) -> tuple[Array, Array]:
    """Return log det D and q' inv(D) q from the same elimination, in O(log n) steps.

    Each row's factor is a ratio of linear functions of the last, and its solution is linear in
    the last. Maps of either kind compose.
    """
    main = jnp.where(used[:, None], 1 - 2 * s * diagonal[:, None], 1)
    beside = jnp.where(used[:, None], -2 * s, 0)
    top = jnp.stack([jnp.zeros_like(main), jnp.where(linked[:, None], 2 * s, 0)], axis=1)

    def rescaled(maps: Array) -> Array:
        return maps / maps[:, 1:, 1:]

    def compose(first: Array, second: Array) -> Array:
        return rescaled(jnp.sum(second[:, :, :, None] * first[:, None], axis=2))

    def substitute(first: tuple, second: tuple) -> tuple[Array, Array]:
        (inner_slope, inner_shift), (slope, shift) = first, second
        return slope * inner_slope, slope * inner_shift + shift

    maps = rescaled(jnp.stack([top, jnp.stack([beside, main], axis=1)], axis=1))
    factors = jnp.pad(loops.prefixes(compose, maps)[:-1, 0, 1], ((1, 0), (0, 0)))
    pivots = main + beside * factors
    coordinates = jnp.broadcast_to(q[..., None], (*q.shape, len(s)))
    solved = loops.prefixes(substitute, (-factors[:, None], coordinates))[1]
    gram = jnp.einsum("ris,rjs->ijs", solved, solved / pivots[:, None])
    return jnp.sum(jnp.log(pivots), axis=0), gram


@kernel("intercept", "capacity", "exact")
def _bounds(
    rows: Scalar, rank: Scalar, alpha: Scalar, intercept: bool, capacity: int, exact: bool
) -> Vector:
    n, df = rows.astype(alpha.dtype), (rows - rank).astype(alpha.dtype)
    index, eigenvalues = jnp.arange(capacity, dtype=jnp.int32), _eigenvalues(n, capacity)

    def quantile(first: Scalar) -> Scalar:
        """Find the critical value of a design that leaves A's eigenvalues from ``first`` on."""
        kept = (index >= first) & (index < first + rows - rank)
        mean = jnp.mean(eigenvalues, where=kept)
        sd = jnp.sqrt(2 * jnp.var(eigenvalues, where=kept) / (df + 2))
        if not exact:
            return mean + sd * normal_ppf(alpha)

        def halve(bracket: Matrix, _: None) -> tuple[Matrix, None]:
            d = jnp.mean(bracket[:, 0])
            spectrum = jnp.where(kept, eigenvalues - d, 0)
            chance = chance_negative(lambda s: _diagonal_log_det(s, spectrum), spectrum, df)
            return bracket.at[(chance > alpha).astype(int)].set(jnp.stack([d, chance])), None

        ends = jnp.stack([eigenvalues[first], mean + sd])
        bracket = jnp.stack([ends, jnp.arange(2, dtype=ends.dtype)], axis=1)
        # Halving finds 40 % of the digits, and the line through the last bracket doubles them.
        steps = int(-np.log2(epsilon(alpha)) * 0.4)
        (low, under), (high, over) = loops.scan(halve, bracket, length=steps)[0]
        return low + (high - low) * divide(alpha - under, over - under)

    return nan_unless(df > 1, jax.vmap(quantile)(jnp.stack([jnp.full_like(rank, intercept), rank])))


def _diagonal_log_det(s: Array, spectrum: Vector) -> Array:
    return jnp.sum(jnp.log(1 - 2 * s[:, None] * spectrum.astype(s.dtype)[None]), axis=1)
