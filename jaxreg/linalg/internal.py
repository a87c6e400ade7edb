"""What other packages of jaxreg may use of this one. It is no promise to users."""

from jaxreg.linalg import _lapack as lapack
from jaxreg.linalg._basis import (
    Basis,
    combine,
    diagnose,
    downdated,
    gram_schmidt,
    least_squares,
    orthonormalize,
    refactorized,
    triangle_of_gram,
)
from jaxreg.linalg._cholesky import Pivoted, own_units, pivoted, rank_tolerance
from jaxreg.linalg._lapack import triangle
from jaxreg.linalg._operands import magnitude, sign
from jaxreg.linalg._panels import lower_gram, symmetric, times_upper
from jaxreg.linalg._qr import reflect
from jaxreg.linalg._small import diagonal, inverse_factor, invert_positive, solve_positive
from jaxreg.linalg._tall import Tall, is_tall

__all__ = [
    "Basis",
    "Pivoted",
    "Tall",
    "combine",
    "diagnose",
    "diagonal",
    "downdated",
    "gram_schmidt",
    "inverse_factor",
    "invert_positive",
    "is_tall",
    "lapack",
    "least_squares",
    "lower_gram",
    "magnitude",
    "orthonormalize",
    "own_units",
    "pivoted",
    "rank_tolerance",
    "refactorized",
    "reflect",
    "sign",
    "solve_positive",
    "symmetric",
    "times_upper",
    "triangle",
    "triangle_of_gram",
]
