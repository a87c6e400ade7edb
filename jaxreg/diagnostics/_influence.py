"""The entry point to influence measures, which each kind of fit extends."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxreg._core import (
    Array,
    Fit,
    Mask,
    Result,
    Scalar,
    Status,
    Vector,
    as_choice,
    as_count,
    flag,
    kernel,
    method,
    per_row,
    single,
)

Tail = Literal["upper", "lower", "absolute", "both"]
R = TypeVar("R", bound="Influence")


class Influence(Result):
    """What ``influence`` returns: one field per measure, each with a leading axis of n rows.

    Attributes:
        degenerate: ``(n,)`` marks rows without which the fit is not determined.
        status: the fit's flags, with ``DEGENERATE`` if some row's measures are undefined.
    """

    _absent = math.nan
    _tails: ClassVar[dict[str, Tail]] = {}
    """The measures that ``calibrate`` simulates, and which of their values are extreme."""

    degenerate: Mask = per_row()
    status: Scalar

    def flags(self) -> dict[str, Mask]:
        """Return an ``(n,)`` mask of the rows that pass each measure's textbook cut-off."""
        return beyond(self, self.cutoffs())

    def largest(self, measure: str = "cook", count: int | None = None) -> Array:
        """Return the number of the row where a measure is largest in size, or of ``count`` rows.

        Unlike ``argmax``, this passes over the NaN of a row that has weight 0 or misses a value.
        A place that no row with a defined measure fills holds -1.
        """
        n = len(single(self, "largest").degenerate)
        names = [name for name in self._fields() if jnp.shape(getattr(self, name))[:1] == (n,)]
        values = getattr(self, as_choice("measure", measure, [a for a in names if a[0] != "_"]))
        rows = _largest(values, 1 if count is None else as_count("count", count, at_most=n))
        return rows[0] if count is None else rows

    def cutoffs(self) -> dict[str, tuple[Scalar, Scalar]]:
        """Return the textbook ``(low, high)`` limits by measure; an open side is infinite."""
        raise NotImplementedError

    def _explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE and (rows := self._name_rows(self.degenerate)):
            return f"rows {rows} have leverage 1, so their deletion measures are NaN"
        if flag is Status.DEGENERATE:
            return "some measures divide by a leverage, variance or scale of 0, and are NaN"
        return None


@method
def influence(fit: Fit, *, exact: bool = False) -> Any:
    """Measure how much each row drives a fit.

    Under ``jit`` or ``batch`` only the fields that you take are computed.

    Args:
        fit: a least-squares, ridge, M, smoother or partially linear fit.
        exact: for a partially linear fit, delete each row from the smoother too, instead of
            using the published approximations. Other fits always give true deletion.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> int(jaxreg.influence(fit).largest("cook"))
    20
    """
    return measure(fit, bool(exact))


@functools.singledispatch
def measure(fit: Any, exact: bool) -> Influence:
    """Compute the measures of one kind of fit; extend with ``@measure.register``."""
    known = sorted(kind.__name__ for kind in measure.registry if kind is not object)
    raise TypeError(f"influence takes one of {', '.join(known)}; got a {type(fit).__name__}.")


@functools.singledispatch
def resampler(fit: Any) -> Callable[[Any, Vector], Fit]:
    """Return the function that refits ``fit`` to its own model, given standard normal noise."""
    return refit_with_noise


def refit_with_noise(fit: Fit, noise: Vector) -> Fit:
    """Refit to the fitted values plus Gaussian errors of the fitted scale."""
    used = fit.weights > 0
    errors = fit.scale * noise / jnp.sqrt(jnp.where(used, fit.weights, 1))
    return fit._refit(jnp.where(used, fit.fitted + errors, 0))


@kernel("count")
def _largest(values: Array, count: int) -> Array:
    sizes = jnp.where(jnp.isnan(values), -1, jnp.abs(values)).reshape(len(values), -1)
    found, rows = lax.top_k(jnp.max(sizes, axis=1), count)
    return jnp.where(found >= 0, rows, -1)


@kernel()
def beyond(result: Influence, cutoffs: dict[str, tuple[Scalar, Scalar]]) -> dict[str, Mask]:
    """Mark, by measure, the rows outside two limits; NaN is never outside."""
    return {
        name: any_column((getattr(result, name) < low) | (getattr(result, name) > high))
        for name, (low, high) in cutoffs.items()
    }


def any_column(mask: Array) -> Mask:
    """Reduce a per-coefficient mask to one entry per row."""
    return jnp.any(mask, axis=tuple(range(1, mask.ndim)))


def flag_undefined(result: R, used: Mask) -> R:
    """Set ``DEGENERATE`` if a measure is NaN in a row in use, and no other flag says why."""
    by_row = [leaf for leaf in jax.tree.leaves(result) if jnp.shape(leaf)[:1] == used.shape]
    undefined = functools.reduce(jnp.logical_or, [any_column(jnp.isnan(leaf)) for leaf in by_row])
    silent = (result.status == 0) & jnp.any(undefined & used)
    return result._replace(status=result.status | flag(silent, Status.DEGENERATE))
