"""Checks of a system's arguments, before compilation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxreg._base import Array, Data, Labels, Matrix, Result, Vector, is_eager
from jaxreg._inputs import as_arrays, as_choice, as_count, as_rows, as_setting, same_rows
from jaxreg._inputs.conversion import column_labels, row_index
from jaxreg.systems._errors import Dof, Serial, Start, Structure
from jaxreg.systems._panel import Layout


class Equations(NamedTuple):
    """The arrays of a system; ``designs`` holds each distinct matrix of regressors once."""

    designs: tuple[Matrix, ...]
    Y: Matrix
    weights: Vector
    observed: Array | None
    seen: Array | None = None
    """Marks the real responses, if shifts stand in for the others."""
    instruments: Matrix | None = None


def as_matrices(Xs: Data, count: int | None) -> list[Any]:
    """Return one matrix for each equation; a single matrix serves all ``count`` of them."""
    if isinstance(Xs, list | tuple) or getattr(Xs, "ndim", None) == 3:
        if len(Xs) == 0:
            raise ValueError("Xs is empty; pass one matrix of regressors for each equation.")
        return list(Xs)
    if isinstance(Xs, Mapping) or not hasattr(Xs, "shape"):
        raise ValueError(
            f"Xs is a {type(Xs).__name__}; pass a list with one matrix for each equation, "
            "or one matrix for all."
        )
    return [Xs] * (count or 1)


def as_equations(
    Xs: Data,
    Y: Data,
    weights: Data | None,
    observed: Data | None,
    intercept: Any,
    nested: Sequence[int] | None,
) -> tuple[Equations, Layout, Labels, Data | None]:
    """Convert and check the data, and find the equations that share their regressors.

    The last result is the mask as it was given, or as unequal rows imply it.
    """
    shape = np.shape(Y) if hasattr(Y, "shape") or not isinstance(Xs, list | tuple) else ()
    matrices = as_matrices(Xs, shape[1] if len(shape) > 1 else None)
    if nested is not None:
        if isinstance(Xs, list | tuple) or np.ndim(Xs) != 2 or len(nested) != len(matrices):
            raise ValueError(
                "nested takes one matrix Xs, and a number of columns for each equation."
            )
        counts = [as_count("each of nested", k, 0, Xs.shape[1]) for k in nested]
        columns: Any = getattr(Xs, "iloc", Xs)
        matrices = [columns[:, :k] for k in counts]
    designs_by_name = {f"Xs[{i}]": X for i, X in enumerate(matrices)}
    same_rows(**designs_by_name, Y=Y, weights=weights, observed=observed)
    G, labels = len(matrices), _labels(matrices, Y)
    intercepts = tuple(map(bool, intercept)) if np.ndim(intercept) else (bool(intercept),) * G
    if len(intercepts) != G:
        raise ValueError(f"intercept has {len(intercepts)} entries but there are {G} equations.")
    if len({len(X) for X in matrices if hasattr(X, "__len__")}) > 1:
        matrices, Y, observed = _pad(matrices, Y, observed)

    # Equations that miss different periods cannot share a basis.
    keys = (
        _parents(matrices, intercepts, nested is not None) if observed is None else list(range(G))
    )
    distinct, mask = list(dict.fromkeys(keys)), observed
    named = {f"Xs[{i}]": (matrices[i], 2) for i in distinct} | {"Y": (Y, 2)}
    if observed is None:
        (*designs, Y), w = as_rows(weights, binary=False, **named)
    else:
        *designs, Y = as_arrays(**named)
    if Y.shape[1] != G:
        raise ValueError(f"Y must have shape (M, {G}), a column for each equation; got {Y.shape}.")
    if observed is not None:
        w, observed = _as_observed(designs, Y, weights, observed)
    sources = tuple(map(distinct.index, keys))
    widths = tuple(_width(X) + c for X, c in zip(matrices, intercepts, strict=True))
    if 0 in widths:
        raise ValueError(f"Xs[{widths.index(0)}] has no columns and no intercept; give it one.")
    # The result keeps the designs, so they must not be the caller's own mutable arrays.
    data = Equations(tuple(map(jnp.asarray, designs)), Y, w, observed)
    return data, Layout(widths, intercepts, sources), labels, mask


def _width(X: Any) -> int:
    return math.prod(np.shape(X)[1:2])


def _parents(matrices: Sequence[Any], intercepts: tuple[bool, ...], nested: bool) -> list[int]:
    """For each equation, find the widest whose first columns are its own."""

    def starts(wide: Any, X: Any) -> bool:
        if nested or wide is X:
            return True
        # Only values on the host can be compared at no cost, and they carry no derivative.
        host = all(isinstance(a, np.ndarray) or hasattr(a, "iloc") for a in (wide, X))
        if (
            not host
            or np.ndim(wide) != 2
            or np.ndim(X) != 2
            or np.ma.is_masked(wide)
            or np.ma.is_masked(X)
        ):
            return False
        a, b = np.asarray(wide)[:, : _width(X)], np.asarray(X)
        return np.array_equal(a[:2], b[:2]) and np.array_equal(a, b)

    order = sorted(range(len(matrices)), key=lambda j: -_width(matrices[j]))
    return [
        next(
            j
            for j in order
            if j == i or (intercepts[j] == intercepts[i] and starts(matrices[j], X))
        )
        for i, X in enumerate(matrices)
    ]


def as_structure(
    data: Equations,
    errors: Serial,
    lags: int | None,
    ar: Data | None,
    ordered: bool,
    dof: Dof,
    start: Start,
) -> tuple[Structure, Array | None]:
    """Check the form of the errors, and return it with the known autoregression, if any."""
    as_choice("errors", errors, ("independent", "ar1", "var"))
    as_choice("dof", dof, ("none", "geomean", "max"))
    as_choice("start", start, ("stationary", "zero"))
    M, G = data.Y.shape
    if errors == "independent":
        if ar is not None or lags is not None:
            raise ValueError('ar and lags need errors="ar1" or errors="var".')
        return Structure(errors, 0, bool(ordered), dof), None
    if ar is not None:
        ndim = as_arrays(ar=(ar, None))[0].ndim
        ar = as_setting("ar", ar, data.Y.dtype, ndim=ndim)
        ar = ar[None] if errors == "var" and ndim == 2 else ar
    default = len(ar) if ar is not None and ar.ndim == 3 else 1
    lags = as_count("lags", default if lags is None else lags, 1, 1 if errors == "ar1" else None)
    if lags >= M:
        raise ValueError(f"Y has {M} rows, too few for {lags} lags.")
    wanted = (G,) if errors == "ar1" else (lags, G, G)
    if ar is not None and ar.shape != wanted:
        raise ValueError(f"ar must have shape {wanted} for errors={errors!r}; got {ar.shape}.")
    return Structure(errors, lags, bool(ordered), dof, start), ar


def as_sigma(sigma: Data | None, Y: Matrix, ordered: bool) -> Array | None:
    """Check a known covariance, or the known increments of ordered variances."""
    if sigma is None:
        return None
    G = Y.shape[1]
    wanted, shape = (G,) if ordered else (G, G), as_arrays(sigma=(sigma, None))[0].shape
    if shape != wanted:
        hint = " With ordered=True it holds the increments of the variances." if ordered else ""
        raise ValueError(f"sigma must have shape {wanted}, but has shape {shape}.{hint}")
    return as_setting("sigma", sigma, Y.dtype, ndim=len(wanted), at_least=0 if ordered else None)


def _labels(matrices: Sequence[Any], Y: Data) -> Labels:
    columns: Any = tuple(map(column_labels, matrices))
    response: Any = column_labels(Y)
    if not any(columns) and not response:
        return Result.labels
    return Labels(columns=columns, rows=row_index(Y), response=response)


def _pad(matrices: Sequence[Any], Y: Data, observed: Data | None) -> tuple[list[Any], Matrix, Any]:
    """Lengthen equations of unequal rows; the short ones miss the last periods."""
    lengths = [len(X) for X in matrices]
    if observed is not None or not isinstance(Y, list | tuple) or list(map(np.size, Y)) != lengths:
        raise ValueError(
            f"The matrices in Xs have {lengths} rows. Pass Y as a list of vectors of those "
            "lengths; or pad all to one length, and mark the real rows with observed."
        )
    for i, (X, y) in enumerate(zip(matrices, Y, strict=True)):
        same_rows(**{f"Xs[{i}]": X, f"Y[{i}]": y})
    named = {f"Xs[{i}]": (X, 2) for i, X in enumerate(matrices)}
    arrays = as_arrays(**named, **{f"Y[{i}]": (y, 2) for i, y in enumerate(Y)})
    M, G = max(lengths), len(lengths)
    padded = [jnp.pad(a, ((0, M - len(a)), (0, 0)), constant_values=jnp.nan) for a in arrays]
    return padded[:G], jnp.hstack(padded[G:]), np.arange(M)[:, None] < np.array(lengths)


def _as_observed(
    designs: Sequence[Matrix], Y: Matrix, weights: Data | None, observed: Data
) -> tuple[Vector, Array]:
    (mask,) = as_arrays(observed=(observed, 2))
    if mask.shape != Y.shape:
        raise ValueError(f"observed must have Y's shape {Y.shape}, but has shape {mask.shape}.")
    if len(designs[0]) != len(Y):
        raise ValueError(f"Y has {len(Y)} rows but Xs[0] has {len(designs[0])}; they must match.")
    (mask,), w = as_rows(weights, observed=(mask.astype(Y.dtype), 2))
    if is_eager():
        if not np.isin(mask, (0, 1)).all():
            raise ValueError("observed must hold only True and False; use weights to weigh rows.")
        for i, own in enumerate((np.asarray(w)[:, None] * np.asarray(mask)).T):
            if not own.any():
                raise ValueError(f"observed leaves equation {i} no rows; drop that equation.")
            named = {f"Xs[{i}]": (designs[i], 2), f"Y[:, {i}]": (np.asarray(Y)[:, i], 1)}
            as_rows(own, binary=False, **named)
    return w, mask
