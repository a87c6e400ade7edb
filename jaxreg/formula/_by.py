"""One batch of fits to the groups or windows of a frame."""

import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxreg import montecarlo
from jaxreg._base import FitWarning, Labels, Status, is_eager, marked_fields, with_labels
from jaxreg._base.status import FATAL, flag, warn
from jaxreg._model import Fit, LinearFit, flat
from jaxreg._model.inference import has_link
from jaxreg._runtime import kernel
from jaxreg.formula._arguments import Arguments
from jaxreg.formula._buckets import padded_sizes
from jaxreg.formula._grouped import GroupedFit, Model
from jaxreg.formula._source import Source
from jaxreg.formula._subsets import Split, Subsets
from jaxreg.montecarlo.internal import determined, without_coefficients
from jaxreg.report.internal import flagged_groups

if TYPE_CHECKING:
    from jaxreg.formula._fit import Call

_BLOCK_ENTRIES = 2**22
"""The most numbers that are stacked at a time; windows overlap, and would fill any memory."""


def fit_each(
    run: Callable[["Call"], Any], call: "Call", source: Source, split: Split
) -> GroupedFit:
    """Return ``run(call)`` for the rows of each group or window."""
    if not is_eager():
        raise ValueError("by and window work outside jit, vmap and grad; there, use jaxreg.batch.")
    subsets, arguments = Subsets(split, source), Arguments(call, len(source))
    _warn_of_lags(arguments.encoder, split)
    counts = subsets.count(arguments.weights > 0)
    if counts.max() < split.min_rows:
        raise ValueError(
            f"A fit needs {split.min_rows} complete rows, but none has more than {counts.max()}; "
            "lower min_rows."
        )
    model = Model(run, arguments, subsets)
    per_fit, per_row = _run(model, np.flatnonzero(counts >= split.min_rows))
    status = per_fit.pop("status")
    status[counts < split.min_rows] = Status.TOO_FEW_ROWS
    failed = status & FATAL.value != 0
    for table, blank in (per_fit, failed), (per_row, failed[subsets.owners]):
        for array in table.values():
            array[blank] = _absent(array.dtype)
    # A fit fills in a row of weight 0 as if its lost coefficients were 0.
    guessed = (status[subsets.owners] & Status.RANK_DEFICIENT.value != 0) & (arguments.weights == 0)
    per_row["fitted"][guessed] = per_row["residuals"][guessed] = np.nan
    if failed.all():
        # The fault may lie in a setting, which an eager call names.
        for first in np.flatnonzero(status & Status.INVALID_INPUT.value)[:1]:
            model.fit(first)

    per_fit, per_row, status, counts = jax.device_put((per_fit, per_row, status, counts))
    shared = {name: per_fit.pop(name) for name in ("coef", "stderr", "scale")}
    fits = GroupedFit(
        **shared,
        fitted=per_row.pop("fitted"),
        residuals=per_row.pop("residuals"),
        counts=counts,
        status=status,
        _df=per_fit.pop("_df"),
        _per_fit=per_fit,
        _per_row=per_row,
        _model=model,
    )
    fits = with_labels(fits, dataclasses.replace(call.labels, coefficients=model.names))
    # The first windows of a series are short by design.
    expected = (subsets.lengths < split.min_rows) & (split.window is not None)
    if message := flagged_groups(subsets.labels, np.where(expected, 0, status), fits.unit):
        warn(message, FitWarning)
    return fits


def _run(model: Model, chosen: np.ndarray) -> list[dict[str, np.ndarray]]:
    """Make the ``chosen`` fits, and return the fields that go by fit and by row of the frame."""
    arguments, subsets = model.arguments, model.subsets

    def one(own: dict[int, Any], weights: Any, settings: dict[int, Any]) -> Any:
        return _fields(model, model.run(arguments.filled(own | settings, weights)))

    batched = montecarlo.batch(one, in_axes=(0, 0, None))
    tables: list[dict[str, np.ndarray]] = [{}, {}]
    for fits, size in _blocks(model, chosen):
        rows, real = subsets.padded(fits, size)
        weights = np.where(real, arguments.weights[rows], 0)
        found = jax.device_get(batched(arguments.stacked(rows), weights, arguments.settings))
        owned = real & (subsets.owners[rows] == fits[:, None])
        _store(tables[0], found[0], len(subsets.labels), fits, slice(None))
        _store(tables[1], found[1], len(subsets.owners), rows[owned], owned)
    return tables


def _blocks(model: Model, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Yield some fits at a time, and the size that they are padded to."""
    lengths = model.subsets.lengths[chosen]
    columns = sum(len(design.names) + 1 for design in model.arguments.encoder.designs)
    # Some estimators refuse a shape with too few rows, where they would flag too few weights.
    sizes = padded_sizes(lengths, min(lengths.max(), 2 * columns))
    for size in np.unique(sizes).tolist():
        fits = chosen[sizes == size]
        blocks = min(-(-len(fits) * size * model.arguments.width // _BLOCK_ENTRIES), len(fits))
        # Blocks of one length share a program, so the last may repeat a few fits.
        for block in np.resize(fits, (blocks, -(-len(fits) // blocks))):
            yield block, size


def _store(table: dict[str, Any], found: dict[str, Any], count: int, at: Any, kept: Any) -> None:
    for name, stack in found.items():
        values = stack[kept]
        if name not in table:
            table[name] = np.full((count, *values.shape[1:]), _absent(values.dtype), values.dtype)
        table[name][at] = values


def _absent(dtype: np.dtype) -> float:
    return np.nan if dtype.kind == "f" else 0


def _fields(model: Model, fit: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what is kept of a traced fit, by fit and by row; ``model`` learns what kind it is."""
    if not isinstance(fit, Fit) or np.ndim(fit.status):
        what = "several fits" if isinstance(fit, Fit) else f"a {type(fit).__name__}"
        raise TypeError(f"by and window need one regression fit from each call, but got {what}.")
    labels, layout = fit.labels, model.arguments.encoder.layout
    result = _determined(fit)
    if plain := isinstance(fit, LinearFit) and fit.X.shape[1] == len(labels.columns or ()):
        result = _without_constants(result, labels)
    # A curve's coefficients belong to its own knots, whose number differs between groups.
    kept = slice(0 if layout == "curve" else None)
    model.names, model.linked = fit.coef_names()[kept], plain and has_link(result)
    model.intercept = plain and result.intercept
    ours = plain and type(result).predict.__module__.startswith("jaxreg.")
    model.by_coef = (
        ours and layout == "matrix" and model.arguments.call.options.get("absorb") is None
    )

    coef, by_row = flat(result.coef)[kept], marked_fields(fit, "per_row")
    public = {
        field.name: value
        for field in dataclasses.fields(result)
        if field.name[0] != "_" and isinstance(value := getattr(result, field.name), jax.Array)
    }
    wanted = {"cov", "scale", *marked_fields(fit, "per_coef")}
    per_fit = {name: value for name, value in public.items() if not value.ndim or name in wanted}
    unknown = jnp.full_like(coef, jnp.nan)
    df = result.coef_df() if hasattr(result, "coef_df") else unknown
    per_fit |= {
        "coef": coef,
        "stderr": flat(getattr(result, "stderr", unknown)),
        "_df": jnp.broadcast_to(df, coef.shape).astype(coef.dtype),
    }
    shown = [name for name in public if by_row.get(name, {}).get("shown")]
    return per_fit, {name: public[name] for name in shown if name not in fit.input_fields}


@kernel()
def _determined(fit: Any) -> Any:
    # Outside a kernel its branch has no lasting name, and each call would compile anew.
    return determined(fit)


def _without_constants(fit: Any, labels: Labels) -> Any:
    """Flag and blank the columns, and the terms of several, that are constant in a fit's rows.

    A penalty would set them to 0 without a flag. The dummies of a category add up to a constant
    where its first level is absent.
    """
    places = {name: j for j, name in enumerate(labels.columns or ())}
    terms = [[places[name] for name in own] for own in (labels.terms or {}).values() if own[1:]]
    if not places or len(fit.coef) != len(places) + fit.intercept:
        return fit
    sums = jnp.column_stack([fit.X, *(fit.X[:, own].sum(axis=1) for own in terms)])
    used = fit.weights > 0
    first = sums[jnp.argmax(used)]
    constant = jnp.all((sums == first) | ~used[:, None], axis=0) & ((first == 0) | fit.intercept)
    lost = constant[: len(places)]
    for j, own in enumerate(terms, len(places)):
        lost |= constant[j] & np.isin(np.arange(len(places)), own)
    if fit.intercept:
        lost = jnp.append(jnp.any(constant & (first != 0)), lost)
    status = fit.status | flag(jnp.any(lost), Status.RANK_DEFICIENT)
    return without_coefficients(fit, lost)._replace(status=status)


def _warn_of_lags(encoder: Any, split: Split) -> None:
    """Terms are built before the frame is split, so a lag must itself name the groups and times."""
    needed = {"by": ", ".join(split.by), "time": split.order_by}
    for name in {name for design in encoder.designs for name in design.reach}:
        lacks = [word for word, column in needed.items() if column and f"{word}=" not in name]
        if lacks and re.search(r"\blag\(", name):
            warn(
                f"{name} runs down the whole frame as it stands, whatever by and order_by say; "
                f"give lag its own {' and '.join(f'{word}=' for word in lacks)}.",
                UserWarning,
            )
