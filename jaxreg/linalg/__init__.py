"""Matrix decompositions that work under jit, vmap and grad."""

from jaxreg.linalg._blocks import (
    qr_add_columns,
    qr_remove_columns,
    rq_add_columns,
    rq_add_rows,
    rq_remove_columns,
    rq_remove_rows,
)
from jaxreg.linalg._cholesky import SemidefiniteCholesky, semidefinite_cholesky
from jaxreg.linalg._givens import givens, givens_qr
from jaxreg.linalg._kronecker import (
    direct_sum,
    direct_sum_matmul,
    kron_matmul,
    kron_solve,
    unvec,
    vec,
    vec_permutation,
)
from jaxreg.linalg._ldl import ldl
from jaxreg.linalg._qr import generalized_qr, householder, householder_qr, ql, rq
from jaxreg.linalg._update import qr_add_rows, qr_remove_rows

__all__ = [
    "SemidefiniteCholesky",
    "direct_sum",
    "direct_sum_matmul",
    "generalized_qr",
    "givens",
    "givens_qr",
    "householder",
    "householder_qr",
    "kron_matmul",
    "kron_solve",
    "ldl",
    "ql",
    "qr_add_columns",
    "qr_add_rows",
    "qr_remove_columns",
    "qr_remove_rows",
    "rq",
    "rq_add_columns",
    "rq_add_rows",
    "rq_remove_columns",
    "rq_remove_rows",
    "semidefinite_cholesky",
    "unvec",
    "vec",
    "vec_permutation",
]
