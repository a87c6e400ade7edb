"""The forward search of Atkinson and Riani."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxreg._base import (
    Array,
    Data,
    Mask,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    nan_if_failed,
    per_row,
    static,
    union,
)
from jaxreg._inputs import (
    as_count,
    as_key,
    as_regression,
    as_subset,
    clean,
    estimator,
    with_intercept,
)
from jaxreg._inputs.conversion import row_index
from jaxreg._model import total_squares
from jaxreg._numerics import (
    divide,
    first_least,
    loops,
    median,
    nan_unless,
    order_statistic,
    safe_sqrt,
)
from jaxreg._runtime import kernel
from jaxreg.diagnostics.multirow._subset import SubsetFit, add_best, exchange, fit_subset, to_mask
from jaxreg.linalg.internal import Basis, orthonormalize, solve_positive
from jaxreg.robust.internal import elemental_fits


class ForwardSearch(Result):
    """The result of ``forward_search``.

    A series has one entry for each of the S subset sizes in ``sizes``. It is NaN at sizes that
    the search did not visit, and where it would divide by a scale of 0, as at size p. The four
    series of shape ``(S, n)`` are computed when you ask for them.

    Attributes:
        sizes: ``(S,)`` the subset sizes m, from p to n.
        order: ``(n,)`` rows by their last entry, outliers at the end. Rows that enter together
            are in row order, and rows of zero weight come after all others.
        entry: ``(n,)`` the size at which each row last entered; -1 for zero weight.
        start: ``(n,)`` mask of the first subset.
        coef, tvalues: ``(S, p)`` coefficients and their t values.
        variance: ``(S,)`` the residual mean square s^2.
        r2: ``(S,)`` R-squared.
        atkinson: ``(S,)`` Atkinson's modified Cook distance of the row that has just entered
            (the largest, if several did): sqrt((m - p) h / p) abs(e) / ((1 - h) s(m - 1)).
        min_deletion_residual: ``(S,)`` the least abs(e) / (s sqrt(1 + h)) outside the subset.
        max_studentized_residual: ``(S,)`` the largest abs(e) / (s sqrt(1 - h)) inside it.
        scale: s of the fit to all rows.
        X, y, weights, intercept: the data, as passed.
    """

    shown_fields = ("order", "min_deletion_residual")
    paddable = False

    sizes: Int[Array, " sizes"]
    order: Int[Array, " n"]
    entry: Int[Array, " n"] = per_row()
    start: Bool[Array, " n"] = per_row()
    coef: Float[Array, "sizes p"]
    tvalues: Float[Array, "sizes p"]
    variance: Float[Array, " sizes"]
    r2: Float[Array, " sizes"]
    atkinson: Float[Array, " sizes"]
    min_deletion_residual: Float[Array, " sizes"]
    max_studentized_residual: Float[Array, " sizes"]
    scale: Scalar
    X: Float[Array, "n k"] = per_row(shown=False)
    y: Float[Array, " n"] = per_row()
    weights: Float[Array, " n"] = per_row()
    status: Scalar
    intercept: bool = static()
    _starts: int = static()
    _members: Array
    _design: Float[Array, "n p"]
    _coef: Float[Array, "sizes p"]
    _transform: Float[Array, "sizes p p"]

    @property
    def membership(self) -> Array:
        """``(S, n)`` mask of the rows in each subset."""
        return jnp.unpackbits(self._members, axis=-1, count=self.y.shape[-1]).astype(bool)

    @property
    def scaled_residuals(self) -> Array:
        """``(S, n)`` weighted residuals from each subset's fit, over the final ``scale``."""
        return _scaled_residuals(self)

    @property
    def leverage(self) -> Array:
        """``(S, n)`` values of ``w x' inv(X'WX) x`` by subset; outside it they can pass 1."""
        return _leverage(self)

    @property
    @kernel()
    def stalactite(self) -> Array:
        """``(S, n)`` grades: 1 where a scaled residual is beyond 2, 2 beyond 3, otherwise 0."""
        size = jnp.abs(self.scaled_residuals)
        return (size > 2).astype(jnp.int8) + (size > 3)

    def explain(self, flag: Status) -> str | None:
        return {
            Status.DEGENERATE: "start does not have full rank, so the series are NaN until the "
            "subset does; choose rows that cover every category",
            Status.EXACT_FIT: "over half the rows fit exactly, so series that divide by the scale "
            "are NaN until another row enters",
        }.get(flag)


@estimator
def forward_search(
    X: Data,
    y: Data,
    *,
    key: Any = None,
    start: Data | None = None,
    weights: Data | None = None,
    intercept: bool = True,
    starts: int = 1000,
) -> ForwardSearch:
    """Fit ever larger subsets, from a robust start to all rows, and monitor each fit.

    The m rows of a subset are fitted by least squares, and the m + 1 rows with the smallest
    squared residuals form the next. Rows may leave, unless that would cost the subset its
    rank. Outliers enter last, and the series jump when they do. The cost is O(n^2 p^2). See
    Atkinson and Riani (2000).

    Args:
        X: ``(n, k)`` or ``(n,)`` regressors, without a constant column.
        y: ``(n,)`` response.
        key: a random key for the start: the p rows whose fit has the least
            ``(n + p + 1) // 2``-th squared residual.
        start: row numbers or an ``(n,)`` mask to start from instead; at least p rows.
        weights: ``(n,)`` precision weights; 0 removes a row.
        intercept: whether to put an intercept at ``coef[:, 0]``.
        starts: how many random subsets to try for the start; all, if there are no more.

    >>> X, y = jaxreg.datasets.rent()
    >>> search = jaxreg.forward_search(X, y, start=[1, 2, 5, 12, 29, 35, 40, 42, 43])
    >>> print(search.order[-4:])
    [14 17 20 34]
    """
    labelled = X if row_index(y) is None else y
    X, y, w = as_regression(X, y, weights, intercept)
    if start is None and key is None:
        raise ValueError("forward_search needs key, such as jax.random.key(0), or start.")
    if start is None:
        key = as_key(key)
    else:
        key, start = None, as_subset("start", start, len(y), of=labelled)
    return search(X, y, w, key, start, bool(intercept), as_count("starts", starts))


@kernel("intercept", "starts")
def search(
    raw_X: Matrix,
    raw_y: Vector,
    weights: Vector,
    key: Array | None,
    start: Array | None,
    intercept: bool,
    starts: int,
) -> ForwardSearch:
    """Run the search from ``start``, or from the robust start that ``key`` finds."""
    (X, y), w, status = clean(weights, raw_X, raw_y)
    n, p = len(y), X.shape[1] + intercept
    used = w > 0
    count = jnp.sum(used, dtype=jnp.int32)
    full = orthonormalize(X, w, intercept)
    half = (count + full.rank + 1) // 2
    if start is None:
        first = _robust_start(key, full, y, w, half, starts)
    else:
        first, valid = to_mask(start, n)
        status |= flag(~valid, Status.INVALID_INPUT)
    status |= flag(count <= full.rank, Status.TOO_FEW_ROWS)
    first &= used & (status == 0)
    shifted = jnp.where(full.aliased[None, int(intercept) :], 0, X - full.center[None])

    def step(state: tuple, m: Scalar) -> tuple[tuple, dict[str, Array]]:
        inside, entry, variance = state
        visited = jnp.sum(inside) == m
        fit = fit_subset(shifted, y, w, inside, intercept)
        regular = visited & (fit.basis.rank == full.rank)
        series = _monitor(fit, full, y, w, inside, inside & (entry == m), variance)
        series = {name: nan_unless(regular, value) for name, value in series.items()} | {
            "_members": jnp.packbits(inside & visited),
            "status": flag(visited & ~regular, Status.DEGENERATE)
            | flag(regular & fit.exact & (m >= half), Status.EXACT_FIT)
            | flag(regular & (m >= half), Status.ILL_CONDITIONED) & fit.basis.status,
        }
        after = jnp.where(visited, _next_subset(*lax.stop_gradient((fit, w)), inside), inside)
        entry = jnp.where(after & ~inside, m + 1, entry)
        variance = jnp.where(visited, jnp.where(regular, fit.variance, 0), variance)
        return (after, entry, variance), series

    sizes = jnp.arange(1, n + 1, dtype=jnp.int32)
    state = first, jnp.where(first, jnp.sum(first, dtype=jnp.int32), -1), jnp.zeros((), y.dtype)
    (_, entry, variance), series = loops.scan(step, state, sizes)
    flags = union(series.pop("status"))
    flags |= flag(~jnp.any(first) & (status == 0), Status.DEGENERATE)
    result = ForwardSearch(
        **{name: value[p - 1 :] for name, value in series.items()},
        sizes=sizes[p - 1 :],
        order=jnp.argsort(jnp.where(entry < 0, n + 1, entry), stable=True).astype(jnp.int32),
        entry=entry,
        start=first,
        scale=safe_sqrt(variance),
        X=raw_X,
        y=raw_y,
        weights=weights,
        status=status | full.status | flags,
        intercept=intercept,
        _starts=starts,
        _design=with_intercept(shifted, intercept),
    )
    return nan_if_failed(result)


def _robust_start(key: Any, full: Basis, y: Vector, w: Vector, half: Scalar, starts: int) -> Mask:
    """Return the elemental subset that is best by least median of squares."""
    u, y = lax.stop_gradient((jnp.sqrt(w)[:, None] * full.u, jnp.sqrt(w) * y))
    fits = elemental_fits(key, u, y, w > 0, starts)
    objective = order_statistic(jnp.abs(y[:, None] - u @ fits.coef), half, w > 0)
    best = first_least(jnp.where(fits.valid, objective, jnp.inf), median(jnp.abs(y), w > 0))
    return to_mask(fits.rows[:, best], len(y))[0]


def _next_subset(fit: SubsetFit, w: Vector, inside: Mask) -> Mask:
    score = jnp.where(w > 0, jnp.sqrt(w) * jnp.abs(fit.residuals), jnp.inf)
    grown = add_best(inside, score, fit.spread)
    swapped = exchange(grown, score, fit.spread)
    # Rows of unit length show the rank alone, however far out a new row lies.
    u = fit.basis.u
    gram = (divide(w, fit.leverage) * swapped * u.T) @ u
    pivots = solve_positive(gram, gram[0])[1]
    regular = jnp.all((pivots > epsilon(u) ** (2 / 3)) | fit.basis.aliased)
    return jnp.where(regular, swapped, grown)


def _monitor(
    fit: SubsetFit, full: Basis, y: Vector, w: Vector, inside: Mask, new: Mask, before: Scalar
) -> dict[str, Array]:
    """Return each series' entry for one subset; ``before`` is the last subset's variance."""
    s, h, e = safe_sqrt(fit.variance), fit.leverage, safe_sqrt(w) * jnp.abs(fit.residuals)
    coef, transform = full.uncenter(fit.coef), fit.basis.transform
    stderr = s * safe_sqrt(jnp.sum(full.uncenter(transform) ** 2, axis=1))
    one_minus_h = jnp.where(inside & (h < 1 - 32 * epsilon(h)), 1 - h, 0)
    outside = (w > 0) & ~inside
    nearest = jnp.min(jnp.where(outside, e / jnp.sqrt(1 + h), jnp.inf))
    largest_effect = jnp.max(jnp.where(new, divide(e * safe_sqrt(h), one_minus_h), 0))

    total = total_squares(y, jnp.where(inside, w, 0), full.intercept)
    return {
        "coef": coef,
        "tvalues": divide(coef, stderr, jnp.nan),
        "variance": nan_unless(fit.df > 0, fit.variance),
        "r2": 1 - divide(fit.rss, total, jnp.nan),
        "atkinson": nan_unless(
            before > 0, largest_effect * safe_sqrt(divide(fit.df, full.rank * before))
        ),
        "min_deletion_residual": divide(
            jnp.where(jnp.any(outside), nearest, 0), s * jnp.any(outside), jnp.nan
        ),
        "max_studentized_residual": divide(jnp.max(divide(e, safe_sqrt(one_minus_h))), s, jnp.nan),
        "_coef": fit.coef,
        "_transform": transform,
    }


@kernel()
def _scaled_residuals(search: ForwardSearch) -> Array:
    def one(design: Matrix, y: Vector, w: Vector, scale: Scalar, coef: Matrix) -> Matrix:
        (y,), w, _ = clean(w, y)
        residuals = y[None] - jnp.nan_to_num(coef) @ design.T
        return divide(safe_sqrt(w)[None] * residuals, scale, jnp.nan)

    arrays = search._design, search.y, search.weights, search.scale, search._coef
    return _by_row(search, one, "(n,p),(n),(n),(),(s,p)", arrays)


@kernel()
def _leverage(search: ForwardSearch) -> Array:
    def one(design: Matrix, w: Vector, transforms: Array) -> Matrix:
        return lax.map(lambda t: w * jnp.sum((design @ t) ** 2, axis=1), jnp.nan_to_num(transforms))

    arrays = search._design, search.weights, search._transform
    return _by_row(search, one, "(n,p),(n),(s,p,p)", arrays)


def _by_row(search: ForwardSearch, fn: Callable, shapes: str, arrays: tuple) -> Array:
    """Compute an ``(S, n)`` series, also of a batch of searches, and blank what is undefined."""
    values = jnp.vectorize(fn, signature=f"{shapes}->(s,n)")(*arrays)
    visited = ~jnp.isnan(search.coef[..., :1])
    return jnp.where(visited & (search.weights > 0)[..., None, :], values, jnp.nan)
