"""A time index as whole periods, so that gaps count."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base.tracing import is_eager
from jaxreg._base.types import Array, Data, Indices, Vector
from jaxreg._inputs.conversion import same_rows
from jaxreg._inputs.groups import by_name

MOST_PERIODS = 2**30


def as_periods(time: Data, weights: Vector, of: Any = None) -> Indices:
    """Count ``(n,)`` whole numbers or dates from the first; what is unknown becomes -1.

    A period of numbers is 1. That of dates is the longest step of which all their differences
    are multiples: in months if no two share one, and otherwise in time. ``time``
    may name a column ``of`` a fit's frame.
    """
    time = by_name("time", time, of)
    same_rows(**{"the data": of}, time=time)
    if np.shape(time) != weights.shape:
        raise ValueError(
            f"time must have a value for each of the {len(weights)} rows, but has shape "
            f"{np.shape(time)}."
        )
    periods = _traced(time) if isinstance(time, jax.core.Tracer) else _concrete(time)
    if is_eager():
        for row in np.flatnonzero((periods < 0) & (np.asarray(weights) > 0))[:1]:
            raise ValueError(f"time is missing in row {row}; mend it, or give it weight 0.")
    return periods


def _concrete(time: Data) -> Any:
    values = _plain(time)
    known = values == values
    counts = _steps(values[known]) if values.dtype.kind in "mM" else values[known]
    if not np.all(np.isfinite(counts)) or np.any(counts % 1):
        raise ValueError("time must hold whole numbers or dates; multiply fractions of a year out.")
    counts = counts.astype(np.int64)
    counts -= counts.min() if counts.size else 0
    if counts.max(initial=0) >= MOST_PERIODS:
        raise ValueError(f"time spans over {MOST_PERIODS:,} periods; count it in longer ones.")
    periods = np.full(len(values), -1, np.int32)
    periods[known] = counts
    return periods


def _plain(time: Data) -> np.ndarray:
    """Return NumPy's numbers or dates, with NaN or NaT for what is missing."""
    kind = getattr(time, "dtype", None)
    own: Any = getattr(time, "dt", time)
    if str(kind).startswith("period"):
        time = own.to_timestamp()
    elif getattr(kind, "tz", None) or getattr(kind, "time_zone", None):
        # Daily data keep to the clock across a change of summer time, and finer data do not.
        clock = np.asarray(
            own.tz_localize(None) if hasattr(kind, "tz") else own.replace_time_zone(None)
        )
        of_day = clock - clock.astype("M8[D]")
        if len(np.unique(of_day[of_day == of_day])) == 1:
            return clock
        time = own.tz_convert(None) if hasattr(kind, "tz") else time
    values = np.asarray(time)
    if values.dtype.kind in "mMiu":
        return values
    cells = [None if type(cell).__name__ in ("NAType", "NaTType") else cell for cell in values]
    if any(isinstance(cell, str | bytes) for cell in cells):
        raise ValueError("time holds text; convert it to whole numbers or dates.")
    return np.array(cells, "M8[us]" if any(hasattr(cell, "year") for cell in cells) else float)


def _steps(dates: np.ndarray) -> np.ndarray:
    if dates.dtype.kind == "M":
        # Months differ in length, so dates that each have a month to themselves count by months.
        months = dates.astype("M8[M]")
        dates = months if len(np.unique(months)) == len(np.unique(dates)) else dates
    ticks = dates.astype(np.int64)
    ticks = ticks - ticks[:1]
    return ticks // max(np.gcd.reduce(ticks), 1)


def _traced(time: Array) -> Indices:
    time = jax.lax.stop_gradient(time)
    periods = time - jnp.nanmin(time)
    known = (periods == jnp.round(periods)) & (periods >= 0) & (periods < MOST_PERIODS)
    return jnp.where(known, periods, -1).astype(jnp.int32)
