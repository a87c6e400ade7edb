"""Text labels that would make a group of their own by accident."""

import unicodedata
from collections.abc import Callable, Collection, Iterable
from typing import Any

from jaxreg._base.status import warn

_MISSING = frozenset("na n/a n.a n.a. #n/a #na nan null <na> missing - -- — . ? #value!".split())


class SuspectLevelsWarning(UserWarning):
    """A column became categories that look like dates, quantities, gaps or misspellings."""


def stray_levels(
    cells: Collection[str], cite: Callable[[list[str]], str]
) -> tuple[list[str], list[str]]:
    """Return a phrase on each fault of distinct ``cells``, and those that mark no gap."""
    marks = [cell for cell in cells if cell.strip().casefold() in _MISSING or not cell.strip()]
    # In a column of signs, "-" is a level.
    marks = [cell for cell in marks if cell != "-" or "+" not in cells]
    others = [cell for cell in cells if cell not in marks]
    spellings: dict[str, list[str]] = {}
    for cell in others:
        spellings.setdefault(_plain(cell), []).append(cell)
    faults = [f"{cite(marks)} may mark a missing value; replace it by NaN"] if marks else []
    for alike in [cells for cells in spellings.values() if len(cells) > 1][:3]:
        faults.append(
            f"{cite(alike)} differ only by case or spaces, or in encoding; spell them alike"
        )
    return faults, others


def _plain(cell: str) -> str:
    """Drop what a reader would not see or mind: case, spacing, and how a letter is encoded."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell)
        cell = "".join(letter for letter in cell if unicodedata.category(letter) != "Cf")
    return " ".join(cell.casefold().split())


def warn_of_stray_groups(name: str, labels: Iterable[Any]) -> None:
    """Warn if some of the distinct ``labels`` of clusters or groups are unlikely to be meant."""
    cells = [str(label) for label in labels if isinstance(label, str)]
    if faults := stray_levels(cells, lambda cells: ", ".join(map(repr, cells[:3])))[0]:
        warn(
            f"In {name}, {'; and '.join(faults)}. Number the groups if they are meant so.",
            SuspectLevelsWarning,
        )
