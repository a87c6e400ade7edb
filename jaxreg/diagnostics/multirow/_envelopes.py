"""Simulated envelopes for the series of a forward search."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxreg._base import (
    Array,
    Data,
    Result,
    Scalar,
    Status,
    Vector,
    flag,
    nan_if_failed,
)
from jaxreg._inputs import as_count, as_key, as_setting, clean, method
from jaxreg._numerics import divide, draw_by_row, order_statistic, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.diagnostics.multirow._forward import ForwardSearch
from jaxreg.diagnostics.multirow._forward import search as run_search
from jaxreg.montecarlo import simulate

_SERIES = "coef tvalues variance r2 atkinson min_deletion_residual max_studentized_residual".split()


class ForwardEnvelopes(Result):
    """Pointwise quantiles of a forward search's series on data without outliers.

    Each series is shaped as in ``ForwardSearch``, after a leading axis of Q quantiles.

    Attributes:
        quantiles: ``(Q,)`` their probabilities.
        sizes: ``(S,)`` the subset sizes.
    """

    shown_fields = ("quantiles", "min_deletion_residual")

    quantiles: Float[Array, " quantiles"]
    sizes: Int[Array, " sizes"]
    coef: Float[Array, "quantiles sizes p"]
    tvalues: Float[Array, "quantiles sizes p"]
    variance: Float[Array, "quantiles sizes"]
    r2: Float[Array, "quantiles sizes"]
    atkinson: Float[Array, "quantiles sizes"]
    min_deletion_residual: Float[Array, "quantiles sizes"]
    max_studentized_residual: Float[Array, "quantiles sizes"]
    status: Scalar


@method
def forward_envelopes(
    search: ForwardSearch,
    key: Any,
    *,
    replicates: int = 1000,
    quantiles: Data = (0.01, 0.5, 0.99),
) -> ForwardEnvelopes:
    """Repeat a forward search on clean responses, and return quantiles of each series.

    The responses are Gaussian, from the fit to all rows, on the same design and weights. Each
    is searched from a robust start of its own. The envelopes of ``atkinson`` and of the two
    extreme residuals depend on the design alone; the others depend on that fit as well. See
    Atkinson and Riani (2000).

    Args:
        search: the result of ``forward_search``.
        key: a random key.
        replicates: how many responses to simulate.
        quantiles: ``(Q,)`` probabilities. Each gives the ``ceil(q * replicates)``-th smallest.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> search = jaxreg.forward_search(X, y, key=jax.random.key(0))  # doctest: +SKIP
    >>> jaxreg.forward_envelopes(search, jax.random.key(1)).atkinson.shape  # doctest: +SKIP
    (3, 18)
    """
    as_search("forward_envelopes", search)
    levels = as_setting("quantiles", quantiles, search.y.dtype, above=0, below=1, ndim=1)
    return _envelopes(search, as_key(key), levels, as_count("replicates", replicates))


def as_search(name: str, search: Any) -> ForwardSearch:
    """Check that a method got a forward search."""
    if not isinstance(search, ForwardSearch):
        raise TypeError(
            f"{name} takes the result of forward_search; got a {type(search).__name__}."
        )
    return search


def clean_searches(
    search: ForwardSearch, key: Array, replicates: int, names: Sequence[str]
) -> dict[str, Array]:
    """Stack some series of searches on normal responses from the fit to all rows."""
    (X,), w, _ = clean(search.weights, search.X)
    used = w > 0
    final = jnp.sum(used) == search.sizes
    fitted = search._design @ jnp.sum(jnp.where(final[:, None], search._coef, 0), axis=0)

    def replicate(key: Array) -> dict[str, Array]:
        noise_key, start_key = jax.random.split(key)
        noise = draw_by_row(jax.random.normal, noise_key, used)
        y = fitted + divide(search.scale * noise.astype(w.dtype), safe_sqrt(w))
        drawn = run_search(
            X, y, w, start_key, start=None, intercept=search.intercept, starts=search._starts
        )
        return {name: getattr(drawn, name) for name in names}

    return simulate(replicate, key, replicates)


@kernel("replicates")
def _envelopes(
    search: ForwardSearch, key: Array, quantiles: Vector, replicates: int
) -> ForwardEnvelopes:
    status = clean(search.weights, search.X, settings=quantiles)[2]
    series = clean_searches(search, key, replicates, _SERIES)
    # All series side by side share one search for each quantile.
    columns = [series[name].reshape(replicates, -1) for name in _SERIES]
    table = jnp.concatenate(columns, axis=1)
    count = jnp.sum(~jnp.isnan(table), axis=0)

    def quantile(q: Scalar) -> Vector:
        # The product may round up past a whole number.
        rank = jnp.maximum(jnp.ceil(q * count * (1 - 1e-6)), 1).astype(jnp.int32)
        return jnp.where(count > 0, order_statistic(table, rank), jnp.nan)

    limits, offset, fields = jax.lax.map(quantile, quantiles), 0, {}
    for name, column in zip(_SERIES, columns, strict=True):
        part = limits[:, offset : offset + column.shape[1]]
        fields[name] = part.reshape(len(quantiles), *series[name].shape[1:])
        offset += column.shape[1]
    status |= search.status | flag(search.scale == 0, Status.EXACT_FIT)
    return nan_if_failed(
        ForwardEnvelopes(**fields, quantiles=quantiles, sizes=search.sizes, status=status)
    )
