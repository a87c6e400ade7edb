"""Truth values in a formula: logical under ``~ & | ^``, and 0 or 1 in arithmetic, as in R."""

import ast
from typing import Any

from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from jaxreg.formula._parse import COUNTED, spelled
from jaxreg.formula._source import Source


class Counted:
    """``Counted() ** x`` is ``x``, with truth values as 0 and 1.

    Unlike a call, this operator adds no brackets, so the term's name is easily restored.
    """

    def __pow__(self, values: Any) -> Any:
        is_boolean = getattr(getattr(values, "dtype", None), "kind", None) == "b"
        return values * 1.0 if is_boolean else values


def with_logic(terms: SimpleFormula, source: Source) -> tuple[SimpleFormula, dict[str, str]]:
    """Rewrite the terms in which NumPy would misread a truth value.

    Columns are read as floats, so a boolean one gets a second symbol where a logical operator
    acts on it. Returns the new terms, and the symbol that each new one stands beside.
    """
    twins: dict[str, str] = {}

    def rewrite(factor: Factor) -> Factor:
        if factor.eval_method.value != "python":
            return factor
        tree = ast.parse(factor.expr, mode="eval")
        before = ast.unparse(tree)
        for node in list(ast.walk(tree)):
            for operand in _logical_operands(node):
                if isinstance(operand, ast.Name) and source.is_boolean(spelled(operand.id)):
                    twin = f"__b{spelled(operand.id).encode().hex()}__"
                    twins[twin], operand.id = operand.id, twin
            # Between truth values, + would be "or", and a leading - would be "not".
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
                node.left = _counted(node.left, source)
            elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
                node.operand = _counted(node.operand, source)
        after = ast.unparse(tree)
        return factor if after == before else Factor(after, eval_method="python")

    rewritten = [Term([rewrite(factor) for factor in term.factors]) for term in terms]
    return SimpleFormula(rewritten, _ordering="none"), twins


def _logical_operands(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        return [node.operand]
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
        # With a number, ^ is R's power, which gets its own message.
        return [] if isinstance(node.right, ast.Constant) else [node.left, node.right]
    return []


def _counted(node: ast.expr, source: Source) -> ast.expr:
    """Make a number of an operand that may be a truth value."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        node.left = _counted(node.left, source)
        return node
    may_be_boolean = (
        isinstance(node, ast.Compare | ast.Call | ast.Attribute | ast.Subscript)
        or (isinstance(node, ast.Name) and not source.find(spelled(node.id)))
        or _logical_operands(node)
    )
    return ast.BinOp(ast.Name(COUNTED), ast.Pow(), node) if may_be_boolean else node
