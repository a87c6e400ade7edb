"""A factor's code, with all that it takes from other rows learnt once from the fitted ones."""

import ast
import contextlib
import warnings
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxreg.formula._code import is_panel_lag, names_in
from jaxreg.formula._functions import BEYOND_KNOTS, scope
from jaxreg.formula._parse import is_symbol, spelled
from jaxreg.formula._values import (
    agree,
    cells,
    is_data,
    is_missing,
    is_usable,
    length,
    spread,
    take,
    unwrapped,
)

Reach = Literal["anywhere", "same start", "nowhere"]
"""In which new frames a factor means what it meant in the fit."""

_OPERATIONS = ast.Call | ast.Attribute | ast.Subscript | ast.BinOp | ast.UnaryOp | ast.Compare
_OWN_SCOPES = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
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


class Evaluated(NamedTuple):
    """A factor in each row of a frame.

    Attributes:
        values: what its code returns.
        undefined: ``(n,)`` marks the rows in which that, or something it compares, is missing.
        invalid: whether arithmetic such as ``log(-1)`` made NaN, as a lag or a gap does not.
    """

    values: Any
    undefined: np.ndarray
    invalid: bool


class Expression:
    """One factor, such as ``log(x)`` or ``I(x > x.mean())``.

    ``learn`` cuts the code into steps that give a value for each row. A part that gives something
    else, such as a mean, becomes a constant, and a transform such as ``bs`` keeps its state.

    Attributes:
        name: as the formula has it.
        code: as Python is to read it.
        columns: the symbols of the columns that it reads.
    """

    def __init__(self, name: str, code: str, context: Mapping[str, Any]) -> None:
        self.name, self.code, self._context = name, code, context
        self.columns = list(filter(is_symbol, names_in(code)))

    def learn(self, table: pd.DataFrame, rows: np.ndarray) -> Evaluated:
        """Learn from the marked ``rows``, and evaluate all."""
        with warnings.catch_warnings(), self._watched(table) as faults:
            warnings.filterwarnings("ignore", BEYOND_KNOTS)
            learner = _Learner(self._variables(table), self._context, rows)
            self._last = ast.unparse(learner.visit(ast.parse(self.code, mode="eval").body))
            # Steps that only fed a statistic are done with.
            self._needed = {*names_in(self._last)}
            for name, code in reversed(learner.steps.items()):
                self._needed.update(names_in(code) if name in self._needed else ())
            self._steps = {k: code for k, code in learner.steps.items() if k in self._needed}
            self._learnt = {k: value for k, value in learner.learnt.items() if k in self._needed}
            self._compared = self._needed.intersection(learner.compared)
            return self._finish(learner.names(), len(table), faults)

    def evaluate(self, table: pd.DataFrame) -> Evaluated:
        """Evaluate new rows with what was learnt."""
        try:
            return self._evaluate(table)
        except ValueError:
            # Code such as x.astype(int) cannot bear a gap, and such a row has no value anyway.
            gaps = table[self.columns].isna().to_numpy(bool).any(axis=1)
            if not gaps.any():
                raise
        places = np.flatnonzero(~gaps)
        part = self._evaluate(table.iloc[places].reset_index(drop=True))
        gaps[places] = part.undefined
        return Evaluated(spread(part.values, places, len(table)), gaps, part.invalid)

    def _evaluate(self, table: pd.DataFrame) -> Evaluated:
        names = scope(self._context) | self._learnt | {name: table[name] for name in self.columns}
        with self._watched(table) as faults:
            for name, code in self._steps.items():
                names[name] = eval(code, names)
            return self._finish(names, len(table), faults)

    def reach(self, table: pd.DataFrame, rows: np.ndarray) -> Reach:
        """Find what could not be learnt, such as a rank, by evaluating parts of the ``rows``."""
        if self._needed & self._context.keys() & self._variables(table).keys():
            return "nowhere"
        rowwise = scope({}).keys() - {"lag", "np", *self._context}
        if not ({".", "["} & set(self.code) or {*names_in(self.code)} - {*self.columns, *rowwise}):
            return "anywhere"
        table = table.loc[rows, self.columns].reset_index(drop=True)
        try:
            whole = cells(self.evaluate(table).values)
        except ValueError:
            return "nowhere"

        def holds(places: Any) -> bool:
            try:
                part = self.evaluate(table.iloc[places].reset_index(drop=True))
            except ValueError:
                return False
            # A lag is missing in the first rows of any frame, which misleads nobody.
            known = np.flatnonzero(~part.undefined)
            return not len(known) or agree(take(part.values, known), whole[places][known])

        n, numbers = len(table), [whole, *(cells(table[name]) for name in table)]
        ranked = [np.nan_to_num(one[:, 0]) for one in numbers if one.dtype == float]
        singles = {n - 1, *(int(end(one)) for one in ranked for end in (np.argmin, np.argmax))}
        if not all(map(holds, [slice(3), slice(max(n // 2, 1))])):
            return "nowhere"
        if all(map(holds, [slice(-3, None), slice(n // 2, None), *([row] for row in singles)])):
            return "anywhere"
        return "nowhere" if holds(_shuffled(n)) else "same start"

    def _variables(self, table: pd.DataFrame) -> dict[str, Any]:
        """Return the columns, and the entries of the context that go by row as they do."""
        variables = {name: table[name] for name in self.columns}
        for name in self._context.keys() & names_in(self.code):
            if length(value := self._context[name]) == len(table):
                # The frame's rows are numbered from 0 here, and pandas aligns by label.
                variables[name] = value.reset_index(drop=True) if hasattr(value, "iloc") else value
        return variables

    def _finish(self, names: dict[str, Any], n: int, faults: list[str]) -> Evaluated:
        values = eval(self._last, names)
        if pd.api.types.is_scalar(unwrapped(values)):
            values = np.full(n, values)
        if length(values) != n:
            raise ValueError(f"it must give a value for each of the {n} rows")
        if type(values) is pd.Series and values.index.sort_values().equals(pd.RangeIndex(n)):
            values = values.sort_index()
        gaps = [is_missing(one) for one in (values, *(names[name] for name in self._compared))]
        return Evaluated(values, np.any(gaps, axis=0), bool(faults))

    @contextlib.contextmanager
    def _watched(self, table: pd.DataFrame) -> Any:
        """Record invalid arithmetic, and put any error in the formula's own words."""
        faults: list[str] = []
        try:
            with np.errstate(all="ignore", invalid="call", call=lambda one, _: faults.append(one)):
                yield faults
        except Warning:
            raise
        except Exception as error:
            message = f"Cannot evaluate {self.name}: {type(error).__name__}: {error}".rstrip(".")
            text = ", ".join(repr(name) for name in self.columns if table[name].dtype == object)
            hint = f" These columns are text: {text}." if text else ""
            hint = next((f" {say}" for sign, say in _HINTS.items() if sign in message), hint)
            raise ValueError(spelled(f"{message}.{hint}")) from error


class _Learner(ast.NodeTransformer):
    """Evaluates an expression from the inside out, and puts a name in place of each part.

    Attributes:
        variables: the columns and the steps' values, in all rows.
        steps: the code of each step, in order.
        learnt: statistics of the fitted rows, and the states of transforms.
        compared: the steps that a comparison reads, which would turn their gaps into False.
    """

    def __init__(
        self, variables: dict[str, Any], context: Mapping[str, Any], rows: np.ndarray
    ) -> None:
        self.variables, self.scope, self.rows = variables, scope(context), rows
        self.steps: dict[str, str] = {}
        self.learnt: dict[str, Any] = {}
        self.compared: list[str] = []

    def names(self) -> dict[str, Any]:
        return self.scope | self.learnt | self.variables

    def visit(self, node: Any) -> Any:
        written = ast.unparse(node)
        if not isinstance(node, _OWN_SCOPES):
            self.generic_visit(node)
        if not isinstance(node, _OPERATIONS):
            return node
        if isinstance(node, ast.Compare):
            self.compared += self.steps.keys() & map(ast.unparse, [node.left, *node.comparators])
        try:
            return self._learn(node, written) or node
        except Exception:
            # Such a part may never be reached; if it is, the whole expression raises this again.
            return node

    def _learn(self, node: ast.expr, written: str) -> ast.Name | None:
        """Return the name of the step or constant that a part becomes, if either."""
        reads_all = is_panel_lag(node) or (isinstance(node, ast.Call) and self._give_state(node))
        n, code = len(self.rows), ast.unparse(node)
        inputs = [name for name in names_in(code) if name in self.variables]
        rows = np.all([self.rows, *(is_usable(self.variables[name]) for name in inputs)], axis=0)
        places = np.flatnonzero(rows if rows.any() else self.rows)
        part = self._at(code, places)
        if not inputs:
            # Rows that come from constants, as in np.arange(len(x)), are those of the whole frame.
            whole = eval(written, self.names()) if length(part) in (len(places), n) else None
            return self._step(written, whole) if length(whole) == n else None
        if length(part) != len(places):
            return self._constant(part) if is_data(part) else None
        if hasattr(part, "iloc") and not np.array_equal(unwrapped(part).index, places):
            return None
        if len(places) == n:
            return self._step(code, part)
        whole = None
        with contextlib.suppress(Exception):
            whole = eval(code, self.names())
        if length(whole) == n and (
            reads_all or agree(take(whole, places), part) or self._follows_order(code, places, part)
        ):
            return self._step(code, whole)
        # It fails on the rows that are left out, or gives them a say, as a rank does.
        return self._step(code, spread(part, places, n))

    def _give_state(self, call: ast.Call) -> bool:
        """Hand a transform such as ``bs`` the dict that it fills when first called; tell if so."""
        function = eval(ast.unparse(call.func), self.names())
        if stateful := hasattr(function, "__is_stateful_transform__"):
            call.keywords.append(ast.keyword("_state", self._constant({})))
        return stateful

    def _follows_order(self, code: str, places: np.ndarray, part: Any) -> bool:
        """Tell whether code reads neighbouring rows, as a lag does, and so those left out too."""
        order = _shuffled(len(places))
        shuffled = self._at(code, places, order)
        return not (agree(shuffled, take(part, order)) or agree(shuffled, part))

    def _at(self, code: str, places: np.ndarray, order: np.ndarray | None = None) -> Any:
        """Evaluate some rows alone, whose values may be put in another order."""
        names = self.names()
        if order is not None or len(places) < len(self.rows):
            for name in self.variables.keys() & names_in(code):
                part = take(names[name], places if order is None else places[order])
                names[name] = part.set_axis(places) if hasattr(part, "iloc") else part
        return eval(code, names)

    def _constant(self, value: Any) -> ast.Name:
        self.learnt[name := f"__learnt{len(self.learnt)}__"] = value
        return ast.Name(name)

    def _step(self, code: str, value: Any) -> ast.Name:
        name = f"__step{len(self.steps)}__"
        self.steps[name], self.variables[name] = code, value
        return ast.Name(name)


def _shuffled(n: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(n)
