"""Refits of one data set: leave-one-out, k-fold and the bootstrap."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxreg._base import Array, Clusters, Data, Vector, is_eager, scoped
from jaxreg._base.status import warn
from jaxreg._base.tracing import record_status
from jaxreg._inputs import as_clusters, as_count, as_key, as_rows, same_rows
from jaxreg._inputs.method import key_after_data
from jaxreg._numerics import draw_by_row, nan_unless
from jaxreg._runtime import kernel
from jaxreg.montecarlo.engine._arguments import as_arguments, is_table
from jaxreg.montecarlo.engine._flags import INCLUDED, count_flags, warn_of_flags
from jaxreg.montecarlo.engine._job import MOST_REPLICATES, as_options, make_job, own_mesh
from jaxreg.montecarlo.resampling._determined import stack_determined, survey

_BLANKED = (
    "What a resample does not determine, such as the effect of a level that it lacks, is NaN, "
    "which summaries count and leave out. All other numbers are among the results."
)


def loo(
    fn: Callable[..., Any],
    *data: Any,
    weights: Data | None = None,
    clusters: Data | None = None,
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Any:
    """Stack ``fn(*data, weights=w)`` n times, with weight 0 on row i in refit i.

    Arrays in ``data`` have n rows; numbers and other settings pass through unchanged.
    ``weights`` are the weights before deletion, and the other options are those of ``batch``.
    With ``(n,)`` labels in ``clusters``, refit g leaves out the cluster whose label sorts g-th.
    A whole fit holds ``(n,)`` fields, so at large n let ``fn`` return only what you need. See Efron
    and Tibshirani (1993).

    >>> jaxreg.loo(jaxreg.ols, *jaxreg.datasets.stackloss()).coef.shape
    (21, 4)
    """
    options = as_options(chunk_size, max_memory, mesh, progress)
    data, w, groups = one_data_set(data, weights, clusters)
    if groups is None:
        groups = Clusters(codes=np.arange(len(w), dtype=np.int32), count=len(w))  # type: ignore[arg-type]
    arguments = data, w, groups.codes
    return _refit(without_group, _weighing(fn, "loo"), groups.count, arguments, options)


@key_after_data
def kfold(
    fn: Callable[..., Any],
    *data: Any,
    key: Array,
    folds: int = 10,
    weights: Data | None = None,
    clusters: Data | None = None,
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Any:
    """Stack ``fn(*data, weights=w)`` over ``folds`` refits, each with weight 0 on one fold.

    The rows of positive weight are dealt at random into folds whose sizes differ by at most
    one. A fit's residuals in rows of weight 0 are its prediction errors. ``clusters`` are dealt
    whole. The options are as for ``loo``. See Efron and Tibshirani (1993).

    >>> def error(X, y, weights):
    ...     return jnp.sum((weights == 0) * jaxreg.ols(X, y, weights=weights).residuals ** 2)
    >>> jaxreg.kfold(error, *jaxreg.datasets.stackloss(), folds=7, key=jax.random.key(0)).shape
    (7,)
    """
    options = as_options(chunk_size, max_memory, mesh, progress)
    data, w, groups = one_data_set(data, weights, clusters)
    sizes = w if groups is None else groups.sizes(w)
    units = int(np.count_nonzero(sizes)) if is_eager() else len(sizes)
    folds = as_count("folds", folds, at_least=2, at_most=units)
    dealt = _deal(as_key(key), sizes, folds)
    arguments = data, w, dealt if groups is None else dealt[groups.codes]
    return _refit(without_group, _weighing(fn, "kfold"), folds, arguments, options)


@key_after_data
def bootstrap(
    fn: Callable[..., Any],
    *data: Any,
    key: Array,
    replicates: int = 1000,
    weights: Data | None = None,
    clusters: Data | None = None,
    chunk_size: int | None = None,
    max_memory: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Any:
    """Stack ``fn(*resampled, weights=w)`` over samples of the rows drawn with replacement.

    Rows are copied, with their weights, so medians and degrees of freedom count each copy.
    Rows of weight 0 are never drawn, and ``fn`` need not take ``weights``. If a resample loses a
    column, such as a rare level, and ``fn`` returns no status, the coefficients that it leaves
    undetermined are NaN, and so is what ``fn`` computes from them. The options are as for ``loo``.

    ``clusters`` are drawn whole. If they differ in size, ``fn`` gets more than n rows and must take
    ``weights``, which are 0 in the spare ones. If it has a required argument ``clusters``, that
    gets a new label for each copy. See Efron and Tibshirani (1993).

    >>> def coef(X, y):
    ...     return jaxreg.ols(X, y).coef
    >>> X, y = jaxreg.datasets.stackloss()
    >>> jaxreg.bootstrap(coef, X, y, key=jax.random.key(0), replicates=200).shape
    (200, 4)
    """
    options = as_options(chunk_size, max_memory, mesh, progress)
    data, w, groups = one_data_set(data, weights, clusters)
    replicates = as_count("replicates", replicates, at_most=MOST_REPLICATES)
    job = resampling(fn, data, w, groups, key, replicates, weights is not None)

    # Traced, fn gets what it gets in a resample, and raises on no value.
    @jax.jit
    def known() -> list:
        arrays, *rest = jax.tree.map(_as_traced, (data, w, groups))
        return survey(lambda: on_whole_data(fn, *rest)(*arrays))[1]

    results, statuses, reports = stack_determined(*job, options, known=known, unless_reported=True)
    tell_of_flags(statuses, reports)
    return results


def resampling(
    fn: Callable[..., Any],
    data: Any,
    w: Vector,
    groups: Clusters | None,
    key: Array,
    replicates: int,
    weighted: bool,
) -> tuple:
    """Return a bootstrap as the first arguments of ``make_job``."""
    if not takes_weights(fn):
        if weighted or (groups is not None and _capacity(groups) > len(w)):
            reason = "weights were given" if weighted else "uneven clusters need weights"
            raise ValueError(f"{reason}, but fn takes none; add an argument weights to it.")
        fn = functools.partial(_without_weights, fn)
    if groups is None:
        return _resampled, fn, replicates, (data, w, as_key(key))
    if not needs_clusters(fn) and any(_marks(groups, leaf) for leaf in jax.tree.leaves(data)):
        warn(
            "An array in data labels the clusters or their random effects, so the copies of a "
            "cluster that is drawn twice count as one. Give fn an argument clusters, which gets "
            "a label for each copy.",
            UserWarning,
        )
    slots = np.arange(_capacity(groups), dtype=np.int32)
    return _resampled_clusters, fn, replicates, (data, w, as_key(key), groups, slots)


def _marks(groups: Clusters, leaf: Any) -> bool:
    """Tell whether an array numbers the clusters, or has only columns that lie within one each."""
    if not has_rows(leaf) or any(isinstance(a, jax.core.Tracer) for a in (leaf, groups.codes)):
        return False
    values, codes = np.asarray(leaf), np.asarray(groups.codes)
    if values.ndim == 1 and values.dtype.kind in "iu":
        label = np.zeros(groups.count + 1, values.dtype)
        label[codes] = values
        return np.array_equal(label[codes], values) and len(set(label[:-1])) == groups.count
    wide = values.ndim == 2 and values.shape[1] >= groups.count
    return wide and all(len(set(codes[np.abs(column) > 0])) < 2 for column in values.T)


def on_whole_data(fn: Callable[..., Any], w: Vector, groups: Clusters | None) -> functools.partial:
    """Bind the weights and the clusters of the data, if a bootstrap's function takes them."""
    labels = {"clusters": groups.codes} if groups is not None and needs_clusters(fn) else {}
    return functools.partial(fn, **labels, **({"weights": w} if takes_weights(fn) else {}))


def _as_traced(leaf: Any) -> Any:
    return jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf


@own_mesh()
def _refit(*arguments: Any) -> Any:
    """Stack the refits, and tell of those that were flagged."""
    job = make_job(*arguments)
    results, statuses = job.stack()
    tell_of_flags(statuses, job.program.reports, INCLUDED)
    return results


def tell_of_flags(statuses: Any, reports: bool, outcome: str = _BLANKED) -> None:
    """Warn of flagged refits, or leave their flags for the outermost call to count."""
    if is_eager():
        outcome = "Their status shows which." if reports else outcome
        warn_of_flags(count_flags(np.asarray(statuses)), outcome)
    else:
        record_status(statuses)


def takes_weights(fn: Any) -> bool:
    """Tell whether a function accepts ``weights``."""
    try:
        parameters = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return True
    return any(p.name == "weights" or p.kind is p.VAR_KEYWORD for p in parameters)


def _weighing(fn: Callable[..., Any], name: str) -> Callable[..., Any]:
    if not takes_weights(fn):
        raise TypeError(
            f"{name} removes rows by a weight of 0, so fn must take an argument weights."
        )
    return fn


def _without_weights(fn: Callable[..., Any], *data: Any, weights: Vector, **more: Any) -> Any:
    return fn(*data, **more)


def has_rows(leaf: Any) -> bool:
    """Tell data from settings."""
    return isinstance(leaf, jax.Array | np.ndarray) and leaf.ndim > 0


@scoped
def one_data_set(
    data: Any, weights: Data | None, clusters: Data | None
) -> tuple[Any, Vector, Clusters | None]:
    """Check the arguments of a refit; a row that is in no cluster gets an invalid weight."""
    named = {f"argument {i}": one for i, one in enumerate(data)}
    same_rows(**named, weights=weights, clusters=clusters)
    # A tuple is a pytree of settings, unless it has a number for each row.
    lengths = {len(one) for one in data if is_table(one) or len(getattr(one, "shape", ()))}
    by_row = [
        isinstance(one, tuple | range) and is_table(list(one)) and len(one) in lengths
        for one in data
    ]
    data = tuple(list(one) if rows else one for one, rows in zip(data, by_row, strict=True))
    data = as_arguments(data, {})[0]
    arrays = [leaf for leaf in jax.tree.leaves(data) if has_rows(leaf)]
    sizes = {len(array) for array in arrays}
    if len(sizes) != 1:
        raise ValueError(
            "The arrays in data must have the same number of rows; they have "
            f"{sorted(sizes) or 'none'}. Bind other arrays to fn with functools.partial."
        )
    floats = [array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *floats) if floats else float)
    w = as_rows(weights, data=(np.zeros(sizes.pop(), dtype), 1))[1]
    if clusters is None:
        return data, w, None
    groups = as_clusters(clusters, w)
    return data, w if is_eager() else nan_unless((groups.codes >= 0) | (w == 0), w), groups


@kernel()
def _deal(key: Array, w: Vector, folds: int) -> Array:
    used = w != 0
    draws = draw_by_row(jax.random.uniform, key, used)
    return (jnp.argsort(jnp.argsort(jnp.where(used, draws, 2))) % folds).astype(jnp.int32)


def without_group(fn: Callable[..., Any], index: Array, arguments: Any) -> Any:
    """Refit with weight 0 on one group of rows."""
    data, w, groups = arguments
    return fn(*data, weights=jnp.where(groups == index, 0, w))


def _resampled(fn: Callable[..., Any], index: Array, arguments: Any) -> Any:
    data, w, key = arguments
    rows, weights = _draw_rows(index, w, key)
    return fn(*at_rows(data, rows), weights=weights)


def at_rows(data: Any, rows: Array) -> Any:
    """Take these rows of the data, and leave the settings among them as they are."""
    return jax.tree.map(lambda leaf: leaf[rows] if has_rows(leaf) else leaf, data)


@scoped
def _draw_rows(index: Array, w: Vector, key: Array) -> tuple[Array, Vector]:
    """Return the rows of one resample and their weights."""
    used = w != 0
    size = jnp.sum(used, dtype=jnp.int32)
    ranks = jax.random.randint(jax.random.fold_in(key, index), w.shape, 0, size, jnp.int32)
    rows = jnp.argsort(~used, stable=True)[ranks]
    return rows, jnp.where(jnp.arange(len(w)) < size, w[rows], 0)


def _capacity(groups: Clusters) -> int:
    """Return a number of rows that a resample of clusters all but surely fits in."""
    if isinstance(groups.codes, jax.core.Tracer):
        return 2 * len(groups.codes)
    sizes = np.bincount(np.asarray(groups.codes) + 1)[1:]
    # Bernstein's inequality puts the chance of more below 1e-10.
    excess = 7 * np.sqrt(len(sizes)) * np.std(sizes) + 16 * np.ptp(sizes)
    return int(min(len(sizes) * sizes.max(), sizes.sum() + excess))


def _resampled_clusters(fn: Callable[..., Any], index: Array, arguments: Any) -> Any:
    rows, weights, copy = _draw_clusters(index, *arguments[1:])
    labels = {"clusters": copy} if needs_clusters(fn) else {}
    return fn(*at_rows(arguments[0], rows), weights=weights, **labels)


@scoped
def _draw_clusters(
    index: Array, w: Vector, key: Array, groups: Clusters, slots: Array
) -> tuple[Array, Vector, Array]:
    """Return the rows of one resample, their weights, and the copy that each belongs to."""
    sizes = groups.sizes(w)
    count = jnp.sum(sizes > 0, dtype=jnp.int32)
    ranks = jax.random.randint(jax.random.fold_in(key, index), sizes.shape, 0, count, jnp.int32)
    drawn = jnp.argsort(sizes == 0, stable=True)[ranks]
    lengths = jnp.where(jnp.arange(len(sizes)) < count, sizes[drawn], 0)
    ends = jnp.cumsum(lengths)
    copy = jnp.minimum(jnp.searchsorted(ends, slots, side="right"), len(sizes) - 1)
    by_cluster = jnp.argsort(jnp.where(w > 0, groups.codes, len(sizes)), stable=True)
    rows = by_cluster[jnp.cumsum(sizes)[drawn][copy] - (ends[copy] - slots)]
    # A resample that does not fit is refused, not cut short.
    sound = (ends[-1] <= len(slots)) & jnp.all(w >= 0)
    weights = nan_unless(sound, jnp.where(slots < ends[-1], w[rows], 0))
    return rows, weights, copy.astype(jnp.int32)


def needs_clusters(fn: Any) -> bool:
    """Tell whether a function requires ``clusters``."""
    fn = fn.args[0] if getattr(fn, "func", None) is _without_weights else fn
    try:
        parameter = inspect.signature(fn).parameters.get("clusters")
    except (TypeError, ValueError):
        return False
    return parameter is not None and parameter.default is parameter.empty
