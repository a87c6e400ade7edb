"""Long tables cut down to a screen."""

import collections
import dataclasses
import itertools
import re

import numpy as np

from jaxreg.report._table import Block, Table

MOST_ROWS = 50
_MOST_LEVELS, _FIRST_LEVELS, _LAST_ROWS = 8, 3, 10
_LEVEL = re.compile(r"\[[^]]*\]")


def shortened(block: Block) -> list[Block]:
    """Return a block, or else part of a long table and a sentence that says so.

    The dummies of large categories go first, since they would push out what a reader looks for.
    """
    if not isinstance(block, Table) or len(block.index) - block.footer <= MOST_ROWS:
        return [block]
    count = len(block.index) - block.footer
    terms = [_LEVEL.sub("[]", str(name)) for name in block.index[:count]]
    sizes, seen = collections.Counter(terms), collections.Counter[str]()
    kept = []
    for row, term in enumerate(terms):
        seen[term] += 1
        if "[]" not in term or sizes[term] <= _MOST_LEVELS or seen[term] <= _FIRST_LEVELS:
            kept.append(row)
    if len(kept) > MOST_ROWS:
        kept = kept[: MOST_ROWS - 2 * _LAST_ROWS] + kept[-_LAST_ROWS:]
    note = f"Shortened to {len(kept)} of {count:,} rows; the summary's in_full() has all."

    shown, index, rows = {*kept, *range(count, len(block.index))}, [], list[int | None]()
    for visible, run in itertools.groupby(range(len(block.index)), shown.__contains__):
        places = list(run)
        index += [block.index[i] for i in places] if visible else [f"... {len(places):,} more"]
        rows += places if visible else [None]
    lists = {
        k: c if isinstance(c, list | tuple) else np.asarray(c) for k, c in block.columns.items()
    }
    columns = {name: ["" if i is None else c[i] for i in rows] for name, c in lists.items()}
    return [dataclasses.replace(block, index=index, columns=columns), note]
