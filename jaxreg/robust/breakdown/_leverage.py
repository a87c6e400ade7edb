"""Robust distances among regressors, some of which may be dummies."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Mask, Matrix, Scalar, Status, Vector, flag, has
from jaxreg._inputs import as_count
from jaxreg.robust.breakdown._mcd import minimum_determinant
from jaxreg.robust.breakdown._mve import minimum_volume
from jaxreg.robust.breakdown._scaled import lower_medians
from jaxreg.robust.breakdown._scatter import fit_scatter

MAX_ITER = 500
"""The default of ``mcd`` and ``lts``, for the searches that other methods run."""
_DISTANCE_STREAM = 2
"""Folded into a key, so that the distances draw other subsets than the regression."""
DISTANCE_ADVICE = {
    Status.SINGULAR_COVARIANCE: (
        "most rows of the chosen columns lie on a hyperplane, so the others are infinitely far; "
        "pass columns= without the tied ones"
    ),
    Status.DEGENERATE: (
        "n/k is too small for robust distances, so many ordinary rows may seem far; "
        "add rows or pass fewer columns="
    ),
}


class Distances(NamedTuple):
    """Robust distances (n,), their cut-off, and the mask (k,) of the columns that they use."""

    distances: Vector
    cutoff: Scalar
    columns: Mask
    status: Scalar


def as_columns(columns: Sequence[int] | None, X: Matrix) -> Mask | None:
    """Check a list of column numbers, and return it as a mask."""
    if columns is None:
        return None
    if np.ndim(columns) != 1 or np.asarray(columns).dtype == bool:
        raise ValueError(f"columns must be a list of column numbers; got {columns!r}.")
    chosen = [as_count("each of columns", j, 0, X.shape[1] - 1) for j in columns]
    return jnp.asarray(np.isin(np.arange(X.shape[1]), chosen))


def robust_distances(
    X: Matrix, w: Vector, key: Array, columns: Mask | None, estimator: str, starts: int
) -> Distances:
    """Measure the rows of positive weight by ``"mcd"`` or ``"mve"``, in the chosen columns."""
    present = w > 0
    if X.shape[1] == 0:
        return Distances(jnp.zeros_like(w), jnp.ones((), w.dtype), jnp.zeros(0, bool), jnp.int32(0))
    fit = fit_scatter(
        X,
        present.astype(w.dtype),
        jax.random.fold_in(key, _DISTANCE_STREAM),
        h=None,
        max_iter=jnp.asarray(MAX_ITER, w.dtype),
        columns=_continuous(X, present) if columns is None else columns,
        search=minimum_determinant if estimator == "mcd" else minimum_volume,
        starts=starts,
        correction=True,
        skip_aliased=columns is None,
    )
    # For a regression an exact fit means another thing, and the regression reports on its design.
    flat = Status.EXACT_FIT | Status.SINGULAR_COVARIANCE
    passed = Status.INVALID_INPUT | Status.TOO_FEW_ROWS | Status.NOT_CONVERGED | Status.DEGENERATE
    status = (fit.status & passed.value) | flag(has(fit.status, flat), Status.SINGULAR_COVARIANCE)
    return Distances(fit.distances, fit.cutoff, fit._columns, status)


def _continuous(X: Matrix, present: Mask) -> Mask:
    """Mark the columns with more than two values, none of which fills most rows."""
    values = lax.stop_gradient(X).T
    mask = jnp.broadcast_to(present, values.shape)
    low = jnp.min(values, axis=1, where=mask, initial=jnp.inf, keepdims=True)
    high = jnp.max(values, axis=1, where=mask, initial=-jnp.inf, keepdims=True)
    tied = jnp.sum(mask & (values == lower_medians(values, mask)[:, None]), axis=1)
    return jnp.any(mask & (values > low) & (values < high), axis=1) & (2 * tied <= jnp.sum(present))
