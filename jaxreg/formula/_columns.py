"""The columns that some factors read, with the same types in a new frame as in the fitted one."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxreg.formula._code import category_of, lag_roles, names_in
from jaxreg.formula._expression import Expression
from jaxreg.formula._parse import spelled
from jaxreg.formula._source import Source
from jaxreg.formula._text import refuse_numeric_text

# A factor that calls C, compares with a string or calls a method treats text as text on purpose.
_TEXT_ON_PURPOSE = re.compile(r"""\bC\(|['"]|\.(str|astype|map|isin)\b""")
_KINDS = {"f": "numbers", "O": "text", "M": "dates", "m": "durations"}


class Columns:
    """Reads columns into a table, under their symbols.

    Attributes:
        names: the columns' names, by symbol.
        needed: the symbols of those that a row must have itself, as it need not one that is lagged.
        variables: the names of those that are more than the units of a lag.
        categories: the names of those that stand in ``C()``.
        lagged: whether a factor holds a lag.
    """

    def __init__(self, factors: Collection[Expression], source: Source) -> None:
        self.names = {one: spelled(one) for factor in factors for one in factor.columns}
        self.needed: set[str] = set()
        self._plain: set[str] = set()
        self._in_categories = {category_of(factor.code) for factor in factors}
        values: set[str] = set()
        for factor in factors:
            units, lagged = lag_roles(factor.code)
            self.needed |= {*factor.columns} - lagged
            values |= {*factor.columns} - units - {category_of(factor.code)}
            if not _TEXT_ON_PURPOSE.search(factor.code):
                self._plain |= {*factor.columns} - units
        self.categories = [name for one, name in self.names.items() if one in self._in_categories]
        self.variables = [
            name for one, name in self.names.items() if one in values | self._in_categories
        ]
        self.lagged = any("lag" in names_in(factor.code) for factor in factors)
        # As floats, identifiers of more than 15 digits could fall into one category.
        self._identifiers = {
            one
            for one, name in self.names.items()
            if one not in values and source.has_long_integers(name)
        }

    def complete(self, table: pd.DataFrame) -> np.ndarray:
        """Mark the rows that have every needed value."""
        known = np.ones(len(table), bool)
        for one in self.needed:
            known &= table[one].notna().to_numpy()
        return known

    def read(self, source: Source) -> pd.DataFrame:
        """Return the fitted frame's columns, and note their types."""
        table = _table({one: self._column(one, source) for one in self.names}, source)
        self._types = dict(table.dtypes)
        self._decimals = {
            one: _in_other_precision(table[one])
            for one, kind in self._types.items()
            if one in self._in_categories or isinstance(kind, pd.CategoricalDtype)
        }
        for one in filter(self._plain.__contains__, self.names):
            refuse_numeric_text(self.names[one], table[one], source)
        return table

    def read_new(self, source: Source) -> pd.DataFrame:
        """Return a new frame's columns in the fitted types."""
        return _table({one: self._as_fitted(one, source) for one in self.names}, source)

    def _column(self, one: str, source: Source) -> pd.Series:
        return (source.integers if one in self._identifiers else source.column)(self.names[one])

    def _as_fitted(self, one: str, source: Source) -> pd.Series:
        name, fitted, values = self.names[one], self._types[one], self._column(one, source)
        if twins := self._decimals.get(one):
            values = pd.Series([twins.get(cell, cell) for cell in values.tolist()])
        if isinstance(fitted, pd.CategoricalDtype):
            if values.dtype == fitted and values.cat.categories.equals(fitted.categories):
                return values
            exact = source.integers(name) if source.has_long_integers(name) else values
            return _as_categories(name, exact, fitted, source)
        if values.isna().all():
            return pd.Series(None, values.index, fitted)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = Source({name: values.astype(object)}).column(name)
        if values.dtype.kind != fitted.kind:
            if fitted.kind == "f":
                refuse_numeric_text(name, values, source)
            raise ValueError(f"Column {name!r} must hold {_KINDS[fitted.kind]}, as in the fit.")
        return values


def _table(columns: dict[str, pd.Series], source: Source) -> pd.DataFrame:
    return pd.DataFrame(columns, index=pd.RangeIndex(len(source)), copy=False)


def _in_other_precision(values: pd.Series) -> dict[float, float]:
    """Map to each level such as 0.1 what that decimal is in the other precision."""
    found = values.dropna().unique().tolist()
    # Whole numbers are identifiers, whose neighbours may be other units.
    levels = [one for one in found if isinstance(one, float) and abs(one) < 2**23 and one % 1]
    twins = {}
    for level in levels:
        single, decimal = float(np.float32(level)), float(str(np.float32(level)))
        if level in (single, decimal):
            twins[single] = twins[decimal] = level
    return twins | dict(zip(levels, levels, strict=True))


def _as_categories(name: str, values: pd.Series, fitted: Any, source: Source) -> pd.Series:
    """Give values the fitted categories; a new one comes last, unless they have an order."""
    levels = list(fitted.categories)
    # Text is trimmed as it is read, but categories are not.
    known = {level.strip(): j for j, level in enumerate(levels) if isinstance(level, str)}
    known |= {level: j for j, level in enumerate(levels)}
    codes, found = pd.factorize(values)
    for j, level in enumerate(found):
        if level not in known:
            if fitted.ordered:
                raise unseen(name, level, levels, source.row(int(np.argmax(codes == j))))
            known[level] = len(levels)
            levels.append(level)
    codes = np.array([*(known[level] for level in found), -1])[codes]
    return pd.Series(pd.Categorical.from_codes(codes, levels, fitted.ordered))


def unseen(name: str, level: Any, levels: list[Any], row: str) -> ValueError:
    """Return the error for a new category."""
    return ValueError(
        f"{name} has the category {listed([level])} in {row}, which the fit has not seen; it "
        f"knows {listed(levels)}."
    )


def listed(levels: list[Any]) -> str:
    """List the first few categories."""
    shown = [
        str(level).removesuffix(".0") if isinstance(level, float) else repr(level)
        for level in levels[:10]
    ]
    return ", ".join(shown) + (f" and {len(levels) - 10} more" if len(levels) > 10 else "")
