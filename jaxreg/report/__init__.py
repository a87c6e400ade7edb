"""Results as printed tables, HTML and data frames."""

# Each of these registers the summaries of its family.
from jaxreg.report import (  # noqa: F401
    _checks,
    _diagnostics,
    _generalized,
    _instruments,
    _linear,
    _penalized,
    _responses,
    _robust,
    _sensitivity,
    _smoothing,
    _studies,
    _systems,
)
from jaxreg.report._compare import compare
from jaxreg.report._frame import coef_frame, estimates_frame, predict_frame, to_frame  # noqa: F401
from jaxreg.report._html import to_html
from jaxreg.report._study_table import table
from jaxreg.report._summary import summary_of
from jaxreg.report._table import Summary

__all__ = [
    "Summary",
    "coef_frame",
    "compare",
    "predict_frame",
    "summary_of",
    "table",
    "to_frame",
    "to_html",
]
