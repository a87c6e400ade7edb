"""Finding coefficients and terms by their names."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg._base import Labels, Scalar
from jaxreg._inputs import as_choice, as_count

Places: TypeAlias = tuple[tuple[int, ...], ...]
"""The columns of X in each term."""


def coefficient_places(wanted: str, names: Sequence[str], labels: Labels) -> list[int]:
    """Return the places in ``coef`` of a term of the formula, or of one coefficient."""
    terms, factors = labels.terms or {}, labels.factors or {}
    # A column may be named like the intercept, which comes first.
    places = {name: j for j, name in enumerate(names)}
    if wanted not in terms and wanted in names:
        return [names.index(wanted)]
    # A category may be named with or without C(), and an interaction in any order.
    written = _squeezed(written_factors(wanted))
    alike = [term for term in terms if _squeezed(factors.get(term, ())) == written]
    for found in [wanted], [wanted.strip("`")], alike:
        if len(found) == 1 and found[0] in terms:
            return [places[column] for column in terms[found[0]]]
    known = ", ".join(dict.fromkeys([*terms, *names]))
    raise ValueError(f"The fit has no term or coefficient {wanted!r}; it has {known}.")


def as_coefficient(column: Any, fit: Any) -> Scalar:
    """Check one coefficient's name, or its index in ``coef``; a traced index is not checked."""
    names = fit.coef_names()
    if isinstance(column, str):
        places = coefficient_places(column, names, fit.labels)
        if len(places) > 1:
            listed = ", ".join(names[j] for j in places)
            raise ValueError(f"{column!r} has several coefficients; name one of {listed}.")
        column = places[0]
    if np.ndim(column) or not jnp.issubdtype(jnp.result_type(column), jnp.integer):
        raise ValueError(f"column must be an index into coef, or a name; got {column!r}.")
    if isinstance(column, jax.core.Tracer):
        return jnp.where(column < 0, column + len(names), column).astype(jnp.int32)
    if not -len(names) <= int(column) < len(names):
        raise ValueError(f"column is {column}, but the fit has {len(names)} coefficients.")
    return np.int32(int(column) % len(names))  # type: ignore[return-value]


def as_terms(fit: Any, terms: Mapping[str, Sequence[int]] | None) -> tuple[list[str], Places]:
    """Check the columns of X by term; by default the formula's terms, or else single columns."""
    k, known = fit.X.shape[1], fit.labels.terms
    if k == 0:
        raise ValueError("The fit has no regressors, and so no terms.")
    names = fit.coef_names()[-k:]
    if terms is None and known is None:
        return names, tuple((j,) for j in range(k))

    def place(column: Any) -> int:
        if isinstance(column, str):
            return names.index(as_choice("each column of terms", column, names))
        return as_count("each column of terms", column, 0, k - 1)

    terms = terms or known
    places = tuple(tuple(map(place, columns)) for columns in terms.values())
    if not all(places) or len(set(sum(places, ()))) < sum(map(len, places)):
        raise ValueError("terms must give each term at least one column, and no column twice.")
    return list(terms), places


def padded_places(places: Places) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``(T, widest)`` columns of the terms, and a mask of those that are not filling."""
    width = max(map(len, places))
    index = np.array([(*own, *[-1] * (width - len(own))) for own in places], np.int32)
    return np.maximum(index, 0), index >= 0


def written_factors(term: str) -> frozenset[str]:
    """Return the factors of a term that a user wrote, without backticks or a category's C()."""
    parts = [part.replace("`", "").strip() for part in re.findall(r"(?:`[^`]*`|[^:])+", term)]
    return frozenset(p[2:-1].split(",")[0] if p.startswith("C(") else p for p in parts)


def _squeezed(names: Iterable[str]) -> set[str]:
    return {name.replace(" ", "") for name in names}
