"""Tables and text as Markdown and LaTeX, in which no character of a name has a meaning."""

import re
import unicodedata
from collections.abc import Sequence

_LATEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row these would belong to the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    # TeX would turn these into other quotation marks.
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
}
_GREEK = """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho
    varsigma sigma tau upsilon varphi chi psi omega"""
_GREEK_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P _ Sigma T Y Phi X Psi Omega"
_SIGNS = """≤leq ≥geq ≠neq ≈approx ∞infty √surd ∑sum ∂partial ∈in ∼sim ∆Delta ϵepsilon ϕphi
    ϑvartheta ℓell ⋅cdot"""
_MATH = {
    **{
        chr(first + i): f"\\{name}" if len(name) > 1 else rf"\mathrm{{{name}}}"
        for first, names in ((0x3B1, _GREEK), (0x391, _GREEK_CAPITALS))
        for i, name in enumerate(names.split())
    },
    **{sign[0]: f"\\{sign[1:]}" for sign in _SIGNS.split()},
    "\N{MINUS SIGN}": "-",
    "\N{PRIME}": "{}'",
}
"""What pdfLaTeX, which knows only Latin text, must set as mathematics."""
_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0305": "bar", "\u0307": "dot"}
_STARS = re.compile(r"(?<=\d)((?:\{\*\})+)(?=$| \()")


def markdown(text: str) -> str:
    """Escape text for Markdown."""
    return re.sub(r"([\\`*_\[\]<>|~$&#])", r"\\\1", text)


def latex(text: str) -> str:
    """Escape text for LaTeX, and give negative numbers a minus sign."""
    letters = re.findall(f"(?s).[{''.join(_ACCENTS)}]?", unicodedata.normalize("NFC", text))
    escaped = re.sub("-(?=-)", "-{}", "".join(map(_letter, letters)))
    return re.sub(r"(?<![^ (])-(?=\d)", "$-$", escaped)


def _letter(letter: str) -> str:
    """Escape one character, with any accent on it."""
    base, accent = letter[0], letter[1:]
    kind, plain = unicodedata.decomposition(base), unicodedata.normalize("NFKC", base)
    if kind.startswith(("<sub>", "<super>")) and (plain in _MATH or plain.isascii()):
        return f"${{}}{'_' if kind.startswith('<sub>') else '^'}{{{_MATH.get(plain, plain)}}}$"
    if accent and (base in _MATH or (base.isascii() and base.isalnum())):
        return f"$\\{_ACCENTS[accent]}{{{_MATH.get(base, base)}}}$"
    return f"${_MATH[base]}$" if base in _MATH else _LATEX.get(base, base) + accent


def markdown_table(rows: Sequence[Sequence[str]], left: Sequence[int]) -> str:
    """Return a pipe table whose first row is its head."""
    lines = [list(map(markdown, row)) for row in rows]
    lines.insert(1, [":--" if j in left else "--:" for j in range(len(rows[0]))])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def latex_table(
    rows: Sequence[Sequence[str]], left: Sequence[int], rules: Sequence[int], centered: bool = False
) -> str:
    """Return a booktabs ``tabular``, with a rule above each row in ``rules``."""

    def raised(stars: re.Match[str]) -> str:
        script = f"$^{{{'*' * stars[0].count('*')}}}$"
        # With no width, stars leave an estimate over its error.
        return rf"\rlap{{{script}}}" if centered else script

    sides = "".join("l" if j in left else "c" if centered else "r" for j in range(len(rows[0])))
    # Stars in the last column would stick out beyond the rules.
    sides += r"@{\hspace{1.5em}}" * centered
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule"]
    for i, row in enumerate(rows):
        cells = [latex(row[0]), *(_STARS.sub(raised, latex(cell)) for cell in row[1:])]
        lines += [r"\midrule"] * (i in rules) + [" & ".join(cells) + r" \\"]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
