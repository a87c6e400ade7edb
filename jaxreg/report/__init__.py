"""Results as printed tables, HTML and data frames."""

from jaxreg.report import _linear, _systems  # noqa: F401  (they register their summaries)
from jaxreg.report._frame import to_frame
from jaxreg.report._html import to_html
from jaxreg.report._summary import summarize
from jaxreg.report._table import Summary

__all__ = ["Summary", "summarize", "to_frame", "to_html"]
