"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.linear._clusters import may_have_dummies, require_room, spectra
from jaxreg.linear._heavy import (
    Deletions,
    deletions,
    least_remainder,
    leverages,
    own_columns,
    with_care_if_needed,
)
from jaxreg.linear._ols import _ols as fit_least_squares
from jaxreg.linear._ols import as_least_squares
from jaxreg.linear.absorbed._absorber import has_table, require_table
from jaxreg.linear.absorbed._clusters import cluster_deletions, require_clusters
from jaxreg.linear.absorbed._expanded import is_expandable, nested_in
from jaxreg.linear.absorbed._rows import row_deletions, row_leverages, row_responses

__all__ = [
    "Deletions",
    "as_least_squares",
    "cluster_deletions",
    "deletions",
    "fit_least_squares",
    "has_table",
    "is_expandable",
    "least_remainder",
    "leverages",
    "may_have_dummies",
    "nested_in",
    "own_columns",
    "require_clusters",
    "require_room",
    "require_table",
    "row_deletions",
    "row_leverages",
    "row_responses",
    "spectra",
    "with_care_if_needed",
]
