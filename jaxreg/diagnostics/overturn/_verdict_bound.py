"""A proof that no set of rows below some size changes the verdict of a least-squares t test.

Without a set, z becomes ``z + u da`` and r becomes ``r + u db``, and ACRE bounds the lengths of
da and db. So the variance changes by a term for each dropped row, and by a remainder that those
lengths bound. The terms join the rows' first-order effects on the estimate before the worst rows
are picked, since a row that moves the estimate most also lowers its variance most.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxreg._base import Clusters, Mask, Matrix, Scalar, Vector, epsilon
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._numerics.distributions import t_isf
from jaxreg.diagnostics.overturn._bound import Norms, Scaled, largest_sums
from jaxreg.diagnostics.overturn._goal import Goal

_LEVERAGE_POWERS = {"HC0": 0, "HC1": 0, "HC2": 0.5, "HC3": 1}
_SQUARINGS = 4


class Spread(NamedTuple):
    """How the standard error can change; vectors but ``terms`` are for sets of 1, 2, ... rows.

    Let x be the sum of a set's ``terms``. The new standard error over ``stderr`` lies from
    ``sqrt(1 + x - less) - shift`` to ``inflation * (sqrt(1 + x + more) + shift)``.

    Attributes:
        stderr: the present one, in the units of ``Scaled``.
        df: the fewest degrees of freedom that a set can leave.
    """

    stderr: Scalar
    terms: Vector
    less: Any
    more: Any
    shift: Any
    inflation: Vector
    df: Vector


def has_proof(fit: Any) -> bool:
    """Tell whether a least-squares fit has one of the covariances that are bounded here."""
    if fit.cov_type == "CR1":
        return len(fit.dependence().ways) == 1
    return fit.cov_type in ("classical", *_LEVERAGE_POWERS)


def keeps_verdict(fit: Any, rows: Scaled, norms: Norms, goal: Goal, df: Scalar) -> Mask:
    """Mark the sizes 1, 2, ... at which no set meets a goal; the test now has ``df``."""
    spread = (
        _classical(fit, rows, norms) if fit.cov_type == "classical" else _robust(fit, rows, norms)
    )
    effects, sizes = rows.z * rows.r, largest_sums(jnp.abs(spread.terms))
    half, slack = t_isf(goal.level / 2, df) * spread.stderr, 4 * epsilon(df) ** 0.5

    # To lose significance. The root lies below its tangent at 1.
    widest = t_isf(goal.level / 2, nan_unless(spread.df > 0, spread.df)) * spread.stderr
    widest *= spread.inflation
    need = widest * (1 + spread.more / 2 + spread.shift) + jnp.abs(widest - half) * sizes / 2
    worst = largest_sums(effects + half * spread.terms / 2) + norms.joint
    stays = rows.keeps_sign(worst + need * (1 + slack))

    # To gain it. Factors and quantiles only grow, and sqrt(1 + x) >= 1 + x / 2 - x**2 / 2.
    least = half * (1 - spread.less / 2 - (sizes + spread.less) ** 2 / 2 - spread.shift - slack)

    def cannot_gain(side: int) -> Mask:
        move = largest_sums(-side * effects - half * spread.terms / 2) + norms.joint
        return side * rows.estimate + move + slack * (rows.estimate + jnp.abs(move)) < least

    if goal.change == "significant_sign":
        return cannot_gain(-1)
    return jnp.where(goal.width < 0, stays, cannot_gain(1) & cannot_gain(-1))


def _counts(fit: Any, rows: Scaled) -> tuple[Scalar, Scalar, Vector]:
    """Return n, n - p, and the sizes 1, 2, ..."""
    dtype = rows.r.dtype
    sizes = jnp.arange(1, len(rows.r) + 1, dtype=dtype)
    return jnp.sum(fit.weights > 0, dtype=dtype), fit.df_resid.astype(dtype), sizes


def _classical(fit: Any, rows: Scaled, norms: Norms) -> Spread:
    """Bound ``(1 - sum(r^2) - b' inv(I - M) b) (1 + sum(z^2) + a' inv(I - M) a) / df``."""
    _, df, k = _counts(fit, rows)
    explained = norms.b**2 * norms.growth
    return Spread(
        stderr=df**-0.5,
        terms=rows.z**2 - rows.r**2,
        less=explained + (largest_sums(rows.r**2) + explained) * largest_sums(rows.z**2),
        more=norms.a**2 * norms.growth,
        shift=0,
        inflation=jnp.sqrt(df / (df - k)),
        df=df - k,
    )


def _robust(fit: Any, rows: Scaled, norms: Norms) -> Spread:
    """Bound the length of the rows' or clusters' scores ``z r`` by the triangle inequality."""
    (u, z, r, _), (n, df, k) = rows, _counts(fit, rows)
    h, da, db = jnp.sum(u * u, axis=1), norms.a * norms.growth, norms.b * norms.growth
    if fit.cov_type == "CR1":
        clusters: Clusters = fit.dependence().clusters
        scores, sizes = clusters.totals(z * r), clusters.sizes(fit.weights)
        squares, count = scores @ scores, jnp.sum(sizes > 0, dtype=r.dtype)

        def lost(lengths: Vector) -> Vector:
            """Bound the sum of the squares of what each cluster loses of these lengths."""
            by_own = largest_sums(lengths * clusters.totals(lengths)[clusters.codes])
            return jnp.minimum(largest_sums(lengths) ** 2, by_own)

        terms, more = -2 * scores[clusters.codes] * z * r, lost(jnp.abs(z * r))
        by_z, by_r = (
            _norm(clusters.totals(one[:, None] * u)) + jnp.sqrt(lost(jnp.abs(one) * jnp.sqrt(h)))
            for one in (z, r)
        )
        by_both = jnp.sqrt(jnp.minimum(jnp.max(clusters.totals(h)), 1))
        smallest = jnp.cumsum(jnp.sort(jnp.where(sizes > 0, sizes.astype(r.dtype), jnp.inf)))
        left = count - jnp.searchsorted(smallest, k, side="right").astype(r.dtype)
        now = count / (count - 1) * (n - 1) / df
        then, df = left / (left - 1) * (n - k - 1) / nan_unless(df > k, df - k), left - 1
    else:
        power, top = _LEVERAGE_POWERS[fit.cov_type], jnp.max(h)
        weight = (1 - h) ** -power
        squares, terms, more = jnp.sum((weight * z * r) ** 2), -((weight * z * r) ** 2), 0 * k
        by_z, by_r = (_norm((weight * one)[:, None] * u) for one in (z, r))
        by_both = jnp.max(weight * jnp.sqrt(h))
        now, then = jnp.ones_like(n), jnp.ones_like(k)
        if fit.cov_type == "HC1":
            now, then = n / df, (n - k) / (df - k)
        if power:
            # Leverages rise, by no more than the inverse Gram matrix does.
            spare = 1 - top * norms.growth
            then = ((1 - top) / nan_unless(spare > 0, spare)) ** (2 * power)
        df = df - k
    return Spread(
        stderr=safe_sqrt(now * squares),
        terms=divide(terms, squares, jnp.nan),
        less=0,
        more=more / squares,
        shift=(by_z * db + by_r * da + by_both * da * db) / jnp.sqrt(squares),
        inflation=jnp.sqrt(then / now),
        df=df,
    )


def _norm(matrix: Matrix) -> Scalar:
    """Bound the largest singular value, by the Frobenius norm of a power of the Gram matrix."""
    gram = matrix.T @ matrix
    largest = size = jnp.linalg.norm(gram)
    for step in range(1, _SQUARINGS + 1):
        gram = divide(gram, size) @ divide(gram, size)
        size = jnp.linalg.norm(gram)
        largest *= size ** (0.5**step)
    return jnp.sqrt(largest)
