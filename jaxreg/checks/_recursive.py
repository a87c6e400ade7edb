"""Recursive residuals, and the outlier test that is built on them."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from jaxreg._base import (
    Array,
    Data,
    FitWarning,
    Matrix,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    is_eager,
    per_row,
)
from jaxreg._base.status import warn
from jaxreg._inputs import (
    FIVE_PERCENT,
    as_alpha,
    as_choice,
    clean,
    method,
    with_intercept,
)
from jaxreg._numerics import coarse, divide, loops, nan_unless, safe_sqrt
from jaxreg._numerics.distributions import t_isf, t_sf
from jaxreg._runtime import kernel
from jaxreg.checks._check import Check, conclude
from jaxreg.checks._rows import as_ordering, sequence
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import as_least_squares, leverages

_NOISE, _CLEAR = 4, 128
"""In units of its rounding error, a pivot is 0 up to the first, and reliable from the second."""


class KianifardSwallowCheck(Check):
    """The result of ``kianifard_swallow``; ``statistic`` is the largest of ``abs(tvalues)``.

    Attributes:
        tvalues: ``(n,)`` studentised recursive residuals; NaN in the rows that start the fit.
        outliers: ``(n,)`` marks those beyond ``cutoff``.

    >>> jaxreg.checks.kianifard_swallow(jaxreg.ols(*jaxreg.datasets.rent())).tvalues.shape
    (56,)
    """

    tvalues: Float[Array, " n"] = per_row()
    outliers: Bool[Array, " n"] = per_row()
    cutoff: Scalar


@method
def recursive_residuals(fit: OLSFit, order_by: Data | None = None) -> Vector:
    """Return each row's error of prediction from the rows before it, over ``sqrt(1 + x' C x)``.

    C is ``inv(X'WX)`` of those rows. Under the model the results are independent, with the errors'
    variance (Brown, Durbin and Evans, 1975). They are ``(n,)``, in the rows' own places, and NaN in
    the p rows that add to the rank. If the first rows are too nearly dependent for the precision,
    theirs are NaN too, and an eager call warns. ``order_by`` is as in ``goldfeld_quandt``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> bool(np.isclose(np.nansum(jaxreg.checks.recursive_residuals(fit) ** 2), fit.rss))
    True
    """
    as_least_squares("recursive_residuals", fit)
    residuals, unclear = _recursive(fit, as_ordering(fit, fit.weights, order_by))
    if is_eager() and int(unclear):
        warn(
            f"recursive_residuals: the first {unclear} rows are too nearly dependent for this "
            "precision, so their residuals are NaN; measure trends from the first row, or use "
            "float64.",
            FitWarning,
        )
    return residuals


@method
def kianifard_swallow(
    fit: OLSFit,
    *,
    alpha: Data | None = None,
    level: Data = FIVE_PERCENT,
    by: str = "rstudent",
    adjust: bool = True,
) -> KianifardSwallowCheck:
    """Test for outliers by recursive residuals r, with the most suspect rows last.

    No row is then judged by a fit that holds a worse one. Each ``r / sqrt((RSS - r**2) / df)`` is
    set against Student's t on df = n - p - 1. See Kianifard and Swallow (1989).

    Args:
        fit: the result of ``ols``.
        alpha: the chance of finding an outlier in clean data.
        level: another name for ``alpha``.
        by: order the rows by the size of ``"rstudent"``, or by ``"cook"``.
        adjust: divide ``alpha`` by the n - p tests; otherwise it holds for each, as in the source.

    >>> fit = jaxreg.ols(*jaxreg.datasets.rent())
    >>> print(np.flatnonzero(jaxreg.checks.kianifard_swallow(fit).outliers))
    [34]
    """
    dtype = as_least_squares("kianifard_swallow", fit).weights.dtype
    alpha = as_alpha(alpha, level, dtype)
    return _test(fit, alpha, as_choice("by", by, ("rstudent", "cook")), bool(adjust))


@kernel()
def _recursive(fit: OLSFit, key: Vector | None) -> tuple[Vector, Scalar]:
    """Return the residuals, and the number of first rows that rounding leaves without one."""
    (e, X, *_), w, status = clean(
        fit.weights, fit.residuals, fit.X, *([] if key is None else [key])
    )
    order, p, kept = sequence(w > 0, key), len(fit.coef), ~fit.design_basis().aliased
    X, root = X[order], safe_sqrt(w)[order, None]
    # The fit's basis suits all rows, and has lost the digits that tell the first few apart.
    stored = lax.stop_gradient(root * with_intercept(X, fit.intercept))
    unit = divide(kept.astype(w.dtype), jnp.max(jnp.abs(stored), axis=0))[None]
    design = root * with_intercept(X - X[:1] * fit.intercept, fit.intercept) * unit
    rows = jnp.column_stack([design, root * e[order, None]])

    def absorb(state: tuple[Matrix, Vector], new: tuple[Vector, Vector]) -> tuple[tuple, tuple]:
        """Rotate a row into the triangle; what is left of its response is the residual."""
        (triangle, squares), (row, stored_row) = state, new
        squares = squares + stored_row**2

        def rotate(
            left: tuple[Vector, Vector], entry: tuple[Scalar, Vector]
        ) -> tuple[tuple, tuple]:
            (row, squares), (j, old) = left, entry
            noise = epsilon(row) * jnp.sqrt(squares[j])
            turns = (old[j] > 0) | (jnp.abs(row[j]) > _NOISE * noise)
            norm = jnp.sqrt(jnp.where(turns, old[j] ** 2 + row[j] ** 2, 1))
            c, s = jnp.where(turns, old[j] / norm, 1), jnp.where(turns, row[j] / norm, 0)
            turned = c * old + s * row
            # A later column inherits the error of this one, times its slope on it.
            squares += lax.stop_gradient(squares[j] * (turned[:p] / norm) ** 2)
            doubt = turns & (norm < _CLEAR * noise)
            return (c * row - s * old, squares), (turned, turns & (old[j] == 0), doubt)

        (left, _), (triangle, opened, doubt) = loops.scan(
            rotate, (row, squares), (jnp.arange(p), triangle)
        )
        return (triangle, squares), (left[-1], jnp.sum(opened), jnp.any(doubt))

    start = jnp.zeros((p, p + 1), w.dtype), jnp.zeros(p, w.dtype)
    values, opened, doubt = loops.scan(absorb, start, (rows, stored * unit))[1]
    # A pivot that grows out of the noise was not truly 0 before. The next row still leans on it.
    place, n = jnp.arange(len(w)), jnp.sum(w > 0)
    unclear = jnp.minimum(jnp.max(jnp.where(doubt, place + 2, 0)), n)
    unclear = jnp.where(jnp.sum(opened) < jnp.sum(kept), n, unclear)
    unclear = jnp.where(jnp.any((place < unclear) & (opened == 0)), unclear, 0)
    values = nan_unless((opened == 0) & (place >= unclear), values)
    found = jnp.zeros_like(w).at[order].set(values, unique_indices=True)
    return nan_unless((w > 0) & ~has(status | fit.status, Status.INVALID_INPUT), found), unclear


@kernel("by", "adjust")
def _test(fit: OLSFit, alpha: Scalar, by: str, adjust: bool) -> KianifardSwallowCheck:
    (e,), w, _ = clean(fit.weights, fit.residuals)
    h, df = leverages(fit.design_basis(), w)[0], (fit.df_resid - 1).astype(w.dtype)
    size = safe_sqrt(divide(w * e * e, 1 - h) * (divide(h, 1 - h) if by == "cook" else 1))
    # With the mean added, residuals of 0 tie as well.
    r, unclear = _recursive(fit, coarse(size + jnp.sum(size) / (df + 1)))
    tested = ~jnp.isnan(r)
    r = jnp.where(tested, r, 0)
    t = r / safe_sqrt((fit.rss - r * r) / df)
    largest, tests = jnp.max(jnp.abs(t)), df + 1 if adjust else 1
    cutoff = t_isf(alpha / (2 * tests), df)
    status = fit.status | flag(jnp.isnan(alpha), Status.INVALID_INPUT)
    check = KianifardSwallowCheck(
        statistic=largest,
        pvalue=jnp.minimum(2 * tests * t_sf(largest, df), 1),
        df=df,
        status=status | flag(unclear > 0, Status.ILL_CONDITIONED),
        name="Kianifard-Swallow test",
        alternative="some rows are outliers",
        _needs="at least two residual degrees of freedom",
        tvalues=nan_unless(tested, t),
        outliers=tested & (jnp.abs(t) > cutoff),
        cutoff=cutoff,
    )
    return conclude(check, df > 0)
