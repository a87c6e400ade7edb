"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.montecarlo._determined import without_coefficients
from jaxreg.montecarlo._job import MOST_REPLICATES, as_options
from jaxreg.montecarlo._performance import as_estimates
from jaxreg.montecarlo._simulate import run_study
from jaxreg.montecarlo._summary import is_status, leaf_names

__all__ = [
    "MOST_REPLICATES",
    "as_estimates",
    "as_options",
    "is_status",
    "leaf_names",
    "run_study",
    "without_coefficients",
]
