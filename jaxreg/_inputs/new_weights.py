"""The weights of new responses, on which the width of a prediction interval depends."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxreg._base.status import warn

F = TypeVar("F", bound=Callable[..., Any])


def finds_new_weights(interval: F) -> F:
    """Mark a fit's method whose limits take a new response's weight for 1, unless it is given one.

    The weights then come from the new frame, if it has the column that weighted the fit. Any other
    weighted fit warns, as in R.
    """
    parameters = inspect.signature(interval).parameters
    rows_name, default_kind = list(parameters)[1], parameters["kind"].default

    @functools.wraps(interval)
    def wrapped(fit: Any, *args: Any, **options: Any) -> Any:
        if "weights" in options or options.get("kind", default_kind) != "prediction":
            return interval(fit, *args, **options)
        find = getattr(fit.labels.encode, "weights_in", None) if "weights" in parameters else None
        weights = find and find(args[0] if args else options.get(rows_name))
        if weights is None:
            limits = interval(fit, *args, **options)
            if not isinstance(fit.weights, jax.core.Tracer) and _is_weighted(fit.weights):
                warn(
                    "The fit is weighted, but these limits are for new responses of weight 1. "
                    "Give predict_interval their weights.",
                    UserWarning,
                )
            return limits
        # As in the fit, a row without a positive weight has no variance to go by.
        known = weights > 0
        limits = interval(fit, *args, weights=np.where(known, weights, 1), **options)
        blank = np.where(known, 0, np.nan).astype(limits.dtype)
        return limits if known.all() else limits + blank.reshape(-1, *[1] * (limits.ndim - 1))

    return cast(F, wrapped)


def _is_weighted(weights: Any) -> bool:
    weights = np.asarray(weights)
    return bool(np.any((weights != 0) & (weights != 1)))
