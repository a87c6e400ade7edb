"""Linear relations among coefficients, read from text such as ``"2 * a - b = 1"``."""

import ast
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxreg._base import Labels
from jaxreg._model.terms import coefficient_places

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Relations(NamedTuple):
    """The relations ``R @ coef + constant = right``, with a name for each."""

    R: np.ndarray
    constant: np.ndarray
    right: np.ndarray
    names: list[str]


def as_texts(R: Any) -> list[str]:
    """Return the texts that R consists of; none if it holds numbers."""
    given = [R] if isinstance(R, str) else R
    is_text = isinstance(given, list | tuple) and all(isinstance(one, str) for one in given)
    return list(given) if is_text else []


def read_relations(texts: Sequence[str], names: Sequence[str], labels: Labels) -> Relations:
    """Read terms, expressions and equations; commas part several, and ``a = b = c`` is two."""
    found = [one for text in texts for one in _read(text, names, labels)]
    rows, right = np.array([one[0] for one in found]), np.array([one[1] for one in found], float)
    return Relations(rows[:, :-1], rows[:, -1], right, [one[2] for one in found])


def _read(text: str, names: Sequence[str], labels: Labels) -> list[tuple[np.ndarray, float, str]]:
    """Return each relation's factors followed by its constant, its right side, and its name."""
    units, known = np.eye(len(names) + 1), [*names, *(labels.terms or ())]

    def whole(term: str) -> list[tuple[np.ndarray, float, str]]:
        return [(units[j], 0, names[j]) for j in coefficient_places(term, names, labels)]

    if text in known or not re.search("[-+*/=,]", text):
        return whole(text)
    tokens = _tokens(text, known)
    for token in tokens:
        pieces = [piece.strip() for piece in re.split("[-+*/]", token)]
        if len(pieces) > 1 and set(pieces) <= set(known):
            raise ValueError(f"{token!r} is a name, and a sum of names; use backticks or spaces.")
    found = []
    for part in _split(tokens, ","):
        if len(part) == 1 or part[1:] == ["=", "0"]:
            found += whole(part[0].strip("`") if part[0].strip("`") in names else part[0])
            continue
        sides = [_Side(side, text, names, labels) for side in _split(part, "=")]
        if len(sides) == 1:
            found.append((sides[0].form, 0.0, sides[0].name))
        for left, right in itertools.pairwise(sides):
            gap = left.form - right.form
            found.append((np.append(gap[:-1], 0), -gap[-1], f"{left.name} = {right.name}"))
    return found


def _tokens(text: str, known: Sequence[str]) -> list[str]:
    """Cut at the longest known names, which may hold signs and brackets themselves."""
    words = sorted((one for one in known if not re.fullmatch(_NUMBER, one)), key=len, reverse=True)
    ours = "".join(f"{re.escape(word)}(?![\\w.:(\\[])|" for word in words if word)
    pattern = rf"`[^`]*`|{ours}{_NUMBER}(?!\w)|[-+*/=,()]|(?:[^-+*/=,()\s]|\([^()]*\))+"
    return re.findall(pattern, text.replace("==", "=") if "==" not in "".join(known) else text)


def _split(tokens: list[str], sign: str) -> list[list[str]]:
    parts: list[list[str]] = [[]]
    for token in tokens:
        parts.append([]) if token == sign else parts[-1].append(token)
    return parts


class _Side:
    """One side of an equation; ``form`` holds its factors, and then its constant."""

    def __init__(self, tokens: list[str], text: str, names: Sequence[str], labels: Labels) -> None:
        self.name = re.sub(r"(?<=\() | (?=\))|(?<=^-) ", "", " ".join(tokens))
        self._text, self._units, self._values = text, np.eye(len(names) + 1), {}
        symbols: list[str] = []
        for token in tokens:
            if token not in "+ - * / ( )".split():
                self._values[f"v{len(symbols)}"] = self._operand(token, names, labels)
                token = f"v{len(symbols)}"
            symbols.append(token)
        try:
            tree = ast.parse(" ".join(symbols), mode="eval").body
        except SyntaxError:
            raise ValueError(f'Cannot read {text!r}; write it like "2 * a - b = 1".') from None
        self.form = self._evaluate(tree)

    def _operand(self, token: str, names: Sequence[str], labels: Labels) -> np.ndarray:
        if re.fullmatch(_NUMBER, token):
            return float(token) * self._units[-1]
        wanted = token[1:-1] if token[1:-1] in names and token[0] == "`" else token
        places = coefficient_places(wanted, names, labels)
        if len(places) > 1:
            listed = ", ".join(names[j] for j in places)
            raise ValueError(f"{token!r} has several coefficients; name one of {listed}.")
        return self._units[places[0]]

    def _evaluate(self, node: ast.expr) -> np.ndarray:
        if isinstance(node, ast.Name):
            return self._values[node.id]
        if isinstance(node, ast.UnaryOp):
            return self._evaluate(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
        if isinstance(node, ast.BinOp):
            a, b = self._evaluate(node.left), self._evaluate(node.right)
            if isinstance(node.op, ast.Add | ast.Sub):
                return a + b if isinstance(node.op, ast.Add) else a - b
            if isinstance(node.op, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                return a * b[-1] if a[:-1].any() else a[-1] * b
            if isinstance(node.op, ast.Div) and b[-1] and not b[:-1].any():
                return a / b[-1]
        raise ValueError(
            f"{self._text!r} is not linear in the coefficients; delta_method takes any function."
        )
