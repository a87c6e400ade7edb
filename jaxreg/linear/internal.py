"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.linear._clusters import may_have_dummies, require_room, spectra
from jaxreg.linear._heavy import (
    deletions,
    least_remainder,
    leverages,
    own_columns,
    with_care_if_needed,
)
from jaxreg.linear._ols import _ols as fit_least_squares
from jaxreg.linear._ols import as_least_squares

__all__ = [
    "as_least_squares",
    "deletions",
    "fit_least_squares",
    "least_remainder",
    "leverages",
    "may_have_dummies",
    "own_columns",
    "require_room",
    "spectra",
    "with_care_if_needed",
]
