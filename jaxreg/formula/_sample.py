"""The rows of a frame that a model can use."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxreg._core import same_rows
from jaxreg._core.conversion import as_numeric
from jaxreg._core.status import warn
from jaxreg.formula._design import Design
from jaxreg.formula._source import Source
from jaxreg.formula._text import refuse_numeric_text


class MissingRowsWarning(UserWarning):
    """Rows of a frame were left out of a fit because they miss a value."""


class Sample:
    """Teaches designs a frame's complete rows, and holds their matrices for all its rows.

    A row that misses a value stays in place with weight 0, so that results, and whatever else
    goes by row, stay aligned with the frame. Each group of designs is one equation; with
    ``jointly``, a row that one equation misses is missing in all.

    Attributes:
        matrices: the matrix of each design, by equation.
        observed: ``(n, equations)`` marks the rows that each equation can use.
        weights: what to pass to the estimator; None if nothing need be passed.
        dropped: the number of rows that no equation can use.
    """

    def __init__(
        self, equations: Sequence[Sequence[Design]], source: Source, weights: Any, jointly: bool
    ) -> None:
        if len(source) == 0:
            raise ValueError("The frame has no rows.")
        given = _as_weights(weights, source)
        concrete = np.ones(len(source)) if isinstance(given, jax.core.Tracer) else np.asarray(given)
        tables = [[design.read(source) for design in designs] for designs in equations]
        gaps = {"weights": np.isnan(concrete)}
        complete = np.tile(~gaps["weights"], (len(equations), 1))
        for rows, designs, parts in zip(complete, equations, tables, strict=True):
            for design, table in zip(designs, parts, strict=True):
                gaps |= {design.columns[name]: table[name].isna().to_numpy() for name in table}
                rows &= table.notna().all(axis=1).to_numpy()
        if jointly:
            complete[:] = complete.all(axis=0)
        if not complete.any(axis=1).all():
            raise ValueError(f"No row is complete; values are missing in {_count(gaps)}.")

        self.dtype = _precision(equations, source)
        self.matrices: list[list[np.ndarray]] = []
        for rows, designs, parts in zip(complete, equations, tables, strict=True):
            self.matrices.append([])
            for design, table in zip(designs, parts, strict=True):
                design.learn(table, rows, source)
                matrix = design.matrix(table, source, rows & (concrete != 0))
                self.matrices[-1].append(matrix.astype(self.dtype))
            for matrix in self.matrices[-1]:
                undefined = np.isnan(matrix).any(axis=1)
                gaps["transformed terms"] = gaps.get("transformed terms", False) | rows & undefined
                rows &= ~undefined

        self.observed = complete.T
        usable = complete.all(axis=0) if jointly else complete.any(axis=0)
        if not usable.any():
            raise ValueError(f"No row is complete; values are missing in {_count(gaps)}.")
        self.dropped = int(np.sum(~usable))
        self.weights = None
        if weights is not None or self.dropped:
            self.weights = (jnp if isinstance(given, jax.Array) else np).where(usable, given, 0)
        if self.dropped:
            warn(
                f"Left out {self.dropped} of {len(source)} rows; values are missing in "
                f"{_count(gaps)}.",
                MissingRowsWarning,
            )


def _count(gaps: dict[str, np.ndarray]) -> str:
    return ", ".join(f"{name} ({np.sum(rows)})" for name, rows in gaps.items() if np.any(rows))


def _precision(equations: Sequence[Sequence[Design]], source: Source) -> Any:
    """Follow the frame: float32 only if it has floats, and all that are used are that narrow."""
    names = {name for designs in equations for d in designs for name in d.columns.values()}
    kinds = {source.is_single_precision(name) for name in names} - {None}
    return np.float32 if kinds == {True} else np.float64


def _as_weights(weights: Any, source: Source) -> Any:
    if weights is None:
        return np.ones(len(source))
    if isinstance(weights, str):
        values = source.column(weights)
        refuse_numeric_text(weights, values, source)
    elif np.shape(weights) != (len(source),):
        raise ValueError(
            f"weights must be a column name or have shape ({len(source)},), one for each row of "
            f"the frame; got shape {np.shape(weights)}."
        )
    elif isinstance(weights, jax.Array):
        return weights
    else:
        same_rows(**{"the frame": source.frame}, weights=weights)
        values = pd.Series(as_numeric("weights", weights), dtype=float)
    if values.dtype.kind != "f":
        raise ValueError("weights must be numbers.")
    for row in np.flatnonzero((values < 0) | np.isinf(values))[:1]:
        raise ValueError(
            f"weights is {values[row]:g} in {source.row(row)}; it must be finite, not negative."
        )
    return values.to_numpy()
