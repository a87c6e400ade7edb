"""The checks of a generalised linear model's data and options."""

from typing import Any

import jax
import numpy as np

from jaxreg._base import Data, Matrix, Vector, is_eager
from jaxreg._inputs import as_limits, as_regression, as_rows, same_rows
from jaxreg._inputs.groups import ranks
from jaxreg.families import Family, Link
from jaxreg.families.internal import as_family, as_link, name_of
from jaxreg.generalized._problem import Settings

_TOLERANCE_POWER = 0.4
"""The last step is still taken, which leaves an error of about the square of the tolerance."""


def takes_labels(family: Any) -> bool:
    """Tell whether this is a family whose response may be two labels, the second a success."""
    try:
        return as_family(family).bounds == (0, 1)
    except ValueError:
        return False


def as_model(
    X: Data,
    y: Data,
    family: Family | str,
    link: Link | str | None,
    offset: Data | None,
    weights: Data | None,
    intercept: bool,
    max_iter: Data,
    tol: Data | None,
) -> tuple[Matrix, Vector, Vector, Vector | None, Settings]:
    """Return X, y, the weights, the offset and the settings."""
    same_rows(X=X, y=y, offset=offset, weights=weights)
    family = as_family(family)
    if takes_labels(family) and getattr(y, "shape", ())[1:] == (2,):
        raise ValueError(
            "y has two columns; for successes and failures, pass successes / trials, with the "
            "trials as weights."
        )
    X, y, w = as_regression(X, _as_successes(y) if takes_labels(family) else y, weights, intercept)
    family = as_family(family, y.dtype)
    if is_eager():
        values = np.asarray(y)
        for row in np.flatnonzero(~np.asarray(family.admits(values)) & (np.asarray(w) > 0))[:1]:  # type: ignore[arg-type]
            raise ValueError(
                f"y is {values[row]:g} in row {row}, but the {name_of(family)} family takes "
                f"{family.requirement()}."
            )
    steps, tol = as_limits(max_iter, tol, y.dtype, _TOLERANCE_POWER, strict=True)
    link = as_link(link, family, y.dtype)
    settings = Settings(
        family=family, link=link, max_iter=steps, tol=tol, intercept=bool(intercept)
    )
    return X, y, w, None if offset is None else as_column("offset", offset, w), settings


def as_column(name: str, values: Data, w: Vector) -> Vector:
    """Check one number, or one for each row, which must be finite where ``w`` is positive."""
    if np.ndim(values) == 0 and not isinstance(values, str):
        values = values + (np.zeros(len(w), w.dtype) if is_eager() else jax.numpy.zeros_like(w))
    if np.ndim(values) and len(values) != len(w):
        raise ValueError(f"{name} has {len(values)} rows but X has {len(w)}; they must match.")
    return as_rows(w, binary=False, **{name: (values, 1)})[0][0].astype(w.dtype)


def _as_successes(y: Any) -> Any:
    """Turn two labels into 0 and 1, in the order of their categories, or else of the alphabet."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(y)) or np.ndim(y) != 1:
        return y
    cells = np.asarray(y)
    if cells.dtype.kind not in "OUST" or not any(isinstance(c, str | bytes) for c in cells):
        return y
    codes, labels = ranks("y", cells, text=True)
    if len(labels) != 2:
        raise ValueError(
            f"y has {len(labels)} distinct labels, {', '.join(map(repr, map(str, labels[:5])))}"
            f"{' and more' * (len(labels) > 5)}, but a binary response has two; pass y == label."
        )
    categories: Any = getattr(getattr(y, "dtype", None), "categories", None)
    order = list(map(str, categories if np.ndim(categories) else labels))
    codes = codes if order.index(labels[0]) < order.index(labels[1]) else 1 - codes
    # Unlike an array of floats, neither of these has a say in the precision of the fit.
    return codes.tolist() if np.isnan(codes).any() else codes == 1
