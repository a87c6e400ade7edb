"""The container for a bundled data set, and the reader of its file."""

import csv
import dataclasses
from collections.abc import Iterator
from importlib import resources

import jax
import numpy as np


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """A data set with its usual model; ``X, y = dataset`` unpacks it.

    Attributes:
        X: ``(n, k)`` regressors, without a constant column.
        y: ``(n,)`` response.
        names: the names of the columns of ``X``.
        columns: every column of the source table by name, ready for a data frame.
        credit: where the data come from.
    """

    X: np.ndarray
    y: np.ndarray
    names: tuple[str, ...]
    columns: dict[str, np.ndarray]
    credit: str

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.X, self.y))

    def __repr__(self) -> str:
        return f"Dataset({len(self.y)} rows, names={self.names})"


def read(name: str) -> dict[str, np.ndarray]:
    """Read a bundled table; numbers come in JAX's current default precision."""
    text = resources.files(__package__).joinpath(f"{name}.csv").read_text(encoding="utf-8")
    header, *rows = csv.reader(text.splitlines())
    columns = {}
    for title, cells in zip(header, zip(*rows, strict=True), strict=True):
        try:
            columns[title] = np.array(cells, dtype=jax.dtypes.canonicalize_dtype(np.float64))
        except ValueError:
            columns[title] = np.array(cells)
    return columns


def assemble(
    columns: dict[str, np.ndarray], regressors: dict[str, np.ndarray], y: np.ndarray, credit: str
) -> Dataset:
    """Build a data set from its source table and its model's named regressors."""
    X = np.column_stack(list(regressors.values())).astype(y.dtype)
    return Dataset(X, y, tuple(regressors), columns, credit)
