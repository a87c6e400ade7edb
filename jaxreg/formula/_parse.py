"""A formula's text as terms.

Before formulaic sees a formula, each column name that is no plain Python name is swapped for a
symbol that spells it in hexadecimal. Names with spaces, dots or accents, and keywords such as
``yield``, then work inside any transform, and no column name is ever read as code.
"""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser

from jaxreg._core.status import warn
from jaxreg.formula._source import Source

_TOKEN = re.compile(
    r"""(?P<text>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`(?P<quoted>[^`]*)`"""
    r"|(?<![\w.])(?P<bare>[^\W\d][\w.]*+)(?!\s*\()"
)
_SYMBOL = re.compile(r"__[ub]((?:[0-9a-f]{2})*)__")
_REMOVED = re.compile(r"-\s*([^\W\d]\w*+)(?!\s*[(.])")
COUNTED = "__counted__"
# A random term stands alone between signs, and takes one + with it.
_BAR = r"\s*\(([^()|]+)\|([^()|]+)\)\s*"
_RANDOM = re.compile(rf"\+{_BAR}(?=[+-]|$)|(?<=~){_BAR}(?:\+|(?=-|$))")


class Equation(NamedTuple):
    """The sides of a formula, and the terms of each random component by its name."""

    response: SimpleFormula | None
    terms: SimpleFormula
    random: dict[str, SimpleFormula]
    correlated: list[range]


def symbol(name: str) -> str:
    """Return a Python name that stands for a column."""
    plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if plain and not _SYMBOL.search(name) else f"__u{name.encode().hex()}__"


def spelled(text: str) -> str:
    """Put the columns' own names back in place of their symbols."""
    text = text.replace(f"{COUNTED} ** ", "")
    return _SYMBOL.sub(lambda match: bytes.fromhex(match[1]).decode(errors="replace"), text)


def parse(
    text: Any, source: Source, *, skip: Collection[str] = (), mixed: bool = False
) -> Equation:
    """Parse a formula; ``.`` stands for every column not in ``skip`` or the response."""
    if not isinstance(text, str):
        raise TypeError(f'A formula is a string such as "y ~ x"; got a {type(text).__name__}.')

    def swap(match: re.Match[str]) -> str:
        if match["quoted"] is not None:
            return f" {symbol(source.find(match['quoted']) or match['quoted'])} "
        if match["bare"] is None:
            return match[0]
        # The longest dotted prefix that names a column: Sepal.Length, or the date of date.dt.year.
        parts = match["bare"].split(".")
        for end in range(len(parts), 0, -1):
            if column := source.find(".".join(parts[:end])):
                return ".".join([symbol(column), *parts[end:]])
        return match[0]

    code = _with_arithmetic_response(_TOKEN.sub(swap, unicodedata.normalize("NFC", text)))
    random: dict[str, SimpleFormula] = {}
    correlated = []
    if mixed:
        while match := _next_random_term(code):
            code = code[: match.start()] + " " + code[match.end() :]
            effect, group = (part.strip() for part in match.groups() if part)
            parts = _random_effects(effect, group)
            names = {spelled(f"({part} | {group})"): _random_terms(part, group) for part in parts}
            if names.keys() & random.keys():
                raise ValueError(f"The formula {text!r} has a random effect twice.")
            correlated.append(range(len(random), len(random) + len(names)))
            random |= names
        code += " 1" if code.rstrip().endswith("~") else ""
    available = [symbol(name) for name in source.names if name not in skip]
    try:
        parsed = Formula(code, _context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError) as error:
        reason = spelled(str(error).splitlines()[0]).rstrip(".")
        raise ValueError(
            f"Cannot read the formula {text!r}: {reason}. Put a name with spaces or symbols "
            "between backticks, and arithmetic inside I()."
        ) from None
    response, terms = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not isinstance(terms, SimpleFormula) or not isinstance(response, SimpleFormula | None):
        raise ValueError(
            f"The formula {text!r} has parts split by '|'; only mixed_model takes one."
        )
    for name in _REMOVED.findall(code):
        in_code = any(re.search(rf"\b{name}\b", str(term)) for term in [*terms, *(response or ())])
        if not in_code and not source.find(name := spelled(name)):
            warn(
                f"The formula removes {name!r}, which is no column. {source.suggest(name)}",
                UserWarning,
            )
    return Equation(response, terms, random, [one for one in correlated if len(one) > 1])


def _with_arithmetic_response(code: str) -> str:
    """Read ``y - z`` or ``1/y`` before the ``~`` as R does; as terms, both would be just ``y``."""
    left, tilde, right = code.partition("~")
    try:
        top = ast.parse(left.strip(), mode="eval").body
    except SyntaxError:
        return code
    if isinstance(top, ast.BinOp) and isinstance(top.op, ast.Add | ast.BitOr):
        # y + z may mean two responses, and is refused later.
        has_number = isinstance(top.left, ast.Constant) or isinstance(top.right, ast.Constant)
        if not has_number:
            return code
    arithmetic = tilde and isinstance(top, ast.BinOp | ast.UnaryOp | ast.Compare)
    return f"I({left.strip()}) ~{right}" if arithmetic else code


def _next_random_term(code: str) -> re.Match[str] | None:
    """Find a random term outside all brackets; inside ``I()``, a bar means "or"."""
    for match in _RANDOM.finditer(code):
        if code.count("(", 0, match.start()) == code.count(")", 0, match.start()):
            return match
    return None


def _random_effects(effect: str, group: str) -> list[str]:
    """Split lme4's ``(1 + x | g)`` into its effects, ``1`` and ``0 + x``."""
    parts = [part.strip() for part in effect.split("+")]
    slopes = [f"0 + {part}" for part in parts if part not in ("0", "1")]
    if "/" in group or parts == ["0"] or not all(re.fullmatch(r"\w+", part) for part in parts):
        raise ValueError(
            f"Cannot fit the random term ({spelled(effect)} | {spelled(group)}). Write it as "
            "(1 | g), (1 | g:h), (0 + x | g) or (1 + x | g), with columns for x."
        )
    return slopes if "0" in parts else ["1", *slopes]


def _random_terms(effect: str, group: str) -> SimpleFormula:
    """Translate one effect into indicator columns."""
    indicators = ":".join(f"C({part.strip()})" for part in group.split(":"))
    text = indicators if effect == "1" else f"{indicators}:{effect.removeprefix('0 + ')}"
    return Formula(text, _parser=DefaultFormulaParser(include_intercept=False))


def value_names(factor: Any) -> list[str]:
    """Return the names whose values a factor reads; the functions it calls are not among them."""
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    nodes = list(ast.walk(ast.parse(factor.expr, mode="eval")))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    names = [node for node in nodes if isinstance(node, ast.Name)]
    bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
    bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    read = [n.id for n in names if n.id not in bound and not any(n is c.func for c in calls)]
    for call in calls:
        if ast.unparse(call.func) == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            read.append(str(call.args[0].value))
    return read


def smooth_arguments(term: Any) -> tuple[str, str | None] | None:
    """Return the code of the variable and of the smoother in ``s(x, smoother)``, if it is one."""
    for factor in term.factors:
        if factor.eval_method.value != "python" or not factor.expr.startswith("s("):
            continue
        call = ast.parse(factor.expr, mode="eval").body
        given = (
            [*call.args, *(k.value for k in call.keywords)] if isinstance(call, ast.Call) else []
        )
        named = {k.arg for k in getattr(call, "keywords", ())}
        if len(term.factors) > 1 or len(given) not in (1, 2) or named - {"smoother"}:
            raise ValueError(
                f"Cannot fit {spelled(str(term))}. A smooth term stands alone, as s(x) or "
                "s(x, smoother), such as s(x, LocalPolynomial(2.5))."
            )
        return ast.unparse(given[0]), ast.unparse(given[1]) if len(given) == 2 else None
    return None
