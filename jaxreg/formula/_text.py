"""Text that would become categories although it is something else."""

import re

import pandas as pd

from jaxreg._base.status import warn
from jaxreg._inputs.levels import SuspectLevelsWarning, stray_levels
from jaxreg.formula._source import Source

# Digits with any mix of marks that people put in or around a number.
_NUMBER_LIKE = re.compile(r"[(+\-−$€£¥₺₹\s]*[.,]?\d[\d.,'’\s]*(?:[eE][+-]?\d+)?[-)%$€£¥₺₹\s]*")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?\s*(?:[ap]m)?\s*(?:z|utc|[+-]\d\d:?\d\d)?"
_DAY = (
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|(?:19|20)\d\d[-/]\d\d|\d\d?/(?:19|20)\d\d"
    r"|(?:19|20)\d\d[-/ ]?[qmw]\d\d?|q[1-4][-/ ]?(?:19|20)\d\d"
    rf"|(?:\d\d?(?:st|nd|rd|th|\.)?[-/ ]?)?{_MONTH}[-/ ]?(?:\d\d?(?:st|nd|rd|th)?,? )?\d\d(?:\d\d)?"
)
_DATE = re.compile(rf"(?:[a-z]+,? )?(?:{_DAY})(?:[t ,]+{_TIME})?|{_TIME}", re.I)
_NUMBER = r"[<>~≤≥+\-−]?\s*[.,]?\d[\d.,]*"
_QUANTITY = re.compile(
    rf"{_NUMBER}\s*(?P<unit>°?[^\W\d_]{{1,8}}[23²³]?(?:/[^\W\d_]{{1,4}}[23²³]?)?\.?|°)"
    rf"|(?P<currency>[A-Z]{{3}}) {_NUMBER}"
)


def warn_of_suspect_levels(name: str, values: pd.Series, source: Source) -> None:
    """Warn if some levels of a text or categorical column are unlikely to be meant as such."""
    first = values.dropna().drop_duplicates()
    rows = {cell: row for row, cell in first.items() if isinstance(cell, str)}

    def cite(cells: list[str]) -> str:
        return ", ".join(f"{cell!r} ({source.row(rows[cell])})" for cell in cells[:3])

    faults, others = stray_levels(rows, cite)
    # A categorical dtype already says that dates or doses are meant as levels.
    if values.dtype == object:
        dates = [cell for cell in others if _DATE.fullmatch(cell)]
        found = {cell: match for cell in others if (match := _QUANTITY.fullmatch(cell))}
        # Names such as 1a, 1b or 1st, 2nd have about as many endings as values.
        units = {(match["unit"] or match["currency"]).casefold() for match in found.values()}
        if 2 * len(dates) > len(others):
            faults.append(
                f"cells such as {cite(dates[:1])} are dates or times; convert them to numbers"
            )
        elif 2 * len(found) > len(others) and 2 * len(units) <= len(found):
            faults.append(
                f"cells such as {cite(list(found)[:1])} are numbers with a unit; remove it"
            )
    if faults:
        warn(
            f"Column {name!r} is taken as {len(first)} categories, but {'; and '.join(faults)}. "
            f"Write C({_quoted(name)}) if they are meant as categories.",
            SuspectLevelsWarning,
        )


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def refuse_numeric_text(name: str, values: pd.Series, source: Source) -> None:
    """Raise if a text column mostly looks like numbers, which would each become a category."""
    if values.dtype != object:
        return
    cells = values.dropna()
    alike = cells.map(lambda cell: bool(_NUMBER_LIKE.fullmatch(cell))).astype(bool)
    # Counting distinct values too finds numbers among a majority of marks for "missing".
    if not (alike.mean() > 0.5 or cells[alike].nunique() > 2 * cells[~alike].nunique() + 2):
        return
    unreadable = cells[pd.to_numeric(cells, errors="coerce").isna()]
    if len(unreadable) == 0:
        unreadable, cause = cells, "is a number stored as text. Convert the column"
    elif not alike[unreadable.index[0]]:
        cause = "is no number. If it marks a missing value, say so when you read the file"
    elif re.fullmatch(r"[+-]?[\d.]*,\d+(?:[eE][+-]?\d+)?", unreadable.iloc[0]):
        cause = (
            "has a decimal comma or a thousands separator. Read the file with decimal=',' or "
            "thousands=',' (pandas) or decimal_comma=True (polars)"
        )
    else:
        cause = "has a separator, sign or unit that was not read. Remove it and convert the column"
    raise ValueError(
        f"Column {name!r} is text but looks numeric: {unreadable.iloc[0]!r} in "
        f"{source.row(unreadable.index[0])} {cause}; or write C({_quoted(name)}) if its "
        "values are categories."
    )
