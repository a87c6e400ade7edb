"""The entry point to influence measures, which each kind of fit extends."""

import functools
import math
from typing import Any, ClassVar, Literal, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool

from jaxreg._base import (
    Array,
    Clusters,
    Data,
    Mask,
    Result,
    Scalar,
    Status,
    flag,
    marked_fields,
    name_rows,
    per_row,
    single,
)
from jaxreg._inputs import as_choice, as_clusters, as_count, method
from jaxreg._model import Fit
from jaxreg._numerics import coarse
from jaxreg._runtime import kernel

Tail = Literal["upper", "lower", "absolute", "both"]
R = TypeVar("R", bound="Influence")


class Influence(Result):
    """What ``influence`` returns: one field per measure, each with a leading axis of n rows.

    Attributes:
        degenerate: ``(n,)`` marks rows without which the fit is not determined.
        status: the fit's flags, with ``DEGENERATE`` if some row's measures are undefined.
    """

    absent_value = math.nan
    tails: ClassVar[dict[str, Tail]] = {}
    """The measures that ``calibrate`` simulates, and which of their values are extreme."""

    degenerate: Bool[Array, " n"] = per_row()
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
        values = getattr(self, as_choice("measure", measure, list(marked_fields(self, "per_row"))))
        rows = _largest(values, 1 if count is None else as_count("count", count, at_most=n))
        return rows[0] if count is None else rows

    def cutoffs(self) -> dict[str, tuple[Scalar, Scalar]]:
        """Return the textbook ``(low, high)`` limits by measure; an open side is infinite."""
        raise NotImplementedError

    def explain(self, flag: Status) -> str | None:
        if flag is Status.DEGENERATE and (rows := name_rows(self, self.degenerate)):
            return f"rows {rows} have leverage 1, so their deletion measures are NaN"
        if flag is Status.DEGENERATE:
            return "some measures divide by a leverage, variance or scale of 0, and are NaN"
        return None


@method
def influence(
    fit: Fit, *, exact: bool = False, clusters: Data | None = None, one_step: bool = False
) -> Any:
    """Measure how much each row drives a fit, by what its deletion changes.

    Tuning values stay as they are. Under ``jit`` or ``batch`` only the fields that you take are
    computed. See Belsley, Kuh and Welsch (1980) and Cook and Weisberg (1982).

    Args:
        fit: any regression fit.
        exact: give true deletion, by refits where there is no closed form. By default, fits whose
            refits are costly take one Newton step, with a warning where that is far off, and a
            partially linear fit gives the published approximations.
        clusters: ``(n,)`` labels, or a column's name, to delete whole clusters; this is exact.
        one_step: take one step however few the rows are, and without that warning.

    Returns:
        An ``Influence`` with at least ``leverage``, ``dfbeta``, ``dffit`` and ``cook``, or a
        ``ClusterInfluence``.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> int(jaxreg.influence(fit).largest("cook"))
    20
    """
    if one_step and (exact or clusters is not None):
        raise ValueError("one_step=True is for single rows, and excludes exact=True.")
    if clusters is not None and isinstance(fit, Fit):
        return measure_clusters(fit, as_clusters(clusters, fit.weights, fit))
    return measure(fit, None if one_step else bool(exact))


@functools.singledispatch
def measure(fit: Any, exact: Any) -> Influence:
    """Compute the measures of one kind of fit; an ``exact`` of None asks for no refits."""
    raise TypeError(f"influence takes a regression fit; got a {type(fit).__name__}.")


@functools.singledispatch
def measure_clusters(fit: Any, clusters: Clusters) -> Influence:
    """Compute the measures of whole clusters."""
    raise TypeError(f"influence takes a regression fit; got a {type(fit).__name__}.")


# A fit of your own may bring a closed form.
influence.register = measure.register  # type: ignore[attr-defined]


@kernel("count")
def _largest(values: Array, count: int) -> Array:
    sizes = jnp.where(jnp.isnan(values), -1.0, jnp.abs(values)).reshape(len(values), -1)
    found, rows = lax.top_k(coarse(jnp.max(sizes, axis=1, initial=-1)), count)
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
    fields = [getattr(result, name) for name in marked_fields(result, "per_row")]
    undefined = functools.reduce(jnp.logical_or, [any_column(jnp.isnan(leaf)) for leaf in fields])
    silent = (result.status == 0) & jnp.any(undefined & used)
    return result._replace(status=result.status | flag(silent, Status.DEGENERATE))
