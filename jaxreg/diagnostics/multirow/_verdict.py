"""A test for outliers that holds its level over a whole forward search."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxreg._base import (
    Array,
    Data,
    Result,
    Scalar,
    Status,
    flag,
    is_eager,
    nan_if_failed,
    per_row,
)
from jaxreg._inputs import FIVE_PERCENT, as_alpha, as_count, as_key, method
from jaxreg._numerics import divide, nan_unless, order_statistic, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.diagnostics.multirow._envelopes import as_search, clean_searches
from jaxreg.diagnostics.multirow._forward import ForwardSearch


class ForwardVerdict(Result):
    """The result of ``forward_verdict``.

    Attributes:
        pvalue: the chance that a search of clean data strays as far anywhere.
        outliers: ``(n,)`` if that is at most ``alpha``, the rows outside the subset of ``size``.
        size: the subset size at which the search strays farthest.
        envelope: ``(S,)`` the limit on ``min_deletion_residual`` that clean data pass anywhere with
            chance ``alpha``; NaN at the sizes that are not watched.

    >>> search = jaxreg.forward_search(*jaxreg.datasets.stackloss(), jax.random.key(0))
    >>> jaxreg.forward_verdict(search, jax.random.key(1), replicates=199).envelope.shape
    (18,)
    """

    shown_fields = ("pvalue", "size", "outliers")

    pvalue: Scalar
    outliers: Bool[Array, " n"] = per_row()
    size: Scalar
    envelope: Float[Array, " sizes"]
    level: Scalar
    status: Scalar

    @property
    def alpha(self) -> Scalar:
        """The size of the test, which ``level`` holds too."""
        return self.level


@method
def forward_verdict(
    search: ForwardSearch,
    key: Any,
    *,
    alpha: Data | None = None,
    level: Data = FIVE_PERCENT,
    replicates: int = 999,
) -> ForwardVerdict:
    """Decide whether a forward search has met outliers, and name them.

    At each size in the search's second half, the log of the least deletion residual outside the
    subset is standardised among simulated clean searches. The largest of these is then ranked among
    theirs, which makes the test exact for normal errors (Barnard, 1963). Compare Riani, Atkinson
    and Cerioli (2009).

    Args:
        search: the result of ``forward_search``.
        key: a random key.
        alpha: the chance of finding an outlier in clean data.
        level: another name for ``alpha``.
        replicates: how many responses to simulate.

    >>> search = jaxreg.forward_search(*jaxreg.datasets.stackloss(), jax.random.key(0))
    >>> bool(jaxreg.forward_verdict(search, jax.random.key(1), replicates=199).pvalue > 0)
    True
    """
    alpha = as_alpha(alpha, level, as_search("forward_verdict", search).y.dtype)
    replicates = as_count("replicates", replicates, 2)
    if is_eager() and (replicates + 1) * float(alpha) < 1 - 1e-6:
        raise ValueError(
            f"{replicates} replicates are too few to find anything at level {alpha:g}."
        )
    return _verdict(search, as_key(key), alpha, replicates)


@kernel("replicates")
def _verdict(search: ForwardSearch, key: Array, alpha: Scalar, replicates: int) -> ForwardVerdict:
    name, used = "min_deletion_residual", search.weights > 0
    drawn = clean_searches(search, key, replicates, [name])[name]
    series = jnp.concatenate([search.min_deletion_residual[None], drawn])
    watched = (2 * search.sizes >= jnp.sum(used) + search.sizes[0]) & jnp.all(series > 0, axis=0)
    logs = jnp.log(jnp.where(watched[None], series, 1))
    center = jnp.mean(logs, axis=0)
    spread = safe_sqrt(jnp.mean((logs - center[None]) ** 2, axis=0))
    scores = jnp.where(watched[None], divide(logs - center[None], spread[None]), -jnp.inf)
    largest, step = jnp.max(scores, axis=1), jnp.argmax(scores[0])
    pvalue = jnp.mean(largest >= largest[0], dtype=alpha.dtype)
    allowed = jnp.floor(alpha * (replicates + 1) * (1 + 1e-6)).astype(jnp.int32)
    limit = order_statistic(largest[1:], replicates + 1 - jnp.maximum(allowed, 1))
    status = search.status | flag(jnp.isnan(alpha), Status.INVALID_INPUT)
    result = ForwardVerdict(
        pvalue=nan_unless(jnp.any(watched), pvalue),
        outliers=used & ~search.membership[step] & (largest[0] > limit) & (allowed > 0),
        size=search.sizes[step],
        envelope=nan_unless(watched, jnp.exp(center + jnp.where(watched, limit, 0) * spread)),
        level=alpha,
        status=status | flag(~jnp.any(watched) & (status == 0), Status.TOO_FEW_ROWS),
    )
    return nan_if_failed(result)
