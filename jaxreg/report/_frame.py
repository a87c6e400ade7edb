"""Per-row results as a data frame."""

from typing import Any, Literal

from jaxreg._core import Result, as_choice
from jaxreg.report._extras import require
from jaxreg.report._names import check_single, row_count, row_fields, row_labels


def to_frame(result: Result, backend: Literal["pandas", "polars"] = "pandas") -> Any:
    """Return a result's per-row fields as a data frame, one line for each row of the data.

    A field with a column for each coefficient becomes ``dfbetas[area]`` and so on. The row
    labels are the index in pandas, and a first column ``row`` in polars.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> list(jaxreg.report.to_frame(fit))
    ['fitted', 'residuals', 'weights', 'y']
    """
    check_single("to_frame", result)
    as_choice("backend", backend, ("pandas", "polars"))
    n, columns = row_count(result), row_fields(result)
    if n is None or not columns:
        raise TypeError(f"{type(result).__name__} has no per-row fields; see its summary().")
    labels = row_labels(result, n)
    if backend == "polars":
        if getattr(labels, "nlevels", 1) > 1:
            labels = [str(label) for label in labels]
        plain = {name: a.tolist() if a.dtype == object else a for name, a in columns.items()}
        return require("polars", None).DataFrame({"row": list(labels), **plain}, strict=False)
    return require("pandas", "formula").DataFrame(columns, index=labels, copy=True)
