"""The levels of absorbed factors: their effects, and finding them in new rows."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxreg._base import Clusters, Data, Labels, Result, Vector, per_row
from jaxreg._inputs import as_clusters
from jaxreg._inputs.conversion import column_labels
from jaxreg._numerics import nan_unless
from jaxreg.linear.absorbed._factors import Factors, named_columns
from jaxreg.linear.absorbed._graph import Components
from jaxreg.linear.absorbed._slopes import Slopes


class LevelEffects(Result):
    """The effects of one absorbed factor, in the order of its levels, which ``to_frame`` names.

    Attributes:
        effect: NaN for a level that has no row of positive weight.
        size: the number of those rows.

    >>> X, y = jaxreg.datasets.stackloss()
    >>> print(jaxreg.ols(X, y, absorb=np.arange(21) // 7).absorbed_effects()["factor 0"].size)
    [7 7 7]
    """

    paddable = False

    effect: Float[Array, " levels"] = per_row()
    size: Int[Array, " levels"] = per_row()


def level_effects(fit: Slopes) -> list[LevelEffects]:
    """Let the first factor hold the constant; each other is 0 at its first connected level."""
    first, *others = fit.absorber.factors
    effects = fit.absorber.split(fit.y - fit.X @ fit.coef)[1]
    for j, other in enumerate(others, 1):
        sets = Components.of(first, other, fit.w > 0)
        shifts = effects[j][sets.leaders(jnp.zeros_like(effects[j])) % other.count]
        effects[0], effects[j] = effects[0] + shifts[sets.first], effects[j] - shifts[sets.second]
    sizes = [factor.sizes(fit.w) for factor in fit.absorber.factors]
    return [
        LevelEffects(effect=nan_unless(size > 0, effect), size=size)
        for effect, size in zip(effects, sizes, strict=True)
    ]


def numeric_levels(absorb: Data, factors: Factors) -> tuple[Array | None, ...]:
    """Return the sorted levels of each factor whose labels JAX can hold, to outlive a transform."""

    def as_array(labels: Any, levels: Sequence[Any] | None) -> Array | None:
        if isinstance(labels, jax.core.Tracer):
            labels = lax.stop_gradient(labels)
            return jnp.unique(labels, size=len(labels), fill_value=jnp.nanmax(labels))
        if not levels or not isinstance(levels[0], int | float):
            return None
        exact = np.asarray(levels)
        if exact.dtype.kind not in "biuf":
            return None
        held = exact.astype(jax.dtypes.canonicalize_dtype(exact.dtype))
        return jax.device_put(held) if np.array_equal(held, exact) else None

    if isinstance(absorb, Factors) or factors.labels.absorbed is None:
        return (None,) * len(factors.counts)
    return tuple(map(as_array, named_columns(absorb).values(), factors.labels.absorbed.values()))


def new_factors(
    absorb: Data | None, X: Data, m: int, own: Factors, numbers: tuple, labels: Labels
) -> Factors:
    """Code the levels of m new rows as the fit's ``own``; -1 marks one that it has not seen."""
    known = labels.absorbed or {f"factor {j}": None for j in range(len(own.counts))}
    if absorb is None:
        absorb = _in_frame(X, list(known), labels)
    given = named_columns(absorb)
    if len(given) != len(known):
        raise ValueError(f"absorb has {len(given)} factors, but the fit has {len(known)}.")
    if set(given) & set(known) and not all(name.startswith("factor ") for name in given):
        # Labels that have names are paired by them.
        for place, name in enumerate(given):
            if name in known and set(given) != set(known) and list(known)[place] != name:
                raise ValueError(f"absorb has {list(given)}, but the fit has {list(known)}.")
        given = {name: given[name] for name in known} if set(given) == set(known) else given
    codes = [_codes(*one, m) for one in zip(given.values(), known.values(), numbers, strict=True)]
    traced = any(isinstance(one, jax.Array) for one in codes)
    return Factors(codes=(jnp if traced else np).stack(codes, axis=1), counts=own.counts)


def _in_frame(frame: Data, names: list[str], labels: Labels) -> Data:
    find = getattr(labels.encode, "absorbed_in", None)
    if find and (found := find(frame)) is not None:
        return found
    if set(names) <= set(column_labels(frame) or ()):
        return {name: frame[name] for name in names}
    raise ValueError(
        f"A prediction needs each new row's level of {' and '.join(names)}; pass them as absorb."
    )


def _codes(new: Data, levels: Sequence[Any] | None, numbers: Array | None, m: int) -> Any:
    if np.shape(new) != (m,):
        raise ValueError(f"absorb must have a label for each of {m} rows; got {np.shape(new)}.")
    if levels is not None and not isinstance(new, jax.core.Tracer):
        unchecked: Vector = np.zeros(m)  # type: ignore[assignment]
        found: Clusters = as_clusters(new, unchecked, name="absorb")
        places = {level: code for code, level in enumerate(levels)}
        table = [places.get(level, -1) for level in found.labels.rows or ()]
        return np.array([*table, -1], np.int32)[found.codes]
    new = new if isinstance(new, jax.Array) else np.asarray(new)
    if numbers is None or new.dtype.kind not in "biuf":
        raise ValueError(
            "Only levels that are numbers outlive a JAX transform. Number them, or predict from "
            "the fit that jaxreg.ols returned."
        )
    code = jnp.searchsorted(numbers, new).astype(jnp.int32)
    return jnp.where(numbers[code] == new, code, -1)
