"""Columns that label rows: absorbed factors, clusters and times."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jax.core import Tracer

from jaxreg._inputs import same_rows
from jaxreg.formula._source import Source

OPTIONS = "absorb", "clusters", "time"
"""The options that hold a label for each row, or a tuple of such."""


def factor(columns: Sequence[str], source: Source) -> pd.Series:
    """Return the labels of one column, or of the combinations of several, such as ``"a:1990"``."""
    parts = [source.labelled(name) for name in columns]
    if len(parts) == 1:
        return parts[0]
    known = ~np.any([part.isna() for part in parts], axis=0)
    codes = np.full(len(source), -1)
    codes[known], cells = pd.MultiIndex.from_arrays([part[known] for part in parts]).factorize()
    levels = np.array([*(":".join(map(_level, cell)) for cell in cells), None], object)
    return pd.Series(levels[codes], source.index, object, ":".join(columns))


def _level(value: Any) -> str:
    """Spell 1990 and 1990.0 alike, and keep a colon in a label apart from the one that joins."""
    whole = isinstance(value, float) and value.is_integer()
    return str(int(value) if whole else value).replace("\\", "\\\\").replace(":", "\\:")


def named_columns(value: Any, source: Source) -> list[str]:
    """Return the names in an option that is one column's name, or a tuple with some."""
    several = isinstance(value, tuple | list) and len(value) != len(source)
    return [one for one in (value if several else [value]) if isinstance(one, str)]


def from_frame(value: Any, source: Source) -> Any:
    """Put a frame's columns in place of their names."""
    if isinstance(value, str):
        return source.labelled(value)
    if named_columns(value, source):
        return tuple(from_frame(one, source) for one in value)
    return value


def missing_labels(option: str, value: Any, source: Source) -> dict[str, np.ndarray]:
    """Mark the rows without a label, by column; the estimator checks all else."""
    several = isinstance(value, tuple) and all(np.ndim(one) == 1 for one in value)
    gaps: dict[str, np.ndarray] = {}
    for one in value if several else [value]:
        same_rows(**{"the frame": source.frame, option: one})
        if np.shape(one) == (len(source),) and not isinstance(one, Tracer):
            name = str(getattr(one, "name", None) or option)
            cells = np.array(one, object) if isinstance(one, list | tuple) else np.asarray(one)
            gaps[name] = gaps.get(name, False) | pd.isna(cells)
    return gaps
