"""Permutation tests of coefficients, and p-values that allow for several tests."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxreg._base import (
    Array,
    Clusters,
    Data,
    Labels,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    epsilon,
    flag,
    has,
    is_eager,
    with_labels,
)
from jaxreg._inputs import as_arrays, as_choice, as_clusters, as_count, as_key, clean, method
from jaxreg._model import AdditiveErrors, InferenceFit
from jaxreg._model.terms import as_coefficient, coefficient_places
from jaxreg._numerics import divide, draw_by_row, nan_unless, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.montecarlo.internal import as_options, run_study

Adjustment = Literal["holm", "bonferroni", "bh", "by", "max_t"]
_FAILED = Status.INVALID_INPUT | Status.NOT_CONVERGED


class PermutationTest(Result):
    """The result of ``permutation_test``; one coefficient gives scalars.

    Attributes:
        statistic: the t ratios of the data.
        pvalue: the share of the usable permutations, and the data, with one at least as large.
        permuted: the t ratios of each permutation; NaN where its refit failed.
        failed: how many did.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> jaxreg.permutation_test(fit, [1, 2], jax.random.key(0), replicates=99).permuted.shape
    (99, 2)
    """

    shown_fields = ("statistic", "pvalue")

    statistic: Float[Array, "*q"]
    pvalue: Float[Array, "*q"]
    permuted: Float[Array, " replicates *q"]
    failed: Int[Array, "*q"]
    status: Scalar

    def explain(self, flag: Status) -> str | None:
        return {
            Status.NOT_CONVERGED: "some refits failed, and are left out",
            Status.DEGENERATE: "a coefficient has no standard error to test it by",
        }.get(flag)


@method
def permutation_test(
    fit: InferenceFit,
    column: Data | str | Sequence[Data | str],
    key: Array,
    *,
    replicates: int = 999,
    within: Data | None = None,
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> PermutationTest:
    """Test that a coefficient is 0, by permuting the residuals of the model without it.

    Each permutation is added to that model's fitted values, and refitted for its t ratio under
    the fit's covariance. The weighted errors must be exchangeable, or else that covariance robust.
    See Freedman and Lane (1983).

    Args:
        fit: a fit with additive errors and standard errors.
        column: an index into ``coef``, a coefficient's or a term's name, or a list of them. Each
            coefficient is tested by itself, on the same permutations.
        key, replicates: of the permutations.
        within: ``(n,)`` labels, or a column's name; rows change places only within each.
        chunk_size, max_memory, mesh, progress: as for ``batch``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> print(jaxreg.permutation_test(fit, "x0", jax.random.key(0), replicates=99).pvalue.round(2))
    0.01
    """
    if not isinstance(fit, InferenceFit) or not isinstance(fit, AdditiveErrors):
        raise TypeError(
            "permutation_test takes a fit with standard errors, and errors that add to its mean; "
            f"got a {type(fit).__name__}."
        )
    names, several = fit.coef_names(), isinstance(column, list | tuple) or np.ndim(column) > 0
    places = [
        place
        for one in (column if several else [column])
        for place in (
            coefficient_places(one, names, fit.labels)
            if isinstance(one, str)
            else [as_coefficient(one, fit)]
        )
    ]
    columns = (np if is_eager() else jnp).asarray(places, np.int32)
    if is_eager() and (not places or (fit.intercept and 0 in columns)):
        raise ValueError("column must name at least one slope; no permutation tests the intercept.")
    blocks = None if within is None else as_clusters(within, fit.weights, fit)
    given = {"fit": fit, "columns": columns, "reduced": _reduced(fit, columns), "blocks": blocks}
    options, count = (
        as_options(chunk_size, max_memory, mesh, progress),
        as_count("replicates", replicates),
    )
    found = run_study(_replicate, as_key(key), count, given, False, options, None, owner=_replicate)
    result = _conclude(fit, columns, found["t"], several or len(places) > 1)
    return with_labels(result, Labels(rows=[names[j] for j in columns])) if is_eager() else result


@kernel()
def _reduced(fit: Any, columns: Array) -> tuple[Matrix, Matrix]:
    """Return the ``(q, n)`` fitted values and weighted residuals without each column."""
    (y, fitted), w, _ = clean(fit.weights, fit.y, fit.regression_values())
    basis = fit.design_basis()
    # Leaving a column out takes from the fit the part of it that the others do not span.
    contrasts = basis.transform[columns]
    along = divide(fit.coef[columns], jnp.sum(contrasts**2, axis=1))
    fitted = fitted[None] - (along[:, None] * contrasts) @ basis.u.T
    return fitted, safe_sqrt(w)[None] * (y[None] - fitted)


def _replicate(
    key: Array, fit: Any, columns: Array, reduced: tuple, blocks: Clusters | None
) -> Any:
    # A failed refit is NaN, which the result counts.
    return {"t": _permuted(key, fit, columns, reduced, blocks), "status": np.int32(0)}


@kernel()
def _permuted(
    key: Array, fit: Any, columns: Array, reduced: tuple, blocks: Clusters | None
) -> Vector:
    used = fit.weights > 0
    block = jnp.where(used, 0 if blocks is None else blocks.codes, len(used))
    shuffled = jnp.lexsort((draw_by_row(jax.random.uniform, key, used), block))
    source = jnp.zeros_like(shuffled).at[jnp.argsort(block, stable=True)].set(shuffled)

    def t_ratio(column: Scalar, fitted: Vector, residuals: Vector) -> Scalar:
        refit = fit.refitted(
            fitted + divide(residuals[source], safe_sqrt(fit.weights)), fit.weights
        )
        return nan_unless(~has(refit.status, _FAILED), refit.tvalues[column])

    return jax.vmap(t_ratio)(columns, *reduced)


@kernel("several")
def _conclude(fit: Any, columns: Array, permuted: Matrix, several: bool) -> PermutationTest:
    statistic, failed = fit.tvalues[columns], jnp.sum(jnp.isnan(permuted), axis=0, dtype=jnp.int32)
    pvalue = _share_beyond(jnp.abs(permuted), statistic)
    status = fit.status | flag(jnp.any(jnp.isnan(statistic)), Status.DEGENERATE)
    status |= flag(jnp.any((failed > 0) & ~jnp.isnan(statistic)), Status.NOT_CONVERGED)
    status |= flag(
        jnp.any((columns < int(fit.intercept)) | (columns >= len(fit.coef))), Status.INVALID_INPUT
    )
    fields = {"statistic": statistic, "pvalue": pvalue, "permuted": permuted, "failed": failed}
    return PermutationTest(
        **{k: v if several else v[..., 0] for k, v in fields.items()}, status=status
    )


def _share_beyond(sizes: Matrix, statistic: Vector) -> Vector:
    """Count the data as one permutation, and a tie to rounding as beyond."""
    limit = jnp.abs(statistic) * (1 - epsilon(statistic) ** 0.5)
    beyond, usable = (
        jnp.sum(one, axis=0, dtype=sizes.dtype) for one in (sizes >= limit[None], sizes == sizes)
    )
    return nan_unless(~jnp.isnan(statistic), (1 + beyond) / (1 + usable))


def adjust_pvalues(p: Data | PermutationTest, method: Adjustment = "holm") -> Array:
    """Adjust p-values of any shape as one family of m tests; NaN stays, and is not counted.

    ``"bonferroni"`` multiplies by m, and ``"holm"`` the i-th smallest by m - i + 1; both bound the
    chance of any false rejection. ``"bh"`` multiplies it by m / i, which bounds the false discovery
    rate of independent or positively dependent tests; ``"by"`` does so for any. ``"max_t"`` takes a
    ``PermutationTest``, and steps down by the largest t ratios of its permutations, which allows
    for the tests' correlation. See Holm (1979), Benjamini and Hochberg (1995), and Westfall and
    Young (1993).

    >>> print(jaxreg.adjust_pvalues([0.01, 0.04, 0.03]).round(2))
    [0.03 0.06 0.06]
    """
    if as_choice("method", method, get_args(Adjustment)) == "max_t":
        if not isinstance(p, PermutationTest):
            raise TypeError('"max_t" takes the result of permutation_test.')
        return _max_t(p.statistic, p.permuted)
    (values,) = as_arrays(p=(p.pvalue if isinstance(p, PermutationTest) else p, None))
    if is_eager() and np.any((np.asarray(values) < 0) | (np.asarray(values) > 1)):
        raise ValueError("p must lie between 0 and 1, or be NaN.")
    return _adjusted(values, method)


@kernel("method")
def _adjusted(p: Array, method: Adjustment) -> Array:
    flat = nan_unless((p >= 0) & (p <= 1), p).ravel()
    order, m = jnp.argsort(flat), jnp.sum(~jnp.isnan(flat), dtype=p.dtype)
    rank = jnp.arange(1, flat.size + 1, dtype=p.dtype)
    ordered = jnp.where(rank <= m, flat[order], 1)
    if method in ("bh", "by"):
        harmonic = jnp.sum(1 / rank, where=rank <= m) if method == "by" else 1
        found = lax.cummin(jnp.where(rank <= m, harmonic * m / rank * ordered, 1), reverse=True)
    else:
        found = m * ordered if method == "bonferroni" else lax.cummax((m - rank + 1) * ordered)
    found = nan_unless(rank <= m, jnp.minimum(found, 1))
    return jnp.zeros_like(flat).at[order].set(found).reshape(p.shape)


@kernel()
def _max_t(statistic: Array, permuted: Array) -> Array:
    t, sizes = statistic.ravel(), jnp.abs(permuted.reshape(len(permuted), -1))
    order = jnp.argsort(-jnp.abs(t))
    # A permutation in which any tested coefficient failed is left out for all.
    sizes = jnp.where(jnp.isnan(t)[None], 0, sizes)[:, order]
    largest = nan_unless(
        ~jnp.any(jnp.isnan(sizes), axis=1), lax.cummax(sizes, axis=1, reverse=True)
    )
    found = lax.cummax(_share_beyond(largest, t[order]))
    return jnp.zeros_like(t).at[order].set(found).reshape(statistic.shape)
