"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.robust.breakdown._fit import CUTOFF
from jaxreg.robust.breakdown._leverage import (
    DISTANCE_ADVICE,
    MAX_ITER,
    as_columns,
    robust_distances,
)
from jaxreg.robust.breakdown._lms import least_median
from jaxreg.robust.breakdown._lts import least_trimmed
from jaxreg.robust.breakdown._subsets import elemental_fits
from jaxreg.robust.breakdown._trimmed import fit_trimmed

__all__ = [
    "CUTOFF",
    "DISTANCE_ADVICE",
    "MAX_ITER",
    "as_columns",
    "elemental_fits",
    "fit_trimmed",
    "least_median",
    "least_trimmed",
    "robust_distances",
]
