"""The rows of a frame that a model can use."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxreg._base.status import warn
from jaxreg._inputs import same_rows
from jaxreg._inputs.conversion import as_numeric
from jaxreg.formula._design import Design
from jaxreg.formula._source import Source
from jaxreg.formula._text import refuse_numeric_text


class MissingRowsWarning(UserWarning):
    """Rows of a frame were left out of a fit because they miss a value."""


class Sample:
    """Decides the fitted rows, teaches them to designs, and holds their matrices for all rows.

    A row that misses a value stays in place with weight 0, so that results, and whatever else
    goes by row, stay aligned with the frame. Each group of designs is one equation; with
    ``jointly``, a row that one equation misses is missing in all. Rows of weight 0, and those
    outside an ``(n, equations)`` mask ``observed``, teach nothing. ``unlabelled`` marks, by
    column, the rows that have no cluster or absorbed level, which are missing too.

    Attributes:
        matrices: the matrix of each design, by equation.
        observed: ``(n, equations)`` marks the rows that each equation can use.
        weights: what to pass to the estimator; None if nothing need be passed.
        weighted_by: the name of the weights' column, if they are one.
        dropped: the number of rows that no equation can use.
    """

    def __init__(
        self,
        equations: Sequence[Sequence[Design]],
        source: Source,
        weights: Any,
        jointly: bool,
        unlabelled: Mapping[str, np.ndarray],
        observed: Any = True,
    ) -> None:
        if len(source) == 0:
            raise ValueError("The frame has no rows.")
        given = as_weights(weights, source)
        concrete = np.ones(len(source)) if isinstance(given, jax.core.Tracer) else np.asarray(given)
        sides = [(i, design) for i, designs in enumerate(equations) for design in designs]
        tables = [design.columns.read(source) for _, design in sides]
        gaps = {"weights": np.isnan(concrete)}
        gaps |= {name: gaps.get(name, False) | rows for name, rows in unlabelled.items()}
        complete = np.tile(~np.any(list(gaps.values()), axis=0), (len(equations), 1))

        def leave_out(equation: int, cause: str, rows: np.ndarray) -> None:
            gaps[cause] = gaps.get(cause, False) | rows
            complete[slice(None) if jointly else equation] &= ~rows

        def fitted() -> np.ndarray:
            if not complete.any(axis=1).all():
                raise ValueError(f"No row is complete; values are missing in {_count(gaps)}.")
            if not (rows := complete & (concrete != 0) & np.transpose(observed)).any(axis=1).all():
                raise ValueError("Every complete row has weight 0, or is not observed.")
            return rows

        for (i, design), table in zip(sides, tables, strict=True):
            for one, name in design.columns.names.items():
                if one in design.columns.needed:
                    leave_out(i, name, table[one].isna().to_numpy())
        first = fitted()
        values = [d.learn(table, first[i]) for (i, d), table in zip(sides, tables, strict=True)]
        for (i, _), factors in zip(sides, values, strict=True):
            for value in (value for value in factors.values() if not value.invalid):
                leave_out(i, "transformed terms", first[i] & value.undefined)
        rows = fitted()

        self.dtype = _precision(equations, source)
        self.matrices: list[list[np.ndarray]] = [[] for _ in equations]
        for (i, design), table, factors in zip(sides, tables, values, strict=True):
            if np.any(rows[i] != first[i]):
                # A lag has cost more rows, which must have no say in any centre or knot either.
                factors = design.learn(table, rows[i], first[i])
            # A group of weight 0 keeps its random effect, of 0.
            matrix = design.fit(factors, table, source, (complete if design.grouping else rows)[i])
            self.matrices[i].append(matrix.astype(self.dtype, copy=False))

        self.observed = complete.T
        usable = complete.any(axis=0)
        self.dropped = int(np.sum(~usable))
        self.weights, self.weighted_by = None, weights if isinstance(weights, str) else None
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
    names = {name for designs in equations for d in designs for name in d.columns.names.values()}
    kinds = {source.is_single_precision(name) for name in names} - {None}
    return np.float32 if kinds == {True} else np.float64


def as_weights(weights: Any, source: Source) -> Any:
    """Check the weights of a frame's rows, which may be one of its columns."""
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
