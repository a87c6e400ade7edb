"""The result of a test, and the residuals that every test starts from."""

from typing import ClassVar, Literal, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxreg._base import (
    Array,
    Data,
    Mask,
    Result,
    Scalar,
    Status,
    Vector,
    flag,
    has,
    nan_if_failed,
    per_row,
    static,
)
from jaxreg._inputs import as_rows, clean
from jaxreg._model import AdditiveErrors, Fit
from jaxreg._numerics import divide, nan_unless, safe_sqrt
from jaxreg._runtime import kernel

Alternative = Literal["greater", "less", "two-sided"]
ALTERNATIVES = ("greater", "less", "two-sided")

_FATAL = Status.INVALID_INPUT | Status.TOO_FEW_ROWS | Status.EXACT_FIT


class Check(Result):
    """The result of a test.

    Attributes:
        statistic: the test statistic.
        pvalue: its p-value.
        df: degrees of freedom: a scalar for a chi-square test, ``(2,)`` for an F test, and
            NaN for a test that has none.
        status: the fit's flags, with ``DEGENERATE`` if these data leave the test undefined.
        name: the name of the test.
        alternative: what a small p-value speaks for, in words.
    """

    shown_fields: ClassVar[tuple[str, ...]] = ("statistic", "pvalue", "df")

    statistic: Scalar
    pvalue: Scalar
    df: Float[Array, "*pair"]
    status: Scalar
    name: str = static()
    alternative: str = static()
    _needs: str = static()

    def explain(self, flag: Status) -> str | None:
        return f"the test needs {self._needs}" if flag is Status.DEGENERATE else None


C = TypeVar("C", bound=Check)


def conclude(check: C, defined: Scalar) -> C:
    """Blank and flag a test that is not ``defined``, or whose fit left no residuals to test."""
    status = check.status | flag(~defined & ~has(check.status, _FATAL), Status.DEGENERATE)
    statistic, pvalue = nan_unless(defined, check.statistic), nan_unless(defined, check.pvalue)
    return nan_if_failed(check._replace(statistic=statistic, pvalue=pvalue, status=status), _FATAL)


def tail(alternative: Alternative, *, less: Scalar, greater: Scalar) -> Scalar:
    """Pick a one-sided p-value, or double the smaller one."""
    if alternative == "two-sided":
        return jnp.minimum(2 * jnp.minimum(less, greater), 1)
    return less if alternative == "less" else greater


class Residuals(Result):
    """The part of a fit that a test of residuals alone reads."""

    residuals: Float[Array, " n"] = per_row()
    fitted: Float[Array, " n"] | None = per_row()
    weights: Float[Array, " n"] = per_row()
    status: Scalar | int


def as_residuals(name: str, fit: Fit | Data) -> Residuals:
    """Take the residuals of a single-equation fit, or a plain vector as residuals."""
    if not isinstance(fit, Result):
        (values,), w = as_rows(None, residuals=(fit, 1))
        return Residuals(residuals=values, fitted=None, weights=w, status=0)
    if not isinstance(fit, Fit) or jnp.ndim(fit.residuals) != 1:
        raise TypeError(
            f"{name} takes a fit of one equation or a vector of residuals, such as "
            f"fit.residuals[:, 0] of a system; got a {type(fit).__name__}."
        )
    if isinstance(fit, AdditiveErrors):
        residuals, weights = fit.residuals, fit.weights
    elif (standardized := fit.standardized_residuals()) is not None:
        residuals, weights = standardized, _in_use(standardized, fit.weights)
    else:
        raise TypeError(
            f"{name} needs residuals of one variance, and a {type(fit).__name__} defines no "
            "standardized_residuals; define them, or pass a vector of residuals."
        )
    return Residuals(residuals=residuals, fitted=fit.fitted, weights=weights, status=fit.status)


@kernel()
def _in_use(standardized: Vector, weights: Vector) -> Vector:
    return ((weights > 0) & ~jnp.isnan(standardized)).astype(weights.dtype)


def scaled_residuals(fit: Residuals | Fit, *others: Array) -> tuple[Vector, Mask, Scalar, Scalar]:
    """Return weighted residuals of mean square 1, the rows in use, their count, and the status.

    Every test is free of scale, and fourth powers of raw residuals could overflow. ``others``
    are further arrays by row, which must be finite wherever the weight is positive.
    """
    (residuals, *_), w, status = clean(fit.weights, fit.residuals, *others)
    e = safe_sqrt(w) * residuals
    e = divide(e, lax.stop_gradient(jnp.max(jnp.abs(e))))
    n = jnp.sum(w > 0).astype(e.dtype)
    return divide(e, safe_sqrt(divide(jnp.sum(e * e), n))), w > 0, n, status | fit.status


def centered(values: Vector, used: Mask) -> Vector:
    """Subtract the mean of the rows in use, and put 0 in the others."""
    values = jnp.where(used, values, 0)
    mean = divide(jnp.sum(values), jnp.sum(used).astype(values.dtype))
    return jnp.where(used, values - mean, 0)
