"""The columns of any data frame, read into the few types that formulas work on."""

import decimal
import difflib
import numbers
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from jaxreg.datasets import Dataset, SystemDataset


def is_frame(value: Any) -> bool:
    """Tell whether a value has named columns."""
    if isinstance(value, Mapping | pd.DataFrame | Dataset | SystemDataset):
        return True
    return isinstance(nw.from_native(value, pass_through=True), nw.DataFrame | nw.LazyFrame)


class Source:
    """A pandas or narwhals-supported frame, a dict of columns, or a bundled data set.

    Attributes:
        names: the column names.
        index: the row labels, or None for a frame without any.
        frame: the pandas or narwhals frame.
    """

    def __init__(self, frame: Any) -> None:
        if not is_frame(frame):
            raise TypeError(
                "frame must be a pandas or polars data frame, or a dict of columns; "
                f"got a {type(frame).__name__}."
            )
        if isinstance(frame, Dataset | SystemDataset):
            frame = frame.columns
        if isinstance(frame, Mapping):
            one_row = all(np.ndim(cell) == 0 for cell in frame.values())
            frame = pd.DataFrame([dict(frame)] if one_row else dict(frame))
        elif not isinstance(frame, pd.DataFrame):
            frame = nw.from_native(frame)
            frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        # A fit reads columns later, by when their owner may have sorted the frame in place.
        self.frame = frame.copy(deep=False) if isinstance(frame, pd.DataFrame) else frame.clone()
        self.names = [str(name) for name in frame.columns]
        self.index = frame.index if isinstance(frame, pd.DataFrame) else None

    def __len__(self) -> int:
        return len(self.frame)

    def row(self, position: int) -> str:
        """Name a row for a message."""
        label = position if self.index is None else self.index[position]
        return f"row {label!r}" if isinstance(label, str) else f"row {label}"

    def find(self, name: str) -> str | None:
        """Return the column of this name, however its accents are encoded or its ends padded."""
        if name in self.names:
            return name
        matches = [known for known in self.names if _canonical(known) == _canonical(name)]
        return matches[0] if len(matches) == 1 else None

    def is_single_precision(self, name: str) -> bool | None:
        """Tell whether a column of floats has 32 bits or fewer; None for any other column."""
        bits = re.search(r"float(\d+)", str(self._raw(name).dtype).lower())
        return int(bits[1]) <= 32 if bits else None

    def is_boolean(self, name: str) -> bool:
        """Tell whether there is such a column, and it holds only True, False and gaps."""
        if self.find(name) is None:
            return False
        raw = self._raw(name)
        if isinstance(raw, pd.Series):
            return bool(pd.api.types.infer_dtype(raw, skipna=True) == "boolean")
        return bool(raw.dtype == nw.Boolean)

    def column(self, name: str) -> pd.Series:
        """Return a column as floats, text, categories or dates, with its rows numbered from 0."""
        raw = self._raw(name)
        values = raw.reset_index(drop=True) if isinstance(raw, pd.Series) else _to_pandas(raw)
        if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind in "mM":
            return values
        if values.dtype.kind in "biuf":
            # Floats throughout, because a power of an integer column would overflow silently.
            return pd.Series(values.to_numpy(float, na_value=np.nan))
        kind = pd.api.types.infer_dtype(values, skipna=True)
        if kind in ("date", "datetime"):
            return pd.to_datetime(values)
        if kind == "complex":
            raise ValueError(f"Column {name!r} holds complex numbers; convert it to real ones.")
        if kind == "string":
            # Labels repeat, so each distinct one is trimmed once.
            codes, distinct = pd.factorize(values)
            if len(distinct):
                trimmed = np.array([*map(_text, distinct), None], object)
                return pd.Series(trimmed[codes], dtype=object)
        cells = values.astype(object).where(values.notna(), None)
        if all(isinstance(c, numbers.Real | decimal.Decimal | np.bool_ | None) for c in cells):
            return cells.astype(float)
        return pd.Series([_text(cell) for cell in cells], dtype=object)

    def has_long_integers(self, name: str) -> bool:
        """Tell whether a column holds integers that a float cannot."""
        return self._is_whole(name) and bool(self.column(name).abs().max() >= 2**53)

    def integers(self, name: str) -> pd.Series:
        """Return a column's cells unrounded, with None for a gap."""
        cells = pd.Series(self._raw(name).to_list(), dtype=object)
        return cells.where(cells.notna(), None)

    def labelled(self, name: str) -> Any:
        """Return a column for use as labels or as a variable; whole numbers stay as they are."""
        if self._is_whole(name) and (values := np.asarray(self._raw(name))).dtype.kind in "iu":
            wide = np.int64 if values.max(initial=0) < 2**63 else np.uint64
            return pd.Series(values.astype(wide), self.index, name=name)
        column = self.integers(name) if self.has_long_integers(name) else self.column(name)
        return pd.Series(column.array, self.index, name=name)

    def _is_whole(self, name: str) -> bool:
        return bool(re.match(r"u?int\d", str(self._raw(name).dtype).lower()))

    def _raw(self, name: str) -> Any:
        found = self.find(name)
        if found is None:
            raise ValueError(f"The frame has no column {name!r}. {self.suggest(name)}")
        if self.names.count(found) > 1:
            raise ValueError(f"The frame has several columns named {found!r}; rename them.")
        if isinstance(self.frame, pd.DataFrame):
            return self.frame.iloc[:, self.names.index(found)]
        return self.frame[found]

    def suggest(self, name: str) -> str:
        """Return a sentence on what may be meant by a name that is no column."""
        if len(self.names) == 1 and re.search(r"[;,\t|]", self.names[0]):
            return f"Its only column is {self.names[0]!r}; read the file with its own separator."
        folded = {known.casefold(): known for known in self.names}
        close = difflib.get_close_matches(name.casefold(), folded, 1)
        if close:
            known = folded[close[0]]
            return f"Did you mean {known if known.isidentifier() else f'`{known}`'}?"
        more = ", ..." if len(self.names) > 12 else ""
        return f"It has {', '.join(map(repr, self.names[:12]))}{more}."


def _canonical(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip("\ufeff \t")


def _text(cell: Any) -> str | None:
    """Trim a cell, so that "stove " is no category of its own; a blank one is missing."""
    return None if cell is None else unicodedata.normalize("NFC", str(cell)).strip() or None


def _to_pandas(series: Any) -> pd.Series:
    """Convert a narwhals series without the help of pyarrow, which may be absent."""
    if series.dtype.is_numeric() or series.dtype == nw.Boolean:
        return pd.Series(series.cast(nw.Float64).to_numpy())
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), list(series.dtype.categories)))
    return pd.Series(series.to_list(), dtype="category" if series.dtype == nw.Categorical else None)
