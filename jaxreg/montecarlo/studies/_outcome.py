"""What a method gives in a replicate: an estimate, a test, an interval, or several of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from jaxreg._base import Result
from jaxreg._inputs.conversion import as_numeric
from jaxreg._model import Fit, flat
from jaxreg._model.terms import coefficient_places
from jaxreg.montecarlo.engine._arguments import unwrapped


class Outcome(NamedTuple):
    """One method's numbers; ``truth`` is that of the replicate, if it has its own."""

    estimate: Any = None
    stderr: Any = None
    df: Any = None
    status: Any = None
    pvalue: Any = None
    low: Any = None
    high: Any = None
    truth: Any = None

    @property
    def main(self) -> Any:
        """The numbers whose shape the others follow."""
        return next(one for one in (self.estimate, self.low, self.pvalue) if one is not None)


def is_one_method(results: Any) -> bool:
    """Tell one method's result from a dict of them by method."""
    if not isinstance(results, Mapping) or "estimate" in results:
        return True
    # Methods may be called "low" and "high", so these need a field that no method is named for.
    return "pvalue" in results and results.keys() <= set(Outcome._fields)


def as_outcome(result: Any, **given: Any) -> Outcome:
    """Read a fit, a test or an interval, a dict of ``Outcome``'s fields, or an array."""
    if isinstance(result, Fit):
        found = Outcome(flat(result.coef), status=result.status)
        if hasattr(result, "stderr"):
            found = found._replace(stderr=flat(result.stderr), df=result.coef_df())  # type: ignore[attr-defined]
    elif isinstance(result, Result):
        # Its df are those of a statistic, and its own limits and p-value already allow for them.
        found = Outcome(
            **{name: getattr(result, name, None) for name in Outcome._fields if name != "df"}
        )
    elif isinstance(result, Mapping):
        if result.keys() - set(Outcome._fields):
            raise ValueError(
                f"A method's dict takes {', '.join(Outcome._fields)}; got {list(result)}."
            )
        found = Outcome(**result)
    else:
        found = Outcome(result)
    found = found._replace(**{name: value for name, value in given.items() if value is not None})
    if (found.low is None) != (found.high is None):
        raise ValueError("A method's interval needs both low and high.")
    if found.estimate is None and (
        found.stderr is not None or (found.low is None and found.pvalue is None)
    ):
        raise ValueError(
            f"A method must give an estimate, a pvalue, or low and high; got a "
            f"{type(result).__name__} with none."
        )
    parts = found._asdict().items()
    found = Outcome(*(None if x is None else unwrapped(as_numeric(name, x)) for name, x in parts))
    shape = found.main.shape
    for name, part in found._asdict().items():
        if part is not None and part.shape != shape[: part.ndim] and shape:
            raise ValueError(f"{name} has shape {part.shape}, but the estimates have {shape}.")
    if not shape and any(part.ndim for part in jax.tree.leaves(found._replace(truth=None))):
        raise ValueError("A method that gives one number takes one stderr, df and status.")
    return found


def one_entry(found: Outcome, column: int | None) -> Outcome:
    """Keep one entry of each array; a method that gives a single number keeps that."""
    if column is None:
        return found
    if found.main.ndim and not -len(found.main) <= column < len(found.main):
        raise ValueError(f"column is {column}, but an estimate has shape {found.main.shape}.")
    return jax.tree.map(lambda part: part[column] if part.ndim else part, found)


def place_of(column: int | str | None, results: list[Any]) -> int | None:
    """Find a coefficient's name in the fits among ``results``, which must agree on its place."""
    if not isinstance(column, str):
        return column
    found = {
        tuple(coefficient_places(column, fit.labels.coefficients or fit.coef_names(), fit.labels))
        for fit in results
        if isinstance(fit, Fit)
    }
    if len(found) != 1 or len(places := found.pop()) > 1:
        raise ValueError(
            f"column {column!r} must name one coefficient, in the same place in every fit; "
            "otherwise let each method return contrast(fit, name)."
        )
    return places[0]
