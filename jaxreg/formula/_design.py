"""One side of a formula as a matrix, for the frame that was fitted and for new ones."""

import builtins
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import TRANSFORMS

from jaxreg._core import same_rows
from jaxreg._core.memory import require_memory
from jaxreg.formula._logic import Counted, with_logic
from jaxreg.formula._parse import COUNTED, smooth_arguments, spelled, value_names
from jaxreg.formula._source import Source
from jaxreg.formula._text import refuse_numeric_text, warn_of_suspect_levels
from jaxreg.smoothing import LocalPolynomial, PenalizedSpline, SmoothingSpline


def _smooth_term(x: Any, smoother: Any = None) -> Any:
    return x


def _log(x: Any, base: Any = None) -> Any:
    """Take a base as R does; NumPy would write its result over a second argument."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


_NAMES = {
    "log": _log,
    "s": _smooth_term,
    COUNTED: Counted(),
    **{kind.__name__: kind for kind in (LocalPolynomial, PenalizedSpline, SmoothingSpline)},
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos", "pi")},
}
# A factor that calls C, compares with a string or calls a method treats text as text on purpose.
_TEXT_ON_PURPOSE = re.compile(r"""\bC\(|['"]|\.(str|astype|map|isin)\b""")
_WHOLE_LEVEL = re.compile(r"(\[(?:[A-Z]\.)?-?\d+)\.0\]")
# What to write for habits from R, by what gives them away in the error.
_HINTS = {
    "^": "For a power write **, as in I(a**2); in Python ^ is exclusive or.",
    "truth value": "For not, and, or write ~, & and |, as in I(b & (x > 0)).",
    "'rand_'": "Put each comparison in brackets, as in I((a > 0) & (b > 0)).",
    "'ror_'": "Put each comparison in brackets, as in I((a > 0) | (b > 0)).",
    "name 'factor'": "For a category write C(g).",
    "name 'ifelse'": "Write np.where(condition, yes, no).",
    "name 'offset'": "Take an offset from the response, as in I(y - z) ~ x.",
}


class Design:
    """The terms on one side of a formula; ``learn`` fixes their levels and transforms.

    Attributes:
        intercept: whether the terms include 1, which has no column in the matrix.
        columns: the frame's columns that they read, by symbol.
        names: the names of the matrix's columns.
        terms: those names by term.
        smoothers: for each column that is a smooth term, the smoother it names, or None.
        unportable: the names of columns that a new frame would not give on the fitted scale.
        anchored: those for which it would only if it began with the same rows.
    """

    def __init__(self, terms: SimpleFormula, source: Source, context: Mapping[str, Any]) -> None:
        terms, self._twins = with_logic(terms, source)
        self._terms, self._context = terms, {**_NAMES, **context}
        self.intercept = any(str(term) == "1" for term in terms)
        self._factors = [factor for term in terms for factor in term.factors]
        self.columns: dict[str, str] = {}
        for factor in self._factors:
            for name in value_names(factor):
                in_code = name != factor.expr and (name in TRANSFORMS or hasattr(builtins, name))
                outside = in_code or name in context or (name != factor.expr and name in _NAMES)
                if source.find(spelled(name)) or not outside:
                    self.columns[self._twins.get(name, name)] = spelled(name)
                elif name in context:
                    same_rows(**{"the frame": source.frame, f"context[{name!r}]": context[name]})
                    if hasattr(context[name], "iloc") and len(context[name]) == len(source):
                        # The frame's rows are numbered from 0 here, and pandas aligns by label.
                        self._context[name] = context[name].reset_index(drop=True)
        as_values = set(self._twins.values())
        for factor in self._factors:
            heads = {name: (f"C({name})", f"C({name},") for name in value_names(factor)}
            as_values |= {name for name in heads if not factor.expr.startswith(heads[name])}
        # As floats, identifiers of more than 15 digits could fall into one category.
        self._identifiers = {
            symbol
            for symbol, name in self.columns.items()
            if symbol not in as_values and source.has_long_integers(name)
        }

    def read(self, source: Source) -> pd.DataFrame:
        """Return the columns that the terms need."""
        columns = {
            symbol: source.integers(name) if symbol in self._identifiers else source.column(name)
            for symbol, name in self.columns.items()
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(source)))

    def learn(self, table: pd.DataFrame, complete: np.ndarray, source: Source) -> None:
        """Fix the levels, knots and centres from the ``complete`` rows."""
        for factor in self._factors:
            for name in filter(self.columns.__contains__, value_names(factor)):
                if not _TEXT_ON_PURPOSE.search(factor.expr):
                    refuse_numeric_text(self.columns[name], table[name], source)
                if name == factor.expr and table[name].dtype.kind in "mM":
                    raise ValueError(
                        f"Column {self.columns[name]!r} holds dates or durations; convert it to "
                        "numbers in a unit of your choice, or use a part, as in I(date.dt.year)."
                    )
        for name in self.columns.keys() & {factor.expr for factor in self._factors}:
            if table[name].dtype.kind != "f":
                warn_of_suspect_levels(self.columns[name], table[name][complete], source)
        self._check_size(table[complete])
        self._numeric = {name for name in table if table[name].dtype.kind == "f"}
        rows = table[complete].copy()
        for name in rows.select_dtypes("category"):
            rows[name] = rows[name].cat.remove_unused_categories()
        spec = ModelSpec(formula=self._terms, output="numpy", na_action="ignore")
        built = self._materialize(spec, rows)[0]
        self._spec = built.model_spec
        for expr, levels in self._levels().items():
            if len(levels) < 2:
                raise ValueError(
                    f"{spelled(expr)} has only the category {_listed(levels)} in the complete "
                    "rows; drop the term."
                )
        self._name_columns()
        matrix, count = np.array(built, dtype=float), min(3, len(rows) - 1) or 1
        self.unportable = self._changed_in(slice(count), rows, matrix)
        self.anchored = self._changed_in(slice(-count, None), rows, matrix)

    def matrix(self, table: pd.DataFrame, source: Source, checked: np.ndarray) -> np.ndarray:
        """Return the ``(n, k)`` matrix, with NaN in each row that misses a value.

        In a ``checked`` row, a new category or a value outside a transform's domain is an error.
        """
        table = table.copy()
        for name in self._numeric:
            if table[name].dtype.kind != "f":
                refuse_numeric_text(self.columns[name], table[name], source)
                raise ValueError(f"Column {self.columns[name]!r} must hold numbers, as in the fit.")
        for name in table:
            if name not in self._numeric and table[name].isna().all():
                table[name] = table[name].astype(object)
        known = table.notna().all(axis=1).to_numpy(copy=True)
        built, factors, invalid = self._materialize(self._spec, table)
        for expr, levels in self._levels().items():
            values = pd.Series(np.asarray(factors[expr].values.__wrapped__, dtype=object))
            seen = values.isin(levels).to_numpy()
            for row in np.flatnonzero(checked & known & ~seen & values.notna().to_numpy())[:1]:
                raise ValueError(
                    f"{spelled(expr)} has the category {_listed([values[row]])} in "
                    f"{source.row(row)}, which the fit has not seen; it knows {_listed(levels)}."
                )
            known &= seen
        matrix = np.array(built, dtype=float)[:, self._kept]
        # A lag also makes NaN, but by no invalid arithmetic, and that is a missing value.
        bad = np.isinf(matrix) | (np.isnan(matrix) & invalid)
        for row, column in np.argwhere(bad & (checked & known)[:, None])[:1]:
            raise ValueError(
                f"{self.names[column]} is {matrix[row, column]} in {source.row(row)}; mend or "
                "drop that row, or give it weight 0."
            )
        matrix[~known | np.isnan(matrix).any(axis=1)] = np.nan
        return matrix

    @property
    def categorical(self) -> bool:
        """Whether any factor is a category."""
        return bool(self._levels())

    def _check_size(self, table: pd.DataFrame) -> None:
        """Refuse dummies that cannot fit in memory, such as those of an identifier."""

        def width(factor: Any) -> int:
            name = re.sub(r"C\((\w+)[,)].*", r"\1", factor.expr)
            if name not in table or (name == factor.expr and table[name].dtype.kind == "f"):
                return 1
            return table[name].nunique()

        for term in self._terms:
            count = math.prod(map(width, term.factors))
            require_memory(
                3 * 8 * len(table) * count,
                f"The {count:,} dummy columns of {spelled(str(term))}",
                "Merge its categories, or drop the term.",
                "host",
            )

    def _levels(self) -> dict[str, list[Any]]:
        states = self._spec.encoder_state.items()
        return {expr: state["categories"] for expr, (_, state) in states if "categories" in state}

    def _changed_in(self, part: slice, rows: pd.DataFrame, matrix: np.ndarray) -> list[str]:
        """Find terms such as ``I(x - x.mean())``, which change when only some rows are given."""
        if all(factor.eval_method.value != "python" for factor in self._factors):
            return []
        try:
            alone = np.array(self._materialize(self._spec, rows.iloc[part])[0], dtype=float)
        except ValueError:
            return self.names
        size = np.max(np.abs(matrix), axis=0, where=np.isfinite(matrix), initial=0)
        with np.errstate(invalid="ignore"):
            moved = np.any(np.abs(alone - matrix[part]) > 1e-9 * size, axis=0)
        return [name for name, j in zip(self.names, self._kept, strict=True) if moved[j]]

    def _name_columns(self) -> None:
        self._kept: list[int] = []
        self.names: list[str] = []
        self.terms: dict[str, list[str]] = {}
        self.smoothers: dict[int, Any] = {}
        for term, indices in self._spec.term_indices.items():
            if str(term) == "1":
                continue
            names = [self._spec.column_names[i] for i in indices]
            if arguments := smooth_arguments(term):
                variable, smoother = arguments
                if names != [str(term)] and names != [term.factors[0].expr]:
                    raise ValueError(f"{spelled(str(term))} must smooth one numeric variable.")
                names = [variable]
                self.smoothers[len(self.names)] = smoother and eval(
                    smoother, {**TRANSFORMS, **self._context}
                )
            self._kept += indices
            self.names += [spelled(_WHOLE_LEVEL.sub(r"\1]", name)) for name in names]
            if names:
                self.terms[spelled(str(term))] = self.names[-len(names) :]

    def _materialize(self, spec: ModelSpec, table: pd.DataFrame) -> tuple[Any, Any, bool]:
        """Return the matrix, the evaluated factors, and whether any arithmetic was invalid."""
        table = table.assign(**{twin: table[name] == 1 for twin, name in self._twins.items()})
        materializer = PandasMaterializer(table, context=self._context)
        faults: list[str] = []
        watch = np.errstate(all="ignore", invalid="call", call=lambda kind, _: faults.append(kind))
        with warnings.catch_warnings(), watch:
            # Both would only announce the unseen categories that get their own message.
            warnings.simplefilter("ignore", DataMismatchWarning)
            warnings.filterwarnings("ignore", "Constructing a Categorical")
            try:
                built = materializer.get_model_matrix(spec)
            except FormulaicError as error:
                text = [self.columns[name] for name in table if table[name].dtype == object]
                hint = f" These columns are text: {_listed(text)}." if text else ""
                hint = next((f" {say}" for sign, say in _HINTS.items() if sign in str(error)), hint)
                raise ValueError(spelled(str(error)) + hint) from error
        return built, materializer.factor_cache, bool(faults)


def _listed(values: list[Any]) -> str:
    shown = [f"{value:g}" if isinstance(value, float) else repr(value) for value in values[:10]]
    return ", ".join(shown) + (f" and {len(values) - 10} more" if len(values) > 10 else "")
