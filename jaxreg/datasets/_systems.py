"""Data sets for systems of equations."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxreg.datasets._dataset import read


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SystemDataset:
    """A data set with its usual system of equations; ``Xs, Y = dataset`` unpacks it.

    Attributes:
        Xs: one ``(M, k)`` matrix of regressors for each equation, without a constant column.
        Y: ``(M, G)`` responses.
        equations: the names of the columns of ``Y``.
        names: the names of the columns of each matrix in ``Xs``.
        columns: every column of the source table by name, ready for a data frame.
        credit: where the data come from.
    """

    Xs: tuple[np.ndarray, ...]
    Y: np.ndarray
    equations: tuple[str, ...]
    names: tuple[str, ...]
    columns: dict[str, np.ndarray]
    credit: str

    def __iter__(self) -> Iterator[Any]:
        return iter((self.Xs, self.Y))

    def __repr__(self) -> str:
        return f"SystemDataset({len(self.Y)} rows, equations={self.equations})"


def grunfeld(firms: Sequence[str] | None = None) -> SystemDataset:
    """Gross investment of 11 US firms in 1935-1954, by market value and capital (Grunfeld).

    Each firm is one equation, in 1947 dollars; ``firms`` picks some by name. Textbooks print
    several versions of these data, which differ in a few cells.

    >>> X, y = jaxreg.datasets.grunfeld()
    >>> y.shape
    (20, 11)
    """
    table = read("grunfeld")
    known = tuple(dict.fromkeys(map(str, table["firm"])))
    chosen = known if firms is None else (firms,) if isinstance(firms, str) else tuple(firms)
    if not chosen or not set(chosen) <= set(known):
        raise ValueError(f"firms must name some of {', '.join(known)}; got {firms!r}.")
    rows = [np.flatnonzero(table["firm"] == firm) for firm in chosen]
    return SystemDataset(
        Xs=tuple(np.column_stack([table["value"][i], table["capital"][i]]) for i in rows),
        Y=np.column_stack([table["invest"][i] for i in rows]),
        equations=chosen,
        names=("value", "capital"),
        columns={name: column[np.concatenate(rows)] for name, column in table.items()},
        credit=(
            "Y. Grunfeld's PhD thesis, as recreated by C. Kleiber and A. Zeileis (2008), "
            '"The Grunfeld Data at 50". Public domain; taken from statsmodels.'
        ),
    )
