"""Lags that keep within the units of a panel, and follow a time column."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from jaxreg.formula._values import unwrapped


def lag(data: Any, k: int = 1, *, by: Any = None, time: Any = None) -> Any:
    """Return the value ``k`` rows earlier, or at ``time - k``, in the same unit ``by``.

    It is missing where there is no such row. A negative ``k`` gives a lead.
    """
    if by is None and time is None:
        return TRANSFORMS["lag"](data, k)
    if np.ndim(k) or k != int(k):
        raise ValueError("k must be a whole number, as in lag(x, 2, by=firm, time=year)")
    if isinstance(values := unwrapped(data), dict) or np.ndim(values) != 1:
        raise ValueError("lag takes one column; apply poly() and the like to the lag")
    values = pd.Series(values)
    units = [] if by is None else list(by) if isinstance(by, tuple | list) else [by]
    if any(np.shape(one) != values.shape for one in (*units, *([] if time is None else [time]))):
        raise ValueError("by and time must be columns, written without quotes")
    keys = [np.asarray(unit) for unit in units]
    if time is None:
        return values.groupby(keys).shift(int(k))

    periods = np.asarray(time)
    if periods.dtype.kind not in "iuf" or np.any(periods % 1 > 0):
        raise ValueError(
            "time must count periods in whole numbers, such as 12 * date.dt.year + date.dt.month"
        )
    known = np.flatnonzero(~np.any([pd.isna(key) for key in (*keys, periods)], axis=0))
    now, then = (
        pd.MultiIndex.from_arrays([key[known] for key in (*keys, periods - shift)])
        for shift in (0, k)
    )
    if now.has_duplicates:
        *unit, period = now[now.duplicated()][0]
        where = f" in unit {', '.join(map(str, unit))}" if unit else "; name the units in by"
        raise ValueError(f"time {period:.0f} occurs twice{where}")
    earlier = np.full(len(values), -1)
    earlier[known] = np.append(known, -1)[now.get_indexer(then)]
    return values.reset_index(drop=True).reindex(earlier).set_axis(values.index)
