"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.report._extras import require
from jaxreg.report._grouped import (
    flagged_groups,
    grouped_coef_frame,
    grouped_frame,
    grouped_rows_frame,
    grouped_summary,
)
from jaxreg.report._names import (
    check_single,
    coef_names,
    response_names,
    row_count,
    row_labels,
    smooth_name,
)
from jaxreg.report._sensitivity import unit_name
from jaxreg.report._study_table import level_names, study_columns
from jaxreg.report._table import percent

__all__ = [
    "check_single",
    "coef_names",
    "flagged_groups",
    "grouped_coef_frame",
    "grouped_frame",
    "grouped_rows_frame",
    "grouped_summary",
    "level_names",
    "percent",
    "require",
    "response_names",
    "row_count",
    "row_labels",
    "smooth_name",
    "study_columns",
    "unit_name",
]
