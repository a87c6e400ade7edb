"""One side of a formula as a matrix, for the frame that was fitted and for new ones."""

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
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term

from jaxreg._inputs import same_rows
from jaxreg._runtime.memory import require_memory
from jaxreg.formula._code import category_of, code_of, names_in
from jaxreg.formula._columns import Columns, listed, unseen
from jaxreg.formula._expression import Evaluated, Expression
from jaxreg.formula._functions import scope
from jaxreg.formula._parse import is_symbol, smooth_arguments, spelled, spelled_apart
from jaxreg.formula._source import Source
from jaxreg.formula._text import warn_of_suspect_levels
from jaxreg.formula._values import cells, is_usable, unwrapped

Values = dict[str, Evaluated]
_WHOLE_LEVEL = re.compile(r"(\[(?:[A-Z]\.)?-?\d+)\.0\]")


class Design:
    """The terms on one side of a formula; formulaic turns their factors' values into columns.

    ``learn`` evaluates the factors, ``fit`` fixes their levels, and ``matrix`` takes new frames.

    Attributes:
        intercept: whether the terms include 1, which has no column in the matrix.
        grouping: whether these are the groups of a random term.
        columns: the frame's columns that the terms read.
        names: the names of the matrix's columns.
        terms: those names by term.
        factors: the variables that each term multiplies.
        smoothers: for each column that is a smooth term, the smoother it names, or None.
        reach: in which new frames each factor keeps its meaning.
    """

    def __init__(
        self,
        terms: SimpleFormula,
        source: Source,
        context: Mapping[str, Any],
        grouping: bool = False,
    ) -> None:
        self._terms, self._context, self.grouping = terms, context, grouping
        self.intercept = any(str(term) == "1" for term in terms)
        self._expressions = {
            factor.expr: Expression(factor.expr, code_of(factor, source, context), context)
            for term in terms
            for factor in term.factors
            if factor.eval_method.value != "literal"
        }
        for one in self._expressions.values():
            for name in context.keys() & names_in(one.code):
                same_rows(**{"the frame": source.frame, f"context[{name!r}]": context[name]})
        self.columns = Columns(self._expressions.values(), source)

    def learn(
        self, table: pd.DataFrame, rows: np.ndarray, wider: np.ndarray | None = None
    ) -> Values:
        """Evaluate the factors in all rows, with the centres, knots and means of these ``rows``.

        A factor that would then miss one of them, as the lag of a rank does, takes the ``wider``.
        """
        values = {}
        for name, one in self._expressions.items():
            values[name] = one.learn(table, rows)
            if wider is not None and np.any(values[name].undefined & rows):
                values[name] = one.learn(table, wider)
        return values

    def fit(
        self, values: Values, table: pd.DataFrame, source: Source, rows: np.ndarray
    ) -> np.ndarray:
        """Fix the levels from the ``rows``, and return the ``(n, k)`` matrix of all."""
        self._levels: dict[str, list[Any]] = {}
        _refuse_undefined(values, source, rows)
        for name, value in values.items():
            if (labels := _as_labels(name, value.values)) is not None:
                if is_symbol(name):
                    warn_of_suspect_levels(spelled(name), labels[rows], source)
                present = labels[rows].astype("category").cat.remove_unused_categories()
                self._levels[name] = list(present.cat.categories)
        self._check_size(len(table))
        self._spec = ModelSpec(
            formula=SimpleFormula(map(_looked_up, self._terms), _ordering="none"),
            output="numpy",
            na_action="ignore",
            encoder_state={
                name: (Factor.Kind.CATEGORICAL, {"categories": levels})
                for name, levels in self._levels.items()
            },
        )
        built = self._materialize(values, len(table))
        self._spec = built.model_spec
        for name in self._levels:
            # C() may have been given its levels.
            self._levels[name] = levels = self._spec.encoder_state[name][1]["categories"]
            if len(levels) < 2:
                raise ValueError(
                    f"{spelled(name)} has only the category {listed(levels)} in the fitted "
                    "rows; drop the term."
                )
        self._name_columns()
        self.reach = {spelled(n): one.reach(table, rows) for n, one in self._expressions.items()}
        return self._checked(built, values, self.columns.complete(table), source, rows)

    def matrix(self, source: Source) -> np.ndarray:
        """Return the ``(m, k)`` matrix of a new frame, with NaN in each row that misses a value."""
        table = self.columns.read_new(source)
        values = {name: one.evaluate(table) for name, one in self._expressions.items()}
        complete = self.columns.complete(table)
        _refuse_undefined(values, source, complete)
        built = self._materialize(values, len(table))
        return self._checked(built, values, complete, source, complete)

    def levels_of(self, column: str) -> list[Any] | None:
        """Return a column's categories in the order of their coding, if a factor is just those."""
        own = (
            found
            for name, found in self._levels.items()
            if spelled(category_of(name) or name) == column
        )
        return next(own, None)

    def width(self, terms: SimpleFormula) -> int:
        """Count the columns that some of the terms have."""
        return sum(own.stop - own.start for term, own in self._places.items() if term in terms)

    @property
    def categorical(self) -> bool:
        """Whether any factor is a category."""
        return bool(self._levels)

    def _checked(
        self, built: Any, values: Values, complete: np.ndarray, source: Source, rows: np.ndarray
    ) -> np.ndarray:
        """Blank the rows that miss a value or have a new category, which ``rows`` must not."""
        known = complete.copy()
        for value in values.values():
            known &= ~value.undefined
        for name, levels in self._levels.items():
            labels = pd.Series(unwrapped(values[name].values))
            seen = labels.isin(levels).to_numpy()
            for row in np.flatnonzero(rows & known & ~seen)[:1]:
                raise unseen(spelled(name), labels.tolist()[row], levels, source.row(row))
            known &= seen
        matrix = np.asarray(built, dtype=float)[:, self._kept]
        matrix[~known] = np.nan
        return matrix

    def _check_size(self, n: int) -> None:
        """Refuse dummies that cannot fit in memory, such as those of an identifier."""
        for term in self._terms:
            count = math.prod(len(self._levels.get(one.expr, [1])) for one in term.factors)
            require_memory(
                3 * 8 * n * count,
                f"The {count:,} dummy columns of {spelled(_text_of(term))}",
                "Merge its categories, or drop the term.",
                "host",
            )

    def _name_columns(self) -> None:
        self.smoothers: dict[int, Any] = {}
        self._kept: list[int] = []
        names: list[str] = []
        places: dict[Term, slice] = {}
        for term, indices in zip(self._terms, self._spec.term_indices.values(), strict=True):
            if str(term) == "1" or not indices:
                continue
            own = [self._spec.column_names[i] for i in indices]
            if arguments := smooth_arguments(term):
                variable, smoother = arguments
                if own != [term.factors[0].expr]:
                    raise ValueError(f"{spelled(str(term))} must smooth one numeric variable.")
                own = [variable]
                self.smoothers[len(names)] = smoother and eval(
                    spelled(smoother), scope(self._context)
                )
            places[term] = slice(len(names), len(names) + len(own))
            self._kept += indices
            names += [_WHOLE_LEVEL.sub(r"\1]", name) for name in own]
        self.names, self._places = spelled_apart(names), places
        titles = dict(zip(spelled_apart(list(map(_text_of, places))), places, strict=True))
        self.terms = {title: self.names[places[term]] for title, term in titles.items()}
        codes = [category_of(name) or name for name in self._expressions]
        variables = dict(zip(self._expressions, spelled_apart(codes), strict=True))
        self.factors = {
            title: frozenset(variables[one.expr] for one in term.factors if one.expr in variables)
            for title, term in titles.items()
        }

    def _materialize(self, values: Values, n: int) -> Any:
        factors = {
            name: _for_formulaic(v.values, name in self._levels) for name, v in values.items()
        }
        materializer = PandasMaterializer(pd.DataFrame(index=pd.RangeIndex(n)), context=factors)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # Both would only announce the unseen categories that get their own message.
            warnings.simplefilter("ignore", DataMismatchWarning)
            warnings.filterwarnings("ignore", "Constructing a Categorical")
            try:
                return materializer.get_model_matrix(self._spec)
            except (FormulaicError, ValueError) as error:
                raise ValueError(spelled(str(error))) from error


def _text_of(term: Term) -> str:
    return ":".join(factor.expr for factor in term.factors)


def _looked_up(term: Term) -> Term:
    """Return a term whose factors formulaic finds by their names, and does not evaluate."""
    return Term(
        one if one.eval_method.value == "literal" else Factor(one.expr, eval_method="lookup")
        for one in term.factors
    )


def _as_labels(name: str, values: Any) -> pd.Series | None:
    """Return the values of a factor that is a category, as text and all in ``C()`` are."""
    marks, values = getattr(values, "__formulaic_metadata__", None), unwrapped(values)
    if marks is not None and marks.kind is Factor.Kind.CATEGORICAL:
        return pd.Series(values)
    if isinstance(values, dict) or np.ndim(values) > 1:
        return None
    series = values if isinstance(values, pd.Series) else pd.Series(values).infer_objects()
    if series.dtype.kind in "mM":
        raise ValueError(
            f"{spelled(name)} holds dates or durations; convert it to numbers in a unit of your "
            "choice, or use a part, as in I(date.dt.year)."
        )
    return None if series.dtype.kind in "biuf" else series


def _for_formulaic(values: Any, categorical: bool) -> Any:
    """Keep a factor of the kind that it had in the fit, whatever its type in these rows."""
    if isinstance(values, FactorValues | dict) or np.ndim(values) > 1:
        return values
    if categorical:
        return FactorValues(pd.Series(values), kind="categorical", spans_intercept=True)
    return cells(values)[:, 0].astype(float, copy=False)


def _refuse_undefined(values: Values, source: Source, rows: np.ndarray) -> None:
    """Raise if one of the ``rows`` is outside a transform's domain."""
    for name, value in values.items():
        bad = np.where(value.undefined, value.invalid, ~is_usable(value.values))
        for row in np.flatnonzero(bad & rows)[:1]:
            found = next((x for x in cells(value.values)[row] if x in (np.inf, -np.inf)), np.nan)
            raise ValueError(
                f"{spelled(name)} is {found} in {source.row(row)}; mend or drop that row, or "
                "give it weight 0."
            )
