"""What ridge and the LASSO share: centring, the choice of a form, and paths."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxreg._base import Array, Data, Matrix, Result, Scalar, Status, Vector, flag, static
from jaxreg._inputs import as_count, as_new_rows, as_rows, as_setting, clean, linear_prediction
from jaxreg._inputs.conversion import column_labels, row_index
from jaxreg._model.responses import as_responses
from jaxreg._numerics import divide
from jaxreg._runtime import kernel
from jaxreg.linalg.internal import Basis, orthonormalize


class Form(NamedTuple):
    """The two options that decide what the penalty acts on."""

    intercept: bool
    standardize: bool


class Centered(NamedTuple):
    """Finite data less their weighted means, which removes an unpenalised intercept.

    ``X`` is also divided by ``x_scale``, which is 1 unless the columns are standardised.
    Several responses are the rows of an ``(m, n)`` ``y``. ``factors`` are the multiples of each
    slope's penalty, or None if all are 1; a column whose factor was infinite is 0.
    """

    X: Matrix
    y: Vector
    w: Vector
    x_mean: Vector
    y_mean: Scalar
    x_scale: Vector
    factors: Vector | None = None

    def free_basis(self) -> Basis:
        """Return the basis of the columns whose factor is 0; n of them span all that they can."""
        assert self.factors is not None
        places = jnp.argsort(lax.stop_gradient(self.factors))[: len(self.X)]
        return orthonormalize(jnp.where(self.factors == 0, self.X, 0)[:, places], self.w, False)

    def complete(self, slopes: Array, intercept: bool) -> Array:
        """Return ``(..., k)`` slopes in the user's units, after the intercept if any."""
        slopes = slopes / jnp.broadcast_to(self.x_scale, slopes.shape)
        if not intercept:
            return slopes
        return jnp.concatenate([(self.y_mean - slopes @ self.x_mean)[..., None], slopes], axis=-1)


@kernel("form")
def center(
    X: Matrix,
    y: Array,
    weights: Vector,
    form: Form,
    settings: Any = (),
    factors: Vector | None = None,
) -> tuple[Centered, Scalar]:
    """Clean and centre a data set, and return it with the status of its input."""
    (y,), w, status = clean(weights, y, settings=(settings, factors))
    share, row = divide(w, jnp.sum(w)), jnp.argmax(w)

    def split(values: Array, axis: int = -1) -> tuple[Array, Array, Scalar]:
        """Centre along the axis of the rows, and tell if all was finite."""
        # Measured from one of its own entries, a constant column is exactly 0.
        origin = lax.stop_gradient(values[row] if axis == 0 else values[..., row]) * form.intercept
        values = values - jnp.expand_dims(origin, axis)
        mean = share @ values if axis == 0 else values @ share
        finite = jnp.all(jnp.isfinite(mean))
        mean = mean * form.intercept
        return jnp.where(finite, values - jnp.expand_dims(mean, axis), 0), origin + mean, finite

    # A bad entry in a row that counts shows in its column's mean, which saves a pass over X.
    X = jnp.where(jnp.isfinite(X) | (w > 0)[:, None], X, 0)
    # A CPU is fastest with the longer axis last.
    if X.shape[1] > len(X):
        X, x_mean, finite = split(X, 0)
    else:
        columns, x_mean, finite = split(X.T)
        X = columns.T
    y, y_mean, _ = split(y.T)
    status |= flag(~finite, Status.INVALID_INPUT)
    scale = jnp.ones_like(x_mean)
    if form.standardize:
        variance = share @ (X * X)
        scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
        X = X / scale[None]
    if factors is not None:
        X, factors = without_barred(X, factors), jnp.where(jnp.isfinite(factors), factors, 1)
    return Centered(X, y, w, x_mean, y_mean, scale, factors), status


def without_barred(X: Matrix, factors: Vector | None) -> Matrix:
    """Return ``X`` with 0 in the columns that an infinite factor keeps out of the fit."""
    return X if factors is None else jnp.where(jnp.isinf(factors), 0, X)


def times_factors(values: Array, factors: Vector | None) -> Array:
    """Multiply by each slope's penalty factor, if there are any."""
    return values if factors is None else values * factors


def penalty_units(X: Matrix, weights: Vector, form: Form, factors: Vector | None) -> Vector:
    """Return ``(p,)`` what turns a square penalty into one on the coefficients as reported."""
    data, _ = center(X, jnp.zeros_like(weights), weights, form, factors=factors)
    return jnp.pad(times_factors(data.x_scale**2, data.factors), (int(form.intercept), 0))


def as_data(
    X: Data, y: Data, weights: Data | None, *, many: bool = False
) -> tuple[Matrix, Array, Vector]:
    """Check the data of a penalised fit, which may take ``many`` responses."""
    if many:
        X, y, w = as_responses(X, y, weights)
    else:
        (X, y), w = as_rows(weights, X=(X, 2), y=(y, 1))
    if X.shape[1] == 0:
        raise ValueError("X has no columns, which leaves nothing to penalise; use jaxreg.ols.")
    return X, y, w


def as_factors(factors: Any, X: Matrix, given_X: Data) -> Vector | None:
    """Check ``penalty_factors``: one for each column, or a mapping from some columns' names."""
    if factors is None:
        return None
    names, index = column_labels(given_X), row_index(factors)
    if isinstance(factors, Mapping) or (
        names and index is not None and index.dtype.kind not in "iu"
    ):
        named = {str(name): value for name, value in factors.items()}
        if unknown := [name for name in named if name not in (names or ())]:
            known = f"the columns {list(names)}" if names else "no column names"
            raise ValueError(f"penalty_factors names {unknown}, but X has {known}.")
        factors = [named.get(name, 1.0) for name in names or [""] * X.shape[1]]
    values = as_setting("penalty_factors", factors, X.dtype, at_least=0, ndim=1, finite=False)
    if len(values) != X.shape[1]:
        raise ValueError(
            f"penalty_factors has {len(values)} entries but X has {X.shape[1]} columns; "
            "the intercept takes none."
        )
    return values


def one_of(**forms: Any) -> tuple[str, Any]:
    """Return the name and value of the one argument that is given."""
    given = [name for name, value in forms.items() if value is not None]
    if len(given) != 1:
        raise ValueError(
            f"Pass exactly one of {', '.join(forms)}; got {' and '.join(given) or 'none'}."
        )
    return given[0], forms[given[0]]


def as_penalties(penalties: Data, dtype: Any) -> tuple[Vector | None, int]:
    """Check a grid, given as its values or as their number; return the values and the number."""
    if not isinstance(penalties, list | tuple) and jnp.ndim(penalties) == 0:
        return None, as_count("penalties (a count, or else a list of values)", penalties, 2)
    values = as_setting("penalties", penalties, dtype, at_least=0, ndim=1)
    if len(values) == 0:
        raise ValueError("penalties is empty; pass at least one value.")
    return values, len(values)


class Path(Result):
    """Fits at L penalties.

    Attributes:
        penalties: ``(L,)`` the penalties.
        coef: ``(L, p)`` coefficients; the intercept, if any, is column 0.
        rss: ``(L,)`` weighted residual sums of squares.
        status: the flags of all the fits together.
    """

    shown_fields: ClassVar[tuple[str, ...]] = ("penalties", "coef")

    penalties: Float[Array, " penalties"]
    coef: Float[Array, "penalties p"]
    rss: Float[Array, " penalties"]
    status: Scalar
    intercept: bool = static()

    def predict(self, X: Data) -> Array:
        """Return the ``(L, m)`` predictions for new rows ``X`` of shape ``(m, k)``."""
        new = as_new_rows(X, self.labels, self.coef.shape[-1] - self.intercept, self.coef.dtype)
        return linear_prediction(self.coef, new, self.intercept)
