"""Few padded sizes for data sets of many lengths."""

import numpy as np

_SIZES = np.array(sorted(m * 10**i for i in range(1, 10) for m in (1, 1.6, 2, 3.2, 5, 6.4)), int)
"""Round sizes, so that another frame is likely to find its programs compiled."""
_COMPILE_ROWS = 500_000
"""About as many rows as least squares fits in the time that compiling it takes."""
_FEW_ROWS = 20_000
"""So few padded rows are never worth another program."""


def padded_sizes(lengths: np.ndarray, at_least: int) -> np.ndarray:
    """Give each length a size, so that the padded rows and the programs together cost least.

    A program counts as no more rows than the data have, since a row of an iterative fit costs far
    more than one of least squares. That bounds the padding for every estimator.
    """
    lengths = np.maximum(lengths, at_least)
    rounded = _SIZES[np.searchsorted(_SIZES, lengths)]
    sizes, places, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    price, below = np.clip(lengths.sum(), _FEW_ROWS, _COMPILE_ROWS), np.append(0, np.cumsum(counts))
    # costs[j] is the least for the first j sizes, and firsts[j] is where j's bucket then begins.
    costs, firsts = np.zeros(len(sizes) + 1), np.zeros(len(sizes), int)
    for j, size in enumerate(sizes):
        totals = costs[: j + 1] + price + size * (below[j + 1] - below[: j + 1])
        firsts[j], costs[j + 1] = np.argmin(totals), np.min(totals)
    stop = len(sizes)
    while stop:
        sizes[firsts[stop - 1] : stop], stop = sizes[stop - 1], firsts[stop - 1]
    return sizes[places]
