"""Which data an estimator takes: what it declares, or else what the formula holds."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from jaxreg._inputs.method import Takes
from jaxreg.formula._parse import Equation, smooth_arguments


def declared(estimator: Any) -> Takes | None:
    """Return the ``takes`` of ``jaxreg.extend.estimator``; None for a plain function."""
    inner = estimator
    while isinstance(inner, functools.partial):
        inner = inner.func
    if hasattr(inner, "takes"):
        return inner.takes
    if list(inspect.signature(estimator).parameters)[:1] in ([], ["fit"]):
        raise TypeError("estimator must take data, as jaxreg.ols does; call this one on the fit.")
    return None


def written(equation: Equation, estimator: Callable[..., Any]) -> Takes:
    """Tell what a plain function is to get, from the formula's response and kinds of term."""
    smooth = [smooth_arguments(term) is not None for term in equation.terms if str(term) != "1"]
    options = list(inspect.signature(estimator).parameters)
    # No formula can say whether its one term is a vector or a matrix. Plain functions that copy
    # the signature of smooth or kernel_density have always had a vector, and need no s().
    vector = len(smooth) == 1 and options[0] == "x" and bool({"smoother", "bandwidth"} & {*options})
    if equation.response is None:
        return "density" if vector else "multivariate"
    if equation.random:
        return "mixed"
    if any(smooth) and not all(smooth):
        return "partial"
    if any(smooth) or "smoother" in options:
        return "curve" if vector else "additive"
    return "regression"


def require_option(estimator: Callable[..., Any], option: str, written_as: str, cure: str) -> None:
    """Refuse a part of a formula that the estimator has no ``option`` for."""
    parameters = inspect.signature(estimator).parameters
    if option not in parameters and all(p.kind is not p.VAR_KEYWORD for p in parameters.values()):
        raise ValueError(f"{name_of(estimator)} cannot fit {written_as}; {cure}.")


def require_no_instruments(estimator: Callable[..., Any], formula: str) -> None:
    """Refuse a formula without brackets if the estimator needs an endogenous regressor."""
    needed = inspect.signature(estimator).parameters.get("endogenous")
    if needed is not None and needed.default is needed.empty:
        raise ValueError(
            f"{name_of(estimator)} needs an endogenous term and its instruments in brackets, as in "
            f'"y ~ x + [price ~ tax]"; got {formula!r}. Factors after a | are absorbed.'
        )


def require_data(estimator: Callable[..., Any], count: int, formula: str) -> None:
    """Refuse a formula that gives more arguments than the estimator takes."""
    try:
        inspect.signature(estimator).bind_partial(*[None] * count)
    except TypeError:
        raise ValueError(
            f"{name_of(estimator)} cannot take the {count} arguments that {formula!r} gives. "
            "Smooth terms are for smooth, partial_linear and additive, and random ones for "
            "mixed_model."
        ) from None


def name_of(estimator: Any) -> str:
    """Name an estimator for a message."""
    return getattr(estimator, "__name__", "estimator")
