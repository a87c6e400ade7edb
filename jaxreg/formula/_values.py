"""Whatever a formula's code returns, handled by row: a series, an array, or a dict of these."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues


def unwrapped(value: Any) -> Any:
    """Remove formulaic's marks."""
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def is_data(value: Any) -> bool:
    """Tell numbers, text and their collections from objects such as ``x.rolling(3)``."""
    collection = isinstance(value, list | tuple | set | dict)
    return collection or pd.api.types.is_scalar(value) or hasattr(type(value), "__array__")


def length(value: Any) -> int | None:
    """Return the number of rows, if there are any."""
    value = unwrapped(value)
    if isinstance(value, dict):
        return length(next(iter(value.values()), None))
    if isinstance(value, list):
        return len(value)
    return len(value) if is_data(value) and hasattr(value, "ndim") and value.ndim else None


def take(value: Any, places: np.ndarray) -> Any:
    """Return the rows at these places; a series keeps its labels."""
    value = unwrapped(value)
    if isinstance(value, dict):
        return {name: take(part, places) for name, part in value.items()}
    if isinstance(value, list):
        return [value[place] for place in places]
    return value.iloc[places] if hasattr(value, "iloc") else value[places]


def spread(value: Any, places: np.ndarray, n: int) -> Any:
    """Put rows at these places among ``n``; the others are missing, or False."""
    if isinstance(value, FactorValues):
        return FactorValues(spread(unwrapped(value), places, n), value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {name: spread(part, places, n) for name, part in value.items()}
    rows = (pd.DataFrame if np.ndim(value) == 2 else pd.Series)(value).set_axis(places)
    filling = {"fill_value": False} if np.asarray(value).dtype == bool else {}
    rows = rows.reindex(range(n), **filling)
    return rows.to_numpy() if isinstance(value, np.ndarray) else rows


def cells(value: Any) -> np.ndarray:
    """Return a matrix of floats, or else of objects."""
    value = unwrapped(value)
    if isinstance(value, dict):
        return np.hstack([cells(part) for part in value.values()])
    if isinstance(value, pd.Series) and value.dtype.kind in "biuf":
        value = value.to_numpy(float, na_value=np.nan)
    array = np.asarray(value)
    if array.dtype.kind not in "mM":
        array = array.astype(float if array.dtype.kind in "biuf" else object, copy=False)
    return array[:, None] if array.ndim == 1 else array


def is_missing(value: Any) -> np.ndarray:
    """Mark the rows that have a gap."""
    if isinstance(value := unwrapped(value), pd.Series):
        return value.isna().to_numpy()
    if isinstance(value, dict):
        return np.any([is_missing(part) for part in value.values()], axis=0)
    return pd.isna(cells(value)).any(axis=1)


def is_usable(value: Any) -> np.ndarray:
    """Mark the rows without a gap or an infinity."""
    if isinstance(value := unwrapped(value), pd.Series) and value.dtype.kind != "f":
        return value.notna().to_numpy()
    if isinstance(value, dict):
        return np.all([is_usable(part) for part in value.values()], axis=0)
    table = cells(value)
    return (np.isfinite(table) if table.dtype == float else pd.notna(table)).all(axis=1)


def agree(first: Any, second: Any) -> bool:
    """Tell whether two values are equal to rounding, and have the same gaps."""
    a, b = cells(first), cells(second)
    if a.shape != b.shape or np.any((gaps := pd.isna(a)) != pd.isna(b)):
        return False
    if a.dtype == float and b.dtype == float:
        size = np.max(np.abs(a), where=np.isfinite(a), initial=0)
        return bool(np.allclose(a, b, rtol=0, atol=1e-9 * size, equal_nan=True))
    return bool(np.all(a[~gaps] == b[~gaps]))
