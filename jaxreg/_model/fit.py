"""The protocol of a regression fit."""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxreg._base.result import Labels, Result, per_coef, per_row, presenter, single
from jaxreg._base.types import Array, Data, Scalar, Vector
from jaxreg._inputs.conversion import same_rows
from jaxreg._inputs.data import as_arrays, as_rows
from jaxreg._inputs.design import column_names
from jaxreg._inputs.method import method
from jaxreg._model.deletion import OneStep
from jaxreg._model.noise import Errors, standard_noise
from jaxreg._model.sandwich import with_same_covariance
from jaxreg._numerics.masking import divide, safe_sqrt
from jaxreg._runtime.compilation import kernel


class Fit(Result):
    """What every regression fit has, and the protocol that the rest of jaxreg works from.

    A subclass has a field ``y``, and defines ``fit_to`` and ``draw``. Its other methods and class
    settings have defaults, which it may override.

    Attributes:
        coef: ``(p,)`` coefficients; the intercept, if any, comes first.
        fitted: ``(n,)`` fitted values; predictions in rows of zero weight.
        residuals: ``(n,)`` unweighted residuals, ``y - fitted``.
        scale: the estimated standard deviation of an error of weight 1.
        weights: ``(n,)`` precision weights, as passed.
        status: ``Status`` flags, 0 when all is well.

    >>> fit = jaxreg.huber(*jaxreg.datasets.stackloss())
    >>> print(fit.refit(weights=np.arange(21) != 20).coef.round(2))
    [-42.84   0.92   0.69  -0.11]
    """

    shown_fields: ClassVar[tuple[str, ...]] = ("coef", "scale")
    paddable: ClassVar[bool] = False
    refit_rows: ClassVar[float] = 0
    """Up to this many rows, refits are cheap enough for ``influence`` to prefer them."""
    rough_step: ClassVar[bool] = False
    """Whether ``one_step`` is so far from true deletion that a default which takes it warns."""
    whole_coef: ClassVar[Any] = None
    """Where a bootstrap has blanked part of ``coef``, all of it; it rides beside the pytree."""

    coef: Float[Array, " p"] = per_coef()
    fitted: Float[Array, " n *m"] = per_row(by_response=True)
    residuals: Float[Array, " n *m"] = per_row(by_response=True)
    scale: Float[Array, "*m"]
    weights: Float[Array, " n"] = per_row()
    status: Scalar

    def fit_to(self, y: Array, weights: Vector) -> Self:
        """Fit the same model, with the same tuning values, to arrays like ``y`` and ``weights``.

        Each kind of fit defines this, so that it can be traced. To use it, call ``refit``.
        """
        raise TypeError(f"{type(self).__name__} does not define fit_to(y, weights) for a refit.")

    def draw(self, key: Array, errors: Errors | None = None) -> Array:
        """Draw a response from the fitted model, on the same design and weights.

        ``errors(key, n)`` gives noise of standard deviation 1 in place of normal noise.
        """
        raise TypeError(f"{type(self).__name__} does not define draw(key) for clean data.")

    def one_step(self) -> OneStep | None:
        """Return the effect of deleting each row by one Newton step; None if there is no such."""
        return None

    def standardized_residuals(self) -> Array | None:
        """Return residuals that under the model are about independent, with variance 1.

        Plots and checks use them. They are NaN in rows of weight 0; None if the fit has no such.
        """
        return None

    def refitted(self, y: Array, weights: Vector) -> Self:
        """Do as ``fit_to``, and keep the kind of covariance that this fit has."""
        return with_same_covariance(self.fit_to(y, weights), self)

    @method
    def refit(self, y: Data | None = None, *, weights: Data | None = None) -> Self:
        """Fit the same model to another response, or with other weights; 0 removes a row."""
        same_rows(fit=self, y=y, weights=weights)
        own: Any = self.y  # type: ignore[attr-defined]
        new = own if y is None else as_arrays(y=(y, own.ndim))[0].astype(own.dtype)
        if new.shape != own.shape:
            raise ValueError(f"y must have the fit's shape {own.shape}, but has {new.shape}.")
        rows = np.zeros(len(own), self.weights.dtype)
        return self.refitted(
            new, self.weights if weights is None else as_rows(weights, y=(rows, 1))[1]
        )

    def coef_names(self) -> list[str]:
        """Name the coefficients, from a frame's columns or else by their place."""
        p, columns = self.coef.shape[-1], self.labels.columns
        if columns is None or len(columns) not in (p, p - 1):
            return [str(j) for j in range(p)]
        return column_names(columns, len(columns), len(columns) < p)

    def coef_frame(self, backend: str = "pandas", *, level: Data = 0.95) -> Any:
        """Return a ``"pandas"`` or ``"polars"`` frame with a row for each coefficient.

        The columns are ``coef``, ``stderr``, ``tvalue``, ``pvalue``, and the limits ``low`` and
        ``high`` at ``level``; they are NaN where the fit has no inference. A batch of refits has
        these rows for each ``replicate``.
        """
        return presenter().coef_frame(self, backend, level)

    def predict_frame(
        self, frame: Any, *more: Any, level: Data | None = None, **options: Any
    ) -> Any:
        """Return ``predict`` as a frame of the same library and row labels as ``frame``.

        With a ``level`` it also has the limits of ``predict_interval``, which takes the options.
        """
        return presenter().predict_frame(self, frame, *more, level=level, **options)

    def fit_to_clean_data(self, key: Array, errors: Errors | None) -> Self:
        """Refit to a response from ``draw``, as ``calibrate`` does in each replicate."""
        y = self.draw(key) if errors is None else self.draw(key, errors)
        return self.refitted(y, self.weights)

    def regression_values(self) -> Array:
        """Return the fitted values, without any term that only a row's own response determines."""
        return self.fitted

    def can_refit(self) -> bool:
        """Tell whether the fit defines ``fit_to``."""
        return type(self).fit_to is not Fit.fit_to

    def dimension(self) -> Scalar:
        """Return the effective number of coefficients."""
        free = jnp.sum(~self.aliased_coef(), dtype=jnp.int32)
        return getattr(self, "rank", free)

    def aliased_coef(self) -> Array:
        """Return a ``(p,)`` mask of the columns that depend on earlier ones."""
        return flat(getattr(self, "aliased", jnp.zeros(flat(self.coef).shape, bool)))

    def is_lost_in(self, refit: Self) -> Scalar:
        """Tell whether a refit leaves undetermined what this fit determines."""
        return jnp.sum(refit.aliased_coef()) > jnp.sum(self.aliased_coef())

    def finite_part(self) -> Self:
        """Return the fit as one whose coefficients are all finite; most fits are that already.

        Separated rows get weight 0, and the columns that the others leave open are aliased.
        """
        return self

    def derived_labels(self) -> Labels:
        """Return the labels for a result that has this fit's coefficients."""
        return dataclasses.replace(self.labels, coefficients=self.coef_names())


class AdditiveErrors(Fit):
    """A fit of ``y = fitted + error``, with independent errors of variance ``scale**2 / weights``.

    Inheriting from it says so, and supplies ``draw`` and ``standardized_residuals``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> isinstance(fit, jaxreg.extend.AdditiveErrors), fit.draw(jax.random.key(0)).shape
    (True, (21,))
    """

    robust_scale: ClassVar[bool] = False
    """Whether ``scale`` measures the bulk of the errors, not their standard deviation."""

    def draw(self, key: Array, errors: Errors | None = None) -> Array:
        """Draw the fitted values plus noise of the fitted scale; rows of weight 0 get 0."""
        noise = self.scale * standard_noise(key, errors, single(self, "draw").weights)
        return jnp.where(self.weights > 0, self.regression_values() + noise, 0)

    def standardized_residuals(self) -> Array:
        """Return ``sqrt(weights) * residuals / scale``."""
        return in_scales(self.residuals, self.weights, self.scale)


@kernel()
def in_scales(residuals: Array, weights: Array, scale: Array) -> Array:
    """Return ``(..., n)`` weighted residuals over the scale, with NaN in rows of weight 0."""
    used = weights > 0
    weighted = safe_sqrt(weights) * jnp.where(used, residuals, 0)
    return jnp.where(used, divide(weighted, scale[..., None], jnp.nan), jnp.nan)


def flat(coef: Any) -> Array:
    """Join the coefficients, or the like, that a system holds by equation."""
    return _joined(coef) if isinstance(coef, tuple) else coef


@kernel()
def _joined(parts: tuple[Array, ...]) -> Array:
    return jnp.concatenate(parts, axis=-1)
