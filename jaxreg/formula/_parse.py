"""A formula's text as terms.

Before formulaic sees a formula, each column's name is swapped for a symbol that spells it in
hexadecimal. So no name is ever read as code, hides a function, or is taken for an interaction.
"""

import ast
import inspect
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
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
_ABSORBED = re.compile(r"([^\W\d]\w*)|C\(\s*(\w+)\s*\)")
_LAGGED = re.compile(r"\b(?:lag|shift)\(")
_REMOVED_OFFSET = re.compile(r"-\s*offset\(")
_REMOVED = re.compile(r"-\s*([^\W\d]\w*+)(?!\s*[(.])")


class Random(NamedTuple):
    """A random term ``(effects | groups)``; ``group`` is its right half as text."""

    effects: SimpleFormula
    groups: SimpleFormula
    group: str


class Equation(NamedTuple):
    """The parts of ``response ~ terms + (random) + [endogenous ~ instruments] | absorbed``.

    Each absorbed factor is the names of the columns whose combinations are its levels. The
    ``offsets`` are the terms that were written as ``offset(x)``.
    """

    response: SimpleFormula | None
    terms: SimpleFormula
    random: list[Random]
    endogenous: SimpleFormula
    instruments: SimpleFormula
    absorbed: tuple[tuple[str, ...], ...]
    offsets: SimpleFormula


def joined(*parts: Iterable[Any]) -> SimpleFormula:
    """Return the distinct terms in order, so that later categories are coded beside the earlier."""
    return SimpleFormula(dict.fromkeys(term for part in parts for term in part), _ordering="none")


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
) -> Equation:
    """Parse a formula; ``.`` stands for every column that is not in ``skip`` or another part."""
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
    *before, right = _split(code, "~")
    left = "".join(before)
    if len(before) > 1 or len(parts := _split(right, "|")) > 2:
        raise ValueError(
            f"Cannot read the formula {text!r}. Its parts go as in "
            '"y ~ x + [price ~ tax] | firm + year".'
        )
    right, bars, stages = _without_special_terms(parts[0])
    elsewhere = "".join([left, *parts[1:], *(side for stage in stages for side in stage)])
    available = [symbol(n) for n in source.names if n not in skip and symbol(n) not in elsewhere]
    code = f"{left} ~ {right}" if left.strip() else right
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
        raise ValueError(f"The formula {text!r} has a '|' that is not before absorbed factors.")
    endogenous, instruments = (
        joined(term for stage in stages for term in read(stage[side]) if str(term) != "1")
        for side in (0, 1)
    )
    for term in (term for term in endogenous if term in terms or term in instruments):
        raise ValueError(f"{spelled(str(term))} is endogenous, so it can stand only before the ~.")
    instruments = joined(term for term in instruments if term not in terms)
    if stages and not (len(endogenous) and len(instruments)):
        raise ValueError(
            f"The brackets in {text!r} need an endogenous term, and an instrument that is no "
            "regressor, as in [price ~ tax]."
        )
    _warn_if_built_on(endogenous, [*terms, *instruments])
    absorbed = _absorbed(parts[1][1:]) if parts[1:] else ()
    for name in _REMOVED.findall(code):
        in_code = any(re.search(rf"\b{name}\b", str(term)) for term in [*terms, *(response or ())])
        if not in_code and not source.find(name := spelled(name)):
            warn(
                f"The formula removes {name!r}, which is no column. {source.suggest(name)}",
                UserWarning,
            )
    offsets = joined(() if "offset" in context else filter(_is_offset, terms))
    if any(len(term.factors) > 1 for term in offsets) or _REMOVED_OFFSET.search(right):
        raise ValueError(f"An offset in {text!r} must be added alone, as in + offset(-log(t)).")
    terms = joined(term for term in terms if term not in offsets) if len(offsets) else terms
    return Equation(response, terms, random, endogenous, instruments, absorbed, offsets)


def _warn_if_built_on(endogenous: Iterable[Any], exogenous: Iterable[Any]) -> None:
    """Warn of an exogenous term that is a function of an endogenous one, unless it lags it."""
    for term, source in itertools.product(map(str, exogenous), endogenous):
        if all(str(factor) in term for factor in source.factors) and not _LAGGED.search(term):
            warn(
                f"{spelled(term)} is taken as exogenous, though {spelled(str(source))} is "
                "endogenous. Put it before the ~ in the brackets, with an instrument of its own.",
                UserWarning,
            )


def _is_offset(term: Any) -> bool:
    return any(factor.expr.startswith("offset(") for factor in term.factors)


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


def _without_special_terms(right: str) -> tuple[str, list[tuple[str, str]], list[tuple[str, str]]]:
    """Take out each ``(effects | group)`` and ``[endogenous ~ instruments]`` that is added."""
    fixed: list[str] = []
    found: dict[str, list[tuple[str, str]]] = {"()": [], "[]": []}
    for signed in _split(right.removeprefix("~"), "+-"):
        term = signed.strip().removeprefix("+").strip()
        ends = term[:1] + term[-1:]
        halves = _split(term[1:-1], "|" if ends == "()" else "~") if ends in found else []
        if len(halves) > 1 and len(_split(term, ":*/^%")) == 1:
            found[ends].append((halves[0], "".join(halves[1:])[1:]))
        else:
            fixed.append(signed)
    rest = "".join(fixed).strip()
    return rest or ("1" if any(found.values()) else ""), found["()"], found["[]"]


def _absorbed(code: str) -> tuple[tuple[str, ...], ...]:
    """Read ``firm + C(year) + state:year``, where fixest's ``^`` may stand for the colon."""
    factors = []
    for term in code.split("+"):
        matches = [_ABSORBED.fullmatch(part.strip()) for part in re.split("[:^]", term)]
        if not all(matches):
            raise ValueError(
                f"Cannot absorb {spelled(term.strip())!r}. After the | write columns, or their "
                "combinations, as in y ~ x | firm + state:year."
            )
        factors.append(tuple(spelled(match[1] or match[2]) for match in matches if match))
    return tuple(dict.fromkeys(factors))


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
