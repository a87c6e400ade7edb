"""A design matrix: its intercept, the names of its columns, and new rows for it."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxreg._base.result import Labels
from jaxreg._base.types import Array, Data, Matrix
from jaxreg._inputs.conversion import column_labels
from jaxreg._inputs.data import as_arrays
from jaxreg._runtime.compilation import kernel
from jaxreg._runtime.padding import by_new_rows


def with_intercept(X: Matrix, intercept: bool) -> Matrix:
    """Put a column of ones before ``X`` if ``intercept`` is set.

    >>> jaxreg.extend.with_intercept(jnp.zeros((5, 2)), True).shape
    (5, 3)
    """
    return jnp.concatenate([jnp.ones((len(X), 1), X.dtype), X], axis=1) if intercept else X


def as_new_rows(X: Data, labels: Labels, width: int, dtype: Any, name: str = "X") -> Matrix:
    """Convert and check the ``(m, width)`` regressors at which a result is to predict."""
    names = labels.columns
    if labels.encode is not None:
        X = labels.encode(X)
    elif names and (given := column_labels(X)) is not None and given != tuple(names):
        raise ValueError(f"{name} has columns {list(given)} but the fit has {list(names)}.")
    (new,) = as_arrays(**{name: ([X] if width == 1 and np.isscalar(X) else X, 2)})
    if new.shape[1] != width:
        raise ValueError(
            f"{name} has {new.shape[1]} columns but the fit has {width}; "
            "pass shape (m, k), also for a single row."
        )
    return new.astype(dtype)


def linear_prediction(coef: Array, X: Matrix, intercept: bool) -> Array:
    """Return the ``(..., m)`` predictions of ``(..., p)`` coefficients at rows ``X``."""
    return by_new_rows(lambda X: _product(coef, X, intercept), X, axis=-1)


@kernel("intercept")
def _product(coef: Array, X: Matrix, intercept: bool) -> Array:
    return jnp.matmul(coef, with_intercept(X, intercept).T, precision="highest")


def column_names(given: Sequence[str] | None, k: int, intercept: bool = False) -> list[str]:
    """Name ``k`` regressors, by their place unless names are ``given``, after any intercept."""
    names = list(given) if given and len(given) == k else [f"x{j}" for j in range(k)]
    return ["intercept", *names] if intercept else names
