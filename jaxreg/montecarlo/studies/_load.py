"""Reading a stored study, or a whole grid, without its function."""

import os
import pathlib
from typing import Any

import numpy as np

from jaxreg.montecarlo.checkpoint._resume import read_checkpoint
from jaxreg.montecarlo.checkpoint._store import CheckpointError, Store
from jaxreg.montecarlo.engine._summary import MonteCarloSummary
from jaxreg.montecarlo.studies._grid import as_table
from jaxreg.montecarlo.studies._growth import stored_parts
from jaxreg.montecarlo.studies._scenarios import folder_label


def load_checkpoint(folder: str | os.PathLike[str]) -> Any:
    """Read a checkpoint's finished replicates, from the first on, without its function.

    Returns a dict of stacked NumPy arrays by output name (``"value"`` for a lone array), or
    for a study with ``reduce=True`` the ``MonteCarloSummary`` of such a dict. It warns if the
    last run asked for more replicates than are finished.

    A grid gives the columns of its table, as ``simulate_grid`` does. For ``performance_grid`` they
    have a row for each replicate, and columns such as ``"huber.estimate"``.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = jaxreg.simulate(jax.random.normal, jax.random.key(0), 40, checkpoint=folder)
    ...     print(jaxreg.load_checkpoint(folder)["value"].shape)
    (40,)
    """
    root = pathlib.Path(folder)
    inside = [] if _has_run(root) else sorted(filter(_has_run, root.glob("*/")))
    if not inside:
        return _read(root)
    # Earlier versions left no label, so their scenarios go by their folders' names.
    labels = [folder_label(one) or (len(inside), {"scenario": one.name}) for one in inside]
    order = sorted(range(len(inside)), key=lambda i: labels[i][0])
    results = [(labels[i][1], _read(inside[i])) for i in order]
    kinds = {isinstance(result, MonteCarloSummary) for _, result in results}
    if len(kinds) > 1:
        raise CheckpointError(
            f"{folder} holds sums for some scenarios and replicates for others. Pass one of "
            f"them, such as {inside[0]}."
        )
    return as_table(results, reduced=kinds.pop())


def _has_run(folder: pathlib.Path) -> bool:
    return bool(
        Store(folder).ranges() or any(Store(one).ranges() for one, _ in stored_parts(folder))
    )


def _read(folder: pathlib.Path) -> Any:
    """Read one checkpoint, or join a scenario's parts; what a shorter part lacks is NaN."""
    parts = [read_checkpoint(path) for path, _ in stored_parts(folder) if Store(path).ranges()]
    if not parts:
        return read_checkpoint(folder)
    count, columns = len(parts[0]["status"]), dict[str, np.ndarray]()
    for name, column in (item for part in parts for item in part.items() if item[0] != "status"):
        if missing := count - len(column):
            column = np.concatenate([column, np.full((missing, *column.shape[1:]), np.nan)])
        columns.setdefault(name.removeprefix("method.").lstrip("."), column)
    return columns
