"""A factor's code, rewritten so that Python reads it as R would."""

import ast
import builtins
from collections.abc import Collection, Mapping
from typing import Any

from formulaic.parser.types import Factor

from jaxreg.formula._functions import scope
from jaxreg.formula._parse import is_symbol, spelled, symbol
from jaxreg.formula._source import Source


def code_of(factor: Factor, source: Source, context: Mapping[str, Any]) -> str:
    """Return the Python expression of a factor, in which all columns and only they are symbols."""
    if factor.eval_method.value == "lookup":
        known = is_symbol(factor.expr) or factor.expr in context
        return factor.expr if known else symbol(factor.expr)
    tree = ast.parse(factor.expr, mode="eval")
    tree = _Columns(scope(context), tree).visit(tree)
    return ast.unparse(_TruthValues(source).visit(tree))


def names_in(code: str) -> list[str]:
    """Return the variables and functions that an expression names."""
    nodes = ast.walk(ast.parse(code, mode="eval"))
    return list(dict.fromkeys(node.id for node in nodes if isinstance(node, ast.Name)))


def category_of(code: str) -> str | None:
    """Return the code of ``g`` if the expression is ``C(g, ...)``."""
    match ast.parse(code, mode="eval").body:
        case ast.Call(func=ast.Name(id="C"), args=[variable, *_]):
            return ast.unparse(variable)
    return None


def is_panel_lag(node: ast.AST) -> bool:
    """Tell whether this is a call of ``lag`` with units or times."""
    match node:
        case ast.Call(func=ast.Name(id="lag"), keywords=keywords):
            return any(keyword.arg in ("by", "time") for keyword in keywords)
    return False


def lag_roles(code: str) -> tuple[set[str], set[str]]:
    """Return the names that serve only as the units of panel lags, and those only lagged."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    lags = [node for node in nodes if isinstance(node, ast.Call) and is_panel_lag(node)]
    units = [keyword.value for one in lags for keyword in one.keywords if keyword.arg == "by"]
    units = [one for unit in units for one in getattr(unit, "elts", [unit])]
    lagged = [node for one in lags for first in one.args[:1] for node in ast.walk(first)]
    names = [node for node in nodes if isinstance(node, ast.Name)]

    def only_in(role: Collection[ast.AST]) -> set[str]:
        return {name.id for name in names} - {name.id for name in names if name not in role}

    return only_in(units), only_in(lagged)


class _Columns(ast.NodeTransformer):
    """Reads ``Q("name")`` as a column, and the ``Sum`` of ``C(g, Sum)`` as none."""

    def __init__(self, names: Mapping[str, Any], tree: ast.AST) -> None:
        self.names, self.bound = names, set()
        for node in ast.walk(tree):
            match node:
                case ast.arg(arg=name) | ast.Name(id=name, ctx=ast.Store()):
                    self.bound.add(name)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        known = node.id in self.names or node.id in self.bound or hasattr(builtins, node.id)
        # What is unknown is taken for a column, whose absence gets the best message.
        return node if known or is_symbol(node.id) else ast.Name(symbol(node.id))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
                return ast.Name(symbol(str(name)))
            case ast.Call(func=ast.Name(id="C")):
                for option in (*node.args[1:], *(keyword.value for keyword in node.keywords)):
                    if isinstance(option, ast.Name) and spelled(option.id) in self.names:
                        option.id = spelled(option.id)
        function = node.func
        self.generic_visit(node)
        if isinstance(function, ast.Name):
            node.func = function
        return node


class _TruthValues(ast.NodeTransformer):
    """Makes truth values logical under ``~ & | ^`` and as a mask, and 0 or 1 in arithmetic."""

    def __init__(self, source: Source) -> None:
        self.source = source

    def generic_visit(self, node: ast.AST) -> ast.AST:
        match super().generic_visit(node):
            case ast.UnaryOp(op=ast.Invert()) as one:
                one.operand = self._logical(one.operand)
            case ast.Subscript() as part:
                part.slice = self._logical(part.slice)
            # With a number, ^ is R's power, which gets its own message.
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()) as two:
                if not isinstance(two.right, ast.Constant):
                    two.left, two.right = self._logical(two.left), self._logical(two.right)
            # Between truth values, + would be "or", and a leading - would be "not".
            case ast.BinOp(op=ast.Add() | ast.Sub()) as two:
                two.left = _counted(two.left)
            case ast.UnaryOp(op=ast.USub()) as one:
                one.operand = _counted(one.operand)
        return node

    def _logical(self, node: ast.expr) -> ast.expr:
        """Restore a boolean column, which is read as floats."""
        if isinstance(node, ast.Name) and self.source.is_boolean(spelled(node.id)):
            return ast.Compare(node, [ast.Eq()], [ast.Constant(1)])
        return node


def _counted(node: ast.expr) -> ast.expr:
    return node if isinstance(node, ast.Constant) else ast.Call(ast.Name("__counted__"), [node], [])
