"""Results as data frames."""

from typing import Any, Literal

import jax
import numpy as np

from jaxreg._base import Data, Result, is_eager, marked_fields
from jaxreg._base.result import one_response
from jaxreg._inputs import as_choice
from jaxreg._inputs.conversion import row_index
from jaxreg._model import flat
from jaxreg._model.inference import unstated_link
from jaxreg.diagnostics import MInfluence
from jaxreg.report._extras import require
from jaxreg.report._names import check_single, response_names, row_count, row_fields, row_labels
from jaxreg.robust import QuantileFit


def to_frame(result: Result, backend: Literal["pandas", "polars"] = "pandas") -> Any:
    """Return a result's per-row fields as a data frame, one line for each row of the data.

    A field with a column for each coefficient becomes ``dfbetas[area]`` and so on. The row
    labels are the index in pandas, and a first column ``row`` in polars.

    >>> fit = jaxreg.ols(*jaxreg.datasets.stackloss())
    >>> list(jaxreg.report.to_frame(fit))
    ['fitted', 'residuals', 'weights', 'y']
    """
    check_single("to_frame", result, many_responses=True)
    as_choice("backend", backend, ("pandas", "polars"))
    n, columns = row_count(result), row_fields(result)
    if n is None or not columns:
        raise TypeError(f"{type(result).__name__} has no per-row fields; see its summary().")
    if isinstance(result, MInfluence) and result.labels.columns is None:
        # Programs written for version 0.1 find unnamed coefficients by their place.
        for name in ("dfbeta", "dfbetas"):
            by_place = enumerate(np.asarray(getattr(result, name)).T)
            columns |= {f"{name}[{j}]": column for j, column in by_place}
    return _frame(columns, {"row": row_labels(result, n)}, backend, name_index=False)


def coef_frame(
    fit: Any, backend: Literal["pandas", "polars"] = "pandas", level: Data = 0.95
) -> Any:
    """Return a frame with a row for each coefficient; see ``Fit.coef_frame``.

    >>> list(jaxreg.report.coef_frame(jaxreg.ols(*jaxreg.datasets.stackloss())))
    ['coef', 'stderr', 'tvalue', 'pvalue', 'low', 'high']
    """
    as_choice("backend", backend, ("pandas", "polars"))
    one_response(fit, "coef_frame")
    if not is_eager() or np.ndim(fit.status) > 1:
        raise ValueError("coef_frame takes a fit or one stack of fits, outside jit and vmap.")
    coef, names = np.asarray(flat(fit.coef)), fit.coef_names()
    columns = dict.fromkeys(("coef", "stderr", "tvalue", "pvalue", "low", "high"), np.nan * coef)
    if hasattr(fit, "conf_int"):
        limits = np.concatenate(jax.tree.leaves(fit.conf_int(level)), axis=-2)
        columns |= {"tvalue": flat(fit.tvalues), "pvalue": flat(fit.pvalues)}
        columns |= {"low": limits[..., 0], "high": limits[..., 1]}
    columns |= {
        name: flat(getattr(fit, name)) for name in marked_fields(fit, "per_coef") if name[0] != "_"
    }
    if hasattr(fit, "stderr"):
        columns["stderr"] = flat(fit.stderr)
    columns["coef"], index = coef, {"term": names}
    if coef.ndim == 2:
        name, keys = "replicate", np.arange(len(coef))
        if isinstance(fit, QuantileFit) and len(np.unique(fit.quantile)) == len(coef):
            name, keys = "quantile", np.array(list(fit.by_quantile()))
        index = {name: np.repeat(keys, len(names)), "term": names * len(coef)}
    return _frame({name: np.ravel(a) for name, a in columns.items()}, index, backend)


def predict_frame(
    fit: Any, frame: Any, *more: Any, level: Data | None = None, **options: Any
) -> Any:
    """Return predictions labelled like ``frame``; see ``Fit.predict_frame``.

    >>> fit = jaxreg.formula.fit(jaxreg.ols, "rent ~ area", jaxreg.datasets.rent())
    >>> list(jaxreg.report.predict_frame(fit, {"area": [80, 120]}, level=0.9))
    ['prediction', 'low', 'high']
    """
    check_single("predict_frame", fit, many_responses=True)
    shared = {name: options[name] for name in options.keys() - {"kind", "weights"}}
    columns = {"prediction": np.asarray(fit.predict(frame, *more, **shared))}
    if level is not None:
        if not hasattr(fit, "predict_interval"):
            raise TypeError(
                f"A {type(fit).__name__} has no covariance for limits; leave level out."
            )
        if options.get("scale") != "link" and (reason := unstated_link(fit)):
            raise TypeError(f"{reason}, so its limits would not be those of its predictions.")
        limits = np.asarray(fit.predict_interval(frame, *more, level=level, **options))
        columns |= {"low": limits[..., 0], "high": limits[..., 1]}
    count, *width = columns["prediction"].shape
    if width:
        names = enumerate(response_names(fit, width[0]))
        columns = {f"{part}[{name}]": a[:, j] for j, name in names for part, a in columns.items()}
    if type(frame).__module__.startswith("polars"):
        return _frame(columns, {}, "polars")
    rows = row_index(frame)
    return _frame(columns, {"row": range(count) if rows is None else rows}, "pandas", False)


def estimates_frame(result: Any, backend: Literal["pandas", "polars"] = "pandas") -> Any:
    """Return a frame with a row for each estimate of ``contrast`` or ``delta_method``."""
    check_single("to_frame", result)
    as_choice("backend", backend, ("pandas", "polars"))
    names = "estimate", "stderr", "statistic", "df", "pvalue", "low", "high"
    columns = {name: np.ravel(getattr(result, name)) for name in names}
    return _frame(columns, {"term": result.labels.rows or range(result.estimate.size)}, backend)


def _frame(
    columns: dict[str, Any], index: dict[str, Any], backend: str, name_index: bool = True
) -> Any:
    """Build a frame; in polars the index becomes the first columns."""
    if backend == "polars":
        first = {
            name: [str(label) if isinstance(label, tuple) else label for label in labels]
            for name, labels in index.items()
        }
        plain = {name: a.tolist() if a.dtype == object else a for name, a in columns.items()}
        return require("polars", None).DataFrame(first | plain, strict=False)
    pandas, labels = require("pandas", "formula"), list(index.values())
    frame = pandas.DataFrame(columns, index=labels if len(labels) > 1 else labels[0], copy=True)
    return frame.rename_axis(list(index)) if name_index else frame
