"""What a traced function is made of."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend import core

from jaxreg._base.tracing import KERNEL

FACTORISATIONS = frozenset(
    "cholesky eig eigh fft geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "
    "triangular_solve tridiagonal tridiagonal_solve".split()
)
LIBRARY_CALLS = FACTORISATIONS | {"dot_general", "sort", "top_k"}


def walk(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield every equation, those inside loops and calls included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from walk(inner)


def inner_on_cpu(eqn: core.JaxprEqn) -> list[core.Jaxpr]:
    """Return the jaxprs that an equation holds, but for branches that only other devices get."""
    inner = list(core.jaxprs_in_params(eqn.params))
    platforms = eqn.params.get("branches_platforms") or ()
    return [inner[platforms.index(("cpu",))]] if ("cpu",) in platforms else inner


def is_kernel(eqn: core.JaxprEqn) -> bool:
    """Tell whether an equation is a call of one of jaxreg's kernels."""
    return eqn.primitive is core.primitives.jit_p and eqn.params["name"].startswith(KERNEL)


def inline(
    closed: Any,
    args: Sequence[Any],
    constant: Callable[[Any, Any], Any],
    equation: Callable[[core.JaxprEqn, list], Sequence[Any]],
) -> list:
    """Go through a jaxpr on behalf of a caller who writes it out anew, and return its results.

    ``constant(atom, value)`` and ``equation(eqn, args)`` return what stands for their values in the
    new program. The latter opens a nested call by calling this function again.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    names = dict(zip(jaxpr.invars, args, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        names[var] = constant(var, value)

    def read(atoms: Sequence[Any]) -> list:
        return [constant(x, x.val) if isinstance(x, core.Literal) else names[x] for x in atoms]

    for eqn in jaxpr.eqns:
        names.update(zip(eqn.outvars, equation(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)
