"""Predictions and coefficients that a design with aliased columns cannot determine."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxreg._base.precision import epsilon
from jaxreg._base.status import FitWarning, warn
from jaxreg._base.tracing import is_eager
from jaxreg._base.types import Array, Mask, Matrix, Scalar, Vector
from jaxreg._inputs import with_intercept
from jaxreg._numerics import loops
from jaxreg._numerics.branching import only_if
from jaxreg._numerics.masking import divide
from jaxreg._runtime.compilation import kernel
from jaxreg.linalg.internal import Basis


def nan_unless_estimable(
    values: Array, X: Array, weights: Array, aliased: Array, new: Matrix, intercept: bool
) -> Array:
    """Blank the ``(..., m)`` means at ``new`` rows that depend on which column was aliased.

    A mean is estimable only if its row obeys every linear relation among the columns of the
    fitted ``X``. An empty cell of a factorial design is the usual exception. An eager call warns.
    """
    if is_eager() and not np.asarray(aliased).any():
        return values
    values, unknown = _blank(values, X, weights, aliased, new, intercept)
    if is_eager() and np.any(unknown):
        rows = np.flatnonzero(np.asarray(unknown).reshape(-1, len(new)).any(axis=0)).tolist()
        warn(
            f"predict: the fitted rows cannot determine the mean at new rows {rows[:10]}"
            f"{' and more' * (len(rows) > 10)}, such as a cell with no data, so it is NaN.",
            FitWarning,
        )
    return values


@kernel("intercept")
def _blank(
    values: Array, X: Array, weights: Array, aliased: Array, new: Matrix, intercept: bool
) -> tuple[Array, Array]:
    def one(X: Matrix, w: Vector, aliased: Mask) -> Mask:
        none = jnp.zeros(len(new), bool)
        return only_if(jnp.any(aliased), lambda: _off_span(X, w, aliased, new, intercept), none)

    X, weights, new = lax.stop_gradient((X, weights, new))
    unknown = jnp.vectorize(one, signature="(n,k),(n),(p)->(m)")(X, weights, aliased)
    return jnp.where(unknown, jnp.nan, values), unknown


def _off_span(X: Matrix, w: Vector, aliased: Mask, new: Matrix, intercept: bool) -> Mask:
    """Orthogonalise the columns over the fitted rows; what is left of an aliased one must be 0."""
    columns = jnp.concatenate([jnp.where((w > 0)[:, None], X, 0), new]).T
    share, eps = jnp.pad(divide(w, jnp.sum(w)), (0, len(new))), epsilon(X)
    magnitude = jnp.abs(columns)
    if intercept:
        columns = jnp.pad(
            columns - columns[:, jnp.argmax(w), None], ((1, 0), (0, 0)), constant_values=1
        )
        magnitude = jnp.pad(magnitude, ((1, 0), (0, 0)))
    # The slack covers what the fit let pass as aliased, and the rounding of the stored data.
    slack = (
        eps**0.5 * (jnp.abs(columns) + (jnp.abs(columns) @ share)[:, None]) + 8 * eps * magnitude
    )
    later = jnp.arange(len(columns))

    def eliminate(j: Array, state: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        columns, slack = state
        pivot = jnp.where(share > 0, columns[j], 0)
        overlap = jnp.where(share > 0, columns, 0) @ (share * pivot)
        factor = jnp.where((later > j) & ~aliased[j], divide(overlap, overlap[j]), 0)[:, None]
        return columns - factor * columns[j], slack + jnp.abs(factor) * slack[j]

    columns, slack = loops.fori_loop(0, len(columns), eliminate, (columns, slack))
    return jnp.any(aliased[:, None] & (jnp.abs(columns) > slack), axis=0)[len(X) :]


def is_determined(basis: Basis, X: Matrix, w: Vector, aliased: Mask, column: Scalar) -> Scalar:
    """Tell whether a coefficient keeps its meaning in a refit where more than ``aliased`` is lost.

    It does if its column has no part in expressing those that are lost.
    """
    design, contrast = with_intercept(X, basis.intercept), basis.transform[column]
    parts = (w * (basis.u @ contrast)) @ design
    involved = parts**2 > epsilon(w) * (contrast @ contrast) * (w @ design**2)
    return ~basis.aliased[column] & ~jnp.any(involved & basis.aliased & ~aliased)
