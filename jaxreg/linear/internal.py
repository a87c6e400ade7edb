"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.linear._clusters import may_have_dummies, require_room, spectra
from jaxreg.linear._covariance import HETEROSCEDASTIC, squared_residual_factors
from jaxreg.linear._heavy import (
    deletions,
    least_remainder,
    leverages,
    own_columns,
    split_heavy,
    with_care_if_needed,
)
from jaxreg.linear._ols import FEWEST_CLUSTERS, as_least_squares
from jaxreg.linear._ols import _ols as fit_least_squares

__all__ = [
    "FEWEST_CLUSTERS",
    "HETEROSCEDASTIC",
    "as_least_squares",
    "deletions",
    "fit_least_squares",
    "least_remainder",
    "leverages",
    "may_have_dummies",
    "own_columns",
    "require_room",
    "spectra",
    "split_heavy",
    "squared_residual_factors",
    "with_care_if_needed",
]
