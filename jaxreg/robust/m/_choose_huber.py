"""A search over Huber's constant."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Data,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    flag,
    flag_nan,
    has,
    nan_if_failed,
    union,
)
from jaxreg._inputs import as_choice, as_regression, as_setting, estimator
from jaxreg._numerics import first_least, safe_sqrt
from jaxreg._runtime import kernel
from jaxreg.losses import Huber
from jaxreg.robust.m._estimate import MFit, estimate
from jaxreg.robust.m._problem import Settings
from jaxreg.robust.m._settings import as_settings

_CRITERIA = "variance", "loo"


class HuberChoice(Result):
    """The result of ``choose_huber``, for L constants.

    Attributes:
        k, fit: the constant that was chosen, and its fit.
        constants, coef: ``(L,)`` all constants, and their ``(L, p)`` coefficients.
        variance: ``(L,)`` estimates of ``scale**2 * E[psi**2] / E[dpsi]**2``.
        loo: ``(L,)`` mean absolute leave-one-out errors, by one step.

    >>> jaxreg.choose_huber(*jaxreg.datasets.stackloss(), [1.0, 2.0]).coef.shape
    (2, 4)
    """

    shown_fields = ("k", "constants", "variance")

    k: Scalar
    fit: MFit
    constants: Float[Array, " constants"]
    coef: Float[Array, "constants p"]
    variance: Float[Array, " constants"]
    loo: Float[Array, " constants"]
    status: Scalar

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE:
            return (
                "variance or loo is NaN for some constants, as when one row decides a coefficient; "
                "the choice passes over those whose criterion is NaN"
            )
        return None


@estimator
def choose_huber(
    X: Data,
    y: Data,
    constants: Data | None = None,
    *,
    criterion: str = "variance",
    weights: Data | None = None,
    intercept: bool = True,
) -> HuberChoice:
    """Fit ``huber`` for many constants k in one batch, and keep the best.

    Args:
        X, y, weights, intercept: as for ``huber``.
        constants: ``(L,)`` values of k; by default 0.5 to 3 in steps of 0.1.
        criterion: the least ``"variance"`` of the coefficients (Jaeckel, 1971), or the least
            ``"loo"`` error. The chosen fit's standard errors do not allow for the choice.

    >>> print(jaxreg.choose_huber(*jaxreg.datasets.stackloss(), [1.0, 1.345, 2.0]).k)
    1.0
    """
    X, y, w = as_regression(X, y, weights, intercept)
    constants = np.linspace(0.5, 3, 26) if constants is None else constants
    constants = as_setting("constants", constants, y.dtype, above=0, ndim=1)
    settings = as_settings(
        y.dtype, "huber", scale="mad", intercept=intercept, max_iter=None, tol=None
    )
    return _choose(X, y, w, constants, settings, as_choice("criterion", criterion, _CRITERIA))


@kernel("criterion")
def _choose(
    X: Matrix, y: Vector, weights: Vector, constants: Vector, settings: Settings, criterion: str
) -> HuberChoice:
    def one(k: Scalar) -> tuple[MFit, Scalar]:
        fit = estimate(X, y, weights, settings._replace(loss=Huber(k)))
        errors = jnp.where(weights > 0, fit.residuals + fit.one_step().dffit, 0)
        return fit, jnp.sum(safe_sqrt(weights) * jnp.abs(errors)) / jnp.sum(
            weights > 0, dtype=k.dtype
        )

    fits, loo = jax.vmap(one)(constants)
    values = loo if criterion == "loo" else fits._variance
    values = jnp.where(jnp.isnan(values) | has(fits.status, Status.NOT_CONVERGED), jnp.inf, values)
    best = first_least(values)
    fit = jax.tree.map(lambda leaf: leaf[best], fits)
    flags = flag(jnp.isinf(values[best]) & (fit.status == 0), Status.DEGENERATE)
    result = HuberChoice(
        k=constants[best],
        fit=fit,
        constants=constants,
        coef=fits.coef,
        variance=fits._variance,
        loo=loo,
        status=fit.status | flags | (union(fits.status) & Status.INVALID_INPUT.value),
    )
    return flag_nan(nan_if_failed(result)._replace(fit=fit), loo, result.variance)
