"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.robust.breakdown._fit import CUTOFF, nan_if_fatal
from jaxreg.robust.breakdown._leverage import DISTANCE_ADVICE, as_columns, robust_distances
from jaxreg.robust.breakdown._lms import least_median
from jaxreg.robust.breakdown._lts import least_trimmed
from jaxreg.robust.breakdown._subsets import elemental_fits
from jaxreg.robust.breakdown._trimmed import fit_trimmed

__all__ = [
    "CUTOFF",
    "DISTANCE_ADVICE",
    "as_columns",
    "elemental_fits",
    "fit_trimmed",
    "least_median",
    "least_trimmed",
    "nan_if_fatal",
    "robust_distances",
]
