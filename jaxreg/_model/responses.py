"""Fits of several responses on one design.

An estimator's kernel for one response is mapped over the columns of y. Whatever depends on the
design alone is then computed once, and only the fields that go by response are kept.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxreg._base import (
    FATAL,
    Array,
    Data,
    Matrix,
    Result,
    Scalar,
    Status,
    Vector,
    field_names,
    has,
    is_eager,
    per_row,
    static,
    union,
    with_labels,
)
from jaxreg._base.result import presenter
from jaxreg._base.status import ADVICE
from jaxreg._inputs import as_new_rows, as_rows, column_names, linear_prediction
from jaxreg._inputs.conversion import as_numeric, column_labels
from jaxreg._inputs.method import labels_of
from jaxreg._model.estimable import nan_unless_estimable
from jaxreg._model.recipe import Recipe
from jaxreg._runtime import kernel

M = TypeVar("M", bound="MultiResponseFit")


class MultiResponseFit(Result):
    """Fits of m responses on one design. A field that goes by response has them on its last axis.

    Diagnostics, tests and plots take the fit of one response, which ``response`` gives.

    Attributes:
        coef: ``(p, m)`` coefficients; the intercepts, if any, are row 0.
        fitted, residuals: ``(n, m)`` fitted values, and ``y - fitted``.
        scale, rss: ``(m,)`` error scales, and weighted residual sums of squares.
        X, y, weights, intercept: as passed.
        statuses: ``(m,)`` the flags of each response.
        status: all of those together.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> fit = jaxreg.ols(X, np.column_stack([y, np.log(y)]))
    >>> fit.coef.shape, fit.predict(X[:5]).shape, fit.response(1).coef.shape
    ((4, 2), (5, 2), (4,))
    """

    shown_fields: ClassVar[tuple[str, ...]] = ("coef", "scale")
    shared_fields: ClassVar[tuple[str, ...]] = ()
    """The computed fields that are the same for every response, and so are held once."""

    coef: Float[Array, "p m"]
    fitted: Float[Array, "n m"] = per_row(by_response=True)
    residuals: Float[Array, "n m"] = per_row(by_response=True)
    scale: Float[Array, " m"]
    rss: Float[Array, " m"]
    weights: Float[Array, " n"] = per_row()
    X: Float[Array, "n k"] = per_row(shown=False)
    y: Float[Array, "n m"] = per_row(by_response=True)
    statuses: Int[Array, " m"]
    status: Scalar
    intercept: bool = static()
    _recipe: Recipe | None = None

    @property
    def response_count(self) -> int:
        """m, the number of responses."""
        return self.coef.shape[-1]

    def response(self, which: int | str) -> Any:
        """Return the ordinary fit of one column of ``y``, given by its place or its name.

        It is computed afresh, with any shared penalty held at its value.
        """
        if np.ndim(self.status):
            raise ValueError("response takes one fit; call it inside the batched function.")
        names, count = self.response_names(), self.response_count
        if isinstance(which, str) and which not in names:
            raise ValueError(f"No response is named {which!r}; the fit has {names}.")
        j = names.index(which) if isinstance(which, str) else operator.index(which)
        if not -count <= j < count:
            raise ValueError(f"Responses run from 0 to {count - 1}; got {j}.")
        y: Any = np.asarray(self.y) if is_eager() else self.y
        fit = self._fit_one(y[:, j])
        return with_labels(fit, dataclasses.replace(self.labels, response=names[j]))

    def predict(self, X: Data) -> Array:
        """Return the ``(rows, m)`` means at new rows ``X``; NaN where the data leave one open."""
        new = as_new_rows(X, self.labels, self.X.shape[-1], self.coef.dtype)
        means = linear_prediction(_moved(self.coef, -1, 0), new, self.intercept)
        if (aliased := getattr(self, "aliased", None)) is not None:
            means = nan_unless_estimable(means, self.X, self.weights, aliased, new, self.intercept)
        return _moved(means, 0, -1)

    def predict_frame(self, frame: Any) -> Any:
        """Return ``predict`` as a frame of the same library and row labels as ``frame``."""
        return presenter().predict_frame(self, frame)

    def coef_names(self) -> list[str]:
        """Name the rows of ``coef``."""
        return column_names(self.labels.columns, self.X.shape[-1], self.intercept)

    def response_names(self) -> list[str]:
        """Name the responses, from a frame's columns or else by their place."""
        return list(self.labels.response or (f"y{j}" for j in range(self.response_count)))

    def explain(self, flag: Status) -> str | None:
        if np.ndim(self.status):
            return None
        flagged = np.flatnonzero(np.asarray(self.statuses) & flag.value)
        first = int(flagged[0])
        reason = self.response(first).explain(flag) or ADVICE[flag]
        if len(flagged) == self.response_count:
            return reason
        more = f" and {len(flagged) - 1} more" if len(flagged) > 1 else ""
        return f"for response {self.response_names()[first]}{more}, {reason}"

    def _fit_one(self, y: Vector) -> Any:
        assert self._recipe is not None
        return self._recipe(self.X, y, self.weights)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"A {type(self).__name__} holds several responses, and has no {name!r}; "
            "fit.response(j) is the ordinary fit of response j."
        )


def by_response(
    kind: type[M], fit_one: Callable[[Vector], Any], at_once: int | None = None, **given: Any
) -> M:
    """Fit each column of ``given["y"]``; the fields that are not given are read from the fits."""
    wanted = [name for name in field_names(kind) if name not in given and name[0] != "_"]

    def fields(y: Vector) -> dict[str, Any]:
        fit = fit_one(y)
        return {name: getattr(fit, name) for name in wanted if name != "statuses"}

    found = map_responses(fields, given["y"].T, at_once)
    statuses = found.pop("status")
    # A response that failed has blanked its copy of what all share.
    sound = jnp.argmin(has(statuses, FATAL))
    arranged: dict[str, Any] = {
        name: values[sound] if name in kind.shared_fields else jnp.moveaxis(values, 0, -1)
        for name, values in found.items()
    }
    return kind(**given, **arranged, statuses=statuses, status=union(statuses))


def map_responses(fn: Callable[[Vector], Any], responses: Matrix, at_once: int | None) -> Any:
    """Stack ``fn`` of each of the ``(m, n)`` responses, taking at most so many side by side.

    The limit is for work that needs more than a few vectors for each response. Reverse mode then
    recomputes each group instead of storing them all.
    """
    m = len(responses)
    if at_once is None or m <= at_once:
        return jax.vmap(fn)(responses)
    # Groups have one size, so that fn is compiled once. The last is filled with repeats.
    count = -(-m // at_once)
    groups = jnp.pad(responses, ((0, -m % count), (0, 0)), "edge")
    group_fn = jax.checkpoint(jax.vmap(fn), prevent_cse=False)
    found = lax.map(group_fn, groups.reshape(count, -1, responses.shape[1]))
    return jax.tree.map(lambda a: a.reshape(len(groups), *a.shape[2:])[:m], found)


def has_many(y: Data) -> bool:
    """Tell whether ``y`` has several columns."""
    shape = y.shape if hasattr(y, "shape") else as_numeric("y", y).shape
    return len(shape) == 2 and shape[1] > 1


def as_responses(X: Data, y: Data, weights: Data | None) -> tuple[Matrix, Array, Vector]:
    """Convert and check a data set whose ``y`` is ``(n,)``, or ``(n, m)`` with m > 1."""
    (X, y), w = as_rows(weights, X=(X, 2), y=(y, 2 if has_many(y) else 1))
    return X, y, w


def with_response_names(fit: Any, X: Data, y: Data, *more: Any) -> Any:
    """Label a fit of several responses by the arguments, as they were passed."""
    if not isinstance(fit, MultiResponseFit) or not is_eager():
        return fit
    labels = labels_of(X, (X, y, *more))
    return with_labels(fit, dataclasses.replace(labels, response=column_labels(y)))  # type: ignore[arg-type]


@kernel("source", "destination")
def _moved(array: Array, source: int, destination: int) -> Array:
    return jnp.moveaxis(array, source, destination)
