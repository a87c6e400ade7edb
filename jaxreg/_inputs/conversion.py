"""The one door for data: any container to an array of numbers, and the labels of its rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base.tracing import is_eager
from jaxreg._base.types import Data


def as_numeric(name: str, value: Data, column: int | None = None) -> Any:
    """Convert to a NumPy or JAX array of real numbers, in the value's own dtype.

    ``column`` is the place of ``value`` in a frame, for messages.
    """
    if value is None:
        raise ValueError(f"{name} is None; pass numbers.")
    if isinstance(value, list | tuple) and not is_eager():
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            value = jnp.asarray(value)
    if column_labels(value) and not _is_plain_frame(value):
        # Left to itself, a frame library may turn dates into numbers to match the other columns.
        columns = [as_numeric(name, one, j) for j, one in enumerate(_columns(value))]
        return np.stack(columns).T
    if isinstance(value, np.ma.MaskedArray):
        numbers = as_numeric(name, np.ma.filled(value, 0), column)
        return np.where(np.ma.getmaskarray(value), np.nan, numbers)
    try:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; make it rectangular.") from None
    kind = getattr(array.dtype, "kind", "O")
    if kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating):
        # JAX takes neither the other byte order nor extended precision.
        foreign = not array.dtype.isnative or array.dtype.itemsize > 8
        return array.astype(f"{kind}{min(array.dtype.itemsize, 8)}") if foreign else array
    if kind in "cmM" or isinstance(array, jax.Array):
        where = "" if column is None else f" in column {column}"
        raise ValueError(f"{name} has dtype {array.dtype}{where}; convert it to real numbers.")
    if array.ndim == 0 and kind == "O":
        raise ValueError(f"{name} is a {type(value).__name__}; pass a dense array of numbers.")
    cells = np.asarray(value, dtype=object)
    numbers = np.empty(cells.shape)
    for index, cell in np.ndenumerate(cells):
        numbers[index] = _cell(name, index if column is None else (*index, column), cell)
    return numbers


def column_labels(value: Any) -> tuple[str, ...] | None:
    """Return the column names of a pandas, polars or Arrow table; None for anything else."""
    if not hasattr(type(value), "__array__"):
        return None
    names = next((n for n in ("column_names", "columns") if hasattr(type(value), n)), None)
    return None if names is None else tuple(map(str, getattr(value, names)))


def row_index(value: Any) -> Any:
    """Return the index of a pandas object, or of the one that a result came from; else None."""
    if hasattr(type(value), "iloc"):
        return value.index
    rows = getattr(getattr(value, "labels", None), "rows", None)
    return rows if hasattr(rows, "equals") else None


def same_rows(**named: Any) -> None:
    """Refuse arguments whose row labels disagree: they would be paired by position."""
    labelled = [(name, rows) for name, one in named.items() if (rows := row_index(one)) is not None]
    for name, rows in labelled[1:]:
        first, wanted = labelled[0]
        if len(rows) == len(wanted) and not rows.equals(wanted):
            at = next(
                (i for i in range(len(rows)) if not rows[i : i + 1].equals(wanted[i : i + 1])), 0
            )
            raise ValueError(
                f"{name} has other row labels than {first}: row {at} is {rows[at]} in one and "
                f"{wanted[at]} in the other. Align them with .reindex(), or pass .to_numpy() to "
                "pair the rows by position."
            )


def place(index: Any) -> str:
    """Name an entry for a message."""
    places = [f"{axis} {i}" for axis, i in zip(("row", "column"), index, strict=False)]
    return " in " + ", ".join(places) if places else ""


def _is_plain_frame(frame: Any) -> bool:
    """Tell whether a pandas frame holds only NumPy's numbers, which it converts fastest itself."""
    dtypes = set(frame.dtypes) if hasattr(type(frame), "iloc") else [None]
    return all(isinstance(dtype, np.dtype) and dtype.kind in "iuf" for dtype in dtypes)


def _columns(frame: Any) -> list[Any]:
    if hasattr(type(frame), "iloc"):
        return [frame.iloc[:, j] for j in range(frame.shape[1])]
    return [frame[name] for name in column_labels(frame) or ()]


def _cell(name: str, index: tuple[int, ...], cell: Any) -> float:
    if cell is None or type(cell).__name__ == "NAType":
        return np.nan
    if not isinstance(cell, str | bytes):
        try:
            return float(cell)
        except (TypeError, ValueError):
            pass
    kind = "text" if isinstance(cell, str | bytes) else "a value that is no number"
    raise ValueError(
        f"{name} holds {kind} ({cell!r}){place(index)}; convert it to numbers, "
        "or use jaxreg.formula.fit for categories."
    )
