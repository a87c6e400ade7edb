"""Tables and text as Markdown and LaTeX, in which no character of a name has a meaning."""

import re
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
}


def markdown(text: str) -> str:
    """Escape text for Markdown."""
    return re.sub(r"([\\`*_\[\]<>|~$&#])", r"\\\1", text)


def latex(text: str) -> str:
    """Escape text for LaTeX, and give negative numbers a minus sign."""
    return re.sub(r"(?<![^ (])-(?=\d)", "$-$", "".join(_LATEX.get(c, c) for c in text))


def markdown_table(rows: Sequence[Sequence[str]], left: Sequence[int]) -> str:
    """Return a pipe table whose first row is its head."""
    lines = [list(map(markdown, row)) for row in rows]
    lines.insert(1, [":--" if j in left else "--:" for j in range(len(rows[0]))])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def latex_table(rows: Sequence[Sequence[str]], left: Sequence[int], rules: Sequence[int]) -> str:
    """Return a booktabs ``tabular``, with a rule above each row in ``rules``."""
    sides = "".join("l" if j in left else "r" for j in range(len(rows[0])))
    lines = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule"]
    for i, row in enumerate(rows):
        lines += [r"\midrule"] * (i in rules) + [" & ".join(map(latex, row)) + r" \\"]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])
