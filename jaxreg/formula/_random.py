"""Random terms as the components that a mixed model takes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxreg._inputs.levels import warn_of_stray_groups
from jaxreg.formula._design import Design
from jaxreg.formula._source import Source


class Components(NamedTuple):
    """The ``(n, levels)`` matrix of each component by name, and those that are correlated."""

    matrices: dict[str, np.ndarray]
    correlated: list[range]


def components(
    groups: Sequence[str], sides: Sequence[tuple[Design, np.ndarray]], source: Source
) -> Components:
    """Give each column of a term's effects a variance, and correlate those of one term.

    ``sides`` has the effects and then the groups of each term in turn, with their matrices.
    """
    found = Components({}, [])
    terms = zip(groups, sides[::2], sides[1::2], strict=True)
    for group, (effects, slopes), (_, indicators) in terms:
        own = {f"(1 | {group})": indicators} if effects.intercept else {}
        for name, slope in zip(effects.names, slopes.T, strict=True):
            own[f"(0 + {name} | {group})"] = indicators * slope[:, None]
        for name in own.keys() & found.matrices.keys():
            raise ValueError(f"The formula has the random effect {name} twice.")
        if len(own) > 1:
            found.correlated.append(range(len(found.matrices), len(found.matrices) + len(own)))
        found.matrices.update(own)
    for name in dict.fromkeys(
        n for design, _ in sides[1::2] for n in design.columns.names.values()
    ):
        warn_of_stray_groups(f"column {name!r}", source.column(name).unique())
    return found
