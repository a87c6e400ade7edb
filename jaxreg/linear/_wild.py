"""The wild cluster bootstrap."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import (
    Array,
    Clusters,
    Data,
    Mask,
    Result,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    nan_if_failed,
)
from jaxreg._inputs import as_choice, as_clusters, as_count, as_key, as_setting, clean, method
from jaxreg._model.terms import as_coefficient
from jaxreg._numerics import divide, draw_by_row, loops, nan_unless, safe_sqrt
from jaxreg._numerics.blocks import over_blocks
from jaxreg._runtime import kernel
from jaxreg._runtime.memory import require_memory
from jaxreg.linear._least_squares import LeastSquaresFit
from jaxreg.linear._ols import as_least_squares
from jaxreg.linear.absorbed._clusters import leaks, require_signs
from jaxreg.linear.absorbed._effects import clustered_df
from jaxreg.linear.absorbed._expanded import Places, nested_in
from jaxreg.linear.absorbed._fit import AbsorbedFit
from jaxreg.solvers import implicit

Signs = Literal["rademacher", "webb"]

_WEBB = np.sqrt([0.5, 1, 1.5])[:, None] * [-1, 1]
_GRID = np.append(0, np.geomspace(0.25, 1e4, 47))
"""The t values at which the test is tried first; past the last, an interval has no end."""
_BLOCK_ENTRIES = 2**20
_NUMBERS = 20
"""How many the test holds at once for each replicate."""


class WildBootstrap(Result):
    """The result of ``wild_cluster_bootstrap``.

    Attributes:
        estimate, stderr: the coefficient and its CR1 standard error.
        statistic: ``(estimate - null) / stderr``.
        pvalue: the share of bootstrap t values that are at least as large in size.
        low, high: the ends of the null values that the test accepts; infinite if there are none.
        replicates: the number of sign patterns used.
        enumerated: whether those were all that there are.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> test = jaxreg.wild_cluster_bootstrap(fit, 1, jax.random.key(0), clusters=np.arange(21) % 7)
    >>> print(test.replicates, test.enumerated)
    128 True
    """

    shown_fields = ("estimate", "pvalue", "low", "high")

    estimate: Scalar
    stderr: Scalar
    statistic: Scalar
    pvalue: Scalar
    low: Scalar
    high: Scalar
    replicates: Scalar
    enumerated: Scalar
    status: Scalar

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE:
            return "the clusters give this coefficient no standard error; each arm needs two"
        return None


@method
def wild_cluster_bootstrap(
    fit: LeastSquaresFit,
    column: Data | str,
    key: Array,
    *,
    clusters: Data | None = None,
    null: Data = 0.0,
    replicates: int = 9999,
    level: Data = 0.95,
    signs: Signs = "rademacher",
) -> WildBootstrap:
    """Test one coefficient by refits under the null, with a random sign for each cluster.

    Each replicate's CR1 t value is a known function of the null value, so the interval, which
    inverts the test, needs no further draws. See Cameron, Gelbach and Miller (2008) and Roodman,
    MacKinnon, Nielsen and Webb (2019).

    Args:
        fit: the result of ``ols``.
        column: an index into ``coef``, or a coefficient's name.
        key: a random key.
        clusters: ``(n,)`` labels, or a column's name; by default the fit's own.
        null: the value to test.
        replicates: sign patterns, the observed one included; all of them if there are no more.
        level: the coverage of the interval.
        signs: ``"webb"`` draws from six values in place of two, for fewer than about 12 clusters.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss(), cov_type="CR1", clusters=np.arange(21) % 7)
    >>> print(jaxreg.wild_cluster_bootstrap(fit, 3, jax.random.key(0)).pvalue.round(3))
    0.266
    """
    if not isinstance(fit, AbsorbedFit):
        as_least_squares("wild_cluster_bootstrap", fit)
    dtype = fit.weights.dtype
    ways = own.ways if (own := fit.dependence()) else []
    if clusters is None and len(ways) > 1:
        raise ValueError("The fit has two-way clusters; pass as clusters the way that has fewer.")
    groups = next(iter(ways), None) if clusters is None else as_clusters(clusters, fit.weights, fit)
    if groups is None:
        raise ValueError("The fit has no clusters; pass clusters, with a label for each row.")
    replicates = as_count("replicates", replicates, 2, 2**30)
    require_memory(
        _NUMBERS * replicates * dtype.itemsize, f"{replicates:,} replicates", "Ask for fewer."
    )
    nested: Places = ()
    if isinstance(fit, AbsorbedFit):
        nested = nested_in(fit.factors(), groups)
        require_signs(fit.factors(), len(fit.coef), groups, nested)
    return _test(
        fit,
        as_coefficient(column, fit),
        as_key(key),
        groups,
        as_setting("null", null, dtype),
        as_setting("level", level, dtype, above=0, below=1),
        replicates,
        as_choice("signs", signs, ("rademacher", "webb")),
        nested,
    )


@kernel("replicates", "signs", "nested")
def _test(
    fit: LeastSquaresFit,
    column: Scalar,
    key: Array,
    clusters: Clusters,
    null: Scalar,
    level: Scalar,
    replicates: int,
    signs: Signs,
    nested: Places,
) -> WildBootstrap:
    (e,), w, _ = clean(fit.weights, fit.residuals)
    u, contrast, present = fit._basis.u, fit._basis.transform[column], clusters.sizes(w) > 0
    count, rows, df = jnp.sum(present, dtype=jnp.int32), w > 0, fit.df_resid
    scores, spill = (clusters.totals((w * v)[:, None] * u) for v in (e, u @ contrast))
    sums = jnp.stack([scores, spill])
    if isinstance(fit, AbsorbedFit):
        slopes = fit.slopes()
        rows, df = clustered_df(slopes, [clusters])
        # Effects that span clusters act as further columns, which have no part in the contrast.
        received, sent = leaks(slopes, clusters, nested, u @ contrast)
        spill, sums = jnp.hstack([spill, received]), jnp.concatenate([sums, sent], axis=2)
        contrast = jnp.pad(contrast, (0, received.shape[1]))
    G, n = jnp.sum(clusters.sizes(rows) > 0, dtype=w.dtype), jnp.sum(rows, dtype=w.dtype)
    factor = divide(G, G - 1) * divide(n - 1, df.astype(n.dtype))
    stderr = safe_sqrt(factor * jnp.sum((sums[0] @ contrast) ** 2))
    # Under a null t standard errors below the estimate, the scores are these times (1, t).
    parts = jnp.stack([divide(sums[0], stderr), divide(sums[1], contrast @ contrast)])
    patterns = 1 << jnp.minimum(count, 30)
    enumerated = (patterns <= replicates) & (count < 30) & (signs == "rademacher")
    places = jnp.cumsum(present, dtype=jnp.int32) - 1

    def replicate(number: Scalar) -> Vector:
        drawn = draw_by_row(jax.random.uniform, jax.random.fold_in(key, number), present)
        values = jnp.asarray(_WEBB.ravel() if signs == "webb" else [-1, 1], w.dtype)
        v = values[(drawn * len(values)).astype(jnp.int32)]
        listed = (1 - 2 * ((number >> jnp.clip(places, 0, 30)) & 1)).astype(w.dtype)
        v = jnp.where(enumerated | (number == 0), listed, v)
        steps = jnp.einsum("g,kga->ka", v, parts)
        terms = v[None] * (parts @ contrast) - steps @ spill.T
        return jnp.concatenate([steps @ contrast, factor * (terms @ terms.T).ravel()])

    numbers = jnp.arange(replicates, dtype=jnp.int32)
    most = max(_BLOCK_ENTRIES // clusters.count, 1)
    table = over_blocks(lambda block: (jax.vmap(replicate)(block), None), numbers, most)[0].T
    counted = ~enumerated | (numbers < patterns)

    def as_extreme(t: Scalar) -> Mask:
        # A pattern of equal signs gives t itself, whatever the rounding.
        return counted & (_excess(t, lax.stop_gradient(table), 1 - epsilon(t) ** 0.5) >= 0)

    def pvalue(t: Scalar) -> Scalar:
        return jnp.sum(as_extreme(t), dtype=t.dtype) / jnp.sum(counted, dtype=t.dtype)

    def end(side: Scalar) -> Scalar:
        grid, size = side * _GRID.astype(side.dtype), lax.stop_gradient(1 - level) * (1 + 1e-6)
        last = len(grid) - 1 - jnp.argmax((lax.map(pvalue, grid) > size)[::-1])

        def halve(_: Any, pair: Vector) -> Vector:
            middle = jnp.mean(pair)
            return jnp.where(pvalue(middle) > size, pair.at[0].set(middle), pair.at[1].set(middle))

        inside, outside = loops.fori_loop(0, 40, halve, grid[last + jnp.arange(2)])
        crossing = table[:, jnp.argmax(as_extreme(inside) & ~as_extreme(outside))]
        bounded = last < len(grid) - 1
        t = implicit(_crosses, jnp.where(bounded, inside, 0), (crossing, bounded))
        return jnp.where(bounded, fit.coef[column] - t * stderr, -side * jnp.inf)

    low, high = lax.map(end, jnp.array([1, -1], w.dtype))
    statistic = divide(fit.coef[column] - null, stderr)
    invalid = (
        clusters.invalid(w) | jnp.isnan(null + level) | (column < 0) | (column >= len(fit.coef))
    )
    # Scores that cancel by design leave rounding, which grows with the clusters' size.
    rounding = epsilon(w) ** 0.5 * fit.scale * jnp.linalg.norm(contrast)
    undefined = ~(stderr > rounding) | has(fit.status, Status.EXACT_FIT)
    result = WildBootstrap(
        estimate=fit.coef[column],
        stderr=nan_unless(~undefined, stderr),
        statistic=nan_unless(~undefined, statistic),
        pvalue=nan_unless(~undefined, pvalue(lax.stop_gradient(statistic))),
        low=nan_unless(~undefined, low),
        high=nan_unless(~undefined, high),
        replicates=jnp.sum(counted, dtype=jnp.int32),
        enumerated=enumerated,
        status=fit.status
        | flag(invalid, Status.INVALID_INPUT)
        | flag(undefined, Status.DEGENERATE),
    )
    return nan_if_failed(result)


def _excess(t: Scalar, table: Array, allowance: float = 1.0) -> Array:
    """Return what is positive where a replicate's t value is larger in size than ``t``."""
    variance = table[2] + t * (table[3] + table[4] + t * table[5])
    return (table[0] + t * table[1]) ** 2 - allowance * t * t * variance


def _crosses(t: Scalar, params: tuple[Vector, Scalar]) -> Scalar:
    return jnp.where(params[1], _excess(t, params[0]), t)
