"""The columns of the frame that a formula's fit depends on, and frames made by varying them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxreg._runtime.memory import require_memory

OFFSET = "(offset)"
"""The column that holds an offset which was passed as an array."""


class Variables:
    """The variables on the right of one equation.

    Attributes:
        names: theirs, without the units of lags.
        regressors: those that are in more than the offset.
        levels: the values of each category, and of each number that has only two.
        lagged: whether a term reads other rows than its own.
        used, weights: ``(n,)`` the fitted rows, and their weights.
    """

    def __init__(self, fit: Any, equation: int) -> None:
        design, offsets = (fit.labels.encode.designs[equation], fit.labels.encode.offsets)
        designs = [design] if offsets is None else [design, offsets]
        reach = {where: name for one in designs for name, where in one.reach.items()}
        if name := reach.get("nowhere"):
            raise ValueError(
                f"{name} depends on the other rows of its frame, so no variable can be changed by "
                "itself. Compute the column beforehand."
            )
        self.weights = np.asarray(fit.weights, float)
        if getattr(fit, "observed", None) is not None:
            self.weights = self.weights * np.asarray(fit.observed)[:, equation]
        self.used, self.regressors = self.weights > 0, design.columns.variables
        self.names = list(dict.fromkeys(name for one in designs for name in one.columns.variables))
        self.lagged = any(one.columns.lagged for one in designs) or "same start" in reach
        self._width = len(design.names)
        read = [name for one in designs for name in one.columns.names.values()]
        columns = {name: fit.labels.column(name).array for name in read}
        if offsets is None and getattr(fit, "offset", None) is not None:
            columns[OFFSET] = np.asarray(fit.offset, float)
        self._whole = pd.DataFrame(columns, index=range(len(self.used)))
        self._fitted = self._whole[self.used].reset_index(drop=True)
        self.levels: dict[str, list[Any]] = {}
        for name in self.names:
            values = self._fitted[name].dropna()
            if values.dtype.kind not in "iufmM" or name in design.columns.categories:
                self.levels[name] = _in_order(values, design.levels_of(name))
            elif values.nunique() == 2 and name in self.regressors:
                self.levels[name] = sorted(values.unique().tolist())

    def check(self, option: str, names: Sequence[str]) -> list[str]:
        """Return names that are all variables."""
        for name in (name for name in names if name not in self.names):
            raise ValueError(
                f"{option} names {name!r}, but the model's variables are {self.names}. Name a "
                "column of the frame, without any transform."
            )
        return list(dict.fromkeys(names))

    def values(self, name: str) -> pd.Series:
        """Return a variable in the fitted rows."""
        return self._fitted[name]

    def typical(self, name: str) -> list[Any]:
        """Return a variable's levels, or else its mean."""
        return self.levels.get(name) or [self._fitted[name].mean()]

    def observed(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the data, with each row's share; a lag also needs the rows that have none."""
        shares = self.weights / self.weights.sum()
        return (self._whole, shares) if self.lagged else (self._fitted, shares[self.used])

    def grid(self, fixed: Sequence[str], proportional: bool) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the combinations of the categories that are not ``fixed``, with their shares.

        Other variables are at their means.
        """
        if self.lagged:
            raise ValueError('A lag has no meaning on a grid; pass average="observed".')
        free = [name for name in self.levels if name not in fixed]
        if proportional and free:
            cells = self._fitted.groupby(free, observed=True, sort=False).ngroup().to_numpy()
            frame = self._fitted[free].iloc[np.unique(cells, return_index=True)[1]]
            shares = np.bincount(cells, self.weights[self.used])
        else:
            count = math.prod(len(self.levels[name]) for name in free)
            cure = 'Pass average="proportional".'
            require_memory(32 * count * self._width, f"A grid of {count:,} cells", cure, "host")
            frame, shares = combinations({n: self.levels[n] for n in free}), np.ones(count)
        means = {name: self.typical(name)[0] for name in self._fitted if name not in free}
        return with_values(frame.reset_index(drop=True), means), shares / shares.sum()


def combinations(values: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    """Return a row for each combination, with the last name changing fastest; one row for none."""
    if not values:
        return pd.DataFrame(index=range(1))
    index = pd.MultiIndex.from_product(list(values.values()), names=list(values))
    return index.to_frame(index=False)


def with_values(frame: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    """Return a frame with some columns replaced."""
    return pd.DataFrame({**dict(frame.items()), **values}, index=frame.index)


def _in_order(values: pd.Series, coded: list[Any] | None) -> list[Any]:
    """Return the levels in use, in the order that the formula gave them if it did."""
    present = values.astype("category").cat.remove_unused_categories().cat.categories.tolist()
    if coded is None or not set(present) <= set(coded):
        return present
    return sorted(present, key=coded.index)
