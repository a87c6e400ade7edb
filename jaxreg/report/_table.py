"""Blocks of a summary, each of which renders as text and as escaped HTML."""

import dataclasses
import html
import unicodedata
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np

from jaxreg.report import _markup


def number(value: Any, digits: int = 5) -> str:
    """Format one cell: text as it is, whole types in full, floats to ``digits`` digits."""
    if isinstance(value, str):
        # A line break or an escape code in a name would tear the table apart.
        return "".join(c if c.isprintable() else " " for c in value)
    value = np.asarray(value).item()
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "NaN"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"


def decimals(value: Any) -> str:
    """Format a ratio or a share, to three places."""
    return f"{value:.3f}".replace("nan", "NaN")


def percent(share: Any) -> str:
    """Format a share in per cent, to one place, or more where that would give none or all."""
    share = float(share)
    gap = 100 * min(share, 1 - share)
    return f"{100 * share:.{1 if not 0 < gap < 0.1 else -int(np.floor(np.log10(gap)))}f} %"


def pvalue(value: Any) -> str:
    """Format a p-value."""
    value = float(value)
    if np.isnan(value):
        return "NaN"
    if value < 1e-16:
        return "<1e-16"
    return f"{value:.4f}" if value >= 1e-3 else f"{value:.1e}"


def _width(text: str) -> int:
    """Count terminal cells: accents take none, and East Asian characters two."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)


def _align(rows: Sequence[Sequence[str]], left: Sequence[int]) -> list[str]:
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [row[j] + gap if j in left else gap + row[j] for j, gap in enumerate(gaps)]
        lines.append("  ".join(cells).rstrip())
    return lines


def _hanging(rows: Sequence[Sequence[str]]) -> list[list[str]]:
    """Pad all but the first column, so that last digits line up before stars and brackets."""
    tails = [[len(cell) - len(cell.rstrip("*)")) for cell in row[1:]] for row in rows]
    most = max(map(max, tails))
    return [
        [row[0], *(cell + " " * (most - tail) for cell, tail in zip(row[1:], own, strict=True))]
        for row, own in zip(rows, tails, strict=True)
    ]


def _html_row(cells: Sequence[str], tags: Sequence[str], left: Sequence[int]) -> str:
    parts = [
        f'<{tag} style="text-align:{"left" if j in left else "right"}">{_escape(cell)}</{tag}>'
        for j, (cell, tag) in enumerate(zip(cells, tags, strict=True))
    ]
    return f"<tr>{''.join(parts)}</tr>"


def _escape(text: str) -> str:
    # Notebooks would typeset whatever lies between two dollar signs in one element.
    return html.escape(text).replace("$", "<span>$</span>")


@dataclasses.dataclass(frozen=True)
class Table:
    """Named rows by named columns; each holds numbers or text, flush left if in ``prose``.

    Attributes:
        header, footer: how many of the first rows belong to the head, and of the last to the foot.
        centered: whether estimates stand over their errors, with stars and brackets hanging out.
    """

    index: Sequence[Any]
    columns: Mapping[str, Any]
    title: str = ""
    corner: str = ""
    prose: Collection[str] = ()
    footer: int = 0
    header: int = 0
    centered: bool = False

    def _left(self) -> list[int]:
        return [0, *(j for j, name in enumerate(self.columns, 1) if name in self.prose)]

    def _cells(self) -> list[list[str]]:
        columns = [
            [number(cell) for cell in (c if isinstance(c, list | tuple) else np.asarray(c))]
            for c in self.columns.values()
        ]
        body = zip((number(str(name)) for name in self.index), *columns, strict=True)
        return [[number(name) for name in (self.corner, *self.columns)], *map(list, body)]

    def text(self) -> str:
        cells = self._cells()
        lines = _align(_hanging(cells) if self.centered else cells, self._left())
        rule = "-" * max(map(_width, lines))
        for place in reversed(self._rules() if self.centered else [1]):
            lines.insert(place, rule)
        return "\n".join([*([number(self.title)] if self.title else []), *lines])

    def _rules(self) -> list[int]:
        """Return the lines of the cells that have a rule above them."""
        return sorted({1 + self.header, 1 + len(self.index) - self.footer})

    def markdown(self) -> str:
        title = f"{_markup.markdown(number(self.title))}\n\n" if self.title else ""
        return title + _markup.markdown_table(self._cells(), self._left())

    def latex(self) -> str:
        title = f"{_markup.latex(number(self.title))}\n\n" if self.title else ""
        return title + _markup.latex_table(
            self._cells(), self._left(), self._rules(), self.centered
        )

    def html(self) -> str:
        (head, *body), left = self._cells(), self._left()
        caption = f'<caption style="text-align:left">{_escape(self.title)}</caption>'
        rows = "".join(_html_row(row, ["th"] + ["td"] * (len(row) - 1), left) for row in body)
        return (
            f"<table>{caption if self.title else ''}"
            f"<thead>{_html_row(head, ['th'] * len(head), left)}</thead>"
            f"<tbody>{rows}</tbody></table>"
        )


@dataclasses.dataclass(frozen=True)
class Facts:
    """Named single values, set in two columns."""

    values: Mapping[str, Any]

    def _cells(self) -> list[list[str]]:
        pairs = [[number(name), number(value)] for name, value in self.values.items()]
        half = (len(pairs) + 1) // 2
        pairs += [["", ""]] * (len(pairs) % 2)
        return [[*pairs[i], "", *pairs[half + i]] for i in range(half)]

    def text(self) -> str:
        return "\n".join(_align(self._cells(), left=[0, 3]))

    def markdown(self) -> str:
        return _markup.markdown_table([[""] * 5, *self._cells()], [0, 3])

    def latex(self) -> str:
        return _markup.latex_table(self._cells(), [0, 3], [])

    def html(self) -> str:
        tags = ["th", "td", "td", "th", "td"]
        rows = "".join(_html_row(row, tags, [0, 3]) for row in self._cells())
        return f"<table><tbody>{rows}</tbody></table>"


Block = Table | Facts | str


class Summary(str):
    """Text that shows as it prints, and as HTML tables in a notebook.

    >>> print(jaxreg.checks.vif(jaxreg.ols(*jaxreg.datasets.stackloss())).summary().to_markdown())
    **Variance inflation factors**
    <BLANKLINE>
    |  | VIF |
    | :-- | --: |
    | x0 | 2.9065 |
    | x1 | 2.5726 |
    | x2 | 1.3336 |
    """

    _title: str
    _blocks: list[Block]
    _whole: Self | None = None

    @classmethod
    def _of(cls, title: str, *blocks: Block | None) -> Self:
        """Join a title and blocks; a string is a paragraph, and empty blocks are skipped."""
        kept = [block for block in blocks if block]
        texts = [number(b) if isinstance(b, str) else b.text() for b in kept]
        summary = cls("\n\n".join(filter(None, [number(title), *texts])))
        summary._title, summary._blocks = title, kept
        return summary

    def _abridged(self, shorten: Callable[[Block], list[Block]]) -> Self:
        """Return what is printed when ``shorten`` replaces each block."""
        blocks = [part for block in self._blocks for part in shorten(block)]
        if len(blocks) == len(self._blocks):
            return self
        summary = self._of(self._title, *blocks)
        summary._whole = self
        return summary

    def in_full(self) -> Self:
        """Return the summary with every row; ``to_markdown`` and ``to_latex`` always have them."""
        return self._whole or self

    def to_markdown(self) -> str:
        """Return the tables as pipe tables, with every name escaped."""
        parts = [
            _markup.markdown(number(b)) if isinstance(b, str) else b.markdown()
            for b in self.in_full()._blocks
        ]
        title = [f"**{_markup.markdown(number(self._title))}**"] if self._title else []
        return "\n\n".join(title + parts)

    def to_latex(self) -> str:
        """Return the tables for the package booktabs, with every name escaped."""
        parts = [
            _markup.latex(number(b)) if isinstance(b, str) else b.latex()
            for b in self.in_full()._blocks
        ]
        title = [rf"\textbf{{{_markup.latex(number(self._title))}}}"] if self._title else []
        return "\n\n".join(title + parts)

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        parts = [f"<p>{_escape(b)}</p>" if isinstance(b, str) else b.html() for b in self._blocks]
        title = f"<p><strong>{_escape(self._title)}</strong></p>" if self._title else ""
        return f"<div>{title}{''.join(parts)}</div>"
