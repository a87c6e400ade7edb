"""Results as printed tables, HTML and data frames."""

# Each of these registers the summaries of its family.
from jaxreg.report import (  # noqa: F401
    _checks,
    _diagnostics,
    _linear,
    _penalized,
    _robust,
    _smoothing,
    _systems,
)
from jaxreg.report._frame import to_frame
from jaxreg.report._html import to_html
from jaxreg.report._summary import summary_of
from jaxreg.report._table import Summary

__all__ = ["Summary", "summary_of", "to_frame", "to_html"]
