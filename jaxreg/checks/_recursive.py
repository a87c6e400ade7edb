"""Recursive residuals, and the outlier test that is built on them."""

import jax.numpy as jnp

from jaxreg._core import (
    Data,
    Mask,
    Matrix,
    Scalar,
    Status,
    Vector,
    as_choice,
    as_setting,
    clean,
    divide,
    epsilon,
    flag,
    has,
    kernel,
    loops,
    method,
    nan_unless,
    per_row,
    safe_sqrt,
)
from jaxreg._core.distributions import t_isf, t_sf
from jaxreg.checks._auxiliary import weighted_basis
from jaxreg.checks._check import Check, conclude
from jaxreg.checks._rows import as_ordering, sequence
from jaxreg.linear import OLSFit
from jaxreg.linear.internal import as_least_squares, leverages


class KianifardSwallowCheck(Check):
    """The result of ``kianifard_swallow``; ``statistic`` is the largest of ``abs(tvalues)``.

    Attributes:
        tvalues: ``(n,)`` studentised recursive residuals; NaN in the rows that start the fit.
        outliers: ``(n,)`` marks those beyond ``cutoff``.

    >>> jaxreg.checks.kianifard_swallow(jaxreg.ols(*jaxreg.datasets.rent())).tvalues.shape
    (56,)
    """

    tvalues: Vector = per_row()
    outliers: Mask = per_row()
    cutoff: Scalar


@method
def recursive_residuals(fit: OLSFit, order_by: Data | None = None) -> Vector:
    """Return each row's error of prediction from the rows before it, over ``sqrt(1 + x' C x)``.

    C is ``inv(X'WX)`` of those rows. Under the model the results are independent, with the errors'
    variance (Brown, Durbin and Evans, 1975). They are ``(n,)``, in the rows' own places, and NaN in
    the p rows that add to the rank. ``order_by`` is as in ``goldfeld_quandt``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> bool(np.isclose(np.nansum(jaxreg.checks.recursive_residuals(fit) ** 2), fit.rss))
    True
    """
    as_least_squares("recursive_residuals", fit)
    return _recursive(fit, as_ordering(fit, fit.weights, order_by))


@method
def kianifard_swallow(
    fit: OLSFit, *, level: Data = 0.05, by: str = "rstudent", adjust: bool = True
) -> KianifardSwallowCheck:
    """Test for outliers by recursive residuals r, with the most suspect rows last.

    No row is then judged by a fit that holds a worse one. Each ``r / sqrt((RSS - r**2) / df)`` is
    set against Student's t on df = n - p - 1. See Kianifard and Swallow (1989).

    Args:
        fit: the result of ``ols``.
        level: the chance of finding an outlier in clean data.
        by: order the rows by the size of ``"rstudent"``, or by ``"cook"``.
        adjust: divide ``level`` by the n - p tests; otherwise it holds for each, as in the source.

    >>> fit = jaxreg.ols(*jaxreg.datasets.rent())
    >>> print(np.flatnonzero(jaxreg.checks.kianifard_swallow(fit).outliers))
    [34]
    """
    dtype = as_least_squares("kianifard_swallow", fit).weights.dtype
    level = as_setting("level", level, dtype, above=0, below=1)
    return _test(fit, level, as_choice("by", by, ("rstudent", "cook")), bool(adjust))


@kernel()
def _recursive(fit: OLSFit, key: Vector | None) -> Vector:
    (e, *_), w, status = clean(fit.weights, fit.residuals, *([] if key is None else [key]))
    order, p = sequence(w > 0, key), len(fit.coef)
    rows = jnp.column_stack([weighted_basis(fit), safe_sqrt(w) * e])[order]

    def absorb(triangle: Matrix, row: Vector) -> tuple[Matrix, tuple[Scalar, Scalar]]:
        """Rotate a row into the triangle; what is left of its response is the residual."""
        least = epsilon(row) ** 0.6 * jnp.max(jnp.abs(row[:p]))

        def rotate(row: Vector, entry: tuple[Scalar, Vector]) -> tuple[Vector, tuple]:
            j, old = entry
            turns = (old[j] > 0) | (jnp.abs(row[j]) > least)
            norm = jnp.sqrt(jnp.where(turns, old[j] ** 2 + row[j] ** 2, 1))
            c, s = jnp.where(turns, old[j] / norm, 1), jnp.where(turns, row[j] / norm, 0)
            return c * row - s * old, (c * old + s * row, turns & (old[j] == 0))

        left, (triangle, opened) = loops.scan(rotate, row, (jnp.arange(p), triangle))
        return triangle, (left[-1], ~jnp.any(opened))

    values, defined = loops.scan(absorb, jnp.zeros((p, p + 1), w.dtype), rows)[1]
    found = jnp.zeros_like(w).at[order].set(nan_unless(defined, values), unique_indices=True)
    return nan_unless((w > 0) & ~has(status | fit.status, Status.INVALID_INPUT), found)


@kernel("by", "adjust")
def _test(fit: OLSFit, level: Scalar, by: str, adjust: bool) -> KianifardSwallowCheck:
    (e,), w, _ = clean(fit.weights, fit.residuals)
    h, df = leverages(fit._basis, w)[0], (fit.df_resid - 1).astype(w.dtype)
    r = _recursive(fit, divide(w * e * e, 1 - h) * (divide(h, 1 - h) if by == "cook" else 1))
    tested = ~jnp.isnan(r)
    r = jnp.where(tested, r, 0)
    t = r / safe_sqrt((fit.rss - r * r) / df)
    largest, tests = jnp.max(jnp.abs(t)), df + 1 if adjust else 1
    cutoff = t_isf(level / (2 * tests), df)
    check = KianifardSwallowCheck(
        statistic=largest,
        pvalue=jnp.minimum(2 * tests * t_sf(largest, df), 1),
        df=df,
        status=fit.status | flag(jnp.isnan(level), Status.INVALID_INPUT),
        name="Kianifard-Swallow test",
        alternative="some rows are outliers",
        _needs="at least two residual degrees of freedom",
        tvalues=nan_unless(tested, t),
        outliers=tested & (jnp.abs(t) > cutoff),
        cutoff=cutoff,
    )
    return conclude(check, df > 0)
