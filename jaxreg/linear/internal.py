"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.linear._anova import between_fits, by_terms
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
from jaxreg.linear.absorbed._absorber import Absorber, has_table, require_table
from jaxreg.linear.absorbed._clusters import cluster_deletions, require_clusters
from jaxreg.linear.absorbed._expanded import expanded, is_expandable, nested_in, with_dummies
from jaxreg.linear.absorbed._factors import Factors
from jaxreg.linear.absorbed._graph import is_nested, singletons
from jaxreg.linear.absorbed._rows import row_deletions, row_leverages, row_responses
from jaxreg.linear.instruments._fit import weakness
from jaxreg.linear.instruments._stages import on_instruments

__all__ = [
    "Absorber",
    "Deletions",
    "Factors",
    "as_least_squares",
    "between_fits",
    "by_terms",
    "cluster_deletions",
    "deletions",
    "expanded",
    "fit_least_squares",
    "has_table",
    "is_expandable",
    "is_nested",
    "least_remainder",
    "leverages",
    "may_have_dummies",
    "nested_in",
    "on_instruments",
    "own_columns",
    "require_clusters",
    "require_room",
    "require_table",
    "row_deletions",
    "row_leverages",
    "row_responses",
    "singletons",
    "spectra",
    "weakness",
    "with_care_if_needed",
    "with_dummies",
]
