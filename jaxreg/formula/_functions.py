"""The functions and constants that a formula may name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform

from jaxreg._base.status import warn
from jaxreg.formula._lag import lag
from jaxreg.smoothing import LocalPolynomial, PenalizedSpline, SmoothingSpline

BEYOND_KNOTS = "Some rows lie beyond the fitted range"


def scope(context: Mapping[str, Any]) -> dict[str, Any]:
    """Return all that a formula can name, but for columns and Python's built-in names."""
    return {**TRANSFORMS, **_OWN, **context}


def _smooth_term(x: Any, smoother: Any = None) -> Any:
    return x


def _log(x: Any, base: Any = None) -> Any:
    """Take a base as R does; NumPy would write its result over a second argument."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _counted(values: Any) -> Any:
    """Return truth values as 0 and 1, and all else as it is."""
    is_boolean = getattr(getattr(values, "dtype", None), "kind", None) == "b"
    return values * 1.0 if is_boolean else values


@stateful_transform
def _bs(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
    """Continue the end pieces of a fitted B-spline, as R does, unless told otherwise."""
    if _state and "extrapolation" not in options:
        options["extrapolation"] = "extend"
        low, high = _state["lower_bound"], _state["upper_bound"]
        if np.any((x < low) | (x > high)):
            warn(f"{BEYOND_KNOTS} of bs(), {low:g} to {high:g}; it extrapolates.", UserWarning)
    return basis_spline(x, *args, _state=_state, **options)


_OWN = {
    "bs": _bs,
    "exp10": lambda x: 10.0**x,
    "lag": lag,
    "log": _log,
    "offset": lambda x: x,
    "s": _smooth_term,
    "__counted__": _counted,
    **{kind.__name__: kind for kind in (LocalPolynomial, PenalizedSpline, SmoothingSpline)},
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "sin", "cos", "pi")},
}
