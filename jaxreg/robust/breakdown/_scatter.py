"""What MCD and MVE share: exact fits, corrections, reweighting, and the result."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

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
)
from jaxreg._inputs import as_count, as_key, as_rows, as_setting, clean, column_names
from jaxreg._numerics import divide, loops, nan_unless, order_statistic, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import orthonormalize
from jaxreg.robust.breakdown import _corrections, _search
from jaxreg.robust.breakdown._cuts import smallest
from jaxreg.robust.breakdown._fit import as_subset_size, subset_size
from jaxreg.robust.breakdown._scaled import damping

_COVERAGE = 0.975
"""The share of normal rows that lie within the cut-off."""


class Search(NamedTuple):
    """An estimator's name, and its search for the rows whose moments give the raw shape.

    ``run(key, u, present, h, max_iter, starts)`` returns their mask, the steps taken and
    convergence. ``u`` is a basis of the columns that starts with a constant.
    """

    name: Literal["mcd", "mve"]
    run: Callable[..., tuple[Mask, Scalar, Scalar]]


class CovarianceFit(Result):
    """The result of ``mcd`` and ``mve``.

    In an exact fit, ``h`` or more rows lie on a hyperplane. Location and covariance are then
    those of all rows on it; the others are outliers, at infinite distance.

    Attributes:
        location, covariance: ``(k,)`` and ``(k, k)`` reweighted estimates.
        distances: ``(n,)`` Mahalanobis distances under them, not squared.
        cutoff: the distance that about 2.5 % of clean normal rows pass. In large samples, or
            without ``correction``, it is the root of the 0.975 quantile of chi-square.
        outliers: ``(n,)`` rows beyond the cut-off.
        raw_location, raw_covariance: the estimates before reweighting.
        objective: the log determinant of the support's covariance (MCD), or of the matrix of
            the ellipsoid that covers it (MVE).
        h: the number of rows in the support.
        support: ``(n,)`` the best subset.
        kept: ``(n,)`` rows within that quantile of the raw estimates; the others rest on them.
        hyperplane: ``(k,)`` unit vector with ``(x - location) @ hyperplane = 0`` on the kept
            rows; NaN unless the covariance is singular.
        iterations: concentration steps of the last stage.
        weights: ``(n,)`` as passed.
        status: ``Status`` flags, 0 when all is well.
    """

    shown_fields = ("location", "covariance")

    location: Float[Array, " k"]
    covariance: Float[Array, "k k"]
    distances: Float[Array, " n"] = per_row()
    cutoff: Scalar
    outliers: Bool[Array, " n"] = per_row()
    raw_location: Float[Array, " k"]
    raw_covariance: Float[Array, "k k"]
    objective: Scalar
    h: Scalar
    support: Bool[Array, " n"] = per_row()
    kept: Bool[Array, " n"] = per_row()
    hyperplane: Float[Array, " k"]
    iterations: Scalar
    weights: Float[Array, " n"] = per_row()
    status: Scalar
    _columns: Bool[Array, " k"]

    def explain(self, flag: Status) -> str | None:
        n, k = int(jnp.sum(self.weights > 0)), len(self.location)
        if flag in (Status.EXACT_FIT, Status.SINGULAR_COVARIANCE):
            names = column_names(self.labels.columns, k)
            normal = np.asarray(self.hyperplane)
            used = np.flatnonzero(np.abs(normal) > epsilon(normal) ** 0.5).tolist()
            left = " + ".join(f"{normal[j]:.4g} {names[j]}" for j in used).replace("+ -", "- ")
            return (
                f"{int(jnp.sum(self.kept))} of {n} rows lie on the hyperplane {left} = "
                f"{normal @ np.asarray(self.location):.4g}, so the covariance is singular; "
                "leave out dummy and dependent columns, or raise h"
            )
        return {
            Status.INVALID_INPUT: f"h must be a whole number from (n + k + 1) // 2 to n = {n}",
            Status.DEGENERATE: (
                f"n/k = {n}/{k} is too small for the corrections, so far more than 2.5 % of "
                "clean rows may be flagged; add rows or drop columns"
            ),
        }.get(flag)


class _Moments(NamedTuple):
    """The mean and covariance of some rows, and how all rows lie to them."""

    rows: Mask
    mean: Vector
    covariance: Matrix
    squares: Vector
    log_det: Scalar
    singular: Scalar
    on_flat: Mask
    normal: Vector
    status: Scalar


def scatter(
    search: Search,
    X: Data,
    key: Array,
    weights: Data | None,
    h: Data | None,
    starts: int,
    max_iter: Data,
    correction: bool,
) -> CovarianceFit:
    """Check the arguments of ``mcd`` or ``mve``, and fit."""
    (X,), w = as_rows(weights, binary=True, X=(X, 2))
    if X.shape[1] == 0:
        raise ValueError("X has no columns; pass at least one.")
    return fit_scatter(
        X,
        w,
        as_key(key),
        h=as_subset_size(h, X.dtype),
        max_iter=as_setting("max_iter", max_iter, X.dtype, at_least=1),
        columns=None,
        search=search,
        starts=as_count("starts", starts),
        correction=bool(correction),
        skip_aliased=False,
    )


@kernel("search", "starts", "correction", "skip_aliased", rows="raw_X weights")
def fit_scatter(
    raw_X: Matrix,
    weights: Vector,
    key: Array,
    h: Scalar | None,
    max_iter: Scalar,
    columns: Mask | None,
    *,
    search: Search,
    starts: int,
    correction: bool,
    skip_aliased: bool,
) -> CovarianceFit:
    """Fit the ``columns`` in a mask, less the dependent ones if ``skip_aliased`` is set."""
    (X,), w, status = clean(lax.stop_gradient(weights), raw_X, settings=max_iter)
    columns = jnp.ones(X.shape[1], bool) if columns is None else columns
    X, present = jnp.where(columns[None], X, 0), w > 0
    share, center, _ = damping(lax.stop_gradient(X), w, centered=True)
    basis = orthonormalize(lax.stop_gradient(X), share, intercept=True)
    if skip_aliased:
        columns &= ~basis.aliased[1:]
    count, k = jnp.sum(present, dtype=jnp.int32), jnp.sum(columns, dtype=jnp.int32)
    h, suits = subset_size(h, count, k, (count + k + 1) // 2)
    rows, steps, converged = _search.run_search(
        search.run, key, basis.u, present, h, max_iter, starts=starts
    )
    rows = _tied_rows((X == center[None]) & columns[None] & present[:, None], h, rows)

    n, size, dimension = (a.astype(X.dtype) for a in (count, h, jnp.maximum(k, 1)))
    covered = divide(size if search.name == "mcd" else size - 0.5, n)
    (raw_quantile, quantile), (raw_consistency, consistency) = _corrections.normal_ellipsoid(
        jnp.stack([covered, jnp.full_like(covered, _COVERAGE)]), dimension, X.shape[1]
    )
    unbias_raw, unbias, widen = (
        _corrections.factors(search.name, n, dimension, size) if correction else (1, 1, 1)
    )

    def reweight(rows: Mask, _: None) -> tuple[Mask, tuple[_Moments, Scalar, Scalar]]:
        found = _moments(X, rows, columns)
        if search.name == "mcd":
            stretch, factor = jnp.ones_like(n), raw_consistency
        else:
            stretch = order_statistic(found.squares, h, present)
            factor = stretch / raw_quantile
        factor = jnp.where(found.singular, 1, factor * unbias_raw)
        near = found.singular | (found.squares <= quantile * factor)
        return present & found.on_flat & near, (found, stretch, factor)

    # Two rounds of one loop compile once: the raw estimates, then the reweighted ones.
    both, stretches, factors = loops.scan(reweight, rows, length=2)[1]
    stretch, factor = stretches[0], factors[0]
    raw, final = (_Moments(*(field[i] for field in both)) for i in (0, 1))
    exact, singular = raw.singular, raw.singular | final.singular
    inflation = jnp.where(singular, 1, consistency * unbias)
    squares, limit = final.squares / inflation, quantile * widen
    if search.name == "mcd":
        support = rows & (jnp.cumsum(rows, dtype=jnp.int32) <= h)
    else:
        support = smallest(jnp.where(raw.on_flat, raw.squares, jnp.inf), present, h)
    status |= suits | flag(count <= k + 1, Status.TOO_FEW_ROWS)
    outcome = (
        flag(exact, Status.EXACT_FIT)
        | flag(singular & ~exact, Status.SINGULAR_COVARIANCE)
        | final.status
    )
    outcome |= flag(~converged & ~exact, Status.NOT_CONVERGED)
    outcome |= flag(correction & ~_corrections.covers(n, dimension), Status.DEGENERATE)
    volume = raw.log_det + dimension * jnp.log(jnp.where(stretch > 0, stretch, 1))
    known = jnp.all(jnp.isfinite(raw_X) | ~columns[None], axis=1)
    fit = CovarianceFit(
        location=final.mean,
        covariance=inflation * final.covariance,
        distances=nan_unless(known, jnp.where(final.on_flat, safe_sqrt(squares), jnp.inf)),
        cutoff=jnp.sqrt(limit),
        outliers=present & jnp.where(singular, ~final.on_flat, squares > limit),
        raw_location=raw.mean,
        raw_covariance=factor * raw.covariance,
        objective=jnp.where(exact, -jnp.inf, volume),
        h=h,
        support=support,
        kept=final.rows,
        hyperplane=nan_unless(singular, final.normal),
        iterations=steps,
        weights=weights,
        status=status,
        _columns=columns,
    )
    return nan_if_failed(fit, outcome=outcome)


def _tied_rows(at_median: Array, h: Scalar, otherwise: Mask) -> Mask:
    """Return the rows that share a value, if there are ``h``: a random search can miss them.

    Rows that agree in all such columns at once come first.
    """
    heavy = jnp.sum(at_median, axis=0, dtype=jnp.int32) >= h
    together = jnp.all(at_median | ~heavy[None], axis=1)
    enough = jnp.sum(together, dtype=jnp.int32) >= h
    tied = jnp.where(enough, together, at_median[:, jnp.argmax(heavy)])
    return jnp.where(jnp.any(heavy), tied, otherwise)


def _moments(X: Matrix, rows: Mask, columns: Mask) -> _Moments:
    """Describe ``rows`` through a QR factorisation, which tells thin from flat."""
    w = rows.astype(X.dtype)
    count = jnp.maximum(jnp.sum(w), 2)
    basis = orthonormalize(X, w, intercept=True)
    shifted = X - basis.center[None]
    mean = w @ shifted / count
    deviations = jnp.where(rows[:, None], shifted - mean[None], 0)
    flat = basis.aliased[1:] & columns
    pivots = jnp.where(basis.aliased, 1, jnp.abs(jnp.diagonal(basis.t)))[1:]

    # A column that is aliased among these rows is a function of the earlier ones there.
    u, t, shifted = lax.stop_gradient((basis.u, basis.t, shifted))
    inside, eps = w[:, None] * shifted, epsilon(X)
    coordinates = u.T @ inside
    slack = eps ** (2 / 3) * jnp.linalg.norm(inside, axis=0) + 4 * eps * jnp.abs(basis.center)
    slack = slack[None] + 16 * eps * (jnp.abs(u) @ jnp.abs(coordinates))
    off = flat[None] & (jnp.abs(shifted - u @ coordinates) > slack)
    first = jnp.argmax(flat)
    normal = (-t[1:] @ coordinates[:, first]).at[first].set(1)
    return _Moments(
        rows=rows,
        mean=basis.center + mean,
        covariance=deviations.T @ deviations / (count - 1),
        squares=(count - 1) * jnp.sum(basis.u[:, 1:] ** 2, axis=1),
        log_det=-jnp.sum(jnp.where(columns, 2 * jnp.log(pivots) + jnp.log(count - 1), 0)),
        singular=jnp.any(flat),
        on_flat=rows | ~jnp.any(off, axis=1),
        normal=normal / jnp.linalg.norm(normal),
        status=basis.status & Status.ILL_CONDITIONED.value,
    )
