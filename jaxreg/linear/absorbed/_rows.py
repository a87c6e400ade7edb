"""The deletion of single rows from a fit with absorbed effects."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._base import Mask, Scalar, Status, Vector, epsilon, flag
from jaxreg._numerics import divide
from jaxreg._numerics.branching import only_if
from jaxreg.linear._heavy import Deletions, least_remainder, listed, most_heavy
from jaxreg.linear.absorbed._expanded import expanded, is_expandable
from jaxreg.linear.absorbed._slopes import Slopes, fit_slopes

_SPARE_REFITS = 8
"""Beside those for rows that hold a slope, for rows whose weight dwarfs their level's."""


def row_leverages(fit: Slopes) -> Vector:
    """Return the diagonal of the whole model's hat matrix."""
    return jnp.where(_alone(fit), 1, jnp.minimum(fit.w * fit.variances(), 1))


def _alone(fit: Slopes) -> Mask:
    """Mark the rows that the effects fit exactly: singletons, and the only links between levels."""
    w, absorber = fit.w, fit.absorber
    alone = 1 - w * absorber.variances() < epsilon(w) ** (2 / 3)
    single = dominant = jnp.zeros_like(alone)
    for factor, mass in zip(absorber.factors, absorber.masses, strict=True):
        single |= (factor.sizes(w) == 1)[factor.codes]
        dominant |= w > (1 - least_remainder(w)) * mass[factor.codes]
    return (w > 0) & (single | (alone & ~dominant))


def row_deletions(fit: Slopes, rss: Scalar | None, careful: bool) -> Deletions:
    """Delete each row; an ``rss`` of 0 marks an exact fit.

    Where the formulas would divide by rounding, as beside a gross value, the row is refitted.
    """
    w, e, df, n = fit.w, fit.e, fit.df, len(fit.w)
    alone, least, one_minus_h = _alone(fit), least_remainder(w), 1 - row_leverages(fit)
    doubtful = one_minus_h < least
    errors, kept = divide(e, jnp.where(doubtful, 0, one_minus_h)), None
    if rss is not None:
        kept = jnp.where(df > 1, 1 - divide(w * e * errors, rss), 0)
        doubtful |= (df > 1) & (one_minus_h * kept < least)
    doubtful &= ~alone
    most = min(most_heavy(fit.basis, n) + _SPARE_REFITS, n)

    def without(row: Scalar) -> Vector:
        others = jnp.where(jnp.arange(n, dtype=jnp.int32) == row, 0, w)
        rest = fit_slopes(fit.factors, fit.X, fit.y, others, leverages=True)[0]
        found = jnp.stack([1 / (1 + w[row] * rest.variances()[row]), rest.e[row]])
        left = jnp.where(rest.is_exact(), 0, rest.rss)
        return jnp.append(jnp.where(rest.rank < fit.rank, 0, found), left)

    @jax.checkpoint
    def refit(row: Scalar) -> Vector:
        return only_if(row < n, lambda: without(jnp.minimum(row, n - 1)), jnp.zeros(3, w.dtype))

    def by_refits() -> Deletions:
        heavy = listed(doubtful, most)
        remainder, error, left = lax.map(refit, heavy).T

        def mended(quick: Vector, values: Vector) -> Vector:
            return quick.at[heavy].set(values, mode="drop")

        return Deletions(
            mended(one_minus_h, remainder),
            mended(errors, error),
            None if kept is None else mended(kept, (df > 1) * divide(left, rss)),  # type: ignore[arg-type]
            heavy,
            flag(jnp.sum(doubtful) > most, Status.ILL_CONDITIONED),
        )

    status = flag(jnp.any(doubtful), Status.ILL_CONDITIONED)
    quick = Deletions(one_minus_h, errors, kept, jnp.full(most, n, jnp.int32), status)
    return only_if(status != 0, by_refits, quick) if careful else quick


def row_responses(fit: Slopes, without: Deletions) -> Vector:
    """Return the sum of the squared changes in each fitted value, over the deletion of each row.

    That takes dummies for all factors but the largest, and is NaN if they are too many.
    """
    if not is_expandable(fit.factors, len(fit.coef)):
        return jnp.full_like(fit.w, jnp.nan)
    largest, heavy = fit.factors.largest, without.heavy
    u, levels = expanded(fit, (largest,)).basis.u, fit.absorber.factors[largest]
    # Row j moves row i by its load times u_i'u_j, plus this if they share a level.
    common, loads = divide(1, fit.absorber.masses[largest])[levels.codes], fit.w * without.errors
    # The squares of the heavy rows would swamp the sums of the others'.
    light = loads.at[heavy].set(0, mode="drop") ** 2
    weighted = light[:, None] * u
    crossed = u @ (u.T @ weighted) + 2 * common[:, None] * levels.totals(weighted)[levels.codes]
    total = jnp.sum(u * crossed, axis=1) + common**2 * levels.totals(light)[levels.codes]

    def far() -> Vector:
        moves = u @ u[heavy].T + common[:, None] * (
            levels.codes[:, None] == levels.codes[heavy][None]
        )
        return moves**2 @ loads.at[heavy].get(mode="fill", fill_value=0) ** 2

    return total + only_if(heavy[0] < len(u), far, jnp.zeros_like(total))
