"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.montecarlo.engine._job import MOST_REPLICATES, as_options
from jaxreg.montecarlo.engine._summary import is_status, leaf_names
from jaxreg.montecarlo.resampling._determined import determined, without_coefficients
from jaxreg.montecarlo.studies._outcome import as_outcome
from jaxreg.montecarlo.studies._simulate import run_study

__all__ = [
    "MOST_REPLICATES",
    "as_options",
    "as_outcome",
    "determined",
    "is_status",
    "leaf_names",
    "run_study",
    "without_coefficients",
]
