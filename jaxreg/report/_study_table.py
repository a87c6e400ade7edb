"""The results of a study as a table for a paper."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxreg._inputs import as_choice, as_count
from jaxreg.montecarlo import Performance
from jaxreg.report._table import Summary, Table


def table(
    results: Any,
    measure: str | None = None,
    *,
    columns: str | None = None,
    digits: int = 3,
    title: str = "",
) -> Summary:
    """Set out a study's results with a row for each scenario, and Monte Carlo errors in brackets.

    Args:
        results: the table of ``performance_grid`` or ``simulate_grid``, also as a data frame, or
            a ``Performance``.
        measure: the one measure, or quantity of ``simulate_grid``, to show; by default all.
        columns: the setting that goes across; by default ``"method"``, or else ``"quantity"``.
        digits: significant digits of each value. Its error gets the same decimal places, but at
            least one significant digit, and at most as many.
        title: a caption.

    >>> study = {"n": [10, 10], "method": ["a", "b"], "value": [0.51, 0.43], "mcse": [0.02, 0.01]}
    >>> print(jaxreg.report.table(study, digits=2).to_markdown())
    | n | a | b |
    | :-- | --: | --: |
    | 10 | 0.51 (0.02) | 0.43 (0.01) |
    """
    settings, values, errors, failed = study_columns(results, measure)
    across = columns or ("method" if "method" in settings else "quantity")
    settings = {name: level_names(column) for name, column in settings.items()}
    heads = settings.pop(as_choice("columns", across, list(settings)))
    varying = {name: column for name, column in settings.items() if len(set(column)) > 1}
    settings = varying or dict(list(settings.items())[:1]) or {"": [""] * len(heads)}
    keys = list(zip(*settings.values(), strict=True))
    digits, cells = as_count("digits", digits), dict[str, dict[tuple, str]]()
    for key, head, value, error in zip(keys, heads, values, errors, strict=True):
        if key in cells.setdefault(head, {}):
            raise ValueError(f"results has several rows for {key} and {head!r}; keep one of them.")
        cells[head][key] = _with_error(value, error, digits)
    rows, names = list(dict.fromkeys(keys)), list(settings)
    body = {name: [row[j] for row in rows] for j, name in enumerate(names)}
    index = body.pop(names[0])
    for head, own in cells.items():
        body[f"{across} = {head}" if head in body else head] = [own.get(row, "") for row in rows]
    note = f"Up to {failed:,} replicates of a cell failed and were left out." if failed else None
    return Summary._of("", Table(index, body, title, names[0], names[1:]), note)


def study_columns(results: Any, measure: str | None) -> tuple[dict[str, list], Any, Any, int]:
    """Return a study's settings, values and errors for a measure, and the most failures in them."""
    results = results.table() if isinstance(results, Performance) else results
    data = {str(name): np.asarray(results[name]) for name in getattr(results, "columns", results)}
    # A setting may have a name that only the other kind of table takes for itself.
    measured = "mcse" in data and not {"mean", "stderr", "variance"} <= data.keys()
    value, error = ("value", "mcse") if measured else ("mean", "stderr")
    if not {value, error} <= data.keys():
        raise ValueError("results must be the table of performance_grid or simulate_grid.")
    kind = "measure" if "measure" in data and (measured or "quantity" not in data) else "quantity"
    if measure is not None:
        chosen = data[kind] == as_choice("measure", measure, dict.fromkeys(data[kind].tolist()))
        data = {name: column[chosen] for name, column in data.items()}
    hidden = {value, error, "count", "failed"} | (set() if measured else {"variance"})
    hidden |= {"measure"} & {kind} if measure else set()
    settings = {
        name: [v if isinstance(v, str | int | float) else str(v) for v in column.tolist()]
        for name, column in data.items()
        if name not in hidden
    }
    failed = int(np.max(data.get("failed", 0)))
    return settings, data[value].astype(float), data[error].astype(float), failed


def level_names(column: Sequence[Any]) -> list[str]:
    """Write the levels of a setting, with as many digits as it takes to keep them apart."""
    levels = len({v if v == v else None for v in column})
    for digits in range(6, 18):
        names = [f"{v:.{digits}g}" if isinstance(v, float) else str(v) for v in column]
        if len(set(names)) >= levels:
            return names
    return list(map(repr, column))


def _with_error(value: float, error: float, digits: int) -> str:
    def places(x: float, significant: int) -> int:
        return significant - 1 - int(f"{x:.{significant - 1}e}".partition("e")[2])

    def written(x: float, decimals: int) -> str:
        if x and np.isfinite(x):
            decimals = min(max(decimals, places(x, 1)), places(x, digits))
            if not 1e-6 <= abs(x) < 1e9:
                return f"{x:.{digits - 1}e}"
        return f"{x + 0.0:.{max(decimals, 0)}f}".replace("nan", "NaN")

    size = next((x for x in (value, error) if x and np.isfinite(x)), 1.0)
    shared = places(size, digits) if abs(size) >= 1e-6 else digits - 1
    return f"{written(value, shared)} ({written(error, shared)})"
