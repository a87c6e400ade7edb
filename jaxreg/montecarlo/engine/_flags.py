"""Telling the user of replicates whose fits were flagged, though their status was not returned."""

import numpy as np

from jaxreg._base import FitWarning, Status
from jaxreg._base.status import warn


def count_flags(statuses: np.ndarray) -> np.ndarray:
    """Return how many replicates there are, how many carry any flag, and how many carry each."""
    flagged = statuses[statuses != 0]
    each = [np.count_nonzero(flagged & flag.value) for flag in Status]
    return np.array([len(statuses), len(flagged), *each])


def warn_of_flags(counts: np.ndarray, outcome: str) -> None:
    """Give one warning for the result of ``count_flags``; ``outcome`` says what became of them."""
    total, flagged, *each = counts
    if flagged:
        listed = ", ".join(f"{flag.name} {n}" for flag, n in zip(Status, each, strict=True) if n)
        warn(f"{flagged} of {total} replicates had a flagged fit ({listed}). {outcome}", FitWarning)


INCLUDED = (
    'Their numbers are among the results; return the fit\'s status under the name "status", '
    "and summaries leave them out."
)
