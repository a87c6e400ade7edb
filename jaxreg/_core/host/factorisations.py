"""The commonest factorisations of one matrix, as rules like those of ``rules``."""

from typing import Any

import numpy as np

from jaxreg._core.host.rules import Operation, Rule, Type, require


def _require_one_matrix(ins: list[Type]) -> None:
    require(all(len(x.shape) == 2 and 0 not in x.shape and x.dtype.kind == "f" for x in ins))


def _cholesky(ins: list[Type], out: Type) -> Operation:
    _require_one_matrix(ins)

    def factor(a: Any) -> Any:
        try:
            return np.linalg.cholesky(a)
        except np.linalg.LinAlgError:
            return np.tril(np.full_like(a, np.nan))

    return factor


def _householder(ins: list[Type], out: Type) -> Operation:
    _require_one_matrix(ins)

    def factor(a: Any) -> list:
        reflectors, scales = np.linalg.qr(a, "raw")
        return [reflectors.T, scales]

    return factor


def _substitute(
    ins: list[Type],
    out: Type,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Operation:
    _require_one_matrix(ins)
    require(left_side)
    # Reversing the rows and columns of an upper triangle makes it a lower one.
    order = slice(None, None, 1 if lower != transpose_a else -1)

    def solve(a: Any, b: Any) -> Any:
        a, x = np.array((a.T if transpose_a else a)[order, order], order="C"), np.array(b[order])
        for i, row in enumerate(a):
            x[i] = (x[i] - row[:i] @ x[:i]) / (1 if unit_diagonal else row[i])
        return x[order]

    return solve


RULES: dict[str, Rule] = {
    "cholesky": _cholesky,
    "geqrf": _householder,
    "triangular_solve": _substitute,
}
