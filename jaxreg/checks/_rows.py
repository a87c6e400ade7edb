"""Orderings and groupings of rows, in fixed shapes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base import Array, Data, Indices, Mask, Matrix, Vector, is_eager
from jaxreg._inputs import as_rows, clean, same_rows
from jaxreg._inputs.groups import by_name, ranks
from jaxreg._model import Fit, LinearFit
from jaxreg._numerics import coarse, divide, loops
from jaxreg._runtime import kernel
from jaxreg.linear import OLSFit


def as_ordering(fit: Any, weights: Vector, order_by: Data | None) -> Vector | None:
    """Convert what rows are sorted by: numbers, dates, ``"fitted"`` or a regressor's name."""
    if order_by is None:
        return None
    if isinstance(order_by, str):
        columns = list(fit.labels.columns or ()) if hasattr(fit, "X") else []
        if order_by in columns:
            return fit.X[:, columns.index(order_by)]
        if order_by == "fitted" and isinstance(fit, Fit):
            parts: Any = (fit.X, fit.coef) if isinstance(fit, OLSFit) else (fit.fitted, np.ones(1))
            return _fitted_key(parts[0], parts[1], weights)
        if getattr(fit, "labels", Fit.labels).column is None:
            names = ", ".join(map(repr, ["fitted", *columns] if isinstance(fit, Fit) else []))
            options = f" or one of {names}" if names else ""
            raise ValueError(f"order_by must be a value for each row{options}; got {order_by!r}.")
    order_by = by_name("order_by", order_by, fit)
    same_rows(fit=fit, order_by=order_by)
    return _as_codes("order_by", order_by, weights, text=False)


@kernel()
def _fitted_key(X: Array, coef: Vector, weights: Vector) -> Vector:
    """Return what sorts as the fitted values do, without the rounding that parts equal ones."""
    (X,), w, _ = clean(weights, X.reshape(len(X), -1))
    slopes = coef[len(coef) - X.shape[1] :].astype(X.dtype)
    return coarse(jnp.sum((X - (divide(w, jnp.sum(w)) @ X)[None]) * slopes[None], axis=1))


def as_variables(name: str, fit: Any, Z: Data | None) -> Matrix:
    """Convert ``(n, q)`` variables, or the names of columns; by default the fit's regressors."""
    if Z is None:
        if isinstance(fit, LinearFit):
            return fit.X
        raise TypeError(
            f"{name} finds no design matrix in a {type(fit).__name__}; "
            f"call {name}(fit, Z) with the variables that may drive the variance."
        )
    names = [Z] if isinstance(Z, str) else Z
    if isinstance(names, list | tuple) and names and all(isinstance(one, str) for one in names):
        columns = [_named_columns(one, fit) for one in names]
        Z = (np if is_eager() else jnp).column_stack(columns)
    same_rows(fit=fit, Z=Z)
    return as_rows(getattr(fit, "weights", None), Z=(Z, 2))[0][0]


def _named_columns(name: str, fit: Any) -> Any:
    """Return the fitted values, a regressor, or a column of the frame; a category gives dummies."""
    values = fit.fitted if name == "fitted" and isinstance(fit, Fit) else by_name("Z", name, fit)
    if getattr(values.dtype, "kind", "O") in "biuf":
        return values if isinstance(values, jax.Array) else np.asarray(values)
    codes, levels = ranks(name, values, text=True)
    if levels.dtype.kind in "mM":
        return (np.asarray(values) - levels[0]) / np.timedelta64(1, "D")
    return np.where(np.isnan(codes)[:, None], np.nan, codes[:, None] == np.arange(1, len(levels)))


def as_groups(groups: Data, weights: Vector) -> Vector:
    """Convert group labels of any kind to numbers."""
    return _as_codes("groups", groups, weights, text=True)


def _as_codes(name: str, values: Data, weights: Vector, text: bool) -> Vector:
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)):
        values = ranks(name, values, text)[0].astype(weights.dtype)
    if np.shape(values)[:1] != weights.shape:
        raise ValueError(
            f"{name} must have a value for each of the {len(weights)} rows, "
            f"but has shape {np.shape(values)}."
        )
    if isinstance(values, jax.Array) and values.dtype.kind in "iu":
        # Large integers, such as timestamps, would run together as floats.
        values = jnp.searchsorted(jnp.sort(values.ravel()), values).astype(weights.dtype)
    return as_rows(weights, binary=False, **{name: (values, 1)})[0][0]


def sequence(used: Mask, key: Vector | None) -> Indices:
    """Return the rows in use sorted by ``key``, ties in their own order, and then the rest."""
    if key is not None:
        return jnp.argsort(jnp.where(used, lax.stop_gradient(key), jnp.inf))
    # Closing the gaps needs no sort, which is slow on a CPU.
    index = jnp.arange(len(used), dtype=jnp.int32)
    before = jnp.cumsum(used, dtype=jnp.int32)
    place = jnp.where(used, before - 1, before[-1] + index - before)
    return jnp.zeros_like(index).at[place].set(index, unique_indices=True)


def group_numbers(keys: Matrix, used: Mask) -> Indices:
    """Number the distinct rows of finite ``keys`` from 0; unused rows may get any number."""
    keys = jnp.where(used[:, None], lax.stop_gradient(keys), jnp.inf)

    def refine(order: Indices, column: Vector) -> tuple[Indices, None]:
        return order[jnp.argsort(column[order])], None

    order = loops.scan(refine, jnp.arange(len(keys)), keys.T)[0]
    changes = jnp.any(keys[order[1:]] != keys[order[:-1]], axis=1)
    numbers = jnp.cumulative_sum(changes, dtype=jnp.int32, include_initial=True)
    return jnp.zeros_like(numbers).at[order].set(numbers, unique_indices=True)


def group_sums(values: Vector, numbers: Indices) -> Vector:
    """Sum by group, into as many places as there are rows."""
    return jax.ops.segment_sum(values, numbers, len(values))
