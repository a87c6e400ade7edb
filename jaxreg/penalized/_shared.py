"""What ridge and the LASSO share: centring, the choice of a form, and paths."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxreg._base import Array, Data, Matrix, Result, Scalar, Status, Vector, flag, static
from jaxreg._inputs import as_count, as_new_rows, as_rows, as_setting, clean, linear_prediction
from jaxreg._numerics import divide
from jaxreg._runtime import kernel


class Form(NamedTuple):
    """The two options that decide what the penalty acts on."""

    intercept: bool
    standardize: bool


class Centered(NamedTuple):
    """Finite data less their weighted means, which removes an unpenalised intercept.

    ``X`` is also divided by ``x_scale``, which is 1 unless the columns are standardised.
    """

    X: Matrix
    y: Vector
    w: Vector
    x_mean: Vector
    y_mean: Scalar
    x_scale: Vector

    def complete(self, slopes: Array, intercept: bool) -> Array:
        """Return ``(..., k)`` slopes in the user's units, after the intercept if any."""
        slopes = slopes / jnp.broadcast_to(self.x_scale, slopes.shape)
        if not intercept:
            return slopes
        return jnp.concatenate([(self.y_mean - slopes @ self.x_mean)[..., None], slopes], axis=-1)


@kernel("form")
def center(
    X: Matrix, y: Vector, weights: Vector, form: Form, settings: Any = ()
) -> tuple[Centered, Scalar]:
    """Clean and centre a data set, and return it with the status of its input."""
    (y,), w, status = clean(weights, y, settings=settings)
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
    y, y_mean, _ = split(y)
    status |= flag(~finite, Status.INVALID_INPUT)
    scale = jnp.ones_like(x_mean)
    if form.standardize:
        variance = share @ (X * X)
        scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
        X = X / scale[None]
    return Centered(X, y, w, x_mean, y_mean, scale), status


def penalty_units(X: Matrix, weights: Vector, intercept: bool, standardize: bool) -> Vector:
    """Return ``(p,)`` what turns a square penalty into one on the coefficients as reported."""
    no_response = jnp.zeros_like(weights)
    scale = center(X, no_response, weights, Form(intercept, standardize))[0].x_scale
    return jnp.pad(scale**2, (int(intercept), 0))


def as_data(X: Data, y: Data, weights: Data | None) -> tuple[Matrix, Vector, Vector]:
    """Check the data of a penalised fit."""
    (X, y), w = as_rows(weights, X=(X, 2), y=(y, 1))
    if X.shape[1] == 0:
        raise ValueError("X has no columns, which leaves nothing to penalise; use jaxreg.ols.")
    return X, y, w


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
