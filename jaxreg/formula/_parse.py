"""A formula's text as terms.

Before formulaic sees a formula, each column's name is swapped for a symbol that spells it in
hexadecimal. So no name is ever read as code, hides a function, or is taken for an interaction.
"""

import ast
import inspect
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from jaxreg._base.status import warn
from jaxreg.formula._functions import scope
from jaxreg.formula._source import Source

_TEXT = r"""(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
_TOKEN = re.compile(
    rf"{_TEXT}|`(?P<quoted>[^`]*)`"
    r"|(?<![\w.])(?P<bare>[^\W\d][\w.]*+)(?!\s*=[^=])(?=(?P<called>\s*\(\)?)?)"
)
_SYMBOL = re.compile(r"__u((?:[0-9a-f]{2})*)__")
_REMOVED = re.compile(r"-\s*([^\W\d]\w*+)(?!\s*[(.])")


class Random(NamedTuple):
    """A random term ``(effects | groups)``; ``group`` is its right half as text."""

    effects: SimpleFormula
    groups: SimpleFormula
    group: str


class Equation(NamedTuple):
    """The sides of a formula, and its random terms."""

    response: SimpleFormula | None
    terms: SimpleFormula
    random: list[Random]


def symbol(name: str) -> str:
    """Return the Python name that stands for a column."""
    return f"__u{name.encode().hex()}__"


def is_symbol(code: str) -> bool:
    """Tell whether code is just a column."""
    return bool(_SYMBOL.fullmatch(code))


def spelled(code: str, quoted: bool = False) -> str:
    """Put the columns' own names in place of their symbols; if ``quoted``, with any backticks."""

    def name(match: re.Match[str]) -> str:
        text = bytes.fromhex(match[1]).decode(errors="replace")
        return f"`{text}`" if quoted and not text.isidentifier() else text

    return _SYMBOL.sub(name, code)


def spelled_apart(codes: Sequence[str]) -> list[str]:
    """Spell each; backticks keep a column named ``a:b`` apart from the interaction."""
    counts = Counter(map(spelled, set(codes)))
    return [spelled(code, counts[spelled(code)] > 1) for code in codes]


def parse(
    text: Any,
    source: Source,
    context: Mapping[str, Any],
    *,
    skip: Collection[str] = (),
    mixed: bool = False,
) -> Equation:
    """Parse a formula; ``.`` stands for every column not in ``skip`` or the response."""
    if not isinstance(text, str):
        raise TypeError(f'A formula is a string such as "y ~ x"; got a {type(text).__name__}.')

    names = scope(context)

    def swap(match: re.Match[str]) -> str:
        if (name := match["quoted"]) is not None:
            column = source.find(name)
            return f" {name if column is None and name.isidentifier() else symbol(column or name)} "
        if match["bare"] is None:
            return match[0]
        parts = match["bare"].split(".")
        # Beside a column np, np.mean(x) is still NumPy's, but np.mean() is the column's.
        member = len(parts) > 1 and _has_member(names.get(parts[0]), parts[1])
        if member and match["called"] != "()" and not source.find(match["bare"]):
            return match[0]
        # The longest dotted prefix that names a column: Sepal.Length, or the date of date.dt.year.
        for end in range(len(parts) - bool(match["called"]), 0, -1):
            if column := source.find(".".join(parts[:end])):
                return ".".join([symbol(column), *parts[end:]])
        return match[0]

    def read(code: str) -> Any:
        try:
            return Formula(code, _context={"__formulaic_variables_available__": available})
        except (FormulaicError, SyntaxError) as error:
            reason = spelled(str(error).splitlines()[0]).rstrip(".")
            raise ValueError(
                f"Cannot read the formula {text!r}: {reason}. Put a name with spaces or symbols "
                "between backticks, and arithmetic inside I()."
            ) from None

    code = _with_arithmetic_response(_TOKEN.sub(swap, unicodedata.normalize("NFC", text)))
    left = "".join(_split(code, "~")[:-1])
    available = [symbol(n) for n in source.names if n not in skip and symbol(n) not in left]
    code, bars = _without_random_terms(code) if mixed else (code, [])
    parsed, random = read(code), []
    for effects, group in bars:
        groups = [part.strip() for part in group.split(":")]
        indicators = ":".join(f"C({one})" for one in groups)
        if not all(one.isidentifier() for one in groups) or not len(own := read(effects)):
            raise ValueError(
                f"Cannot fit the random term {spelled(f'({effects}|{group})')}. Write it as "
                "(1 | g), (1 | g:h), (0 + x | g) or (1 + x | g), with columns for g and h."
            )
        random.append(Random(own, read(f"0 + {indicators}"), spelled(group.strip())))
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
    return Equation(response, terms, random)


def _has_member(owner: Any, name: str) -> bool:
    return (inspect.ismodule(owner) or inspect.isclass(owner)) and hasattr(owner, name)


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


def _without_random_terms(code: str) -> tuple[str, list[tuple[str, str]]]:
    """Take out each ``(effects | group)`` that is added to the other terms."""
    *left, right = _split(code, "~")
    fixed, bars = [], []
    for signed in _split(right, "+-"):
        term = signed.removeprefix("~").strip().removeprefix("+").strip()
        halves = _split(term[1:-1], "|") if term[:1] + term[-1:] == "()" else []
        if len(halves) > 1 and len(_split(term, ":*/^%")) == 1:
            bars.append((halves[0], "".join(halves[1:])[1:]))
        else:
            fixed.append(signed.removeprefix("~"))
    return "".join(left) + ("~" if left else "") + ("".join(fixed).strip() or "1"), bars


def _split(code: str, signs: str) -> list[str]:
    """Cut before each of these signs that stands outside all brackets and quotes."""
    depth, cuts = 0, [0]
    for match in re.finditer(rf"{_TEXT}|.", code):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if depth == 0 and match[0] in signs:
            cuts.append(match.start())
    return [code[start:end] for start, end in zip(cuts, [*cuts[1:], len(code)], strict=True)]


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
