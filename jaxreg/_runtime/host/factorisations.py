"""The commonest factorisations of stacked matrices, as rules like those of ``rules``."""

from typing import Any

import numpy as np

from jaxreg._runtime.host.rules import Operation, Rule, Type, require


def _require_real(ins: list[Type]) -> None:
    require(all(0 not in x.shape and x.dtype.kind == "f" for x in ins))


def _cholesky(ins: list[Type], out: Type) -> Operation:
    _require_real(ins)

    def factor(a: Any) -> Any:
        try:
            return np.linalg.cholesky(a)
        except np.linalg.LinAlgError:
            if a.ndim > 2:
                return np.stack(list(map(factor, a)))
            return np.tril(np.full_like(a, np.nan))

    return factor


def _householder(ins: list[Type], out: Type) -> Operation:
    _require_real(ins)

    def factor(a: Any) -> list:
        reflectors, scales = np.linalg.qr(a, "raw")
        return [reflectors.swapaxes(-1, -2), scales]

    return factor


def _eigen(ins: list[Type], out: Type, lower: bool, sort_eigenvalues: bool) -> Operation:
    _require_real(ins)

    def factor(a: Any) -> list:
        finite = np.isfinite(a).all((-2, -1), keepdims=True)
        values, vectors = np.linalg.eigh(np.where(finite, a, 0), "L" if lower else "U")
        return [np.where(finite, vectors, np.nan), np.where(finite[..., 0], values, np.nan)]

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
    _require_real(ins)
    require(left_side)
    # Reversing the rows and columns of an upper triangle makes it a lower one.
    order = slice(None, None, 1 if lower != transpose_a else -1)

    def solve(a: Any, b: Any) -> Any:
        a = np.array((a.swapaxes(-1, -2) if transpose_a else a)[..., order, order], order="C")
        x = np.array(b[..., order, :])
        for i in range(a.shape[-1]):
            row, unknown = a[..., i : i + 1, :], x[..., i : i + 1, :]
            unknown -= row[..., :i] @ x[..., :i, :]
            unknown /= 1 if unit_diagonal else row[..., i : i + 1]
        return x[..., order, :]

    return solve


RULES: dict[str, Rule] = {
    "cholesky": _cholesky,
    "eigh": _eigen,
    "geqrf": _householder,
    "triangular_solve": _substitute,
}
