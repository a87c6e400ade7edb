"""The rows of each of many fits: groups of a frame, or windows that roll through them."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxreg._inputs import as_count
from jaxreg.formula import _kind
from jaxreg.formula._source import Source


class Split(NamedTuple):
    """How a frame is to be split; ``formula.fit`` explains the fields."""

    by: tuple[str, ...]
    window: int | None
    min_rows: int
    order_by: str | None

    @classmethod
    def of(
        cls,
        estimator: Callable[..., Any],
        by: Any = None,
        window: Any = None,
        min_rows: Any = None,
        order_by: Any = None,
    ) -> "Split":
        """Check the arguments."""
        if _kind.declared(estimator) and "rows" in inspect.signature(estimator).parameters:
            raise ValueError(
                f"{_kind.name_of(estimator)} takes the numbers of rows, which differ between "
                "groups; fit each group by itself."
            )
        names = () if by is None else tuple(by) if isinstance(by, tuple | list) else (by,)
        if not all(isinstance(name, str) for name in names):
            raise TypeError("by takes a column's name, or a list of names; add labels as a column.")
        if not isinstance(order_by, str | None):
            raise TypeError("order_by takes the name of one column.")
        if not names and window is None:
            raise ValueError("Name a column in by, or give a window, to say what each fit takes.")
        window = None if window is None else as_count("window", window)
        least = (window or 1) if min_rows is None else as_count("min_rows", min_rows, 1, window)
        return cls(tuple(dict.fromkeys(names)), window, least, order_by)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that place a row."""
        return self.by if self.order_by is None else (*self.by, self.order_by)


class Subsets:
    """Each fit's rows, as a stretch of the rows in the order of their groups and times.

    There is a fit for each group, or a window for each row of the frame, which ends there.

    Attributes:
        groups: the groups' labels in order; None without ``by``.
        labels: a label for each fit.
        order: the positions of the rows that have a group and a time, in that order.
        starts, lengths: each fit's stretch of ``order``.
        owners: for each row of the frame, the fit that gives its fitted value, or -1.
        latest: for each group, the fit that predicts.
    """

    def __init__(self, split: Split, source: Source) -> None:
        self.split, n = split, len(source)
        keys = [_key(name, source) for name in split.columns]
        codes = _codes(keys[: len(split.by)], n)
        times = np.arange(n) if split.order_by is None else _times(keys[-1])
        placed = np.flatnonzero((codes >= 0) & (times >= 0))
        self.order = placed[np.lexsort((times[placed], codes[placed]))]
        _, firsts, own, sizes = np.unique(
            codes[self.order], return_index=True, return_inverse=True, return_counts=True
        )
        self.groups = _index(keys[: len(split.by)])[self.order[firsts]] if split.by else None
        self.owners = np.full(n, -1)
        if split.window is None:
            self.labels: Any = self.groups
            self.starts, self.lengths, self.latest = firsts, sizes, np.arange(len(sizes))
            self.owners[self.order] = own
            return

        for tie in np.flatnonzero((np.diff(times[self.order]) == 0) & (np.diff(own) == 0))[:1]:
            first, second = map(source.row, self.order[tie : tie + 2])
            raise ValueError(
                f"{split.order_by} is the same in {first} and {second}, so a window could end at "
                "either; name the units in by, or drop one of them."
            )
        if split.order_by is None:
            rows = pd.RangeIndex(n) if source.index is None else source.index
            taken = rows.name is None or rows.name in split.by
            keys.append(rows.to_flat_index().rename("row" if taken else rows.name))
        self.labels, stops = _index(keys), np.arange(1, len(self.order) + 1)
        self.starts, self.lengths = np.zeros((2, n), int)
        self.starts[self.order] = np.maximum(stops - split.window, firsts[own])
        self.lengths[self.order] = stops - self.starts[self.order]
        self.owners[self.order], self.latest = self.order, self.order[firsts + sizes - 1]

    def rows(self, fit: int) -> np.ndarray:
        """Return the positions of one fit's rows."""
        return self.order[self.starts[fit] : self.starts[fit] + self.lengths[fit]]

    def padded(self, fits: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(fits, size)`` positions, which repeat each last row, and mark the real ones."""
        steps, lengths = np.arange(size), self.lengths[fits, None]
        return self.order[self.starts[fits, None] + np.minimum(steps, lengths - 1)], steps < lengths

    def count(self, mask: np.ndarray) -> np.ndarray:
        """Count the rows of each fit that an ``(n,)`` mask marks."""
        sums = np.append(0, np.cumsum(mask[self.order]))
        return sums[self.starts + self.lengths] - sums[self.starts]

    def find(self, label: Any) -> int:
        """Return the place of the one fit that has this label."""
        try:
            places = np.atleast_1d(np.arange(len(self.labels))[self.labels.get_loc(label)])
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            places = np.arange(0)
        if len(places) != 1:
            raise KeyError(
                f"{len(places) or 'No'} fits have the label {label!r}; a label gives "
                f"{' and '.join(self.labels.names)}, as in {self.labels[:1].tolist()[0]!r}."
            )
        return int(places[0])

    def predictors(self, source: Source) -> tuple[np.ndarray, np.ndarray]:
        """Return the fit for each new row, -1 if it has none, and mark the rows of new groups."""
        if self.groups is None:
            return np.full(len(source), self.latest[0]), np.zeros(len(source), bool)
        keys = [_key(name, source) for name in self.split.by]
        known = [self.groups.get_level_values(j) for j in range(len(keys))]
        # As objects, labels match by value, whatever the two frames' types and categories.
        old, new = (_index([key.astype(object) for key in one]) for one in (known, keys))
        places, labelled = old.get_indexer(new), ~np.any([key.isna() for key in keys], axis=0)
        return np.where(places < 0, -1, self.latest[places]), labelled & (places < 0)


def _key(name: str, source: Source) -> pd.Index:
    """Read a column of labels; truth values and periods stay so, unlike in a term."""
    values = source.labelled(name)
    if source.is_boolean(name):
        values = values.map({0: False, 1: True})
    elif isinstance(source.frame, pd.DataFrame):
        raw = source.frame.iloc[:, source.names.index(source.find(name) or name)]
        values = raw if isinstance(raw.dtype, pd.PeriodDtype) else values
    return pd.Index(values, name=name)


def _index(keys: Sequence[pd.Index]) -> pd.Index:
    return keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)


def _codes(keys: Sequence[pd.Index], n: int) -> np.ndarray:
    """Number the combinations of labels in their order; a row that lacks one gets -1."""
    codes, known = np.zeros(n, int), np.ones(n, bool)
    for key in keys:
        own, levels = key.factorize(sort=True)
        codes, known = pd.factorize(codes * len(levels) + own, sort=True)[0], known & (own >= 0)
    return np.where(known, codes, -1)


def _times(key: pd.Index) -> np.ndarray:
    ranks, levels = key.factorize(sort=True)
    if not getattr(key, "ordered", False) and len(levels) and isinstance(levels[0], str):
        raise ValueError(
            f"order_by names {key.name}, which holds text ({levels[0]!r}), whose order is "
            "ambiguous; convert it to numbers, dates or ordered categories."
        )
    return ranks
